// SPDX-License-Identifier: GPL-2.0-only
//! Puts a runnable task on a CPU or in a queue.

use futexd_policy::counters::Counter;
use futexd_policy::fair::Clock;
use futexd_policy::slice::{self, SLICE};
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;
use futexd_policy::wake::PATIENCE;

use crate::kernel::{self, Task};
use crate::wake::{self, Outcome};
use crate::{STATE, count, idle, reserve};

/// Places a task that wakes or has just been forked, and returns its CPU. The task is queued from
/// here, which spares it the call to [`enqueue`].
#[inline(always)]
pub fn select_cpu(task: Task, prev_cpu: u32) -> u32 {
    let Some(state) = task.state() else { return prev_cpu };
    let now: u64 = kernel::now();
    let near: u32 = match wake::handle(task, state, prev_cpu, now) {
        Outcome::Queued(cpu) => return cpu,
        Outcome::Near(cpu) => cpu,
    };
    if let Some(cpu) = idle::claim(task, near) {
        state.sent_to_idle_at.set(now);
        run_next(task, state, cpu, now);
        return cpu;
    }
    // A CPU that is neither idle nor running one of our tasks has a real-time one.
    let usable: bool = task.allowed().has(near) && (is_wide(task) || STATE.cpu(near).busy_since.is_set());
    let cpu: u32 = reserve::avoid(task, if usable { near } else { task.allowed().any().unwrap_or(prev_cpu) });
    wait(task, state, cpu, true, now);
    cpu
}

/// Queues a task whose slice has ended, or that wakes and has only one CPU to go to.
#[inline(always)]
pub fn enqueue(task: Task, waking: bool) {
    let cpu: u32 = reserve::avoid(task, task.cpu());
    let Some(state) = task.state() else {
        count(Counter::Stateless, 0);
        task.queue_globally(SLICE);
        kernel::wake_cpu(task.allowed().claim_any_idle().unwrap_or(cpu));
        return;
    };
    let now: u64 = kernel::now();
    if waking {
        // `Queued` names a CPU that the task may use, and it has just the one.
        if let Outcome::Queued(_) = wake::handle(task, state, cpu, now) {
            return;
        }
    } else if let Some(until) = stays_for_lock(state, cpu, now).filter(|_| cpu == task.cpu()) {
        return hold(task, state, cpu, until, now);
    }
    wait(task, state, cpu, waking, now);
    if task.allowed_count() > 1 {
        idle::invite(task, QueueId(state.queue.get()), cpu);
    }
    if cpu != task.cpu() {
        kernel::wake_cpu(cpu);
    }
}

/// FAST's first rule: a thread on its lock-hot CPU is not moved away. Returns the end of the hold.
#[inline(always)]
fn stays_for_lock(state: &TaskState, cpu: u32, now: u64) -> Option<u64> {
    if state.owns_lock.is_set() {
        return Some(now + PATIENCE);
    }
    let convoy = &STATE.futexes.find(state.membership.lock()?.0)?.convoy;
    convoy.lease(now).filter(|_| convoy.home() == Some(cpu))
}

/// Makes `task` the next to run on `cpu`, which must be the CPU that it wakes on.
#[inline(always)]
pub fn run_next(task: Task, state: &TaskState, cpu: u32, now: u64) {
    join(state, home_queue(task, cpu), now);
    task.run_next(SLICE);
}

/// Queues `task` on the lock-hot `cpu`, safe from other CPUs until `until`.
#[inline(always)]
pub fn hold(task: Task, state: &TaskState, cpu: u32, until: u64, now: u64) {
    let queue = QueueId::of_cpu(cpu);
    state.held_on.set(u64::from(cpu) + 1);
    STATE.queue(queue).hold.join(until);
    task.queue(queue, SLICE, join(state, queue, now));
}

/// Queues `task` for `cpu` or its domain.
#[inline(always)]
fn wait(task: Task, state: &TaskState, cpu: u32, waking: bool, now: u64) {
    let queue: QueueId = home_queue(task, cpu);
    let vtime: u64 = join(state, queue, now);
    task.queue(queue, SLICE, vtime);
    if queue == QueueId::of_cpu(cpu) && task.allowed_count() > 1 {
        STATE.queue(queue).hold.join(now);
    }
    let busy_since = &STATE.cpu(cpu).busy_since;
    if waking
        && busy_since.is_set()
        && slice::preempts(STATE.queue(queue).clock.is_rested(vtime), busy_since.age(now))
    {
        kernel::preempt(cpu);
    }
}

/// Moves the task's virtual time to the clock of `queue`, and returns it.
#[inline(always)]
pub fn join(state: &TaskState, queue: QueueId, now: u64) -> u64 {
    let from: &Clock = &STATE.queue(QueueId(state.queue.get())).clock;
    let vtime: u64 = STATE.queue(queue).clock.admit(state.vtime.get(), from, now);
    state.vtime.set(vtime);
    state.queue.set(queue.0);
    vtime
}

/// The queue for a task on `cpu` that no lock holds there. One with a narrow affinity stays out of
/// the shared queue, where most CPUs would have to step over it.
#[inline(always)]
fn home_queue(task: Task, cpu: u32) -> QueueId {
    if is_wide(task) && !STATE.is_reserved(cpu) { STATE.shared_queue(cpu) } else { QueueId::of_cpu(cpu) }
}

#[inline(always)]
fn is_wide(task: Task) -> bool {
    task.allowed_count() >= STATE.config.online.get()
}
