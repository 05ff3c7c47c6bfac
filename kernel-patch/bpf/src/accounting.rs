// SPDX-License-Identifier: GPL-2.0-only
//! Charges tasks for their CPU time, and updates their state as they start and stop running.

use futexd_policy::cgroup::WEIGHT_SCALE;
use futexd_policy::counters::Counter;
use futexd_policy::fair;
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;

use crate::kernel::{self, Task};
use crate::{STATE, balance, cgroup, count, gather, throttle};

/// Records that `task` starts running.
#[inline(always)]
pub fn running(task: Task) {
    let (cpu, now) = (task.cpu(), kernel::now());
    STATE.cpu(cpu).busy_since.set(now);
    STATE.cpu(cpu).next_since.set(0);
    let Some(state) = task.state() else { return };
    begin_turn(state, cpu, now);
    STATE.queue(QueueId(state.queue.get())).clock.advance(state.vtime.get());

    let held_on = state.held_on.take();
    if held_on != 0 && held_on != u64::from(cpu) + 1 {
        count(Counter::Stolen, state.group.get());
        state.owns_lock.set(0);
    }
    if state.sent_to_idle_at.is_set() {
        STATE.cpu(cpu).idle_latency.observe(state.sent_to_idle_at.age(now));
        state.sent_to_idle_at.set(0);
    }
}

/// Starts a new slice on `cpu` for the task whose state this is.
#[inline(always)]
pub fn begin_turn(state: &TaskState, cpu: u32, now: u64) {
    STATE.cpu(cpu).busy_since.set(now);
    state.charged_to.set(now);
    state.turn.begin();
    throttle::begin_turn(state, cpu);
}

/// Records that `task` stops running. It is going to sleep unless it is `runnable`.
#[inline(always)]
pub fn stopping(task: Task, runnable: bool) {
    let cpu = STATE.cpu(task.cpu());
    cpu.busy_since.set(0);
    // A runnable task with slice left was preempted by a real-time task, and the kernel would keep it at the
    // head of this CPU's queue. Requeueing it from `cpu_release` does not help: there the current task counts
    // as having migration disabled, and is put back with a fresh slice again and again.
    if runnable && task.slice() != 0 {
        task.set_slice(0);
        if kernel::can_requeue_anywhere() {
            balance::cpu_release(task.cpu());
        }
    }
    let Some(state) = task.state() else { return };
    let now = kernel::now();
    if state.charged_to.is_set() {
        charge(task, state, now);
        state.charged_to.set(0);
    }
    if !runnable {
        state.account.runnable_since.set(0);
        state.record_block(&STATE.futexes, cpu.idle_latency.budget(), now);
    }
}

/// Charges a running task for its time up to `now`.
#[inline(never)]
pub fn charge(task: Task, state: &TaskState, now: u64) {
    let ran = state.charged_to.age(now);
    state.charged_to.set(now);
    cgroup::charge(task, state, now);
    state.vtime.add(fair::cost(ran * WEIGHT_SCALE, cgroup::scaled_weight(task, state)));
    state.record_runtime(ran);
    gather::charge(state, ran, now);
}
