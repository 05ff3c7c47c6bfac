//! How long each thread lives, which is what its time in sections is a share of.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::profile::THREADS;
use futexd_rcl_core::sys::cycles;

use super::misses::Counter;
use super::tables;
use crate::thread;

/// A thread may be killed at any time, so it reports as it goes, but not more often than this.
const TICK: u64 = 1 << 18;

/// It starts as zeros.
pub struct Clock {
    index: Cell<usize>,
    /// The time up to which its life has been reported, or zero before it starts.
    reported: Cell<u64>,
    counter: Cell<Option<Counter>>,
}

impl Clock {
    /// Starts the calling thread's clock, unless it is running.
    #[inline]
    pub fn start(&self) {
        if self.reported.get() == 0
            && let Some((profile, _)) = tables()
        {
            self.reported.set(cycles());
            self.index.set(profile.threads.fetch_add(1, Relaxed) as usize);
            self.counter.set(Counter::open());
            profile.counting_threads.fetch_add(u64::from(self.counter.get().is_some()), Relaxed);
            thread::current().watch_exit();
        }
    }

    #[inline]
    pub fn index(&self) -> usize {
        self.index.get() % THREADS
    }

    #[inline]
    pub fn misses(&self) -> u64 {
        self.counter.get().map_or(0, Counter::read)
    }

    #[inline]
    pub fn tick(&self, now: u64) {
        if now.saturating_sub(self.reported.get()) > TICK {
            self.report(now);
        }
    }

    fn report(&self, now: u64) {
        if let Some((profile, _)) = tables().filter(|_| self.reported.get() != 0) {
            profile.lifetimes[self.index()]
                .fetch_add(now.saturating_sub(self.reported.replace(now)), Relaxed);
        }
    }

    pub fn stop(&self) {
        self.report(cycles());
        self.counter.take().into_iter().for_each(Counter::close);
    }

    /// The child of a fork is a new thread, and does not have the counter's mapping.
    pub fn forked(&self) {
        self.counter.set(None);
        self.reported.set(0);
        self.start();
    }
}

/// `exit` runs no thread's destructors.
#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = {
    extern "C" fn exits() {
        thread::current().clock.report(cycles());
    }
    exits
};
