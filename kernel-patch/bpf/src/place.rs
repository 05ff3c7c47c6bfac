// SPDX-License-Identifier: GPL-2.0-only
//! Chooses a CPU for a runnable task.

use futexd_policy::counters::Counter;
use futexd_policy::slice::SLICE;
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;
use futexd_policy::wake::HOLD_TIME;

use crate::kernel::{self, Task};
use crate::wake::{self, Outcome};
use crate::{STATE, cgroup, count, gather, idle, queue, reserve, throttle};

/// Places a task that wakes or has just been forked, and returns its CPU. The task is queued from here unless
/// it is throttled, so the kernel skips the call to [`enqueue`].
#[inline(always)]
pub fn select_cpu(task: Task, prev_cpu: u32) -> u32 {
    let Some(state) = task.state() else { return prev_cpu };
    let now = kernel::now();
    state.account.runnable_since.set(now);
    if cgroup::throttled_until(state, now) > now {
        return prev_cpu;
    }
    let near = match wake::handle(task, state, prev_cpu, now) {
        Outcome::Queued(cpu) => return cpu,
        Outcome::Near(cpu) => cpu,
    };
    if let Some(cpu) = idle::claim(task, near) {
        queue::run_on_idle(task, state, cpu, now);
        return cpu;
    }
    // With every CPU busy, no parallelism is lost behind the waker. The first CPU to go idle may steal the task.
    let this_cpu = kernel::this_cpu();
    if state.follows_waker.is_set() && task.allowed().has(this_cpu) && gather::is_available(this_cpu) {
        queue::hold(task, state, this_cpu, now, now);
        state.held_on.set(0);
        return this_cpu;
    }
    // A CPU that is neither idle nor running one of this scheduler's tasks is running a real-time task.
    let usable =
        task.allowed().has(near) && (queue::can_run_anywhere(task) || STATE.cpu(near).busy_since.is_set());
    let cpu = reserve::avoid(task, if usable { near } else { task.allowed().any().unwrap_or(prev_cpu) });
    if STATE.cpu(cpu).place.count.is_set() {
        queue::insert(task, state, cpu, true, now);
    } else {
        // A mask may name an offline CPU, whose queue nobody serves. The kernel will pick another.
        task.queue_globally(SLICE);
    }
    cpu
}

/// Queues a task whose slice has ended, or that wakes and has not been queued by [`select_cpu`]. `flags` are
/// the kernel's.
#[inline(always)]
pub fn enqueue(task: Task, flags: u64) {
    // The CPU of its last runnable task has already decided to go idle.
    if flags & kernel::ENQUEUE_LAST != 0 {
        kernel::reschedule(task.cpu());
    }
    let waking = flags & kernel::ENQUEUE_WAKEUP != 0;
    let Some(state) = task.state() else {
        count(Counter::Stateless, 0);
        task.queue_globally(SLICE);
        kernel::wake_cpu(task.allowed().claim_any_idle().unwrap_or(task.cpu()));
        return;
    };
    let now = kernel::now();
    if waking {
        state.account.runnable_since.set(now);
    }
    if throttle::enqueue(task, state, now) {
        return;
    }
    let cpu = reserve::avoid(task, task.cpu());
    if waking {
        // `Queued` names a CPU that the task may use, so this is for a task that may use only one.
        if task.allowed_count() == 1 && matches!(wake::handle(task, state, cpu, now), Outcome::Queued(_)) {
            return;
        }
    } else if hold_on_hot_cpu(task, state, now) {
        return;
    }
    queue::insert(task, state, cpu, waking, now);
    if task.allowed_count() > 1 {
        idle::wake_to_pull(task, QueueId(state.queue.get()), cpu);
    }
    if cpu != task.cpu() {
        kernel::wake_cpu(cpu);
    }
}

/// Queues a task whose slice has ended on its lock-hot CPU, if it has one. Returns whether it did. This is
/// FAST's rule that a thread is not moved off that CPU.
#[inline(always)]
fn hold_on_hot_cpu(task: Task, state: &TaskState, now: u64) -> bool {
    if state.owns_lock.is_set() && !STATE.is_reserved(task.cpu()) {
        queue::hold(task, state, task.cpu(), now + HOLD_TIME, now);
        return true;
    }
    let lease = gather::lease(task, state, now);
    let is_there = lease.cpu == task.cpu() && !STATE.is_reserved(lease.cpu);
    if lease.end == 0 || !(is_there || task.allowed().has(lease.cpu) && gather::is_available(lease.cpu)) {
        return false;
    }
    STATE.queue(QueueId::of_cpu(lease.cpu)).hold.reset(lease.end);
    queue::hold(task, state, lease.cpu, lease.end, now);
    if !is_there {
        kernel::wake_cpu(lease.cpu);
    }
    true
}
