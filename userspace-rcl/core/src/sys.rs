//! Atomics, futex calls and spin loops for the protocols. The loom tests supply a model with the same names.

pub use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::time::Duration;

use rustix::io::Errno;
use rustix::thread::futex::{self, Flags, Timespec};

#[doc(hidden)]
pub use crate::compat::sys_aliases::*;

/// Sleeps while `word` is `expected`, or until a signal comes. Returns false after a time-out.
#[inline]
pub fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) -> bool {
    let timeout: Option<Timespec> = timeout.and_then(|timeout| timeout.try_into().ok());
    futex::wait(word, Flags::PRIVATE, expected, timeout.as_ref()) != Err(Errno::TIMEDOUT)
}

/// Sleeps for `time`, or until a signal comes. This is a futex wait, so a seccomp filter that allows locks allows it too.
pub fn sleep(time: Duration) {
    wait(&AtomicU32::new(0), 0, Some(time));
}

/// Wakes up to `count` of the threads that sleep on `word`, and returns whether there was one.
#[inline]
pub fn wake(word: &AtomicU32, count: u32) -> bool {
    futex::wake(word, Flags::PRIVATE, count).is_ok_and(|woken| woken > 0)
}

/// Reads a clock whose unit is about one CPU cycle. It times spins and routing hints.
#[inline(always)]
pub fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has the instruction.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    {
        static START: std::sync::LazyLock<std::time::Instant> =
            std::sync::LazyLock::new(std::time::Instant::now);
        START.elapsed().as_nanos() as u64 * 3
    }
}

/// Works like [`spin`], but reacts sooner, for a cache line that one other CPU is about to write.
///
/// `pause` takes longer than a near line does to arrive, and a bare loop has so many loads in flight that
/// the arrival flushes the pipeline. `lfence` allows one load at a time, so the first polls use that.
#[inline(always)]
pub fn spin_fenced(limit: u64, mut done: impl FnMut() -> bool) -> bool {
    #[cfg(target_arch = "x86_64")]
    for _ in 0..128 {
        if done() {
            return true;
        }
        // SAFETY: every x86-64 CPU has the instruction.
        unsafe { std::arch::x86_64::_mm_lfence() };
    }
    spin(limit, done)
}

/// Polls `done` until it is true or about `limit` cycles have passed, and returns its last answer.
#[inline(always)]
pub fn spin(limit: u64, mut done: impl FnMut() -> bool) -> bool {
    let mut start: Option<u64> = None;
    loop {
        // Poll several times for each read of the clock, which takes longer than a transfer from a nearby
        // cache.
        for _ in 0..8 {
            if done() {
                return true;
            }
            std::hint::spin_loop();
        }
        let now = cycles();
        if now.wrapping_sub(*start.get_or_insert(now)) >= limit {
            return done();
        }
    }
}
