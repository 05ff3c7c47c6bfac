// SPDX-License-Identifier: GPL-2.0-only
//! The scheduler tick: it samples the running task, extends a lock holder's slice, and balances load.

use futexd_policy::counters::Counter;
use futexd_policy::slice::EXTENSION;
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;

use crate::kernel::{self, Task};
use crate::{STATE, accounting, balance, count, gather};

/// Handles a tick that found `task` running.
#[inline(always)]
pub fn tick(task: Task) {
    let (cpu, now) = (task.cpu(), kernel::now());
    let (own_len, shared_len) =
        (kernel::queue_len(QueueId::of_cpu(cpu)), kernel::queue_len(STATE.shared_queue(cpu)));
    STATE.cpu(cpu).has_waiters.set((own_len + shared_len > 0).into());
    if let Some(state) = task.state() {
        if state.charged_to.is_set() {
            accounting::charge(task, state, now);
        }
        state.record_still_running(&STATE.futexes, STATE.cpu(cpu).idle_latency.budget(), now);
        if state.account.throttled_until.get() > now {
            task.set_slice(0);
        } else if task.slice() == 0
            && state.turn.extend(|| own_len + shared_len > 0 && holds_lock(state, cpu))
        {
            count(Counter::SliceExtensions, state.group.get());
            task.set_slice(EXTENSION);
        }
    }

    balance::tick(task, cpu, own_len, shared_len, now);
    // This step has the most paths. As the last, it does not multiply the verifier's work on the others.
    if let Some(state) = task.state() {
        gather::tick(task, state, cpu, now);
    }
}

/// Whether the running task seems to hold the lock that it contends for. A futex does not name its owner, so
/// this only checks that the lock is taken. A wrong guess costs one bounded extension.
#[inline(always)]
fn holds_lock(state: &TaskState, cpu: u32) -> bool {
    // For a tickless CPU, another CPU runs this callback, in another address space.
    cpu == kernel::this_cpu()
        && state.membership.lock_word().and_then(kernel::read_user).is_some_and(|word| word != 0)
}
