//! Bounds the CPU time that the tuner itself uses, however many threads it watches.

use std::time::{Duration, Instant};

use nix::time::ClockId;

use crate::policy::Goal;

/// How much CPU time the tuner may use.
#[derive(Clone, Copy)]
struct Limit {
    /// Over time, it works for at most this fraction of a CPU.
    share: f64,
    /// It may get ahead of that by this many seconds, so that it can react quickly when a program starts.
    burst: f64,
}

const USUAL_LIMIT: Limit = Limit { share: 0.012, burst: 0.020 };
/// A request can be held up while the tuner has its CPU, so the usual share would show in the 99th percentile.
const LATENCY_LIMIT: Limit = Limit { share: 0.001, burst: 0.005 };

/// A token bucket of CPU time.
pub struct Throttle {
    limit: Limit,
    seconds: f64,
    refilled_at: Instant,
}

/// The thread's CPU time when a piece of work began.
pub struct Work(Duration);

impl Throttle {
    pub fn new(goal: Goal) -> Self {
        let limit = if goal == Goal::Latency { LATENCY_LIMIT } else { USUAL_LIMIT };
        Self { limit, seconds: limit.burst, refilled_at: Instant::now() }
    }

    pub fn start(&self) -> Work {
        Work(cpu_time())
    }

    /// Charges for the work, and returns the earliest time for the next.
    pub fn finish(&mut self, Work(before): Work) -> Instant {
        let (now, Limit { share, burst }) = (Instant::now(), self.limit);
        let refill = (now - std::mem::replace(&mut self.refilled_at, now)).as_secs_f64() * share;
        // A rare slow step, such as loading the scheduler, must not stop the readings for minutes.
        let cost = cpu_time().saturating_sub(before).as_secs_f64().min(burst);
        self.seconds = (self.seconds + refill).min(burst) - cost;
        now + Duration::from_secs_f64((-self.seconds).max(0.0) / share)
    }
}

fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latency_goal_pauses_after_work_that_the_others_can_afford() {
        let pause = |goal| {
            let mut throttle = Throttle::new(goal);
            let pauses = [0, 1].map(|_| {
                let work = throttle.start();
                while cpu_time() < work.0 + Duration::from_millis(4) {}
                throttle.finish(work).saturating_duration_since(Instant::now())
            });
            pauses[1]
        };
        assert_eq!(pause(Goal::Throughput), Duration::ZERO);
        assert!(pause(Goal::Latency) > Duration::from_secs(1));
    }
}
