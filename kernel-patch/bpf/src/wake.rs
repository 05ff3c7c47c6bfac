// SPDX-License-Identifier: GPL-2.0-only
//! Handles the wake of a target: it detects the cause, asks `futexd_policy::wake` for a placement, and queues
//! the wakee.
//!
//! All of this runs on the waker's CPU, with the waker as the current task. That holds because the scheduler
//! does not set `SCX_OPS_ALLOW_QUEUED_WAKEUP`, with which the kernel would skip `select_cpu` at times and call
//! `enqueue` on the wakee's CPU.

use futexd_policy::counters::Counter;
use futexd_policy::futex::Key;
use futexd_policy::membership::WaitSite;
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;
use futexd_policy::wake::{Cause, HotCpu, Mode, Placement, Wake};
use futexd_syscall::Registers;

use crate::kernel::{self, Task};
use crate::{STATE, count, gather, queue, target};

/// What remains to be done for a waking task after [`handle`].
pub enum Outcome {
    /// The task is already queued on this CPU.
    Queued(u32),
    /// The task still needs a CPU, as near to this one as possible.
    Near(u32),
}

/// Handles the wake of `task`, which last ran on `prev_cpu`.
///
/// The two steps pass the cause of the wake through `state`. The verifier does not follow a value through a
/// map, so it checks the second step once, and not once for each path through the first.
#[inline(always)]
pub fn handle(task: Task, state: &TaskState, prev_cpu: u32, now: u64) -> Outcome {
    state.follows_waker.set(0);
    if target::in_tree(state) && record(task, state, now) {
        place(task, state, prev_cpu, now)
    } else {
        Outcome::Near(prev_cpu)
    }
}

#[inline(always)]
fn has_cause(state: &TaskState, cause: Cause) -> bool {
    state.wake_cause.get() == cause as u64
}

/// Adds the wake to the histories and the clusters. Returns whether it needs to be [placed](place).
#[inline(always)]
fn record(task: Task, state: &TaskState, now: u64) -> bool {
    let (current, registers) = (kernel::current(), task.registers());
    state.wake_cause.set(Cause::detect(&current.registers(), &registers) as u64);
    if has_cause(state, Cause::Other) && !state.is_gathered.is_set()
        || !target::in_cgroup(task)
        || !target::in_group(task, state)
    {
        return false;
    }
    let (this_cpu, group) = (kernel::this_cpu(), state.group.get());
    let budget = STATE.cpu(this_cpu).idle_latency.budget();
    // FAST's unconditional rule is only about locks.
    if has_cause(state, Cause::Other) || has_cause(state, Cause::Data) && STATE.mode(group) == Mode::Always {
        state.wake_key.set(0);
        return STATE.mode(group) == Mode::Adaptive;
    }
    // A real-time waker has a state too, so this fails only if memory was short.
    let Some(waker) = current.state() else { return false };
    waker.record_still_running(&STATE.futexes, budget, now);

    if has_cause(state, Cause::Data) {
        let key = Key::of_thread(task.id());
        state.wake_key.set(key.0);
        if STATE.futexes.claim(key, now).is_some() {
            waker.record_handoff(state, key, now);
        }
    } else {
        let site = WaitSite { word: registers.args[0], code: registers.ip };
        let key = Key::new(task.process(), site.word);
        state.wake_key.set(key.0);
        if let Some(futex) = STATE.futexes.claim(key, now) {
            waker.record_wake(state, futex, key, site, now);
        }
        record_release(waker, state, &registers, this_cpu);
    }
    if STATE.mode(group) == Mode::Adaptive
        && target::in_tree(waker)
        && waker.group.get() == group
        && target::in_cgroup(current)
    {
        gather::record_wake(waker, task, state, budget, now);
    }
    true
}

/// Queues the wakee on the lock-hot CPU, if the policy says so.
#[inline(always)]
fn place(task: Task, state: &TaskState, prev_cpu: u32, now: u64) -> Outcome {
    let (this_cpu, lease) = (kernel::this_cpu(), gather::lease(task, state, now));
    let hot = if lease.end != 0 { lease.cpu } else { this_cpu };
    let wake = Wake {
        now,
        futex: STATE.futexes.find(Key(state.wake_key.get())),
        broadcast: has_cause(state, Cause::Broadcast),
        budget: STATE.cpu(this_cpu).idle_latency.budget(),
    };
    // If LLVM kept the closure as a function, the kernel would reject the BTF of its nameless argument.
    let placement = wake.decide(
        STATE.mode(state.group.get()),
        lease.end,
        #[inline(always)]
        || inspect_hot_cpu(hot, task, now),
    );
    count_wake(state, placement);
    let near = match placement {
        Placement::Next => {
            STATE.cpu(hot).next_since.set(now);
            queue::run_next(task, state, hot, now);
            if let Some(futex) = wake.futex
                && futex.is_lock.is_set()
                && futex.handoff.breaks_convoy()
            {
                kernel::preempt(hot);
            }
            return Outcome::Queued(hot);
        }
        Placement::LockHot { until } => {
            state.owns_lock.set((STATE.mode(state.group.get()) == Mode::Always).into());
            if state.is_gathered.is_set() {
                STATE.queue(QueueId::of_cpu(hot)).hold.reset(until);
            }
            queue::hold(task, state, hot, until, now);
            return Outcome::Queued(hot);
        }
        // The search starts from the wakee's last CPU, if that shares a cache with the lock-hot one.
        Placement::Nearby(_) if STATE.shared_queue(prev_cpu) != STATE.shared_queue(hot) => hot,
        Placement::Nearby(_) | Placement::Default(_) => prev_cpu,
    };
    let is_brief = matches!(placement, Placement::Nearby(_));
    state.follows_waker.set((is_brief && state.member.cluster().is_some()).into());
    Outcome::Near(near)
}

/// Records what a futex wake says about a lock. The waker has released it, so its hold and its slice
/// extension end.
#[inline(always)]
fn record_release(waker: &TaskState, wakee: &TaskState, wait: &Registers, this_cpu: u32) {
    if let Some(operation) = wait.operation() {
        wakee.membership.record_wait(wait.args[0], if operation.locks_pi() { 1 } else { operation.value });
    }
    waker.owns_lock.set(0);
    if waker.turn.is_extended() {
        kernel::preempt(this_cpu);
    }
}

/// Collects the facts that the policy needs about `hot`, the lock-hot CPU.
#[inline(always)]
fn inspect_hot_cpu(hot: u32, task: Task, now: u64) -> HotCpu {
    let cpu = STATE.cpu(hot);
    let (mut has_own, mut backlog) = (false, false);
    if cpu.has_waiters.is_set() {
        has_own = kernel::queue_len(QueueId::of_cpu(hot)) > 0;
        backlog = kernel::queue_len(STATE.shared_queue(hot)) > 0;
        cpu.has_waiters.set((has_own || backlog).into());
    }
    HotCpu {
        allowed: task.allowed_count() >= STATE.config.cpu_ids.get() || task.allowed().has(hot),
        taken: !gather::is_available(hot),
        crowded: has_own || cpu.next_since.is_set(),
        backlog: backlog || cpu.has_release_due(now),
    }
}

#[inline(always)]
fn count_wake(state: &TaskState, placement: Placement) {
    let group = state.group.get();
    let why_declined = match placement {
        Placement::Nearby(why) | Placement::Default(why) => Some(why),
        Placement::Next | Placement::LockHot { .. } => None,
    };
    if has_cause(state, Cause::Data) {
        count(Counter::DataWakes, group);
        if why_declined.is_none() {
            count(Counter::DataToLockHotCpu, group);
        }
    } else if !has_cause(state, Cause::Other) {
        count(why_declined.unwrap_or(Counter::ToLockHotCpu), group);
        if why_declined.is_none() && state.is_gathered.is_set() {
            count(Counter::Gathered, group);
        }
    }
}
