// SPDX-License-Identifier: GPL-2.0-only
//! Sees waits at context switches, so that system calls pay nothing.
//!
//! Two things are out of reach here. The call's result is not known yet, so the cause of the wake-up
//! stands in for it. And a thread's memory cannot be read as it is switched in, so its stack is copied
//! by its waker, or else when it next goes to sleep on the same futex.

use aya_ebpf::EbpfContext;
use futexd_probe_abi::Sample;
use futexd_syscall::{Call, Registers};

use crate::kernel::{self, Task};
use crate::thread::Thread;
use crate::wait::{self, EINTR, ETIMEDOUT};
use crate::{maps, sample};

/// `task`, which is still the current one, leaves its CPU of its own accord.
#[inline(always)]
pub fn out(task: Task) {
    // Some kernels now and then report no switch to a task.
    if let Some(thread) = maps::thread(task, false) {
        wait::catch_up(thread);
    }
    if !task.sleeps_interruptibly() {
        return;
    }
    let Some((thread, stats)) = wait::begin(task.regs()) else { return };
    thread.switched = 1;
    thread.sampled = 0;
    let owed: u64 = core::mem::take(&mut thread.owed_time);
    let (role, weight) =
        if thread.owed_address == thread.address { (thread.owed_role, owed) } else { (Sample::CUT_SHORT, 0) };
    if let Some(stats) = stats
        && (weight != 0 || stats.waiter_sampler.is_empty())
        && let Some(time) = sample::is_due(&mut stats.waiter_sampler, weight, thread.since)
    {
        sample::copy_stack(task, thread, &thread.key(), role, time);
    }
}

/// Notes why `wakee` is woken. This may come just before its [`out`], but never after its [`back`].
#[inline(always)]
pub fn explain(wakee: Task, waiter: &mut Thread, waker: &Registers) {
    waiter.source = 0;
    waiter.ending = match waker.wakes_many() {
        Some(_) => 0,
        None if wakee.has_signal() => EINTR,
        // The kernel wakes those who join a thread, or wait for its robust mutexes.
        None if waker.exits() => 0,
        None => ETIMEDOUT,
    };
}

/// The current task wakes `wakee`, which is of the same process, by a futex call on `address`.
#[inline(always)]
pub fn sample_wakee(wakee: Task, waiter: &mut Thread, address: u64) {
    if wakee.regs().read().waits_on_list() {
        waiter.source = address;
    }
    let (key, now) = (waiter.woken_key(), kernel::now());
    let Some(stats) = maps::lock_or_new(&key) else { return };
    waiter.sampled = 1;
    if let Some(time) = sample::is_due(&mut stats.waiter_sampler, now.saturating_sub(waiter.since), now) {
        sample::copy_stack(wakee, waiter, &key, Sample::WAITER, time);
    }
}

/// `task` gets a CPU.
#[inline(always)]
pub fn back(context: &impl EbpfContext, task: Task) {
    let Some(Call::Wait { .. }) = task.regs().read().futex_call() else { return };
    // This also ends a wait that the system-call hook saw begin, before it was detached.
    let Some(thread) = maps::thread(task, false).filter(|thread| thread.since != 0) else { return };
    if let Some(ended) = wait::finish(context, thread, thread.ending)
        && thread.sampled == 0
    {
        (thread.owed_address, thread.owed_role, thread.owed_time) = (thread.address, ended.role, ended.time);
    }
}
