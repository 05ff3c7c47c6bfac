//! The cell that all scheduler state is made of.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

/// A number that any CPU, and the loader, may read and write without a lock. It has 64 bits because
/// Rust has no narrower atomics for BPF.
///
/// Relaxed ordering is enough because no word publishes another. Each is a hint or a statistic: a
/// stale value or a lost update costs one poor placement, and the kernel itself keeps every task on
/// a CPU that it may use.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    /// Reads it.
    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Writes it.
    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Whether it is not zero.
    #[inline(always)]
    pub fn is_set(&self) -> bool {
        self.get() != 0
    }

    /// Reads it and leaves zero. An empty word is not written, so its line can stay shared.
    #[inline(always)]
    pub fn take(&self) -> u64 {
        let value: u64 = self.get();
        if value != 0 {
            self.set(0);
        }
        value
    }

    /// Adds to it, and returns the sum. This is exact only while one CPU writes at a time.
    #[inline(always)]
    pub fn add(&self, amount: u64) -> u64 {
        let sum: u64 = self.get().wrapping_add(amount);
        self.set(sum);
        sum
    }

    /// The time from the one that it holds to `now`; zero if another CPU has stored a later one.
    #[inline(always)]
    pub fn age(&self, now: u64) -> u64 {
        now.saturating_sub(self.get())
    }

    /// Moves a running mean an eighth of the way to `sample`. Zero stands for no sample yet.
    #[inline(always)]
    pub fn blend(&self, sample: u64) {
        let mean: u64 = self.get();
        self.set(if mean == 0 { sample } else { mean - mean / 8 + sample / 8 }.max(1));
    }
}
