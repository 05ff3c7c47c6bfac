// SPDX-License-Identifier: GPL-2.0-only
//! Queues a task once its CPU has been chosen.

use futexd_policy::slice::{self, SLICE};
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;

use crate::STATE;
use crate::kernel::{self, Task};

/// Makes `task` the next to run on `cpu`, which must be the CPU that it wakes on.
#[inline(always)]
pub fn run_next(task: Task, state: &TaskState, cpu: u32, now: u64) {
    rebase_vtime(state, default_queue(task, cpu), now);
    task.run_next(SLICE);
}

/// Starts `task` on `cpu`, which has been claimed from idle for it.
#[inline(always)]
pub fn run_on_idle(task: Task, state: &TaskState, cpu: u32, now: u64) {
    state.sent_to_idle_at.set(now);
    rebase_vtime(state, default_queue(task, cpu), now);
    task.run_now(SLICE);
}

/// Queues `task` on the lock-hot `cpu`, where no other CPU may steal it before `until`.
#[inline(always)]
pub fn hold(task: Task, state: &TaskState, cpu: u32, until: u64, now: u64) {
    let queue = QueueId::of_cpu(cpu);
    state.held_on.set(u64::from(cpu) + 1);
    STATE.cpu(cpu).has_waiters.set(1);
    STATE.queue(queue).hold.start(until);
    task.queue(queue, SLICE, rebase_vtime(state, queue, now));
}

/// Puts `task` in its ordinary queue for `cpu`. A task that is `waking` may preempt the one that runs there.
#[inline(always)]
pub fn insert(task: Task, state: &TaskState, cpu: u32, waking: bool, now: u64) {
    let queue = default_queue(task, cpu);
    let vtime = rebase_vtime(state, queue, now);
    task.queue(queue, SLICE, vtime);
    STATE.cpu(cpu).has_waiters.set(1);
    if queue == QueueId::of_cpu(cpu) && task.allowed_count() > 1 {
        STATE.queue(queue).hold.start(now);
    }
    let busy_since = &STATE.cpu(cpu).busy_since;
    if waking
        && busy_since.is_set()
        && slice::should_preempt(STATE.queue(queue).clock.has_full_credit(vtime), busy_since.age(now))
    {
        kernel::preempt(cpu);
    }
}

/// Moves the task's virtual time to the clock of `queue`, and returns it.
#[inline(never)]
pub fn rebase_vtime(state: &TaskState, queue: QueueId, now: u64) -> u64 {
    let from = &STATE.queue(QueueId(state.queue.get())).clock;
    let vtime = STATE.queue(queue).clock.admit(state.vtime.get(), from, now);
    state.vtime.set(vtime);
    state.queue.set(queue.0);
    vtime
}

/// The queue for a task on `cpu` that is not held there for a lock. A task with a narrow affinity stays out
/// of the shared queue, where most CPUs would have to skip it.
#[inline(always)]
fn default_queue(task: Task, cpu: u32) -> QueueId {
    if can_run_anywhere(task) && !STATE.is_reserved(cpu) {
        STATE.shared_queue(cpu)
    } else {
        QueueId::of_cpu(cpu)
    }
}

/// Whether the task's affinity has at least as many CPUs as are online.
#[inline(always)]
pub fn can_run_anywhere(task: Task) -> bool {
    task.allowed_count() >= STATE.config.online.get()
}
