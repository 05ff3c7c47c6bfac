//! Counts a thread's acquisitions for `auto`.
//!
//! Most only count down. Samples start anew at each of futexd's epochs and then thin out, so a thread that
//! locks seldom is counted exactly, and one that locks often to within a few percent. No clock is read.

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::Policy;
use futexd_link::seats::{PEERS, SITES, Seat, Seats};
use futexd_rcl_core::bucket;

use crate::process::{self, Caller, LIVE, SAMPLING};
use crate::{glibc, masks, thread};

/// A sample stands for one more acquisition for each this many of the epoch, up to a limit.
const THINNING: u32 = 32;
const LONGEST_PERIOD: u32 = 1024;
/// Acquisitions before a thread tries for a seat, and between tries.
const NEWCOMER: u32 = 16;
const UNSEATED: u32 = 4096;
/// Looking for a peer can cost a cache miss, so only one sample in this many does.
const PEER_EVERY: usize = 8;

/// It starts as zeros, and has a cache line of its own.
#[repr(C, align(64))]
pub struct Sampler {
    /// Acquisitions to skip.
    countdown: Cell<u32>,
    /// The acquisitions that the next sample stands for.
    period: Cell<u32>,
    epoch: Cell<u32>,
    in_epoch: Cell<u32>,
    samples: Cell<usize>,
    seat: Cell<Option<&'static Seat>>,
    pub policy: Cell<Policy>,
}

/// Counts an acquisition, and returns whether it is to be a [`sample`].
#[inline(always)]
pub fn is_due() -> bool {
    let countdown: &Cell<u32> = &thread::current().sampler.countdown;
    countdown.get().checked_sub(1).map(|left| countdown.set(left)).is_none()
}

/// Counts an acquisition if `auto` is watching. `must_wait` is asked only of samples.
#[inline(always)]
pub fn count(lock: usize, caller: Caller, must_wait: impl FnOnce() -> bool) {
    if process::gate() & SAMPLING != 0 && is_due() {
        sample(lock, caller, must_wait());
    }
}

#[inline(never)]
pub fn sample(lock: usize, caller: Caller, must_wait: bool) {
    let sampler: &Sampler = &thread::current().sampler;
    let (Some(page), Some(tid), weight @ 1..) = (process::page(), glibc::tid(), sampler.period.get()) else {
        return sampler.skip(NEWCOMER);
    };
    let (seats, pid) = (&page.seats, LIVE.pid.load(Relaxed));
    let Some(seat) = sampler.seat(seats, pid, tid) else { return sampler.skip(UNSEATED) };
    seat.leash.step_in();
    sampler.policy.set(seat.policy());

    let add = |count: &AtomicU32, amount: u32| count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
    // The depth of the stack tells the callers of a wrapper apart.
    let site: usize = caller.address() ^ thread::pointer().wrapping_sub(caller.stack()).rotate_left(32);
    let [acquisitions, samples] = &seat.sites[bucket(site, SITES)];
    add(acquisitions, weight);
    add(samples, 1);
    if must_wait {
        add(&seat.waits, weight);
    }
    let turn: usize = sampler.samples.replace(sampler.samples.get().wrapping_add(1));
    // Scrambling the turn keeps it out of step with a program's loop.
    let random: usize = bucket(turn, 1 << 16);
    if turn < PEERS || random < (1 << 16) / PEER_EVERY {
        let hash: u64 = (lock as u64 ^ u64::from(pid) << 40).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        seat.peers[random % PEERS].store(seats.exchange_user(hash, Seats::number(tid)) as u16, Relaxed);
    }

    let epoch: u32 = seats.epoch.load(Relaxed);
    let before: u32 = if sampler.epoch.replace(epoch) == epoch { sampler.in_epoch.get() } else { 0 };
    sampler.in_epoch.set(before.saturating_add(weight));
    let period: u32 = (before / THINNING).min(LONGEST_PERIOD);
    sampler.skip(1 + period + (((period * random as u32) >> 16) >> 1));
}

impl Sampler {
    /// Makes the next sample that many acquisitions from now.
    pub fn skip(&self, period: u32) {
        self.period.set(period);
        self.countdown.set(period - 1);
    }

    #[inline(always)]
    fn seat(&self, seats: &'static Seats, pid: u32, tid: u32) -> Option<&'static Seat> {
        // After a raw `fork` the IDs that glibc knows are the parent's.
        if pid == 0 {
            return None;
        }
        self.seat.get().filter(|seat| seat.tid.load(Relaxed) == tid).or_else(|| {
            self.policy.set(Policy::None);
            self.seat.set(seats.take(pid, tid));
            thread::current().watch_exit();
            self.seat.get()
        })
    }

    /// The thread is ending.
    pub fn leave(&self) {
        if let Some(seat) = self.seat.take().filter(|_| LIVE.pid.load(Relaxed) != 0) {
            masks::holding(0, || {
                seat.tid.compare_exchange(glibc::tid().unwrap_or(0), 0, Relaxed, Relaxed).is_ok()
            });
        }
        self.skip(u32::MAX);
    }

    /// It is now the only thread of a new process.
    pub fn forked(&self) {
        self.seat.set(None);
        self.policy.set(Policy::None);
    }
}
