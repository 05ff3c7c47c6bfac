//! The deadline of a timed wait.

use std::ptr;
use std::sync::atomic::AtomicU32;

use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, clockid_t, timespec};

use crate::sys::{glibc, kernel};

/// A wait whose deadline is nearer than this many nanoseconds does not spin, so that spinning never makes it late.
const MIN_NANOS_LEFT: i128 = 200_000;
const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// A valid point in time, on a clock that a futex can wait by.
pub struct Deadline {
    is_realtime: bool,
    time: timespec,
}

impl Deadline {
    /// Returns the deadline if it is valid and leaves time to spin. Any other is for glibc to deal with.
    ///
    /// # Safety
    /// `time` must be readable or null.
    pub unsafe fn if_distant(clock: clockid_t, time: *const timespec) -> Option<Self> {
        // SAFETY: as the caller promises.
        let time = *unsafe { time.as_ref() }.filter(|time| (0..NANOS_PER_SECOND).contains(&time.tv_nsec))?;
        let mut now = [CLOCK_REALTIME, CLOCK_MONOTONIC].contains(&clock).then_some(time)?;
        // SAFETY: the call only writes `now`. It cannot fail for these two clocks, so it leaves `errno` alone.
        unsafe { libc::clock_gettime(clock, &mut now) };
        let seconds = i128::from(time.tv_sec) - i128::from(now.tv_sec);
        let left = seconds * i128::from(NANOS_PER_SECOND) + i128::from(time.tv_nsec - now.tv_nsec);
        (left >= MIN_NANOS_LEFT).then_some(Self { is_realtime: clock == CLOCK_REALTIME, time })
    }

    /// Sleeps while the private futex `word` is `expected`, and returns false if the deadline has passed. The thread can
    /// be cancelled meanwhile.
    pub fn cancellable_wait(word: &AtomicU32, expected: u32, deadline: Option<&Self>) -> bool {
        let clock = if deadline.is_some_and(|deadline| deadline.is_realtime) {
            libc::FUTEX_CLOCK_REALTIME
        } else {
            0
        };
        let operation = libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG | clock;
        let time = deadline.map_or(ptr::null(), |deadline| &raw const deadline.time);
        let arguments = [
            word.as_ptr() as usize,
            operation as usize,
            expected as usize,
            time as usize,
            0,
            u32::MAX as usize,
        ];
        // SAFETY: the kernel only reads the word and the time.
        glibc::with_async_cancellation(|| unsafe { kernel::call(libc::SYS_futex, arguments) })
            != Err(libc::ETIMEDOUT)
    }
}
