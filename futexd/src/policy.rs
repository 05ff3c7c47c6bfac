//! What futexd does about a process's locks.

use std::fmt;

use clap::ValueEnum;
use futexd_link::WaitPolicy;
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
    /// Spin before sleeping, in mutexes, condition variables, semaphores, barriers, read-write locks and futex calls
    Spin,
    /// Let only one thread at a time compete with a hot lock's holder, and have the others sleep
    Restrict,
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
            Self::Spin => "spin",
            Self::Restrict => "restrict",
            Self::None => "none",
        }
    }

    /// What threads do before they sleep, if the policy is one that has them take mutexes with MUTEXEE.
    pub fn wait_policy(self) -> Option<WaitPolicy> {
        match self {
            Self::Mutexee => Some(WaitPolicy::None),
            Self::Spin => Some(WaitPolicy::Spin),
            Self::Restrict => Some(WaitPolicy::Restrict),
            _ => None,
        }
    }

    /// Whether the policy can do nothing for a process without the interposer.
    pub fn needs_interposer(self) -> bool {
        self == Self::Rcl || self.wait_policy().is_some()
    }
}

/// What `auto` tries to improve.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Goal {
    /// The most progress per second
    #[default]
    Throughput,
    /// The same, but never with a remedy that makes a thread wait for its turn
    Latency,
    /// The most progress per joule, or per second of CPU time where energy cannot be read
    Efficiency,
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
