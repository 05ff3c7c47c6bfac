// SPDX-License-Identifier: GPL-2.0-only
//! Keeps a task waiting while one of its cgroups has used up its quota.
//!
//! The task waits in a queue of its own CPU. Only that CPU's callbacks touch the queue and its release time,
//! and they hold the lock of its run queue.

use futexd_policy::counters::Counter;
use futexd_policy::slice::SLICE;
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;

use crate::kernel::{self, Task};
use crate::{STATE, cgroup, count, queue};

/// Queues `task` until its quotas let it run, unless they do so now. Returns whether it was queued.
#[inline(always)]
pub fn enqueue(task: Task, state: &TaskState, now: u64) -> bool {
    let release = cgroup::throttled_until(state, now);
    if release <= now {
        return false;
    }
    count(Counter::Throttled, state.group.get());
    cgroup::spend(state, state.account.prepay(), now);
    state.account.runnable_since.set(release);
    queue::rebase_vtime(state, QueueId(state.queue.get()), now);

    let cpu = task.cpu();
    task.queue(QueueId::of_throttled(cpu), SLICE, release);
    let next_release = &STATE.cpu(cpu).next_release;
    if !next_release.is_set() || release < next_release.get() {
        next_release.set(release);
    }
    start_timer(cpu, now);
    true
}

/// Runs the first throttled task of `cpu` if its time has come, and returns whether it did.
///
/// The task skips the other queues. A cgroup that is throttled gets less than its weight would give it, so
/// this takes nothing from the others.
#[inline(always)]
pub fn release(cpu: u32, now: u64) -> bool {
    if !STATE.cpu(cpu).has_release_due(now) {
        return false;
    }
    let queue = QueueId::of_throttled(cpu);
    let is_released = (1..=now).contains(&kernel::head_vtime(queue)) && kernel::take_from(queue);
    STATE.cpu(cpu).next_release.set(kernel::head_vtime(queue));
    is_released
}

/// Has `cpu` woken for its first throttled task, if it has one. An idle CPU has no tick.
#[inline(always)]
pub fn start_timer(cpu: u32, now: u64) {
    let release = STATE.cpu(cpu).next_release.get();
    if release != 0 {
        kernel::start_timer(cpu, release.saturating_sub(now));
    }
}

/// Makes sure that the slice of a task with a quota ends. A CPU with `nohz_full` may have no tick to end it.
#[inline(always)]
pub fn begin_turn(state: &TaskState, cpu: u32) {
    if state.account.throttled_until.is_set() && STATE.cpu(cpu).place.is_tickless.is_set() {
        kernel::start_timer(cpu, SLICE);
    }
}

/// Makes `cpu` look for its next task, if no tick is going to.
#[inline(always)]
pub fn timer_fired(cpu: u32) {
    if STATE.cpu(cpu).place.is_tickless.is_set() { kernel::preempt(cpu) } else { kernel::wake_cpu(cpu) }
}
