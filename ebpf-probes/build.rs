//! Builds the probes' BPF object.

use std::process::ExitCode;

use anyhow::Result;
use futexd_bpf_build::Toolchain;

/// The symbols that the object keeps: the programs, maps and globals in `bpf/`, and those of aya-log.
const EXPORTS: &str = "function_enter function_exit syscall_enter syscall_exit switching waking blocked \
                       sampling forking traced CPU_TIMES PYTHON_THREADS \
                       LOCKS TASKS SAMPLES TOTALS CONFIG LLCS LIMITS LICENSE AYA_LOGS AYA_LOG_LEVEL";

fn build(toolchain: &Toolchain) -> Result<()> {
    let exports: Vec<String> = EXPORTS.split_whitespace().map(String::from).collect();
    toolchain.link(&[toolchain.compile_rust("futexd-probe-bpf")?], &exports, "probes.o")
}

fn main() -> ExitCode {
    // Version 3 of the instruction set keeps the probes within reach of older kernels.
    futexd_bpf_build::main(&["abi", "bpf", "../common/syscall"], "v3", build)
}
