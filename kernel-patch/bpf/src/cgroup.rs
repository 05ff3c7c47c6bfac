// SPDX-License-Identifier: GPL-2.0-only
//! Charges a task's time to its cgroups, and derives the task's weight from theirs.

use futexd_policy::cgroup::{Cgroup as CgroupState, WEIGHT_SCALE};
use futexd_policy::task::Task as TaskState;

use crate::STATE;
use crate::kernel::{self, Cgroup, Task};

/// Only this many of a task's nearest cgroups count.
pub const MAX_DEPTH: u64 = 64;

/// Creates the state of `group`. The root needs none.
#[inline(always)]
pub fn init(group: Cgroup) {
    let id = id_below_root(Some(group));
    if id != 0 {
        kernel::create_cgroup_state(id);
        let parent = id_below_root(group.parent());
        if let Some(state) = kernel::cgroup_state(id) {
            state.parent.set(parent);
        }
    }
}

/// The ID of `group`, or zero if it is the root.
#[inline(always)]
pub fn id_below_root(group: Option<Cgroup>) -> u64 {
    group.filter(|group| group.parent().is_some()).map_or(0, Cgroup::id)
}

/// The weight with which `task` competes, in units of one [`WEIGHT_SCALE`]th.
#[inline(always)]
pub fn scaled_weight(task: Task, state: &TaskState) -> u64 {
    if state.account.weight.is_set() { state.account.weight.get() } else { task.weight() * WEIGHT_SCALE }
}

/// Charges the CPU time of `task` since the last call to its cgroups.
#[inline(always)]
pub fn charge(task: Task, state: &TaskState, now: u64) {
    let account = &state.account;
    if account.id() == 0 {
        return;
    }
    let ran = account.take_cpu_time(task.cpu_time());
    let runnable = account.record_run(ran, now);
    if runnable != 0 {
        account.weight.set(task.weight() * WEIGHT_SCALE);
        for_each_ancestor(
            state,
            #[inline(always)]
            |group| account.weight.set(group.divide_weight(account.weight.get(), runnable, now)),
        );
    }
    if runnable != 0 || account.throttled_until.is_set() {
        spend(state, account.unpaid(ran), now);
    }
}

/// The time until which a quota keeps the task from running. It is in the past if none does.
#[inline(always)]
pub fn throttled_until(state: &TaskState, now: u64) -> u64 {
    if state.account.throttled_until.is_set() { spend(state, 0, now) } else { 0 }
}

/// Charges `time` to each of the task's quotas, and returns the time until which they throttle it.
#[inline(never)]
pub fn spend(state: &TaskState, time: u64, now: u64) -> u64 {
    // The running maximum is kept in the map, where the verifier does not follow it through the iterations.
    let until = &state.account.throttled_until;
    until.set(0);
    for_each_ancestor(
        state,
        #[inline(always)]
        |group| until.set(until.get().max(group.spend(time, STATE.config.max_throttle.get(), now))),
    );
    until.get()
}

/// Calls `visit` with each cgroup of a task, the nearest first.
#[inline(always)]
fn for_each_ancestor(state: &TaskState, mut visit: impl FnMut(&CgroupState)) {
    let mut id = state.account.id();
    kernel::find_in_range(
        MAX_DEPTH,
        #[inline(always)]
        |_| {
            let Some(group) = kernel::cgroup_state(id) else { return Some(()) };
            visit(group);
            id = group.parent.get();
            (id == 0).then_some(())
        },
    );
}
