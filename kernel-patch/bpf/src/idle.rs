// SPDX-License-Identifier: GPL-2.0-only
//! Finds an idle CPU by topology.

use futexd_policy::state::QueueId;

use crate::STATE;
use crate::kernel::{self, Mask, Task};

/// The CPU nearest to `cpu` for which `accept` returns true. The search starts with `cpu` itself.
#[inline(always)]
pub fn find_near(cpu: u32, mut accept: impl FnMut(u32) -> bool) -> Option<u32> {
    let place = &STATE.cpu(cpu).place;
    kernel::find_in_range(
        place.count.get(),
        #[inline(always)]
        |index| Some(place.neighbour(index)).filter(|cpu| accept(*cpu)),
    )
}

/// Claims an idle CPU for `task`: a wholly idle core in the cache domain of `near`, else the nearest idle
/// CPU, else any. A CPU that is reserved for an RCL server is never chosen.
#[inline(always)]
pub fn claim(task: Task, near: u32) -> Option<u32> {
    let allowed = task.allowed();
    // Usually the core of `near` is idle, and no search is needed.
    if allowed.has(near)
        && !STATE.is_reserved(near)
        && (!STATE.config.smt.is_set() || kernel::with_idle(true, |cores| cores.has(near)))
        && kernel::claim_idle(near)
    {
        return Some(near);
    }
    if !kernel::with_idle(false, |idle| idle.meets(allowed)) {
        return None;
    }
    let core = if STATE.config.smt.is_set() { search(allowed, near, true) } else { None };
    if core.is_some() {
        return core;
    }
    let nearby = search(allowed, near, false);
    if nearby.is_some() || STATE.config.reserved.is_set() { nearby } else { allowed.claim_any_idle() }
}

/// Claims the idle CPU in `allowed` that is nearest to `near`. With `whole_core`, the CPU must be in the same
/// cache domain and its siblings must be idle too.
#[inline(always)]
fn search(allowed: Mask, near: u32, whole_core: bool) -> Option<u32> {
    let domain = STATE.shared_queue(near);
    kernel::with_idle(
        whole_core,
        #[inline(always)]
        |idle| {
            find_near(
                near,
                #[inline(always)]
                |cpu| {
                    idle.has(cpu)
                        && (!whole_core || STATE.shared_queue(cpu) == domain)
                        && allowed.has(cpu)
                        && !STATE.is_reserved(cpu)
                        && kernel::claim_idle(cpu)
                },
            )
        },
    )
}

/// Wakes an idle CPU that can run `task`, and tells that CPU to pull from `queue`.
#[inline(always)]
pub fn wake_to_pull(task: Task, queue: QueueId, near: u32) {
    if let Some(cpu) = claim(task, near) {
        STATE.cpu(cpu).pull.set(queue.0 + 1);
        kernel::wake_cpu(cpu);
    }
}
