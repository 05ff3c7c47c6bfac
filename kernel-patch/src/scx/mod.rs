//! The `scx` back end: a sched_ext scheduler that takes over every normal task.

mod cgroups;
mod exit;
mod features;
mod groups;
mod layout;
mod object;
mod ops;
mod owner;
mod supervisor;
pub mod support;

use std::time::Duration;

pub use exit::Exit;
pub use groups::Group;
pub use supervisor::{Event, Scheduler};

use crate::{Mode, Target};

/// The longest watchdog time-out that the kernel accepts.
pub const MAX_WATCHDOG: Duration = Duration::from_secs(30);

/// The settings with which the scheduler is loaded.
#[derive(Debug, Clone)]
pub struct Options {
    /// The processes whose futex wakes are handled.
    pub target: Target,
    /// The choice of which wakees are moved to the lock-hot CPU.
    pub mode: Mode,
    /// How long a runnable task may wait before the kernel ejects the scheduler.
    pub watchdog: Duration,
}

impl Options {
    /// Options with the longest watchdog time-out.
    pub fn new(target: Target, mode: Mode) -> Self {
        Self { target, mode, watchdog: MAX_WATCHDOG }
    }
}
