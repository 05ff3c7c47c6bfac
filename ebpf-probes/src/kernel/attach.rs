//! Attaches the BPF programs to their hooks. No hook needs tracefs.

use std::iter::repeat_n;

use anyhow::{Context, Result};
use aya::programs::links::FdLink;
use aya::programs::perf_event::{PerfEventConfig, PerfEventScope, SamplePolicy, SoftwareEvent};
use aya::programs::{BtfTracePoint, FEntry, FExit, Iter, PerfEvent, Program, ProgramError};
use aya::{Btf, Ebpf};
use futexd_probe_abi::CPU_SAMPLE_NS;
use nix::sys::utsname::{UtsName, uname};

use crate::Hook;

/// The kernel functions of the system calls that can wait on a futex. Only the first is in every kernel.
const WAIT_FUNCTIONS: [&str; 7] = [
    "__x64_sys_futex",
    "__x64_sys_futex_waitv",
    "__x64_sys_futex_wait",
    "__ia32_sys_futex",
    "__ia32_sys_futex_time32",
    "__ia32_sys_futex_waitv",
    "__ia32_sys_futex_wait",
];

/// Returns the BPF program called `name`, as a program of type `T`.
pub fn program<'a, T>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut T>
where
    &'a mut T: TryFrom<&'a mut Program, Error = ProgramError>,
{
    Ok(ebpf.program_mut(name).with_context(|| format!("the BPF object has no program {name}"))?.try_into()?)
}

/// Loads a program for `$target` and attaches it. The link keeps it alive, so it can be loaded again.
macro_rules! link {
    ($kind:ty, $ebpf:expr, $name:expr, $target:expr, $btf:expr) => {{
        let program: &mut $kind = program($ebpf, $name)?;
        program
            .load($target, $btf)
            .with_context(|| format!("the kernel rejected the probe for {}", $target))?;
        let link = program.attach().and_then(|id| program.take_link(id));
        program.unload()?;
        FdLink::from(link.with_context(|| format!("cannot attach to {}", $target))?)
    }};
}

/// Loads the task iterator and attaches the wake-up probe, which every hook needs.
pub fn common(ebpf: &mut Ebpf, btf: &Btf) -> Result<FdLink> {
    program::<Iter>(ebpf, "blocked")?.load("task", btf).context("the kernel rejected the task iterator")?;
    Ok(link!(BtfTracePoint, ebpf, "waking", "sched_waking", btf))
}

/// Attaches the probe that keeps a process in the traced tree after its parent has exited, and loads the iterator that
/// lists the tree.
pub fn tree(ebpf: &mut Ebpf, btf: &Btf) -> Result<FdLink> {
    program::<Iter>(ebpf, "traced")?.load("task", btf).context("the kernel rejected the task iterator")?;
    Ok(link!(BtfTracePoint, ebpf, "forking", "sched_process_fork", btf))
}

/// Starts a timer on each of `cpus` that samples the thread which runs there. A timer for each thread would be
/// reprogrammed at every context switch, which in a virtual machine halves the speed of a hand-off.
pub fn cpu_samples(ebpf: &mut Ebpf, cpus: impl Iterator<Item = u32>) -> Result<()> {
    let program: &mut PerfEvent = program(ebpf, "sampling")?;
    program.load().context("the kernel rejected the probe")?;
    for cpu in cpus {
        let (clock, scope) =
            (PerfEventConfig::Software(SoftwareEvent::CpuClock), PerfEventScope::AllProcessesOneCpu { cpu });
        program.attach(clock, scope, SamplePolicy::Period(CPU_SAMPLE_NS), false)?;
    }
    Ok(())
}

/// Attaches the programs that see waits.
pub fn hook(ebpf: &mut Ebpf, btf: &Btf, hook: Hook) -> Result<Vec<FdLink>> {
    match hook {
        Hook::Fentry => functions(ebpf, btf).context("this kernel does not allow fentry; leave --hook out"),
        Hook::Tracepoint => tracepoints(ebpf, btf),
        Hook::Scheduler => load_scheduler(ebpf, btf).and_then(|()| scheduler(ebpf)),
    }
}

pub fn load_scheduler(ebpf: &mut Ebpf, btf: &Btf) -> Result<()> {
    let program: &mut BtfTracePoint = program(ebpf, "switching")?;
    program.load("sched_switch", btf).context("the kernel rejected the probe for sched_switch")
}

/// Attaches the scheduler hook, which has been loaded.
pub fn scheduler(ebpf: &mut Ebpf) -> Result<Vec<FdLink>> {
    let program: &mut BtfTracePoint = program(ebpf, "switching")?;
    let link = program.attach().and_then(|id| program.take_link(id));
    Ok(vec![link.context("cannot attach to sched_switch")?.into()])
}

/// Returns how many copies of a program to attach, if its hook can be preempted from Linux major version
/// `since` on.
///
/// While a preempted task is inside a program, the kernel skips that program for all other tasks on the CPU.
/// The task is inside only one copy, so the other sees their calls. The probes notice what both miss.
fn copies(since: u32) -> usize {
    let can_preempt = |kernel: UtsName| {
        let major: Option<u32> =
            kernel.release().to_str().and_then(|text| text.split('.').next()?.parse().ok());
        kernel.version().to_string_lossy().contains("PREEMPT") && major.is_none_or(|major| major >= since)
    };
    if uname().is_ok_and(can_preempt) { 2 } else { 1 }
}

// The end of a wait is hooked before its start, so that no wait is seen to begin and never to end.

/// Attaches the fentry hook to each futex function that the kernel has.
fn functions(ebpf: &mut Ebpf, btf: &Btf) -> Result<Vec<FdLink>> {
    let exists = |name: &&str| {
        *name == WAIT_FUNCTIONS[0] || btf.id_by_type_name_kind(name, aya_obj::btf::BtfKind::Func).is_ok()
    };
    // Each attachment is slow, and nearly all calls are to the first function. It comes last, because attaching
    // to a function makes the calls that sleep in it skip their end.
    let functions =
        WAIT_FUNCTIONS.into_iter().rev().filter(exists).chain(repeat_n(WAIT_FUNCTIONS[0], copies(5) - 1));
    let mut links: Vec<FdLink> = Vec::new();
    for function in functions.clone() {
        links.push(link!(FExit, ebpf, "function_exit", function, btf));
    }
    for function in functions {
        links.push(link!(FEntry, ebpf, "function_enter", function, btf));
    }
    Ok(links)
}

/// Returns how many copies of a program see each system call under the tracepoint hook.
pub fn tracepoint_copies() -> usize {
    copies(7)
}

fn tracepoints(ebpf: &mut Ebpf, btf: &Btf) -> Result<Vec<FdLink>> {
    let programs = [("syscall_exit", "sys_exit"), ("syscall_enter", "sys_enter")];
    let mut links: Vec<FdLink> = Vec::new();
    for (name, tracepoint) in programs.into_iter().flat_map(|program| repeat_n(program, tracepoint_copies()))
    {
        links.push(link!(BtfTracePoint, ebpf, name, tracepoint, btf));
    }
    Ok(links)
}
