//! The `scx` back end: a sched_ext scheduler that takes over every normal task.

mod exit;
mod groups;
mod layout;
mod object;
mod supervisor;
pub mod support;

use std::time::Duration;

pub use exit::Exit;
pub use groups::Group;
pub use supervisor::{Event, Scheduler};

use crate::{Mode, Target};

/// The longest that the kernel lets a runnable task wait.
pub const MAX_WATCHDOG: Duration = Duration::from_secs(30);

/// What the scheduler is to do.
#[derive(Debug, Clone)]
pub struct Options {
    /// Whose wakes it handles.
    pub target: Target,
    /// Which of those it moves.
    pub mode: Mode,
    /// How long a runnable task may wait before the kernel ejects the scheduler.
    pub watchdog: Duration,
}

impl Options {
    /// With the longest watchdog.
    pub fn new(target: Target, mode: Mode) -> Self {
        Self { target, mode, watchdog: MAX_WATCHDOG }
    }
}
