//! The interposer's counters, as `run --stats` and the closing line give them.

use std::fmt;

use futexd_link::{Event, Page};
use serde::Serialize;

/// The `"rcl"` object of `--stats`.
#[derive(Debug, Default, Serialize)]
pub struct RclStats {
    pub delegated: u64,
    declined: u64,
    #[serde(rename = "went_home")]
    returned_early: EarlyReturns,
    signals_deferred: u64,
    locks_returned: u64,
    locks_moved: u64,
    servers: u64,
}

/// The sections that returned to their client before they ended, by cause.
#[derive(Debug, Default, Serialize)]
struct EarlyReturns {
    syscall: u64,
    wait: u64,
    fault: u64,
    too_long: u64,
}

impl RclStats {
    pub fn read(page: &Page) -> Self {
        let declined: u64 = page.total(Event::Declined);
        Self {
            delegated: page.total(Event::Requested).saturating_sub(declined),
            declined,
            returned_early: EarlyReturns {
                syscall: page.total(Event::ReturnedForSyscall),
                wait: page.total(Event::ReturnedToWait),
                fault: page.total(Event::ReturnedForFault),
                too_long: page.total(Event::ReturnedForTimeout),
            },
            signals_deferred: page.total(Event::SignalDeferred),
            locks_returned: page.total(Event::LockLeftToGlibc),
            locks_moved: page.total(Event::LockMoved),
            servers: page.total(Event::ServerStarted),
        }
    }
}

impl fmt::Display for RclStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.delegated == 0 && self.declined == 0 {
            return f.write_str("no section was delegated");
        }
        let EarlyReturns { syscall, wait, fault, too_long } = self.returned_early;
        let early: u64 = [syscall, wait, fault, too_long].into_iter().fold(0, u64::saturating_add);
        write!(f, "sections delegated: {}, of which {early} returned to their client early", self.delegated)?;
        write!(f, "; declined: {}; locks given back to glibc: {}", self.declined, self.locks_returned)
    }
}

/// The `"mutexee"` object of `--stats`.
#[derive(Debug, Default, Serialize)]
pub struct MutexeeStats {
    spun: u64,
    slept: u64,
    handed_over: u64,
}

impl MutexeeStats {
    pub fn read(page: &Page) -> Self {
        let [spun, slept, handed_over] =
            [Event::Spun, Event::Slept, Event::HandedOver].map(|event| page.total(event));
        Self { spun, slept, handed_over }
    }

    /// The counts in words, for a policy that covers more than mutexes.
    pub fn as_waits(&self) -> String {
        format!(
            "waits that ended by polling: {}; that went on to sleep: {}",
            self.spun,
            self.slept.saturating_add(self.handed_over)
        )
    }
}

impl fmt::Display for MutexeeStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { spun, slept, handed_over } = self;
        write!(
            f,
            "contended locks taken by spinning: {spun}; after a sleep: {slept}; by a starving waiter: {handed_over}"
        )
    }
}
