// SPDX-License-Identifier: GPL-2.0-only
//! The sched_ext callbacks. Each collects the facts, asks `futexd-policy` for a decision, and carries it out.
//!
//! One rule keeps the scheduler safe from races with affinity changes and `migrate_disable()`: a task is only
//! ever put in a queue, or on the CPU that it wakes on. It changes CPUs only when another CPU pulls it, and
//! at that moment the kernel checks that the move is allowed.
//!
//! The crate also compiles for the host, where it is linted but never linked.

#![no_std]

mod accounting;
mod balance;
mod cgroup;
mod dispatch;
mod gather;
mod idle;
mod kernel;
mod lifecycle;
mod place;
mod queue;
mod reserve;
mod target;
mod throttle;
mod tick;
mod wake;

use core::ffi::c_char;

use futexd_policy::counters::Counter;
use futexd_policy::state::State;

use kernel::{Cgroup, Task};

/// The scheduler's state, which the loader maps into its own address space.
#[unsafe(export_name = "futexd_state")]
// SAFETY: `State` is made of atomic integers, for which zero is valid.
static STATE: State = unsafe { core::mem::zeroed() };

/// Counts one event for this CPU, and for `group` unless that is zero.
#[inline(always)]
fn count(counter: Counter, group: u64) {
    STATE.cpu(kernel::this_cpu()).counters.of(counter).add(1);
    if group != 0 {
        STATE.group(group).counters.of(counter).add(1);
    }
}

#[unsafe(no_mangle)]
extern "C" fn on_select_cpu(task: Task, prev_cpu: u32) -> u32 {
    place::select_cpu(task, prev_cpu)
}

#[unsafe(no_mangle)]
extern "C" fn on_enqueue(task: Task, flags: u64) {
    place::enqueue(task, flags);
}

#[unsafe(no_mangle)]
extern "C" fn on_dispatch(cpu: u32, prev: Option<Task>) {
    dispatch::dispatch(cpu, prev);
}

#[unsafe(no_mangle)]
extern "C" fn on_running(task: Task) {
    accounting::running(task);
}

#[unsafe(no_mangle)]
extern "C" fn on_stopping(task: Task, runnable: u32) {
    accounting::stopping(task, runnable != 0);
}

#[unsafe(no_mangle)]
extern "C" fn on_tick(task: Task) {
    tick::tick(task);
}

#[unsafe(no_mangle)]
extern "C" fn on_cpu_release(cpu: u32) {
    balance::cpu_release(cpu);
}

#[unsafe(no_mangle)]
extern "C" fn on_init_task(task: Task, fork: u32, group: Option<Cgroup>) {
    lifecycle::init_task(task, fork != 0, group);
}

#[unsafe(no_mangle)]
extern "C" fn on_cgroup_init(group: Cgroup) {
    cgroup::init(group);
}

#[unsafe(no_mangle)]
extern "C" fn on_cgroup_exit(group: Cgroup) {
    kernel::delete_cgroup_state(group.id());
}

#[unsafe(no_mangle)]
extern "C" fn on_cgroup_move(task: Task, to: Cgroup) {
    if let Some(state) = task.state() {
        state.account.move_to(cgroup::id_below_root(Some(to)), task.cpu_time());
    }
}

#[unsafe(no_mangle)]
extern "C" fn on_cgroup_set_weight(group: Cgroup, weight: u32) {
    if let Some(state) = kernel::cgroup_state(group.id()) {
        state.weight.set(weight.into());
    }
}

#[unsafe(no_mangle)]
extern "C" fn on_cgroup_set_bandwidth(group: Cgroup, period_us: u64, quota_us: u64, burst_us: u64) {
    if let Some(state) = kernel::cgroup_state(group.id()) {
        state.set_bandwidth(period_us, quota_us, burst_us);
    }
}

#[unsafe(no_mangle)]
extern "C" fn on_cgroup_set_idle(group: Cgroup, is_idle: u32) {
    if let Some(state) = kernel::cgroup_state(group.id()) {
        state.is_idle.set(is_idle.into());
    }
}

#[unsafe(no_mangle)]
extern "C" fn on_timer(cpu: u32) {
    throttle::timer_fired(cpu);
}

#[unsafe(no_mangle)]
extern "C" fn on_init() -> i32 {
    lifecycle::init()
}

#[unsafe(no_mangle)]
extern "C" fn on_exit(kind: u32, code: u64, reason: *const c_char, message: *const c_char) {
    lifecycle::exit(kind, code, reason, message);
}

/// No code in this crate can panic. If that changes, the verifier rejects this endless loop.
#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
