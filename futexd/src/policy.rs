//! What futexd does about a process's locks.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// A policy, as `futexd run`, `futexd set`, a rule and the daemon's socket name it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// Try the remedies while the program runs, and keep what helps
    Auto,
    /// Wake a lock's waiter on the CPU whose cache holds the data
    Migrate,
    /// Run the sections of contended mutexes on a server core (Remote Core Locking)
    Rcl,
    /// Spin for a contended mutex before sleeping, with a bound on starvation
    Mutexee,
    /// Gather the threads that interact on one CPU, where a wakee does not preempt its waker
    Batch,
    /// Leave the program alone
    None,
}

impl Policy {
    /// The word that users type for the policy.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Migrate => "migrate",
            Self::Rcl => "rcl",
            Self::Mutexee => "mutexee",
            Self::Batch => "batch",
            Self::None => "none",
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
