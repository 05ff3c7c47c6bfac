//! The candidates.

use futexd_topology::Level;

/// What can be done about a process's locks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remedy {
    Alone,
    /// The `affinity` back end.
    Gather(Level),
    /// MUTEXEE.
    Spin,
    /// The `scx` or the `patch` back end.
    Wake,
    /// Remote Core Locking.
    Delegate,
}

impl Remedy {
    /// Its name in the JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Alone => "none",
            Self::Gather(Level::Cpu) => "gather-cpu",
            Self::Gather(Level::Core) => "gather-core",
            Self::Gather(Level::Llc) => "gather-llc",
            Self::Gather(Level::Node | Level::Machine) => "gather-node",
            Self::Spin => "mutexee",
            Self::Wake => "wake",
            Self::Delegate => "rcl",
        }
    }

    pub fn in_words(self) -> &'static str {
        match self {
            Self::Alone => "leaving it alone",
            Self::Gather(Level::Cpu) => "gathering threads on one CPU",
            Self::Gather(Level::Core) => "gathering threads on one core",
            Self::Gather(Level::Llc) => "gathering threads under one cache",
            Self::Gather(Level::Node | Level::Machine) => "gathering threads on one node",
            Self::Spin => "spinning before sleeping",
            Self::Wake => "waking threads on their waker's CPU",
            Self::Delegate => "running sections on a server core",
        }
    }
}
