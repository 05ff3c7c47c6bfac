// SPDX-License-Identifier: GPL-2.0-only
//! Handles the start and the exit of the scheduler, and the first sight of each task.

use core::ffi::c_char;

use futexd_policy::state::QueueId;

use crate::kernel::{self, Cgroup, Task};
use crate::{STATE, cgroup, target};

/// Creates the queues and the timers. Returns zero or a negative error number.
#[inline(always)]
pub fn init() -> i32 {
    let create = |count: u64, id: fn(u32) -> QueueId| {
        kernel::find_in_range(count, |index| {
            Some(kernel::create_queue(id(index).0)).filter(|error| *error != 0)
        })
    };
    kernel::find_in_range(STATE.config.cpu_ids.get(), |cpu| {
        kernel::create_timer(cpu);
        None::<()>
    });
    create(STATE.config.cpu_ids.get(), QueueId::of_cpu)
        .or_else(|| create(STATE.config.cpu_ids.get(), QueueId::of_throttled))
        .or_else(|| create(STATE.config.domains.get(), QueueId::of_domain))
        .unwrap_or(0)
}

/// Allocates and initialises the state of `task`. If memory is short the task gets none, because an error
/// here would make the program's `fork` fail.
#[inline(always)]
pub fn init_task(task: Task, fork: bool, group: Option<Cgroup>) {
    let Some(state) = task.create_state() else { return };
    target::inherit(task, state, fork);
    state.account.move_to(cgroup::id_below_root(group), task.cpu_time());
    let queue = STATE.shared_queue(task.cpu());
    state.queue.set(queue.0);
    state.vtime.set(STATE.queue(queue).clock.time());
    // Task storage outlives a reload, so it may hold values from the previous attachment.
    state.charged_to.set(0);
    state.held_on.set(0);
    state.sent_to_idle_at.set(0);
}

/// Saves the kernel's reason for stopping the scheduler, for the loader to report.
#[inline(always)]
pub fn exit(kind: u32, code: u64, reason: *const c_char, message: *const c_char) {
    kernel::copy_string(&STATE.exit.reason, reason);
    kernel::copy_string(&STATE.exit.message, message);
    STATE.exit.code.set(code);
    STATE.exit.kind.set(kind.into());
}
