// SPDX-License-Identifier: GPL-2.0-only
//! The scheduler hook, which sees waits at context switches and so adds nothing to system calls.
//!
//! This hook has two limits. The call's result is not known yet, so it is inferred from the cause of the
//! wake-up. And a thread's memory cannot be read while it is switched in, so its stack is copied by its
//! waker, or else when it next goes to sleep on the same futex.

use aya_ebpf::EbpfContext;
use futexd_probe_abi::Sample;
use futexd_syscall::{Call, Registers};

use crate::kernel::Task;
use crate::thread::Thread;
use crate::wait::{self, EINTR, ETIMEDOUT};
use crate::{maps, sample};

/// Handles a voluntary context switch away from `task`, which is still the current task.
#[inline(always)]
pub fn switch_out(task: Task) {
    // Some kernels occasionally do not report the switch to a task, so its last wait may still be open.
    let mut known = maps::thread(task, false);
    if let Some(thread) = &mut known {
        wait::finish_missed(thread);
    }
    if !task.sleeps_interruptibly() {
        return;
    }
    let Some((thread, stats)) = wait::begin(task, known, task.regs(), true) else { return };
    thread.sampled = 0;
    let deferred = core::mem::take(&mut thread.deferred_time);
    let (role, weight) = if thread.deferred_address == thread.address {
        (thread.deferred_role, deferred)
    } else {
        (Sample::CUT_SHORT, 0)
    };
    if let Some(stats) = stats
        && (weight != 0 || stats.waiter_sampler.is_empty())
    {
        sample::offer_wait(
            &mut stats.waiter_sampler,
            task,
            thread,
            &thread.key(),
            role,
            weight,
            thread.wait_start,
        );
    }
}

/// Records the result that this wake-up implies for the wait of `wakee`. It may run just before the wakee's
/// [`switch_out`], but never after its [`switch_in`].
#[inline(always)]
pub fn record_wake_cause(wakee: Task, waiter: &mut Thread, waker: &Registers) {
    waiter.woken_address = 0;
    waiter.implied_result = match waker.wakes_many() {
        Some(_) => 0,
        None if wakee.has_signal() => EINTR,
        // The kernel wakes those who join a thread, or wait for its robust mutexes.
        None if waker.exits() => 0,
        None => ETIMEDOUT,
    };
}

/// Handles a context switch to `task`, which ends its wait if it was in one.
#[inline(always)]
pub fn switch_in(context: &impl EbpfContext, task: Task) {
    let Some(Call::Wait { .. }) = task.regs().read().futex_call() else { return };
    // This also ends a wait that the system-call hook saw begin, before it was detached.
    let Some(thread) = maps::thread(task, false).filter(|thread| thread.wait_start != 0) else { return };
    if let Some(ended) = wait::finish(context, thread, thread.implied_result)
        && thread.sampled == 0
    {
        (thread.deferred_address, thread.deferred_role, thread.deferred_time) =
            (thread.address, ended.role, ended.time);
    }
}
