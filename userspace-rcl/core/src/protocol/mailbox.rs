use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use crate::sys::{self, AtomicU32};

/// The request is the server's.
const POSTED: u32 = 1;
/// The client sleeps, or is about to.
const PARKED: u32 = 2;
/// Flips with each request.
const PARITY: u32 = 4;

/// Passes the rest of its cache line from one client to a server and back.
///
/// A server does not write here to claim a request, which would move the line once more each way. It
/// keeps the parity of the last one that it took in a [`Receipt`], in a line of its own.
#[derive(Debug, Default)]
pub struct Mailbox(AtomicU32);

/// The server's memory of a [`Mailbox`]. Only the holder of the [`Baton`](super::Baton) writes it, and
/// the baton orders those writes.
#[derive(Debug, Default)]
pub struct Receipt(AtomicU32);

impl Mailbox {
    /// Client: hands the request over. The last one must have been answered.
    #[inline(always)]
    pub fn post(&self) {
        // Release publishes the request to `take`. Nobody else writes an idle mailbox.
        self.0.store((self.0.load(Relaxed) ^ PARITY) | POSTED, Release);
    }

    /// Client: whether the reply has come.
    #[inline(always)]
    pub fn is_answered(&self) -> bool {
        // Acquire pairs with `reply`.
        self.0.load(Acquire) & POSTED == 0
    }

    /// Client: sleeps until the reply may have come. Returns false after a time-out.
    pub fn park(&self, timeout: Option<Duration>) -> bool {
        // This and `reply` both modify the word, so one sees the other: no wake-up is lost.
        let state: u32 = self.0.load(Relaxed);
        state & POSTED == 0
            || self.0.compare_exchange(state, state | PARKED, Relaxed, Relaxed).is_err()
            || sys::wait(&self.0, state | PARKED, timeout)
    }

    /// Whether it holds a request that no server has taken.
    #[inline(always)]
    pub fn is_waiting(&self, receipt: &Receipt) -> bool {
        // Acquire pairs with `post`.
        self.0.load(Acquire) & PARITY != receipt.0.load(Relaxed)
    }

    /// Server: takes the request, if a new one is there.
    #[inline(always)]
    pub fn take(&self, receipt: &Receipt) -> bool {
        let is_new: bool = self.is_waiting(receipt);
        if is_new {
            receipt.0.store(receipt.0.load(Relaxed) ^ PARITY, Relaxed);
        }
        is_new
    }

    /// Server: hands the line back.
    #[inline(always)]
    pub fn reply(&self, receipt: &Receipt) {
        // Release publishes the reply. The receipt cannot change before the client has seen it.
        if self.0.swap(receipt.0.load(Relaxed), Release) & PARKED != 0 {
            sys::wake(&self.0, 1);
        }
    }
}
