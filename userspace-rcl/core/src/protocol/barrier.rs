//! glibc's barrier in steps, so that a waiter can poll before it sleeps. Such waiters mix with glibc's own.
//!
//! The algorithm is Torvald Riegel's, as glibc's `nptl/pthread_barrier_wait.c` describes it. Threads are numbered as they
//! arrive, and each may leave once the number of released threads has reached its own.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::sys::{AtomicU32, wait, wake};

/// The counts start anew at the last multiple of the barrier's size up to this.
const MAX_ARRIVALS: u32 = u32::MAX / 2;
const EVERYONE: u32 = i32::MAX as u32;

/// A `pthread_barrier_t`.
#[derive(Debug, Default)]
#[repr(C, align(8))]
pub struct Barrier {
    arrived: AtomicU32,
    released: AtomicU32,
    size: AtomicU32,
    is_shared: AtomicU32,
    left: AtomicU32,
    unused: [u32; 3],
}

/// One thread's pass through a barrier. It must end with [`leave`](Self::leave).
#[derive(Debug)]
pub struct Arrival<'a> {
    barrier: &'a Barrier,
    /// The thread's number among all arrivals, from 1.
    number: u32,
    size: u32,
    /// The number of arrivals at which the counts start anew.
    limit: u32,
}

impl Barrier {
    /// Makes this a barrier for `size` threads whose counts start anew after `rounds` more rounds. It is for checks.
    pub fn prepare(&self, size: u32, rounds: u32) {
        let count = (MAX_ARRIVALS / size - rounds) * size;
        [&self.arrived, &self.released, &self.left].into_iter().for_each(|word| word.store(count, Relaxed));
        self.size.store(size, Relaxed);
    }

    /// The values of the fields, for a check of the layout.
    pub fn words(&self) -> [u32; 5] {
        [&self.arrived, &self.released, &self.size, &self.is_shared, &self.left]
            .map(|word| word.load(Relaxed))
    }

    /// Arrives at the barrier, and releases every round that is now complete. Returns `None` without arriving if
    /// processes share the barrier, or if its counts are about to start anew.
    pub fn arrive(&self) -> Option<Arrival<'_>> {
        let size = self.size.load(Relaxed);
        let limit =
            MAX_ARRIVALS - MAX_ARRIVALS.checked_rem(size).filter(|_| self.is_shared.load(Relaxed) == 0)?;
        // AcqRel passes each arrival's writes on to the later ones, and Release below passes them all to the waiters.
        let number =
            self.arrived.fetch_update(AcqRel, Relaxed, |count| (count < limit).then(|| count + 1)).ok()? + 1;
        let complete = number - number % size;
        if self
            .released
            .fetch_update(Release, Relaxed, |released| (released < complete).then_some(complete))
            .is_ok()
        {
            wake(&self.released, EVERYONE);
        }
        Some(Arrival { barrier: self, number, size, limit })
    }
}

impl Arrival<'_> {
    /// Whether the thread's round is complete.
    #[inline]
    pub fn is_released(&self) -> bool {
        self.barrier.released.load(Acquire) >= self.number
    }

    /// Sleeps until the round is complete, and leaves. Returns whether the thread is the round's serial thread.
    pub fn leave(self) -> bool {
        let Self { barrier, number, size, limit } = self;
        while let Some(released) = Some(barrier.released.load(Acquire)).filter(|released| *released < number)
        {
            wait(&barrier.released, released, None);
        }
        // `pthread_barrier_destroy` raises this count so that the last thread to leave reaches the limit. AcqRel orders
        // every thread's use of the barrier before the reset, and Release orders the reset before the next use.
        if barrier.left.fetch_add(1, AcqRel) + 1 == limit {
            barrier.released.store(0, Relaxed);
            barrier.left.store(0, Relaxed);
            barrier.arrived.store(0, Release);
            wake(&barrier.arrived, EVERYONE);
        }
        number % size == 0
    }
}
