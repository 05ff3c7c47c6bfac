//! Tells whether the threads of a cluster take turns: they often sleep, and seldom work at the same time.
//!
//! Such threads lose nothing on one CPU, and save the cost of waking another. Unlike the samples in
//! [`gather`](crate::gather), the figures here are exact, so a few ticks are enough to decide.

use crate::Word;

/// A window lasts for this many ticks. One that has lasted four times as long is discarded.
const WINDOW_TICKS: u64 = 3;
/// This many windows in a row must show turns. One alone may have caught a thread that was preempted.
const WINDOWS_TO_AGREE: u64 = 2;
/// A window with fewer wakes than this shows nothing.
const MIN_WAKES: u64 = 8;
/// Threads that would keep one CPU busy for less than this share of the time are not gathered. They would
/// gain little, and would wait longer to run.
pub(crate) const MIN_DEMAND_PERCENT: u64 = 70;
/// The wakes must cost at least this share of the threads' CPU time.
const MIN_WAKE_PERCENT: u64 = 8;
/// At most this share is put down to wakes. Their cost is estimated from the latency of an idle CPU, which
/// overstates it if that CPU was in a deep sleep.
const MAX_WAKE_PERCENT: u64 = 25;

/// The CPU time and the wakes of a cluster during the current window.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Turns {
    start: Word,
    cpu_time: Word,
    wakes: Word,
    /// The number of windows in a row that have shown turns. A lease does not interrupt the count.
    streak: Word,
}

impl Turns {
    /// Records that one member has woken another.
    #[inline(always)]
    pub fn observe_wake(&self) {
        self.wakes.add(1);
    }

    /// Records that a member has run for `time`.
    #[inline(always)]
    pub fn observe_runtime(&self, time: u64) {
        self.cpu_time.add(time);
    }

    /// Ends the window if it is complete, and returns whether the threads are taking turns. `tick`
    /// is the period of the scheduler tick, and `wake_cost` is the CPU time that a wake on another CPU takes.
    #[inline(always)]
    pub fn evaluate(&self, tick: u64, wake_cost: u64, now: u64) -> bool {
        let elapsed = self.start.age(now);
        if elapsed + tick / 2 < WINDOW_TICKS * tick {
            return false;
        }
        let (cpu_time, wakes) = (self.cpu_time.get(), self.wakes.get());
        let lost = wakes * wake_cost;
        self.restart(now);
        let shows_turns = elapsed < 4 * WINDOW_TICKS * tick
            && wakes >= MIN_WAKES
            && lost * 100 >= cpu_time * MIN_WAKE_PERCENT
            && (cpu_time + lost / 2) * 100 >= elapsed * MIN_DEMAND_PERCENT
            && cpu_time - lost.min(cpu_time * MAX_WAKE_PERCENT / 100) <= elapsed;
        self.streak.set(if shows_turns { self.streak.get() + 1 } else { 0 });
        self.streak.get() >= WINDOWS_TO_AGREE
    }

    /// Discards the window, and starts the next at `time`.
    #[inline(always)]
    pub fn restart(&self, time: u64) {
        self.start.set(time);
        self.cpu_time.set(0);
        self.wakes.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MS, US};

    fn take_turns(cpu_percent: u64, wakes: u64) -> bool {
        let turns = Turns::default();
        let window = |end| {
            (0..wakes).for_each(|_| turns.observe_wake());
            turns.observe_runtime(12 * MS * cpu_percent / 100);
            assert!(!turns.evaluate(4 * MS, 10 * US, end - 4 * MS));
            turns.evaluate(4 * MS, 10 * US, end)
        };
        assert!(!window(12 * MS));
        window(24 * MS)
    }

    #[test]
    fn only_threads_that_sleep_often_and_need_about_one_cpu_take_turns() {
        assert!(take_turns(100, 200) && take_turns(125, 500) && take_turns(55, 500));
        let [parallel, seldom_woken, mostly_idle] = [(180, 5000), (100, 20), (30, 200)];
        for (cpu_percent, wakes) in [parallel, seldom_woken, mostly_idle] {
            assert!(!take_turns(cpu_percent, wakes), "{cpu_percent}% and {wakes} wakes");
        }
    }
}
