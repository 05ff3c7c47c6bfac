//! Builds the scheduler's BPF object.

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use futexd_bpf_build::Toolchain;
use futexd_policy::cgroup::{Cgroup, MAX_CGROUPS};
use futexd_policy::state::MAX_CPUS;
use futexd_policy::task::Task;

/// The callbacks in `bpf/shim.c`.
const CALLBACKS: [&str; 16] = [
    "select_cpu",
    "enqueue",
    "dispatch",
    "running",
    "stopping",
    "tick",
    "cpu_release",
    "init_task",
    "cgroup_init",
    "cgroup_exit",
    "cgroup_move",
    "cgroup_set_weight",
    "cgroup_set_bandwidth",
    "cgroup_set_idle",
    "init",
    "exit",
];
/// The globals and maps that the object keeps.
const DATA: [&str; 8] =
    ["futexd_ops", "futexd_license", "futexd_state", "tasks", "groups", "directions", "cgroups", "timers"];

fn build(toolchain: &Toolchain) -> Result<()> {
    let defines = [
        ("TASK_WORDS", size_of::<Task>().div_ceil(8)),
        ("CGROUP_WORDS", size_of::<Cgroup>().div_ceil(8)),
        ("MAX_CGROUPS", MAX_CGROUPS),
        ("MAX_CPUS", MAX_CPUS),
    ];
    let inputs = [
        toolchain.compile_c(Path::new("bpf/shim.c"), &defines)?,
        toolchain.compile_rust("futexd-sched-bpf")?,
    ];
    let exports: Vec<String> =
        CALLBACKS.iter().map(|name| format!("futexd_{name}")).chain(DATA.map(String::from)).collect();
    toolchain.link(&inputs, &exports, "scheduler.o")
}

fn main() -> ExitCode {
    // LLVM takes atomic loads only from version 4 of the instruction set, which Linux 6.6 added.
    // Relaxed ones still become plain loads, so nothing newer than that is needed.
    futexd_bpf_build::main(&["bpf", "policy", "../common/syscall"], "v4", build)
}
