//! Measures how much the tracepoint hook slows the machine's system calls.

use std::time::{Duration, Instant};

/// The hook adds 200 to 450 ns to a call, so at this rate it takes 1 or 2% of a CPU.
const MAX_CALLS_PER_SECOND: f64 = 50_000.0;
/// The rate is averaged over at least this long, so that a shorter burst of calls is tolerated.
const WINDOW: Duration = Duration::from_millis(80);

/// Counts each CPU's system calls in the intervals between futexd's polls. The calls that futexd itself makes
/// to read a full table would be enough to exceed the limit.
#[derive(Debug)]
pub struct HookOverhead {
    /// Each CPU's running total of calls when the current interval began, and the time at which it began.
    start: (Vec<u64>, Instant),
    /// Each CPU's calls in the intervals since the last decision.
    calls: Vec<u64>,
    /// The combined length of those intervals.
    time: Duration,
}

impl HookOverhead {
    pub fn new(now: Instant) -> Self {
        Self { start: (Vec::new(), now), calls: Vec::new(), time: Duration::ZERO }
    }

    /// Begins an interval. `totals` has each CPU's running total of calls.
    pub fn resume(&mut self, totals: Vec<u64>, now: Instant) {
        self.start = (totals, now);
    }

    /// Ends an interval, and returns whether the hook slows some CPU too much.
    pub fn is_too_high(&mut self, totals: &[u64], now: Instant) -> bool {
        self.calls.resize(totals.len(), 0);
        for (cpu, calls) in self.calls.iter_mut().enumerate() {
            *calls += totals[cpu].saturating_sub(self.start.0.get(cpu).copied().unwrap_or(0));
        }
        self.time += now - self.start.1;
        if self.time < WINDOW {
            return false;
        }
        let most = self.calls.drain(..).max().unwrap_or(0);
        most as f64 > MAX_CALLS_PER_SECOND * std::mem::take(&mut self.time).as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_busy_cpu_decides_and_calls_outside_the_intervals_do_not() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut overhead = HookOverhead::new(start);
        assert!(!overhead.is_too_high(&[20_000, 20_000], at(500)));
        overhead.resume(vec![900_000, 20_000], at(600));
        assert!(!overhead.is_too_high(&[900_100, 20_000], at(1100)));
        overhead.resume(vec![900_100, 20_000], at(1100));
        assert!(!overhead.is_too_high(&[900_100, 30_000], at(1150)));
        overhead.resume(vec![900_100, 30_000], at(1150));
        assert!(overhead.is_too_high(&[900_100, 40_000], at(1200)));
    }
}
