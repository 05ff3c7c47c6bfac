//! Concurrency restriction: only a few threads compete for a contended lock, and the others sleep.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::sys::{self, AtomicU32};

/// A thread that may not compete sleeps for the first time, and then for twice as long each time.
const FIRST_SLEEP: Duration = Duration::from_micros(200);
/// It gives up after this many sleeps, which take about 3 ms together.
const SLEEPS: u32 = 4;
/// A competitor's first pause between two tries is this many round trips of a cache line. It doubles after each try.
const FIRST_PAUSE: u64 = 16;
const TRIES: u32 = 3;

/// The state of concurrency restriction for one lock, after Dice and Kogan, "Avoiding Scalability Collapse by Restricting
/// Concurrency" (2019).
///
/// The original queues its passive threads, and has each release check the queue. Here they sleep for a bounded time
/// instead. So a release needs no hook and makes no system call, and no wake-up can be lost. A competitor pauses between
/// its tries, which leaves the lock's cache line with the holder for many critical sections in a row.
///
/// The lock itself gives the mutual exclusion and the ordering. So the count needs no ordering, and any number of locks
/// may share one.
#[derive(Debug, Default)]
pub struct Restriction {
    competitors: AtomicU32,
}

impl Restriction {
    /// Waits for a lock that was held a moment ago, and returns whether `try_lock` has taken it. If not, the caller has
    /// waited for long enough, and must queue for the lock in the usual way.
    ///
    /// At most `max_competitors` threads poll at a time. `round_trip` is a cache line's round trip, in cycles.
    pub fn acquire(&self, max_competitors: u32, round_trip: u64, mut try_lock: impl FnMut() -> bool) -> bool {
        (0..SLEEPS).any(|sleeps| {
            self.compete(max_competitors, round_trip, &mut try_lock) || {
                sys::sleep(FIRST_SLEEP * (1 << sleeps));
                try_lock()
            }
        })
    }

    /// Polls for the lock if there is room for one more competitor, and returns whether the caller got it.
    fn compete(&self, max_competitors: u32, round_trip: u64, try_lock: &mut impl FnMut() -> bool) -> bool {
        let join = |count: u32| (count < max_competitors).then(|| count + 1);
        if self.competitors.fetch_update(Relaxed, Relaxed, join).is_err() {
            return false;
        }
        let has_lock = (0..TRIES).any(|tries| {
            sys::spin((FIRST_PAUSE * round_trip) << tries, || false);
            try_lock()
        });
        // The child of a fork starts from zero, even if a signal handler has forked it in the middle of this function.
        let _ = self.competitors.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        has_lock
    }
}
