//! Looks for a process's runtime, which shows itself when the second thread starts.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::daemon::process::Process;
use crate::daemon::runtime::Runtime;

/// A memory map can be long, and some programs start threads all the time. So after a few looks in vain, the
/// pause before the next doubles.
const FREE_LOOKS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MOST_DOUBLINGS: u32 = 8;

pub struct Search {
    found: Option<Runtime>,
    /// Whether the process may have changed since the last look.
    is_stale: bool,
    looks: u32,
    not_before: Instant,
    failure: Option<String>,
}

impl Search {
    pub fn new() -> Self {
        Self { found: None, is_stale: true, looks: 0, not_before: Instant::now(), failure: None }
    }

    pub fn notice_thread(&mut self) {
        self.is_stale = true;
    }

    pub fn is_due(&self) -> bool {
        self.found.is_none() && self.is_stale && self.not_before <= Instant::now()
    }

    pub fn found(&self) -> Option<&Runtime> {
        self.found.as_ref()
    }

    /// The runtime, or why there is none.
    pub fn look(&mut self, process: &Process) -> Result<Runtime> {
        if self.is_due() {
            (self.found, self.failure) = match Runtime::find(process) {
                Ok(found) => (found, None),
                Err(error) => (None, Some(format!("{error:#}"))),
            };
            (self.is_stale, self.looks) = (false, self.looks.saturating_add(1));
            if let Some(doublings) = self.looks.checked_sub(FREE_LOOKS) {
                self.not_before = Instant::now() + FIRST_PAUSE * (1 << doublings.min(MOST_DOUBLINGS));
            }
        }
        self.found.clone().ok_or_else(|| match &self.failure {
            Some(failure) => anyhow!("{failure}"),
            None if self.looks == 1 && process.threads == 1 => {
                anyhow!("it has one thread so far, and will need the runtime of `futexd run --managed`")
            }
            None => anyhow!("it lacks the runtime; start it with `futexd run --managed`"),
        })
    }
}
