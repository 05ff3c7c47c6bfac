// SPDX-License-Identifier: GPL-2.0-only
//! Moves waiting tasks to CPUs that can run them sooner.

use futexd_policy::balance::{self, Load};
use futexd_policy::state::QueueId;
use futexd_policy::wake::HOLD_TIME;

use crate::kernel::{self, Task};
use crate::{STATE, idle};

/// Balances load at a tick of `cpu`, which is running `task` and whose two queues have these lengths.
#[inline(always)]
pub fn tick(task: Task, cpu: u32, own_len: u64, shared_len: u64, now: u64) {
    let (own, shared) = (QueueId::of_cpu(cpu), STATE.shared_queue(cpu));
    // This is FAST's third rule: load balancing overrides the lock-hot CPU. A waker that has kept its wakee
    // waiting for too long is preempted. An idle CPU has no tick, so it must be woken to pull.
    let next_since = &STATE.cpu(cpu).next_since;
    if next_since.is_set() && next_since.age(now) > HOLD_TIME {
        next_since.set(0);
        task.set_slice(0);
    }
    if own_len > 0 {
        STATE.queue(own).hold.start(now);
        if STATE.queue(own).hold.has_expired(now) {
            wake_idle_cpu_for(own, cpu);
        }
    }
    if shared_len > 0 {
        wake_idle_cpu_for(shared, cpu);
    }
    rebalance(cpu, own_len, shared_len, now);
}

/// Hands the waiting tasks of `cpu` to other CPUs. A real-time task has taken `cpu`, so the scheduler gets no
/// tick there until that task leaves.
#[inline(always)]
pub fn cpu_release(cpu: u32) {
    kernel::requeue_local();
    STATE.cpu(cpu).next_since.set(0);
    let own = QueueId::of_cpu(cpu);
    if kernel::queue_len(own) > 0 {
        STATE.queue(own).hold.reset(kernel::now());
        wake_idle_cpu_for(own, cpu);
    }
}

/// Wakes an idle CPU, as close to `near` as possible, to pull the first task in `queue`.
#[inline(never)]
fn wake_idle_cpu_for(queue: QueueId, near: u32) {
    kernel::with_head(queue, |task| idle::wake_to_pull(task, queue, near));
}

/// Compares the load of `cpu` with that of one other CPU, a different one at each tick. If the other has too
/// much, this marks one of its queues for `cpu` to pull from.
#[inline(always)]
fn rebalance(cpu: u32, own_len: u64, shared_len: u64, now: u64) {
    let this = STATE.cpu(cpu);
    let other = ((u64::from(cpu) + this.cursor.add(1)) % STATE.config.cpu_ids.get().max(1)) as u32;
    let (shared, their_own, their_shared) =
        (STATE.shared_queue(cpu), QueueId::of_cpu(other), STATE.shared_queue(other));
    let cpus = STATE.queue(shared).cpus.get();
    let should_pull_from = |id: QueueId, mine: Load| {
        let queue = STATE.queue(id);
        let theirs = Load { queued: kernel::queue_len(id), cpus: queue.cpus.get() };
        balance::should_pull(mine, theirs, queue.clock.served_at.age(now))
    };
    if other != cpu
        && STATE.queue(their_own).hold.has_expired(now)
        && should_pull_from(their_own, Load { queued: own_len, cpus: 1 })
    {
        this.pull.set(their_own.0 + 1);
    } else if their_shared != shared
        && should_pull_from(their_shared, Load { queued: shared_len + own_len * cpus, cpus })
    {
        this.pull.set(their_shared.0 + 1);
    }
}
