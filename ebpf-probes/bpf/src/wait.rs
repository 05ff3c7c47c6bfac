// SPDX-License-Identifier: GPL-2.0-only
//! Follows one wait: it begins, another thread wakes it, and it ends.

use aya_ebpf::EbpfContext;
use aya_log_ebpf::warn;
use futexd_probe_abi::chain::{Link, MAX_WAKE_UP_NS};
use futexd_probe_abi::{MAX_LOCKS, Sample, Stats, histogram};
use futexd_syscall::{Call, Registers};

use crate::kernel::{self, Regs, Task};
use crate::maps::{self, add};
use crate::thread::Thread;
use crate::{sample, switch};

const EAGAIN: i64 = -11;
pub const ETIMEDOUT: i64 = -110;
pub const EINTR: i64 = -4;
/// The first and the last of the kernel's internal codes for a call that a signal has interrupted.
const ERESTART_RESTARTBLOCK: i64 = -516;
const ERESTARTSYS: i64 = -512;
/// The size of a `struct futex_waitv`, and the offset of its futex address, in bytes.
const WAITV_BYTES: u64 = 24;
const WAITV_ADDRESS: u64 = 8;
/// The largest lead that the lock-hot CPU can build in the vote, which bounds how long a change takes to
/// show.
const MAX_VOTES: u64 = 64;

/// If two copies of a probe see a thread enter a wait within this time, they are seeing the same call.
const SAME_CALL_NS: u64 = 1_000_000;

/// Returns the address of futex number `index` of a wait call whose first argument is `address`.
#[inline(always)]
fn futex_address(registers: &Registers, address: u64, index: u64) -> u64 {
    if registers.waits_on_list() {
        kernel::read_user(address + index * WAITV_BYTES + WAITV_ADDRESS).unwrap_or(address)
    } else {
        address
    }
}

/// Handles the current task's entry to a system call. The loader may attach two copies of the probe, and then
/// only the first that runs records the wait.
#[inline(always)]
pub fn enter(regs: Regs) {
    let Some(Call::Wait { .. }) = regs.read().futex_call() else { return };
    let task = Task::current();
    let mut known = maps::thread(task, false);
    if let Some(thread) = &mut known {
        finish_missed(thread);
        if kernel::now().saturating_sub(thread.wait_start) < SAME_CALL_NS {
            return;
        }
    }
    begin(task, known, regs, false);
}

/// Counts the last wait of `thread`, which is running, if the kernel skipped the probe at its end. Such a
/// wait is taken to have ended at its wake-up.
#[inline(always)]
pub fn finish_missed(thread: &mut Thread) {
    if thread.wait_start == 0 || thread.woken_wait_start != thread.wait_start {
        return;
    }
    let EndedWait { stats, time, waker_cpu } = take_wait(thread, thread.woken_at);
    match stats {
        Some(stats) => count_wait(stats, time, waker_cpu),
        None => _ = drop_wait(),
    }
}

/// Records that the current `task` starts to wait, if `regs` are those of a wait call. Returns the thread's state, which
/// may be `known` already, and the futex's counters. `is_switch` says that the scheduler hook has seen the wait begin.
#[inline(always)]
pub fn begin(
    task: Task,
    known: Option<&'static mut Thread>,
    regs: Regs,
    is_switch: bool,
) -> Option<(&'static mut Thread, Option<&'static mut Stats>)> {
    let registers = regs.read();
    let Some(Call::Wait { address }) = registers.futex_call() else { return None };
    // The address is read first, because otherwise the verifier would check `Thread::update` once for each kind
    // of call.
    let address = futex_address(&registers, address, 0);
    let Some(thread) = known.or_else(|| maps::thread(task, true)) else {
        drop_wait();
        return None;
    };
    thread.update(task);
    if !thread.is_traced() {
        return None;
    }
    if thread.wait_start != 0 {
        // The previous wait is still open. Its end can be missed while one hook replaces another.
        remove_waiter(thread, maps::futex_stats(&thread.key()));
    }
    thread.address = address;
    thread.switched = is_switch.into();
    if thread.announced == 0 {
        thread.announced = 1;
        sample::announce(task, thread);
    }
    let mut stats = maps::futex_stats_or_new(&thread.key());
    thread.counted = stats.is_some().into();
    if let Some(stats) = &mut stats {
        add(&mut stats.waiters, 1);
        stats.peak_waiters = stats.peak_waiters.max(stats.waiters);
    }
    thread.wait_start = kernel::now();
    Some((thread, stats))
}

/// Handles the wake-up of `wakee`. It runs in the context of the waker, or of the interrupt that caused the
/// wake-up.
#[inline(always)]
pub fn wake(wakee: Task) {
    let Some(waiter) = maps::thread(wakee, false).filter(|thread| thread.is_traced()) else { return };
    let (waker, now) = (Task::current(), kernel::now());
    let cause = waker.regs().read();
    // A chain also runs through pipes, sockets and eventfds, so every wake-up counts for it.
    waiter.link = match maps::thread(waker, false) {
        Some(thread) if thread.is_traced() && cause.is_in_call() => thread.link.next(now),
        _ => Link::first(now),
    };
    let call = wakee.regs().read();
    let Some(Call::Wait { .. }) = call.futex_call() else { return };
    switch::record_wake_cause(wakee, waiter, &cause);
    if cause.wakes_many().is_none() {
        waiter.waker_cpu = 0;
        return;
    }
    waiter.waker_cpu = kernel::this_cpu() + 1;
    // A wakee that had not yet left its CPU may keep running meanwhile. So its `wait_start` is trusted only
    // while it is seen to be asleep.
    let wait_start = || maps::read(&waiter.wait_start);
    let (start, is_asleep) = (wait_start(), wakee.is_asleep());
    if start == 0 {
        // The wait has no start time. The kernel skipped the probe, unless the wait began before the probes
        // were attached or the scheduler hook has yet to see it begin.
        if is_asleep && wait_start() == 0 && waiter.announced != 0 && waiter.switched == 0 {
            maps::totals().into_iter().for_each(|totals| add(&mut totals.missed_waits, 1));
        }
        return;
    }
    if is_asleep {
        (waiter.woken_wait_start, waiter.woken_at) = (start, now);
    }
    let samples_wakee = waiter.switched != 0 && waker.shares_memory_with(wakee);
    if samples_wakee && call.waits_on_list() {
        waiter.woken_address = cause.args[0];
    }
    let key = waiter.woken_key();
    let Some(stats) = maps::futex_stats_or_new(&key) else { return };
    if samples_wakee {
        // The scheduler hook cannot read the wakee's stack when its wait ends, but its waker can.
        waiter.sampled = 1;
        let time = now.saturating_sub(start);
        sample::offer_wait(&mut stats.waiter_sampler, wakee, waiter, &key, Sample::WAITER, time, now);
    }

    // The holder is charged with the time since the last release, once for each thread that waits. Charging
    // it with the wakee's whole wait would include the time of the holders before it.
    let caused =
        now.saturating_sub(stats.woken_at.max(waiter.wait_start)) * stats.waiters.clamp(1, MAX_LOCKS.into());
    if stats.woken_at == 0 {
        stats.first_woken_at = now;
    }
    stats.woken_at = now;
    if let Some(time) = stats.holder_sampler.offer(caused, sample::limits(), now)
        && let Some(holder) = Thread::of(waker).filter(|holder| holder.is_traced())
    {
        (holder.wakee, holder.wakee_comm) = (waiter.tid, wakee.comm());
        sample::copy_stack(waker, holder, &key, Sample::HOLDER, time);
    }
}

/// Handles the return of the current task's system call with `result`.
#[inline(always)]
pub fn end(context: &impl EbpfContext, regs: Regs, result: i64) {
    let registers = regs.read();
    let Some(Call::Wait { address }) = registers.futex_call() else { return };
    let task = Task::current();
    let Some(thread) = maps::thread(task, false).filter(|thread| thread.wait_start != 0) else { return };
    // `futex_waitv` returns the index of the futex that was woken.
    thread.woken_address = if result > 0 { futex_address(&registers, address, result as u64) } else { 0 };
    if let Some(CountedWait { stats, role, time, now }) = finish(context, thread, result) {
        sample::offer_wait(&mut stats.waiter_sampler, task, thread, &thread.woken_key(), role, time, now);
    }
}

/// A wait that has been counted, with the role and the time that a sample of its stack would have.
pub struct CountedWait {
    stats: &'static mut Stats,
    pub role: u32,
    pub time: u64,
    now: u64,
}

/// Counts the wait of `thread`, which has ended with `result`.
#[inline(always)]
pub fn finish(context: &impl EbpfContext, thread: &mut Thread, result: i64) -> Option<CountedWait> {
    let now = kernel::now();
    let EndedWait { stats, time, waker_cpu } = take_wait(thread, now);
    let Some(stats) = stats else {
        if drop_wait() == 1 {
            warn!(context, "the kernel's table of {} futexes was full", MAX_LOCKS);
        }
        return None;
    };

    let (role, time) = match result {
        0.. => {
            count_wait(stats, time, waker_cpu);
            if waker_cpu != 0 {
                count_wake_up(stats, &thread.link, now);
            }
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
        // The call was invalid, and never waited.
        _ => return None,
    };
    Some(CountedWait { stats, role, time, now })
}

/// A wait that has ended, and has yet to be counted.
struct EndedWait {
    /// The counters of the futex that ended the wait, or `None` if the table is full.
    stats: Option<&'static mut Stats>,
    time: u64,
    waker_cpu: u32,
}

/// Clears the current wait from the state of `thread`, and returns it. The wait ended at the time `end`.
#[inline(always)]
fn take_wait(thread: &mut Thread, end: u64) -> EndedWait {
    let time = end.saturating_sub(core::mem::take(&mut thread.wait_start));
    let waker_cpu = core::mem::take(&mut thread.waker_cpu);
    let mut stats = maps::futex_stats_or_new(&thread.key());
    remove_waiter(thread, stats.as_deref_mut());
    if thread.woken_address != 0 {
        stats = maps::futex_stats_or_new(&thread.woken_key());
    }
    EndedWait { stats, time, waker_cpu }
}

/// Removes `thread` from the count of its futex's waiters.
#[inline(always)]
fn remove_waiter(thread: &Thread, stats: Option<&mut Stats>) {
    // The count is zero if the loader has evicted the entry meanwhile.
    if let Some(stats) = stats.filter(|stats| thread.counted != 0 && stats.waiters != 0) {
        add(&mut stats.waiters, u64::MAX);
    }
}

/// Counts a wait of `time` nanoseconds that ended with a wake-up. `waker_cpu` is as in [`Thread`].
#[inline(always)]
fn count_wait(stats: &mut Stats, time: u64, waker_cpu: u32) {
    add(&mut stats.waits, 1);
    add(&mut stats.wait_ns, time);
    add(&mut stats.histogram[core::hint::black_box(histogram::bucket(time)) % histogram::BUCKETS], 1);
    if time > stats.max_ns {
        stats.max_ns = time;
    }
    let Some(from) = waker_cpu.checked_sub(1) else { return };
    let to = kernel::this_cpu();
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

/// Counts the cost of the wake-up in `link`, whose wakee runs again at the time `now`.
#[inline(always)]
fn count_wake_up(stats: &mut Stats, link: &Link, now: u64) {
    if !link.delays_work() {
        return;
    }
    let time = now.saturating_sub(link.woken_at()).min(MAX_WAKE_UP_NS);
    add(&mut stats.delaying_wakes, 1);
    add(&mut stats.wake_up_ns, time);
    if link.is_in_cycle() {
        add(&mut stats.cycle_ns, time);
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
