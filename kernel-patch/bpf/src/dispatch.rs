// SPDX-License-Identifier: GPL-2.0-only
//! Picks the next task for a CPU.

use futexd_policy::cgroup::WEIGHT_SCALE;
use futexd_policy::fair::{self, Candidate};
use futexd_policy::slice::SLICE;
use futexd_policy::state::{Queue, QueueId};
use futexd_policy::task::Task as TaskState;

use crate::kernel::{self, Task};
use crate::{STATE, accounting, cgroup, gather, idle, queue, reserve, throttle};

/// Finds the next task for `cpu`. If there is none, `prev` keeps running if it gets a new slice here, and
/// otherwise goes through `enqueue`.
#[inline(always)]
pub fn dispatch(cpu: u32, prev: Option<Task>) {
    let now = kernel::now();
    // A task that has blocked has been through `stopping` already.
    let running = prev
        .filter(|_| STATE.cpu(cpu).busy_since.is_set())
        .and_then(|task| task.state().map(|state| (task, state)));
    let running = running.filter(|(_, state)| state.charged_to.is_set());
    if let Some((task, state)) = running {
        accounting::charge(task, state, now);
        // Like a queued task, the running task may not fall far behind its queue's clock.
        queue::rebase_vtime(state, QueueId(state.queue.get()), now);
    }

    if throttle::release(cpu, now) {
        return;
    }
    let running = running.filter(
        #[inline(always)]
        |(task, state)| may_continue(*task, state, cpu, now),
    );

    let is_unreserved = !STATE.is_reserved(cpu);
    if let Some(queue) = STATE.cpu(cpu).pull.take().checked_sub(1)
        && is_unreserved
        && take(QueueId(queue), now)
    {
        return;
    }
    let expired = running.filter(|(_, state)| state.turn.has_expired()).map(|(task, state)| ExpiredTask {
        queue: QueueId(state.queue.get()),
        vtime: fair::vtime_to_continue(state.vtime.get(), cgroup::scaled_weight(task, state) / WEIGHT_SCALE),
    });
    if if is_unreserved { pick(cpu, expired, now) } else { pick_on_reserved(cpu, expired, now) } {
        return;
    }
    match running {
        Some((task, state)) => {
            task.set_slice(SLICE);
            accounting::begin_turn(state, cpu, now);
            if let Some(ExpiredTask { queue, vtime }) = expired {
                STATE.queue(queue).clock.advance(vtime);
            }
        }
        None => {
            throttle::start_timer(cpu, now);
            if is_unreserved {
                steal(cpu, now);
            }
        }
    }
}

/// Whether `task` may go on running on `cpu` if no other task wants that CPU.
#[inline(always)]
fn may_continue(task: Task, state: &TaskState, cpu: u32, now: u64) -> bool {
    cgroup::throttled_until(state, now) <= now
        && !gather::belongs_elsewhere(task, state, now)
        && (task.allowed_count() == 1 || reserve::avoid(task, cpu) == cpu)
}

/// A running task whose slice has expired, and which competes with the queued tasks for the next slice.
#[derive(Clone, Copy)]
struct ExpiredTask {
    queue: QueueId,
    vtime: u64,
}

/// Takes the task with the least virtual time from the CPU's two queues, unless the running task, `expired`,
/// has less. Returns whether it took a task.
#[inline(always)]
fn pick(cpu: u32, expired: Option<ExpiredTask>, now: u64) -> bool {
    let (own, shared) = (QueueId::of_cpu(cpu), STATE.shared_queue(cpu));
    let (own_len, shared_len) = (kernel::queue_len(own), kernel::queue_len(shared));
    if own_len == 0 {
        mark_empty(STATE.queue(own), now);
    }
    if shared_len == 0 {
        mark_empty(STATE.queue(shared), now);
    }
    // The usual cases are decided without looking into a queue.
    match (own_len > 0, shared_len > 0, expired) {
        (false, false, _) => return false,
        (true, false, None) => return take(own, now),
        (false, true, None) => return take(shared, now),
        _ => {}
    }

    let (own_best, shared_best) = (best(own, expired), best(shared, expired));
    let own_first = match (own_best, shared_best) {
        (Some(own), Some(shared)) => STATE.cpu(cpu).arbiter.prefers_own(own.candidate, shared.candidate, now),
        _ => own_best.is_some(),
    };
    let (first, second, chosen) =
        if own_first { (own, shared, own_best) } else { (shared, own, shared_best) };
    if chosen.is_some_and(|chosen| chosen.is_running) {
        STATE.queue(first).clock.served_at.set(now);
        return false;
    }
    take(first, now) || take(second, now)
}

/// Like [`pick`], for a CPU that is reserved for an RCL server. Only the CPU's own queue competes, so a
/// running task from any other queue gives the CPU up.
#[inline(always)]
fn pick_on_reserved(cpu: u32, expired: Option<ExpiredTask>, now: u64) -> bool {
    let (own, shared) = (QueueId::of_cpu(cpu), STATE.shared_queue(cpu));
    if reserve::head_needs_cpu(shared, cpu) && take(shared, now) {
        return true;
    }
    if kernel::queue_len(own) == 0 {
        mark_empty(STATE.queue(own), now);
        return false;
    }
    best(own, expired).is_some_and(|best| !best.is_running) && take(own, now)
}

/// The task of one queue that has the least virtual time, which may be the running task.
#[derive(Clone, Copy)]
struct Best {
    candidate: Candidate<'static>,
    is_running: bool,
}

/// Compares the head of `queue` with the running task, if that task belongs to `queue`.
#[inline(always)]
fn best(queue: QueueId, expired: Option<ExpiredTask>) -> Option<Best> {
    let head = kernel::head_vtime(queue);
    let running = expired
        .filter(|expired| expired.queue == queue)
        .map(|expired| expired.vtime)
        .filter(|vtime| head == 0 || fair::before(*vtime, head));
    let candidate = Candidate { clock: &STATE.queue(queue).clock, vtime: running.unwrap_or(head) };
    (running.is_some() || head != 0).then_some(Best { candidate, is_running: running.is_some() })
}

/// Steals a task from other CPUs' queues, nearest first, before `cpu` goes idle.
#[inline(always)]
fn steal(cpu: u32, now: u64) {
    let mut domain = STATE.shared_queue(cpu);
    idle::find_near(cpu, |other| {
        let (own, shared) = (QueueId::of_cpu(other), STATE.shared_queue(other));
        // The CPUs of one domain are next to each other in the list.
        let new_domain = core::mem::replace(&mut domain, shared) != shared;
        (new_domain && take(shared, now)) || (STATE.queue(own).hold.has_expired(now) && take(own, now))
    });
}

/// Moves a task from the queue `id` to this CPU, and returns whether there was one.
#[inline(never)]
fn take(id: QueueId, now: u64) -> bool {
    if !kernel::take_from(id) {
        return false;
    }
    let queue = STATE.queue(id);
    queue.clock.served_at.set(now);
    if id.is_own() && kernel::queue_len(id) == 0 {
        queue.hold.clear();
    }
    true
}

/// Records that `queue` was found empty, so that it does not count as starving.
#[inline(always)]
fn mark_empty(queue: &Queue, now: u64) {
    queue.hold.clear();
    // The write is usually skipped, because many CPUs may share this cache line and the time need not be
    // exact.
    if queue.clock.served_at.age(now) > SLICE {
        queue.clock.served_at.set(now);
    }
}
