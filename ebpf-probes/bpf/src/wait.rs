// SPDX-License-Identifier: GPL-2.0-only
//! The life of one wait: it begins, another thread wakes it, and it ends.

use aya_ebpf::EbpfContext;
use aya_log_ebpf::warn;
use futexd_probe_abi::{Key, MAX_LOCKS, Sample, Stats, histogram};
use futexd_syscall::{Call, Registers};

use crate::kernel::{self, Regs, Task};
use crate::maps::{self, add};
use crate::thread::Thread;
use crate::{sample, switch};

const EAGAIN: i64 = -11;
pub const ETIMEDOUT: i64 = -110;
/// `EINTR`, and the kernel's own codes for a call that a signal has cut short.
pub const EINTR: i64 = -4;
const ERESTART_RESTARTBLOCK: i64 = -516;
const ERESTARTSYS: i64 = -512;
/// The size of a `struct futex_waitv`, and where its address is.
const WAITV_BYTES: u64 = 24;
const WAITV_ADDRESS: u64 = 8;
/// How long a lead the lock-hot CPU can build, which bounds how long a change takes to show.
const MAX_VOTES: u64 = 64;

/// How far apart two copies of a program are taken to see the same call.
const TWINS_NS: u64 = 1_000_000;

/// The address of futex `index` of a wait call whose first argument is `address`.
#[inline(always)]
fn futex_address(registers: &Registers, address: u64, index: u64) -> u64 {
    if registers.waits_on_list() {
        kernel::read_user(address + index * WAITV_BYTES + WAITV_ADDRESS).unwrap_or(address)
    } else {
        address
    }
}

/// The current task enters a system call. The loader may attach this twice, and then one copy does the work.
#[inline(always)]
pub fn enter(regs: Regs) {
    let Some(Call::Wait { .. }) = regs.read().futex_call() else { return };
    if let Some(thread) = maps::thread(Task::current(), false) {
        catch_up(thread);
        if kernel::now().saturating_sub(thread.since) < TWINS_NS {
            return;
        }
    }
    begin(regs);
}

/// `thread` is running. If the kernel has not reported the end of its last wait, this counts it up to its wake-up.
#[inline(always)]
pub fn catch_up(thread: &mut Thread) {
    if thread.since == 0 || thread.woken_since != thread.since {
        return;
    }
    let time: u64 = thread.woken_at.saturating_sub(core::mem::take(&mut thread.since));
    leave(thread, maps::lock(&thread.key()));
    match maps::lock_or_new(&thread.woken_key()) {
        Some(stats) => count_wait(stats, time, core::mem::take(&mut thread.waker_cpu)),
        None => _ = drop_wait(),
    }
}

/// The current task starts to wait, if `regs` are those of a wait call. Returns its record and the futex's.
#[inline(always)]
pub fn begin(regs: Regs) -> Option<(&'static mut Thread, Option<&'static mut Stats>)> {
    let registers: Registers = regs.read();
    let Some(Call::Wait { address }) = registers.futex_call() else { return None };
    // Later, the verifier would have to check `Thread::of` once for each kind of call.
    let address: u64 = futex_address(&registers, address, 0);
    let task = Task::current();
    let Some(thread) = Thread::of(task) else {
        drop_wait();
        return None;
    };
    if !thread.is_traced() {
        return None;
    }
    if thread.since != 0 {
        // Two hooks overlap while one replaces the other, and a wait may have lost its end to that.
        leave(thread, maps::lock(&thread.key()));
    }
    thread.address = address;
    thread.switched = 0;
    if thread.announced == 0 {
        thread.announced = 1;
        sample::announce(task, thread);
    }
    let mut stats: Option<&mut Stats> = maps::lock_or_new(&thread.key());
    thread.counted = stats.is_some().into();
    if let Some(stats) = &mut stats {
        add(&mut stats.waiters, 1);
        stats.peak_waiters = stats.peak_waiters.max(stats.waiters);
    }
    thread.since = kernel::now();
    Some((thread, stats))
}

/// The scheduler wakes `wakee`, in the context of whatever caused that.
#[inline(always)]
pub fn wake(wakee: Task) {
    let Some(Call::Wait { .. }) = wakee.regs().read().futex_call() else { return };
    let Some(waiter) = maps::thread(wakee, false).filter(|thread| thread.is_traced()) else { return };
    let waker = Task::current();
    let cause: Registers = waker.regs().read();
    switch::explain(wakee, waiter, &cause);
    if cause.wakes_many().is_none() {
        waiter.waker_cpu = 0;
        return;
    }
    waiter.waker_cpu = kernel::this_cpu() + 1;
    // A wakee that had not left its CPU may go on meanwhile. So `since` counts only while it is seen to sleep.
    let since = || maps::read(&waiter.since);
    let (seen, is_asleep) = (since(), wakee.is_asleep());
    if seen == 0 {
        // The kernel skipped the start, unless that was before the probes came, or is yet to be seen at a switch.
        if is_asleep && since() == 0 && waiter.announced != 0 && waiter.switched == 0 {
            drop_wait();
        }
        return;
    }
    let now: u64 = kernel::now();
    if is_asleep {
        (waiter.woken_since, waiter.woken_at) = (seen, now);
    }
    if waiter.switched != 0 && waker.shares_memory_with(wakee) {
        switch::sample_wakee(wakee, waiter, cause.args[0]);
    }
    let key: Key = waiter.woken_key();
    let Some(stats) = maps::lock(&key) else { return };

    // This holder answers for the time since the last release, once for each thread that waits. The
    // wakee's whole wait would blame it for the holders before it too.
    let caused: u64 =
        now.saturating_sub(stats.woken_at.max(waiter.since)) * stats.waiters.clamp(1, MAX_LOCKS.into());
    stats.woken_at = now;
    if let Some(time) = sample::is_due(&mut stats.holder_sampler, caused, now)
        && let Some(holder) = Thread::of(waker).filter(|holder| holder.is_traced())
    {
        sample::copy_stack(waker, holder, &key, Sample::HOLDER, time);
    }
}

/// The current task's system call returns `result`.
#[inline(always)]
pub fn end(context: &impl EbpfContext, regs: Regs, result: i64) {
    let registers: Registers = regs.read();
    let Some(Call::Wait { address }) = registers.futex_call() else { return };
    let task = Task::current();
    let Some(thread) = maps::thread(task, false).filter(|thread| thread.since != 0) else { return };
    // `futex_waitv` returns the index of the futex that was woken.
    thread.source = if result > 0 { futex_address(&registers, address, result as u64) } else { 0 };
    if let Some(Ended { stats, role, time, now }) = finish(context, thread, result)
        && let Some(time) = sample::is_due(&mut stats.waiter_sampler, time, now)
    {
        sample::copy_stack(task, thread, &thread.woken_key(), role, time);
    }
}

/// A wait that has been counted, and what its stack would stand for.
pub struct Ended {
    stats: &'static mut Stats,
    pub role: u32,
    pub time: u64,
    now: u64,
}

/// Counts the wait of `thread`, which has ended with `result`.
#[inline(always)]
pub fn finish(context: &impl EbpfContext, thread: &mut Thread, result: i64) -> Option<Ended> {
    let now: u64 = kernel::now();
    let time: u64 = now.saturating_sub(core::mem::take(&mut thread.since));
    let waker_cpu: u32 = core::mem::take(&mut thread.waker_cpu);
    let mut stats: Option<&mut Stats> = maps::lock_or_new(&thread.key());
    leave(thread, stats.as_deref_mut());
    if thread.source != 0 {
        stats = maps::lock_or_new(&thread.woken_key());
    }
    let Some(stats) = stats else {
        if drop_wait() == 1 {
            warn!(context, "the kernel's table of {} futexes was full", MAX_LOCKS);
        }
        return None;
    };

    let (role, time) = match result {
        0.. => {
            count_wait(stats, time, waker_cpu);
            (Sample::WAITER, time)
        }
        EAGAIN => {
            add(&mut stats.retries, 1);
            (Sample::CUT_SHORT, 0)
        }
        ETIMEDOUT | EINTR | ERESTART_RESTARTBLOCK..=ERESTARTSYS => {
            add(if result == ETIMEDOUT { &mut stats.timeouts } else { &mut stats.interrupts }, 1);
            add(&mut stats.cut_short_ns, time);
            (Sample::CUT_SHORT, time)
        }
        // A mistake in the call, which never waited.
        _ => return None,
    };
    Some(Ended { stats, role, time, now })
}

/// Takes `thread` off the waiters of its futex.
#[inline(always)]
fn leave(thread: &Thread, stats: Option<&mut Stats>) {
    // The count is zero if the loader has evicted the entry meanwhile.
    if let Some(stats) = stats.filter(|stats| thread.counted != 0 && stats.waiters != 0) {
        add(&mut stats.waiters, u64::MAX);
    }
}

#[inline(always)]
fn count_wait(stats: &mut Stats, time: u64, waker_cpu: u32) {
    add(&mut stats.waits, 1);
    add(&mut stats.wait_ns, time);
    add(&mut stats.histogram[core::hint::black_box(histogram::bucket(time)) % histogram::BUCKETS], 1);
    if time > stats.max_ns {
        stats.max_ns = time;
    }
    let Some(from) = waker_cpu.checked_sub(1) else { return };
    let to: u32 = kernel::this_cpu();
    add(&mut stats.wakes, 1);
    if from != to {
        add(&mut stats.cross_cpu, 1);
        if maps::llc(from) != maps::llc(to) {
            add(&mut stats.cross_llc, 1);
        }
    }
    if stats.hot_cpu == u64::from(from) || stats.hot_votes == 0 {
        stats.hot_cpu = from.into();
        stats.hot_votes = (stats.hot_votes + 1).min(MAX_VOTES);
    } else {
        stats.hot_votes -= 1;
    }
}

/// Counts a wait that could not be recorded, and returns this CPU's count.
#[inline(always)]
fn drop_wait() -> u64 {
    maps::totals().map_or(0, |totals| {
        add(&mut totals.dropped_waits, 1);
        totals.dropped_waits
    })
}
