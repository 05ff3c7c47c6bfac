//! Counts a thread's acquisitions for the tuner, by sampling.
//!
//! Most acquisitions only decrement a counter. Sampling starts anew at each of futexd's epochs and then thins
//! out, so a thread that locks seldom is counted exactly, and one that locks often to within a few percent.
//! No clock is read.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::slots::{PEERS, SITES, ThreadSlot, ThreadSlots};
use futexd_link::{LockPolicy, WaitPolicy};
use futexd_rcl_core::bucket;

use crate::policies::masks;
use crate::state::config;
use crate::state::mode::{self, SAMPLING};
use crate::state::process::PROCESS;
use crate::state::thread::{self, Sampler};
use crate::sys::caller::Caller;
use crate::sys::{cpu, glibc};

/// The sampling period grows by one for each this many acquisitions in the epoch.
const THINNING: u32 = 32;
/// The limit of that growth, in acquisitions.
const LONGEST_PERIOD: u32 = 1024;
/// The number of acquisitions before a thread first tries to claim a slot.
const FIRST_PERIOD: u32 = 16;
/// The number of acquisitions between later tries.
const RETRY_PERIOD: u32 = 4096;
/// Looking for a peer can cost a cache miss, so only one sample in this many does.
const PEER_EVERY: usize = 8;

/// Counts an acquisition, and returns whether it is to be a [`sample`].
#[inline(always)]
pub fn is_due() -> bool {
    let countdown = &thread::current().sampler.countdown;
    countdown.get().checked_sub(1).map(|left| countdown.set(left)).is_none()
}

/// Counts an acquisition of the lock at address `lock`, if the process is being sampled. `must_wait` is
/// called only for a sample.
#[inline(always)]
pub fn count(lock: usize, caller: Caller, must_wait: impl FnOnce() -> bool) {
    if mode::flags() & SAMPLING != 0 && is_due() {
        sample(lock, caller, must_wait());
    }
}

/// Adds a sample to the thread's slot, reads the thread's policy, and chooses when to sample next.
#[inline(never)]
pub fn sample(lock: usize, caller: Caller, must_wait: bool) {
    let sampler = &thread::current().sampler;
    let (Some(page), Some(tid), weight @ 1..) = (config::page(), glibc::tid(), sampler.period.get()) else {
        return sampler.skip(FIRST_PERIOD);
    };
    let (slots, pid) = (&page.slots, PROCESS.pid.load(Relaxed));
    let Some(slot) = own_slot(sampler, slots, pid, tid) else { return sampler.skip(RETRY_PERIOD) };
    sampler.policy.set(slot.policy());
    sampler.wait_policy.set(slot.wait_policy.get());

    let add = |count: &AtomicU32, amount: u32| count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
    // The depth of the stack tells the callers of a wrapper apart.
    let site = caller.address() ^ cpu::thread_pointer().wrapping_sub(caller.stack()).rotate_left(32);
    let [acquisitions, samples] = &slot.sites[bucket(site, SITES)];
    add(acquisitions, weight);
    add(samples, 1);
    if must_wait {
        add(&slot.waits, weight);
    }
    let number = sampler.samples.replace(sampler.samples.get().wrapping_add(1));
    // Hashing the sample's number keeps the choice out of step with a loop in the program.
    let random = bucket(number, 1 << 16);
    if number < PEERS || random < (1 << 16) / PEER_EVERY {
        let hash = (lock as u64 ^ u64::from(pid) << 40).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        slot.peers[random % PEERS]
            .store(slots.exchange_user(hash, ThreadSlots::index_of(tid)) as u16, Relaxed);
    }

    let epoch = slots.epoch.load(Relaxed);
    let before = if sampler.epoch.replace(epoch) == epoch { sampler.in_epoch.get() } else { 0 };
    sampler.in_epoch.set(before.saturating_add(weight));
    let period = (before / THINNING).min(LONGEST_PERIOD);
    sampler.skip(1 + period + (((period * random as u32) >> 16) >> 1));
}

/// Returns the calling thread's slot, and tries to claim it if the thread has none.
#[inline(always)]
fn own_slot(
    sampler: &Sampler,
    slots: &'static ThreadSlots,
    pid: u32,
    tid: u32,
) -> Option<&'static ThreadSlot> {
    // After a raw `fork` the IDs that glibc knows are the parent's.
    if pid == 0 {
        return None;
    }
    sampler.slot.get().filter(|slot| slot.tid.load(Relaxed) == tid).or_else(|| {
        forget_policies(sampler);
        sampler.slot.set(slots.claim(pid, tid));
        sampler.slot.get()
    })
}

/// Frees the slot of the calling thread, which is ending.
pub fn on_thread_exit() {
    let sampler = &thread::current().sampler;
    sampler.slot.set(None);
    sampler.skip(u32::MAX);
    masks::free_slot();
}

/// Forgets the parent's slot and policy, in the child of a fork.
pub fn on_fork() {
    let sampler = &thread::current().sampler;
    sampler.slot.set(None);
    forget_policies(sampler);
}

fn forget_policies(sampler: &Sampler) {
    sampler.policy.set(LockPolicy::None);
    sampler.wait_policy.set(WaitPolicy::None);
}
