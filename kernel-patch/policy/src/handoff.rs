//! Learns whether a futex's wakers block soon after they wake.
//!
//! A wakee that is queued behind its waker starts when the waker blocks. One that is sent to an idle
//! CPU starts when that CPU has woken up, with a cold cache. Both delays are measured, so the
//! comparison holds on any hardware and under emulation.

use crate::{MS, US, Word};

/// Queueing may take this many times as long as waking an idle CPU. The margin stands for what that
/// figure leaves out: the waker's cost of sending the interrupt, and the cache misses.
const MARGIN: u64 = 2;
/// The bounds on what a wake-up of an idle CPU is believed to cost.
const MIN_LATENCY: u64 = 2 * US;
const MAX_LATENCY: u64 = 200 * US;
/// A sample counts as at most this many budgets. One waker that was interrupted then does not end a
/// run of hand-offs, but one in eight that keeps running does.
const MAX_SAMPLE: u64 = 8;
/// A wakee that runs for longer than this has data of its own in the cache of its last CPU.
const LONG_BURST: u64 = MS;

/// How long an idle CPU takes to start a task that was woken on it.
#[derive(Debug, Default)]
#[repr(C)]
pub struct IdleLatency(Word);

impl IdleLatency {
    /// Records one such delay. An outlier counts as twice the mean.
    #[inline(always)]
    pub fn observe(&self, delay: u64) {
        self.0.blend(delay.min(2 * self.estimate()));
    }

    /// How long a wakee may queue behind its waker, and still be better off.
    #[inline(always)]
    pub fn budget(&self) -> u64 {
        MARGIN * self.estimate()
    }

    #[inline(always)]
    fn estimate(&self) -> u64 {
        self.0.get().clamp(MIN_LATENCY, MAX_LATENCY)
    }
}

/// Running means of what follows a wake.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Handoff {
    /// How long the waker runs on, which is how long a wakee behind it queues.
    tail: Word,
    /// How long the wakee runs before it sleeps again.
    burst: Word,
}

impl Handoff {
    /// Whether a waker that has run on for `tail` has said all that it can say.
    #[inline(always)]
    pub fn is_overdue(tail: u64, budget: u64) -> bool {
        tail >= MAX_SAMPLE * budget
    }

    /// Records that a waker blocked after `tail`, or was found still running.
    #[inline(always)]
    pub fn observe_tail(&self, tail: u64, budget: u64) {
        self.tail.blend(tail.min(MAX_SAMPLE * budget));
    }

    /// Records that a wakee went back to sleep after `burst`.
    #[inline(always)]
    pub fn observe_burst(&self, burst: u64) {
        self.burst.blend(burst.min(MAX_SAMPLE * LONG_BURST));
    }

    /// Whether the waker will block within `budget`; `None` before the first sample.
    #[inline(always)]
    pub fn waker_blocks_soon(&self, budget: u64) -> Option<bool> {
        self.tail.is_set().then(|| self.tail.get() <= budget)
    }

    /// Whether the wakee does little besides use the waker's data.
    #[inline(always)]
    pub fn wakee_is_brief(&self) -> bool {
        self.burst.get() < LONG_BURST
    }

    pub(crate) fn forget(&self) {
        self.tail.set(0);
        self.burst.set(0);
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
            let tail = if random.u32(..period) == 0 { 5 * MS } else { random.u64(US..8 * US) };
            handoff.observe_tail(tail, BUDGET);
            handoff.waker_blocks_soon(BUDGET).unwrap()
        });
        taken.count() as f64 / 10_000.0
    }

    #[test]
    fn rare_interruptions_do_not_end_handoffs_but_frequent_long_tails_do() {
        assert!(share_of_handoffs(200) > 0.95);
        assert!(share_of_handoffs(3) < 0.1);
    }

    #[test]
    fn a_change_of_phase_is_followed_within_a_few_wakes() {
        let handoff = Handoff::default();
        assert_eq!(handoff.waker_blocks_soon(BUDGET), None);
        (0..100).for_each(|_| handoff.observe_tail(2 * US, BUDGET));
        (0..2).for_each(|_| handoff.observe_tail(10 * MS, BUDGET));
        assert_eq!(handoff.waker_blocks_soon(BUDGET), Some(false));
        (0..8).for_each(|_| handoff.observe_tail(2 * US, BUDGET));
        assert_eq!(handoff.waker_blocks_soon(BUDGET), Some(true));
    }

    #[test]
    fn the_budget_follows_the_machine_and_shrugs_off_an_outlier() {
        let latency = IdleLatency::default();
        (0..200).for_each(|_| latency.observe(40 * US));
        assert!(latency.budget().abs_diff(80 * US) < US);
        latency.observe(100 * MS);
        assert!(latency.budget() < 95 * US);
    }
}
