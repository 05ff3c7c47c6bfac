// SPDX-License-Identifier: GPL-2.0-only
//! Decides which tasks are targets, whose futex wakes are handled. A target passes all of [`in_tree`],
//! [`in_group`] and [`in_cgroup`]; a test that the loader has not asked for always passes.

use futexd_policy::task::Task as TaskState;

use crate::STATE;
use crate::cgroup::MAX_DEPTH;
use crate::kernel::{self, Task};

/// Whether the task is in the target process tree.
#[inline(always)]
pub fn in_tree(state: &TaskState) -> bool {
    state.in_tree.is_set() || !STATE.config.tree_only.is_set()
}

/// Whether the task's process is in a group. This also refreshes `state.group`, and ends the task's
/// membership of its lock and its cluster if the group has changed.
#[inline(always)]
pub fn in_group(task: Task, state: &TaskState) -> bool {
    if !STATE.config.groups_only.is_set() {
        return true;
    }
    let group = task.group();
    if group != state.group.get() {
        state.group.set(group);
        state.membership.charge(u64::MAX);
        state.member.leave();
    }
    group != 0
}

/// Whether the task is in or below the target cgroup. This is checked at each wake, so tasks may join and
/// leave the cgroup at any time.
#[inline(always)]
pub fn in_cgroup(task: Task) -> bool {
    let wanted = STATE.config.cgroup.get();
    if wanted == 0 {
        return true;
    }
    let mut next = task.cgroup();
    let found = kernel::find_in_range(MAX_DEPTH, |_| {
        let Some(group) = next else { return Some(false) };
        next = group.parent();
        (group.id() == wanted).then_some(true)
    });
    found == Some(true)
}

/// Marks `task` as part of the target process tree if its parent is.
///
/// A new task inherits the mark from the task that forks it. When the scheduler is attached, the kernel
/// presents the existing tasks oldest first, so looking one step up is enough for those too.
#[inline(always)]
pub fn inherit(task: Task, state: &TaskState, fork: bool) {
    let marked = |task: Option<Task>| task.and_then(Task::state).is_some_and(|state| state.in_tree.is_set());
    let inherits =
        if fork { marked(Some(kernel::current())) } else { marked(task.leader()) || marked(task.parent()) };
    if inherits {
        state.in_tree.set(1);
    }
}
