//! Finds the [clusters](crate::cluster) whose threads get more done on one CPU than on several.
//!
//! Those threads are *gathered* on one CPU for a limited time, the *lease*. Gathered threads no longer
//! contend, so nothing can be measured during a lease. When it ends, the threads spread out and are measured
//! again, and they get a longer lease if the result is the same. Either of two findings starts a lease.
//!
//! - The threads [take turns](crate::turns).
//! - They keep several CPUs busy, but lose so much of that time to locks that one CPU could do the rest. Here
//!   the scheduler tick serves as a profiler. Samples are few, so they go into Page's cumulative sum (CUSUM),
//!   which decides as early as it can.
//!
//! Threads that wait for each other by spinning look like the second kind, and one CPU all but stops them.
//! So a lease ends at once if its threads go on spinning.

use crate::turns::{MIN_DEMAND_PERCENT, Turns};
use crate::{MS, Word};

/// What a sample at a lock adds to the evidence for gathering. It is sixteen times the log of the sample's
/// likelihood if 55% of the time goes to locks, over its likelihood if 25% does.
const AT_LOCK_WEIGHT: u64 = 13;
/// What any other sample subtracts, by the same formula. The sum drifts upward once about 40% of the samples
/// are at a lock.
const ELSEWHERE_WEIGHT: u64 = 8;
/// The evidence at which a lease starts. After a lease, sampling starts from half of this.
const EVIDENCE_THRESHOLD: u64 = 80;
/// Samples that have not led to a decision within this time are discarded.
const WINDOW_LIMIT: u64 = 250 * MS;
/// Threads whose work outside their locks takes more than this share of one CPU are not gathered. The limit
/// is above 100 because that work includes cache misses on the guarded data, which gathering saves.
const MAX_USEFUL_PERCENT: u64 = 125;
/// A lease is a renewal if it starts within this time of the end of the previous one.
const RENEWAL_LIMIT: u64 = 250 * MS;
/// A thread that spins only briefly before it sleeps does little harm on one CPU. So during a lease, a sample
/// in a spin loop counts only if the thread has been running for this long.
const LONG_RUN: u64 = MS;
/// Such a sample adds this much to a count, and any other sample subtracts one.
const SPIN_WEIGHT: u64 = 4;
/// The count at which the lease is revoked, and the time for which the threads then get no other.
const SPIN_THRESHOLD: u64 = 10;
const SPIN_PENALTY: u64 = 4000 * MS;
/// The length of a cluster's first lease. Each later lease is four times as long, up to `LONGEST_LEASE`. A
/// thread that stops interacting leaves before the lease ends.
pub const FIRST_LEASE: u64 = 50 * MS;
const LONGEST_LEASE: u64 = 1600 * MS;

/// The state that decides whether one cluster is gathered: its measurements and its lease.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Gathering {
    /// The time at which the latest lease ends.
    lease_end: Word,
    /// The length of the latest lease.
    lease_length: Word,
    /// The number of the CPU that the cluster is gathered on, plus one; zero until that CPU is chosen.
    cpu: Word,
    /// The cumulative sum of the samples' weights.
    evidence: Word,
    /// The time at which sampling began; zero until a wake shows that the threads contend.
    window_start: Word,
    /// The number of samples since `window_start`.
    samples: Word,
    /// The number of those samples that found the thread working outside the lock.
    useful: Word,
    /// The count of samples in spin loops during the lease.
    spins: Word,
    /// The time before which no lease starts.
    barred_until: Word,
    /// The exact figures, which show whether the threads take turns.
    pub turns: Turns,
}

impl Gathering {
    /// The time at which the lease ends, if the cluster is gathered at `now`.
    #[inline(always)]
    pub fn lease(&self, now: u64) -> Option<u64> {
        Some(self.lease_end.get()).filter(|end| now < *end)
    }

    /// The time at which the latest lease ends, which may be in the past.
    #[inline(always)]
    pub fn lease_end(&self) -> u64 {
        self.lease_end.get()
    }

    /// The time at which the latest lease started.
    #[inline(always)]
    pub fn lease_start(&self) -> u64 {
        self.lease_end.get().saturating_sub(self.lease_length.get())
    }

    /// The CPU that the cluster is gathered on.
    #[inline(always)]
    pub fn cpu(&self) -> Option<u32> {
        (self.cpu.get() as u32).checked_sub(1)
    }

    /// Gathers the cluster on `cpu` for the rest of the lease.
    #[inline(always)]
    pub fn set_cpu(&self, cpu: u32) {
        self.cpu.set(u64::from(cpu) + 1);
    }

    /// Records a wake between two members. This starts sampling, unless a lease or a sampling window is under way.
    #[inline(always)]
    pub fn observe_wake(&self, now: u64) {
        if self.lease(now).is_some() {
            return;
        }
        self.turns.observe_wake();
        if self.window_start.age(now) > WINDOW_LIMIT {
            self.open_window(0, now);
        }
    }

    /// Records whether a tick found a member busy with a lock. `tick` is the period of the
    /// scheduler tick. Returns the end of the lease if this sample has started one.
    #[inline(always)]
    pub fn observe_tick(&self, at_lock: bool, tick: u64, now: u64) -> Option<u64> {
        let elapsed = self.window_start.age(now);
        if self.lease(now).is_some() || elapsed > WINDOW_LIMIT {
            return None;
        }
        let (samples, useful) = (self.samples.add(1), self.useful.add((!at_lock).into()));
        let evidence = if at_lock {
            self.evidence.get() + AT_LOCK_WEIGHT
        } else {
            self.evidence.get().saturating_sub(ELSEWHERE_WEIGHT)
        };
        self.evidence.set(evidence);
        // With many CPUs the threshold is reached within one tick, which is too soon to tell how many CPUs
        // the threads use.
        if evidence != 0 && (evidence < EVIDENCE_THRESHOLD || elapsed < 2 * tick) {
            return None;
        }
        if evidence == 0
            || samples * tick * 100 < elapsed * MIN_DEMAND_PERCENT
            || useful * tick * 100 > elapsed * MAX_USEFUL_PERCENT
        {
            self.open_window(0, now);
            return None;
        }
        self.start_lease(now)
    }

    /// Looks at whether the threads take turns; see [`Turns::evaluate`]. Returns the end of the lease if that
    /// has started one.
    #[inline(always)]
    pub fn observe_turns(&self, tick: u64, wake_cost: u64, now: u64) -> Option<u64> {
        if self.lease(now).is_none() && self.turns.evaluate(tick, wake_cost, now) {
            self.start_lease(now)
        } else {
            None
        }
    }

    /// Records whether a tick found a gathered thread in a spin loop, after it had run for `ran`. Returns
    /// whether that has ended the lease.
    #[inline(always)]
    pub fn observe_gathered_tick(&self, is_spinning: bool, ran: u64, now: u64) -> bool {
        let is_spinning = is_spinning && ran >= LONG_RUN;
        let spins =
            if is_spinning { self.spins.get() + SPIN_WEIGHT } else { self.spins.get().saturating_sub(1) };
        self.spins.set(spins);
        if spins >= SPIN_THRESHOLD {
            self.lease_end.set(now);
            self.barred_until.set(now + SPIN_PENALTY);
        }
        spins >= SPIN_THRESHOLD
    }

    /// Starts a lease, and has the next measurements start at its end.
    #[inline(always)]
    fn start_lease(&self, now: u64) -> Option<u64> {
        if now < self.barred_until.get() {
            return None;
        }
        let previous = if self.lease_end.age(now) < RENEWAL_LIMIT { self.lease_length.get() } else { 0 };
        let length = (4 * previous).clamp(FIRST_LEASE, LONGEST_LEASE);
        self.lease_length.set(length);
        self.cpu.set(0);
        self.spins.set(0);
        self.lease_end.set(now + length);
        self.open_window(EVIDENCE_THRESHOLD / 2, now + length);
        self.turns.restart(now + length);
        Some(now + length)
    }

    #[inline(always)]
    fn open_window(&self, evidence: u64, now: u64) {
        self.evidence.set(evidence);
        self.window_start.set(now);
        self.samples.set(0);
        self.useful.set(0);
    }

    pub(crate) fn reset(&self) {
        self.lease_end.set(0);
        self.lease_length.set(0);
        self.window_start.set(0);
        self.barred_until.set(0);
        self.turns.restart(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: u64 = 4 * MS;

    /// Simulates `cpus` threads that spend `percent` of their time at the lock, during these seconds. Returns
    /// the share of that time for which the lock was gathered.
    fn simulate(gathering: &Gathering, cpus: u32, percent: u32, seconds: core::ops::Range<u64>) -> f64 {
        let mut random = fastrand::Rng::with_seed(seconds.start);
        let ticks = (seconds.start * 1000 * MS..seconds.end * 1000 * MS).step_by(TICK as usize);
        let leased = ticks.clone().filter(|&now| {
            for _ in 0..cpus {
                gathering.observe_tick(random.u32(..100) < percent, TICK, now);
            }
            gathering.observe_wake(now);
            gathering.lease(now).is_some()
        });
        leased.count() as f64 / ticks.count() as f64
    }

    #[test]
    fn a_heavily_contended_lock_is_gathered_nearly_all_the_time() {
        assert!(simulate(&Gathering::default(), 2, 60, 1..61) > 0.95);
    }

    #[test]
    fn threads_that_gain_from_several_cpus_are_left_alone() {
        assert!(simulate(&Gathering::default(), 2, 15, 1..61) < 0.02);
        // Eight of the sixteen CPUs are wasted on the lock, but the other eight do useful work.
        assert!(simulate(&Gathering::default(), 16, 50, 1..61) < 0.01);
    }

    #[test]
    fn threads_that_go_on_spinning_lose_their_lease_and_get_no_other_for_a_while() {
        let gathering = Gathering::default();
        simulate(&gathering, 2, 90, 1..2);
        let now = 2000 * MS;
        assert!(!(0..100).any(|tick| gathering.observe_gathered_tick(tick % 10 == 0, TICK, now)));
        assert!(!(0..100).any(|_| gathering.observe_gathered_tick(true, LONG_RUN / 2, now)));
        assert!(gathering.lease(now).is_some());
        assert!((0..3).any(|_| gathering.observe_gathered_tick(true, TICK, now)));
        assert_eq!(simulate(&gathering, 2, 90, 2..6), 0.0);
        assert!(simulate(&gathering, 2, 90, 6..8) > 0.8);
    }

    #[test]
    fn threads_that_stop_contending_are_released_within_a_lease() {
        let gathering = Gathering::default();
        simulate(&gathering, 2, 60, 1..11);
        simulate(&gathering, 2, 5, 11..13);
        assert_eq!(simulate(&gathering, 2, 5, 13..15), 0.0);
    }
}
