//! Tells the interposer how a process's threads are to wait. Spinning, restriction and delegation all do that.

use std::sync::atomic::Ordering::Relaxed;

use futexd_link::{LockPolicy, Page, WaitPolicy};

/// Gives the policies to each thread of process `pid` that has a thread slot. A thread sees them by its next sample.
pub fn set(page: &Page, pid: u32, policy: LockPolicy, wait_policy: WaitPolicy) {
    for slot in
        page.slots.listed().map(|index| page.slots.get(index)).filter(|slot| slot.pid.load(Relaxed) == pid)
    {
        // A slot's cache line is written only for a change, since its thread reads it all the time.
        if slot.policy() != policy {
            slot.set_policy(policy);
        }
        slot.wait_policy.set(wait_policy);
    }
}
