//! Learns whether a futex's wakes are *hand-offs*, in which the waker blocks soon after the wake.
//!
//! A wakee that is queued behind its waker starts when the waker blocks. A wakee that is sent to an idle CPU
//! starts when that CPU has left idle, with a cold cache. Both delays are measured, so the comparison holds
//! on any hardware and under emulation.

use crate::{MS, US, Word};

/// Queueing behind the waker may take this many times as long as waking an idle CPU. The margin covers what
/// the idle latency leaves out: the waker's cost of sending the interrupt, and the cache misses.
const MARGIN: u64 = 2;
/// The estimate of the idle latency is kept between these two bounds.
const MIN_LATENCY: u64 = 2 * US;
const MAX_LATENCY: u64 = 200 * US;
/// A sample is capped at this multiple of the limit that its mean is compared with. A single interrupted
/// waker then does not end a run of hand-offs, but one waker in eight that keeps running does.
const MAX_SAMPLE: u64 = 8;
/// A wakee that runs for longer than this has data of its own in the cache of its last CPU.
const LONG_WAKEE_RUNTIME: u64 = MS;

/// Of each so many hand-offs of a lock, the last few preempt the waker; see [`Handoff::breaks_convoy`].
const CONVOY_PERIOD: u64 = 48;
const CONVOY_PREEMPTIONS: u64 = 4;

/// The running mean of how long an idle CPU takes to start a task that was woken on it.
#[derive(Debug, Default)]
#[repr(C)]
pub struct IdleLatency(Word);

impl IdleLatency {
    /// Records the delay of one wake on an idle CPU. An outlier counts as twice the mean.
    #[inline(always)]
    pub fn observe(&self, delay: u64) {
        self.0.update_mean(delay.min(2 * self.estimate()));
    }

    /// The queueing budget: how long a wakee may wait behind its waker and still be better off than on an
    /// idle CPU.
    #[inline(always)]
    pub fn budget(&self) -> u64 {
        MARGIN * self.estimate()
    }

    #[inline(always)]
    fn estimate(&self) -> u64 {
        self.0.get().clamp(MIN_LATENCY, MAX_LATENCY)
    }
}

/// The running means of how long a futex's wakers and wakees run after a wake.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Handoff {
    /// How long the waker keeps running after the wake. A wakee behind it would queue for that long.
    waker_runtime: Word,
    /// How long the wakee runs before it sleeps again.
    wakee_runtime: Word,
    /// The number of hand-offs so far, if the futex is a lock.
    count: Word,
}

impl Handoff {
    /// Whether a waker has kept running for so long that its sample is at the cap. The sample can then be
    /// recorded without waiting for the waker to block.
    #[inline(always)]
    pub fn is_overdue(waker_runtime: u64, budget: u64) -> bool {
        waker_runtime >= MAX_SAMPLE * budget
    }

    /// Records that a waker blocked, or was found still running, `waker_runtime` after its wake.
    #[inline(always)]
    pub fn observe_waker_runtime(&self, waker_runtime: u64, budget: u64) {
        self.waker_runtime.update_mean(waker_runtime.min(MAX_SAMPLE * budget));
    }

    /// Records that a wakee went back to sleep after `wakee_runtime` of CPU time.
    #[inline(always)]
    pub fn observe_wakee_runtime(&self, wakee_runtime: u64) {
        self.wakee_runtime.update_mean(wakee_runtime.min(MAX_SAMPLE * LONG_WAKEE_RUNTIME));
    }

    /// Whether the waker is expected to block within `budget`; `None` before the first sample.
    #[inline(always)]
    pub fn waker_blocks_soon(&self, budget: u64) -> Option<bool> {
        self.waker_runtime.is_set().then(|| self.waker_runtime.get() <= budget)
    }

    /// Whether the wakee is expected to sleep again soon. Such a wakee does little besides use the waker's
    /// data.
    #[inline(always)]
    pub fn wakee_sleeps_soon(&self) -> bool {
        self.wakee_runtime.get() < LONG_WAKEE_RUNTIME
    }

    /// Counts a hand-off of a lock, and returns whether the wakee should preempt its waker.
    ///
    /// If a lock passes straight to a sleeping waiter, the waker blocks as soon as it wants the lock again. That
    /// looks like a hand-off, but it is a convoy, and it lasts for as long as each wakee
    /// waits for its waker to block. A few preemptions in a row empty the lock's queue.
    #[inline(always)]
    pub fn breaks_convoy(&self) -> bool {
        self.count.add(1) % CONVOY_PERIOD >= CONVOY_PERIOD - CONVOY_PREEMPTIONS
    }

    pub(crate) fn reset(&self) {
        self.waker_runtime.set(0);
        self.wakee_runtime.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET: u64 = 20 * US;

    /// The share of wakes that are taken for hand-offs, if one waker in `period` keeps running.
    fn share_of_handoffs(period: u32) -> f64 {
        let mut random = fastrand::Rng::with_seed(1);
        let handoff = Handoff::default();
        let taken = (0..10_000).filter(|_| {
            let waker_runtime = if random.u32(..period) == 0 { 5 * MS } else { random.u64(US..8 * US) };
            handoff.observe_waker_runtime(waker_runtime, BUDGET);
            handoff.waker_blocks_soon(BUDGET).unwrap()
        });
        taken.count() as f64 / 10_000.0
    }

    #[test]
    fn rare_interruptions_do_not_end_handoffs_but_frequent_busy_wakers_do() {
        assert!(share_of_handoffs(200) > 0.95);
        assert!(share_of_handoffs(3) < 0.1);
    }

    #[test]
    fn a_change_of_phase_is_followed_within_a_few_wakes() {
        let handoff = Handoff::default();
        assert_eq!(handoff.waker_blocks_soon(BUDGET), None);
        (0..100).for_each(|_| handoff.observe_waker_runtime(2 * US, BUDGET));
        (0..2).for_each(|_| handoff.observe_waker_runtime(10 * MS, BUDGET));
        assert_eq!(handoff.waker_blocks_soon(BUDGET), Some(false));
        (0..8).for_each(|_| handoff.observe_waker_runtime(2 * US, BUDGET));
        assert_eq!(handoff.waker_blocks_soon(BUDGET), Some(true));
    }

    #[test]
    fn a_lock_that_is_always_handed_off_preempts_seldom_but_several_times_in_a_row() {
        let handoff = Handoff::default();
        let preempts: Vec<bool> = (0..1000).map(|_| handoff.breaks_convoy()).collect();
        assert!(preempts.iter().filter(|preempts| **preempts).count() < 100);
        assert!(preempts.windows(4).any(|run| run == [true; 4]));
    }

    #[test]
    fn the_budget_follows_the_machine_and_tolerates_an_outlier() {
        let latency = IdleLatency::default();
        (0..200).for_each(|_| latency.observe(40 * US));
        assert!(latency.budget().abs_diff(80 * US) < US);
        latency.observe(100 * MS);
        assert!(latency.budget() < 95 * US);
    }
}
