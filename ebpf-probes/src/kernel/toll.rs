//! What the tracepoint hook costs the machine's other system calls.

use std::time::{Duration, Instant};

/// The hook adds about 200 ns to a call, so at this rate it takes 1% of a CPU.
const MAX_CALLS_PER_SECOND: f64 = 50_000.0;
/// A shorter burst of calls is put up with.
const WINDOW: Duration = Duration::from_millis(200);

/// Counts each CPU's calls while futexd rests. Its own, to read a full table, would be enough to decide.
#[derive(Debug)]
pub struct Toll {
    /// The running totals when the rest began, and when that was.
    start: (Vec<u64>, Instant),
    calls: Vec<u64>,
    time: Duration,
}

impl Toll {
    pub fn new(now: Instant) -> Self {
        Self { start: (Vec::new(), now), calls: Vec::new(), time: Duration::ZERO }
    }

    /// A rest begins.
    pub fn resume(&mut self, totals: Vec<u64>, now: Instant) {
        self.start = (totals, now);
    }

    /// A rest ends. Returns whether some CPU pays too much.
    pub fn is_too_high(&mut self, totals: &[u64], now: Instant) -> bool {
        self.calls.resize(totals.len(), 0);
        for (cpu, calls) in self.calls.iter_mut().enumerate() {
            *calls += totals[cpu].saturating_sub(self.start.0.get(cpu).copied().unwrap_or(0));
        }
        self.time += now - self.start.1;
        if self.time < WINDOW {
            return false;
        }
        let most: u64 = self.calls.drain(..).max().unwrap_or(0);
        most as f64 > MAX_CALLS_PER_SECOND * std::mem::take(&mut self.time).as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_busy_cpu_decides_and_calls_between_rests_do_not() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut toll = Toll::new(start);
        assert!(!toll.is_too_high(&[20_000, 20_000], at(500)));
        toll.resume(vec![900_000, 20_000], at(600));
        assert!(!toll.is_too_high(&[900_100, 20_000], at(1100)));
        toll.resume(vec![900_100, 20_000], at(1100));
        assert!(!toll.is_too_high(&[900_100, 30_000], at(1200)));
        toll.resume(vec![900_100, 30_000], at(1200));
        assert!(toll.is_too_high(&[900_100, 40_000], at(1300)));
    }
}
