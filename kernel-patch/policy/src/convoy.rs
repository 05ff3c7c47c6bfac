//! Finds locks whose threads get more done on one CPU than on several.
//!
//! The waker of a contended mutex does not block, so this is no hand-off. But its threads may lose so
//! much time to futex calls and to moving cache lines that one CPU would do more.
//!
//! The scheduler tick is the profiler: it finds each of the lock's threads busy with the lock or not.
//! If a large share is, and what remains comes to little more than one CPU, the threads are *gathered*
//! on a home CPU for a lease. That hides the evidence, so afterwards they spread out, are sampled
//! again, and get a longer lease if the verdict is the same.
//!
//! Samples are few, so they are weighed by Page's cumulative sum, which decides as soon as it can.

use crate::{MS, Word};

/// What a sample adds to the evidence or takes from it: sixteen times the log of its likelihood if
/// 45% of the time goes to the lock, over that if 20% does. The sum drifts upward from about 30%.
const FOR: u64 = 14;
const AGAINST: u64 = 6;
/// The evidence for a verdict. After a lease, half of it is carried over.
const VERDICT: u64 = 80;
/// Samples that take longer than this to decide are thrown away.
const WINDOW_LIMIT: u64 = 250 * MS;
/// Threads that use less of a CPU than this gain little, and would only wait longer to run.
const MIN_DEMAND_PERCENT: u64 = 70;
/// Threads whose other work takes more of a CPU than this stay spread out. It is well above 100
/// because that work includes the cache misses on the guarded data, which gathering saves.
const MAX_USEFUL_PERCENT: u64 = 150;
/// Each lease is four times as long as the last, from the first to the longest. A thread that stops
/// using the lock leaves earlier; see [`membership`](crate::membership).
pub const FIRST_LEASE: u64 = 100 * MS;
const LONGEST_LEASE: u64 = 1600 * MS;

/// A lock's samples and its lease.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Convoy {
    lease_end: Word,
    /// The length of the last lease; zero once the evidence has run out.
    lease_length: Word,
    /// The home CPU plus one, once it is chosen.
    home: Word,
    evidence: Word,
    /// When the samples began; zero until a wake shows that the threads contend.
    window_start: Word,
    samples: Word,
    useful: Word,
}

impl Convoy {
    /// The end of the lease, while the lock is gathered.
    #[inline(always)]
    pub fn lease(&self, now: u64) -> Option<u64> {
        Some(self.lease_end.get()).filter(|end| now < *end)
    }

    /// The end of the latest lease, which may be past.
    #[inline(always)]
    pub fn lease_end(&self) -> u64 {
        self.lease_end.get()
    }

    /// The CPU that the lock is gathered on.
    #[inline(always)]
    pub fn home(&self) -> Option<u32> {
        (self.home.get() as u32).checked_sub(1)
    }

    /// Makes `cpu` the home for the rest of the lease.
    #[inline(always)]
    pub fn settle(&self, cpu: u32) {
        self.home.set(u64::from(cpu) + 1);
    }

    /// Records a wake.
    #[inline(always)]
    pub fn observe_wake(&self, now: u64) {
        if self.lease(now).is_none() && self.window_start.age(now) > WINDOW_LIMIT {
            let follows_lease: bool = self.lease_length.is_set() && self.lease_end.age(now) < WINDOW_LIMIT;
            self.open_window(if follows_lease { VERDICT / 2 } else { 0 }, now);
        }
    }

    /// Records what a tick, one of every `tick`, found one of the lock's threads doing. Returns the
    /// end of the lease if this sample has started one.
    #[inline(always)]
    pub fn observe_tick(&self, at_lock: bool, tick: u64, now: u64) -> Option<u64> {
        let elapsed: u64 = self.window_start.age(now);
        if self.lease(now).is_some() || elapsed > WINDOW_LIMIT {
            return None;
        }
        let (samples, useful) = (self.samples.add(1), self.useful.add((!at_lock).into()));
        let evidence: u64 =
            if at_lock { self.evidence.get() + FOR } else { self.evidence.get().saturating_sub(AGAINST) };
        self.evidence.set(evidence);
        // With many CPUs the evidence is in within a tick, too soon to tell how many are in use.
        if evidence != 0 && (evidence < VERDICT || elapsed < 2 * tick) {
            return None;
        }
        if evidence == 0
            || samples * tick * 100 < elapsed * MIN_DEMAND_PERCENT
            || useful * tick * 100 > elapsed * MAX_USEFUL_PERCENT
        {
            self.open_window(0, now);
            return None;
        }
        let length: u64 = (4 * self.lease_length.get()).clamp(FIRST_LEASE, LONGEST_LEASE);
        self.lease_length.set(length);
        self.home.set(0);
        self.lease_end.set(now + length);
        self.window_start.set(0);
        Some(now + length)
    }

    #[inline(always)]
    fn open_window(&self, evidence: u64, now: u64) {
        if evidence == 0 {
            self.lease_length.set(0);
        }
        self.evidence.set(evidence);
        self.window_start.set(now);
        self.samples.set(0);
        self.useful.set(0);
    }

    pub(crate) fn forget(&self) {
        self.lease_end.set(0);
        self.lease_length.set(0);
        self.window_start.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: u64 = 4 * MS;

    /// Plays `cpus` threads that spend `percent` of their time at the lock, through these seconds.
    /// Returns the share of them for which the lock was gathered.
    fn play(convoy: &Convoy, cpus: u32, percent: u32, seconds: core::ops::Range<u64>) -> f64 {
        let mut random = fastrand::Rng::with_seed(seconds.start);
        let ticks = (seconds.start * 1000 * MS..seconds.end * 1000 * MS).step_by(TICK as usize);
        let leased = ticks.clone().filter(|&now| {
            for _ in 0..cpus {
                convoy.observe_tick(random.u32(..100) < percent, TICK, now);
            }
            convoy.observe_wake(now);
            convoy.lease(now).is_some()
        });
        leased.count() as f64 / ticks.count() as f64
    }

    #[test]
    fn a_convoy_is_gathered_nearly_all_the_time() {
        assert!(play(&Convoy::default(), 2, 50, 1..61) > 0.95);
    }

    #[test]
    fn threads_that_gain_from_several_cpus_are_left_alone() {
        assert!(play(&Convoy::default(), 2, 15, 1..61) < 0.02);
        // Half of sixteen CPUs is wasted, but the other half is still eight.
        assert!(play(&Convoy::default(), 16, 50, 1..61) < 0.01);
    }

    #[test]
    fn a_convoy_that_turns_parallel_is_let_go_within_a_lease() {
        let convoy = Convoy::default();
        play(&convoy, 2, 60, 1..11);
        play(&convoy, 2, 5, 11..13);
        assert_eq!(play(&convoy, 2, 5, 13..15), 0.0);
    }
}
