//! Tells from a wake-up whether work was waiting for it.
//!
//! wPerf (Zhou et al., OSDI 2018) finds the waits that limit throughput as the cycles in a graph of which thread waits
//! for which. A *chain* finds those cycles without building the graph. A thread that was woken a moment ago, and now
//! wakes another, lengthens the chain that woke it. A timer or a device starts a new one. So where outside events set
//! the pace, as in an idle pool, a chain is no longer than the pipeline. It grows without end only where threads wait
//! for each other in a circle, and there the program stands still during each wake-up.

/// A chain of this many wake-ups is taken to be a cycle.
const CYCLE_LENGTH: u32 = 8;
/// A thread that has been awake for this long no longer lengthens a chain. Its work far outweighs its wake-up.
const MAX_TURN_NS: u64 = 2_000_000;
/// The most time that one wake-up is taken to cost. Beyond it, the wakee was queued behind other work.
pub const MAX_WAKE_UP_NS: u64 = 250_000;

/// The last wake-up of one thread.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct Link {
    woken_at: u64,
    /// The number of wake-ups by other threads that led to this one, up to `CYCLE_LENGTH`.
    length: u32,
    /// Whether the waker had been awake for `MAX_TURN_NS`.
    had_busy_waker: u32,
}

impl Link {
    /// Returns the link of a thread that something other than a traced thread wakes at the time `now`.
    #[inline(always)]
    pub fn first(now: u64) -> Self {
        Self { woken_at: now, length: 0, had_busy_waker: 0 }
    }

    /// Returns the link of a thread that the owner of this link wakes at the time `now`.
    #[inline(always)]
    pub fn next(&self, now: u64) -> Self {
        let is_busy = now.saturating_sub(self.woken_at) > MAX_TURN_NS;
        let length = if is_busy { 1 } else { self.length.min(CYCLE_LENGTH - 1) + 1 };
        Self { woken_at: now, length, had_busy_waker: is_busy.into() }
    }

    /// Returns the time of the wake-up.
    #[inline(always)]
    pub fn woken_at(&self) -> u64 {
        self.woken_at
    }

    /// Returns whether the wake-up is part of a cycle.
    #[inline(always)]
    pub fn is_in_cycle(&self) -> bool {
        self.length >= CYCLE_LENGTH
    }

    /// Returns whether work was waiting, either for the wakee or for a waker that never sleeps.
    #[inline(always)]
    pub fn delays_work(&self) -> bool {
        self.is_in_cycle() || self.had_busy_waker != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1 << 40;

    #[test]
    fn threads_that_wake_each_other_are_a_cycle_until_one_pauses() {
        let link = (1..20).fold(Link::first(START), |link, turn| link.next(START + turn * 50_000));
        assert!(link.is_in_cycle() && link.delays_work());
        assert!(!link.next(2 * START).is_in_cycle());
    }

    #[test]
    fn a_pipeline_that_a_timer_feeds_delays_nothing_however_fast() {
        let last_stage = (1..5).fold(Link::first(START), |link, stage| link.next(START + stage * 1000));
        assert!(!last_stage.delays_work());
    }

    #[test]
    fn a_producer_that_never_sleeps_is_delayed_but_waits_for_nobody() {
        let consumer = Link::default().next(START);
        assert!(consumer.delays_work() && !consumer.is_in_cycle());
    }
}
