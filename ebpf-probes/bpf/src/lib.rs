// SPDX-License-Identifier: GPL-2.0-only
//! The programs that watch futex waits and wakes. They observe, and never decide.
//!
//! A wait is seen at the start and the end of its system call: through trampolines on the futex
//! functions where the kernel has them, else through the raw system-call tracepoints. Where those cost
//! too much, it is seen at its context switches instead. A wake is seen where the scheduler wakes the
//! waiter. That names both threads, whichever operation and address the waker used, and a call that
//! wakes nobody costs almost nothing. A timer on each CPU finds the threads that wait without sleeping.
//!
//! The crate also compiles for the host, where it is linted but never linked.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(core_intrinsics))]
#![cfg_attr(target_arch = "bpf", allow(internal_features, reason = "BPF has no stable atomic addition"))]
#![allow(missing_docs, reason = "aya's macros make the programs public")]

mod cpu;
mod kernel;
mod maps;
mod sample;
mod switch;
mod thread;
mod wait;

use core::ffi::c_void;

use aya_ebpf::EbpfContext;
use aya_ebpf::macros::{btf_tracepoint, fentry, fexit, perf_event};
use aya_ebpf::programs::{BtfTracePointContext, FEntryContext, FExitContext, PerfEventContext};

use kernel::{Regs, Task};
use thread::Thread;

#[unsafe(no_mangle)]
#[unsafe(link_section = "license")]
static LICENSE: [u8; 4] = *b"GPL\0";

/// Reads argument number `index` of the hook.
#[inline(always)]
fn argument<T: Copy>(context: *mut c_void, index: usize) -> T {
    // SAFETY: a tracing program's context is an array of 64-bit arguments, and the verifier checks
    // the index and the use of the value against the hook's type.
    unsafe { context.cast::<u64>().add(index).cast::<T>().read() }
}

// The fexit hook and the `sys_exit` tracepoint both get the saved registers first, and the call's result
// second.

/// Runs when a task enters one of the kernel's futex functions.
#[fentry]
fn function_enter(context: FEntryContext) -> u32 {
    wait::enter(argument::<Regs>(context.as_ptr(), 0));
    0
}

/// Runs when one of the kernel's futex functions returns.
#[fexit]
fn function_exit(context: FExitContext) -> u32 {
    wait::end(&context, argument(context.as_ptr(), 0), argument(context.as_ptr(), 1));
    0
}

/// Runs at the start of every system call.
#[btf_tracepoint]
fn syscall_enter(context: BtfTracePointContext) -> u32 {
    let regs: Regs = argument(context.as_ptr(), 0);
    if let Some(totals) = maps::totals() {
        totals.calls += 1;
    }
    wait::enter(regs);
    0
}

/// Runs at the end of every system call.
#[btf_tracepoint]
fn syscall_exit(context: BtfTracePointContext) -> u32 {
    wait::end(&context, argument(context.as_ptr(), 0), argument(context.as_ptr(), 1));
    0
}

/// Runs at every context switch.
#[btf_tracepoint]
fn switching(context: BtfTracePointContext) -> u32 {
    let preempted = argument::<u64>(context.as_ptr(), 0) as u8 != 0;
    if !preempted {
        switch::switch_out(Task::current());
    }
    switch::switch_in(&context, argument(context.as_ptr(), 2));
    0
}

/// Runs whenever the scheduler wakes a task.
#[btf_tracepoint]
fn waking(context: BtfTracePointContext) -> u32 {
    wait::wake(argument::<Task>(context.as_ptr(), 0));
    0
}

/// Runs at each sample of a CPU's clock.
#[perf_event]
fn sampling(context: PerfEventContext) -> u32 {
    // The context starts with the interrupted registers. The low bits of the 18th, `cs`, are the privilege level.
    cpu::sample(argument::<u64>(context.as_ptr(), 17) & 3 != 0);
    0
}

/// Runs when a task starts a thread or a process, which then stays in the traced tree even if its parent exits.
#[btf_tracepoint]
fn forking(context: BtfTracePointContext) -> u32 {
    if Thread::of(argument(context.as_ptr(), 0)).is_some_and(|parent| parent.is_traced())
        && let Some(child) = maps::thread(argument(context.as_ptr(), 1), true)
    {
        child.is_in_tree = 1;
    }
    0
}

/// Lists the process of each traced thread. Its context is a `bpf_iter__task`.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/task")]
extern "C" fn traced(context: *mut c_void) -> u32 {
    if let Some(task) = argument::<Option<Task>>(context, 1) {
        sample::list_if_traced(argument(argument(context, 0), 0), task);
    }
    0
}

/// Lists the threads that are asleep in a futex wait. Its context is a `bpf_iter__task`.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/task")]
extern "C" fn blocked(context: *mut c_void) -> u32 {
    if let Some(task) = argument::<Option<Task>>(context, 1) {
        // The first member of `bpf_iter_meta` is the file to write to.
        sample::list_if_blocked(argument(argument(context, 0), 0), task);
    }
    0
}

/// Nothing here can panic. If that changes, the verifier rejects this endless loop.
#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
