//! Traces futex waits, to find who waits for which lock and who holds it.
//!
//! A [`Session`] attaches the probes and turns what they see into a [`Profile`](profile::Profile):
//!
//! 1. `kernel` reads the counts that the probes add up, and `blocked` follows the threads that still wait.
//! 2. `stacks` unwinds their stack samples while the process still exists, and `runtimes` adds the frames of
//!    interpreters. `symbols` names the frames.
//! 3. `futex_table` keeps counts and stacks for each futex, and `stall_table` the CPU samples, in bounded memory.
//! 4. `classify` tells from a stack what kind of object the futex belongs to. `assemble` groups futexes into locks,
//!    and ranks them. `advice` says what to do.

mod advice;
mod assemble;
mod blocked;
mod classify;
mod compat;
mod futex_table;
mod kernel;
mod memory;
mod named_stacks;
pub mod profile;
pub mod recording;
mod runtimes;
mod samples;
mod session;
mod stacks;
mod stall_table;
mod symbols;
mod untrusted;
mod wait_rate;

use std::path::PathBuf;

#[doc(hidden)]
pub use compat::*;
pub use session::Session;
pub use symbols::SymbolResolver;
pub use wait_rate::WaitRateProbe;

/// The set of processes whose waits are traced. futexd's own waits never are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Every process in futexd's PID namespace and below it.
    All,
    /// A process and its descendants.
    Tree(u32),
    /// The processes in and below the cgroup v2 with this ID.
    Cgroup(u64),
}

/// The place in the kernel at which the probes see the start and the end of a wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    /// The probes run in trampolines on the kernel's futex functions. Other system calls are not slowed.
    Fentry,
    /// The probes run at the raw tracepoints that every system call passes.
    Tracepoint,
    /// The probes run at context switches. System calls are not slowed, but a wait call that does not sleep
    /// is not seen.
    Scheduler,
}

impl Hook {
    fn name(self) -> &'static str {
        match self {
            Self::Fentry => "fentry",
            Self::Tracepoint => "tracepoint",
            Self::Scheduler => "scheduler",
        }
    }
}

/// The options of a [`Session`].
#[derive(Debug, Clone)]
pub struct Options {
    /// The processes whose waits are traced.
    pub scope: Scope,
    /// A description of the scope, which becomes the profile's `subject`.
    pub subject: String,
    /// The hook to use. `None` chooses `Fentry` if the kernel allows it. Otherwise it chooses `Tracepoint`,
    /// and changes to `Scheduler` if the tracepoints are found to slow a CPU by 1%.
    pub hook: Option<Hook>,
    /// The folder whose `.build-id/` holds debug files. It is looked for in the traced process's root, and
    /// then in futexd's.
    pub debug_dir: PathBuf,
}
