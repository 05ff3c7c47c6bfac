//! How long a task runs at a time.
//!
//! The kernel checks a slice at each tick, so a length here is rounded up to whole ticks.

use crate::{MS, Word};

/// The ordinary slice.
pub const SLICE: u64 = 3 * MS;
/// What a lock holder gets on top, once in a turn. It is charged like any other time.
pub const EXTENSION: u64 = MS;
/// A task that has run for less than this is not preempted by a waking one.
const MIN_RUN: u64 = MS;

/// Where a running task is in its slice.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Turn {
    extended: Word,
    expired: Word,
}

impl Turn {
    /// Starts a new slice.
    #[inline(always)]
    pub fn begin(&self) {
        self.extended.set(0);
        self.expired.set(0);
    }

    /// The slice has run out. Returns whether it is extended, so that the threads which need the
    /// task's lock do not all block behind a holder that is not running.
    #[inline(always)]
    pub fn extend(&self, holds_contended_lock: impl FnOnce() -> bool) -> bool {
        let granted: bool = !self.extended.is_set() && holds_contended_lock();
        if granted { &self.extended } else { &self.expired }.set(1);
        granted
    }

    /// Whether the task runs only because it held a lock.
    #[inline(always)]
    pub fn is_extended(&self) -> bool {
        self.extended.is_set()
    }

    /// Whether the slice ran out by the clock. Otherwise the task yielded or was preempted, and it
    /// must not be picked again while another waits.
    #[inline(always)]
    pub fn has_expired(&self) -> bool {
        self.expired.is_set()
    }
}

/// Whether a task that wakes up `rested`, with no idle CPU to go to, preempts one that has had its
/// CPU for `ran`.
#[inline(always)]
pub fn preempts(rested: bool, ran: u64) -> bool {
    rested && ran >= MIN_RUN
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_that_never_lets_go_is_extended_once_in_a_turn() {
        let turn = Turn::default();
        assert!(turn.extend(|| true));
        assert!(!turn.has_expired());
        assert!(!turn.extend(|| true));
        assert!(turn.has_expired());
        turn.begin();
        assert!(!turn.extend(|| false));
    }
}
