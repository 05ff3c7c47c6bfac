//! The scheduler for one command: the daemon's if there is a daemon, and else its own.

use anyhow::Result;
use futexd_migrate::scx::{Options, Scheduler};
use futexd_migrate::{Mode, Stats, Target, cgroup};

use crate::control::{Hold, Lease, Subject};
use crate::output::say;

pub enum Placer {
    Own(Box<Scheduler>),
    Lent(Box<Lease>),
}

impl Placer {
    pub fn start(options: &Options) -> Result<Self> {
        let subject: Subject = match &options.target {
            Target::Tree(pid) => Subject::Tree(*pid),
            Target::Cgroup(path) => Subject::Cgroup(cgroup::name(path)?),
            Target::All | Target::Groups => Subject::All,
        };
        let hold = Hold { subject, migrate: true, always: options.mode == Mode::Always, servers: 0 };
        Ok(match Lease::take(hold)? {
            Some(lease) => Self::Lent(Box::new(lease)),
            None => Self::Own(Box::new(Scheduler::start(options)?)),
        })
    }

    /// The tree is futexd's own, so a command is a target from its start.
    pub fn for_own_tree(mode: Mode) -> Result<Self> {
        Self::start(&Options::new(Target::Tree(std::process::id()), mode))
    }

    /// Keeps it going, and tells the user what has happened.
    pub fn poll(&mut self) {
        match self {
            Self::Own(scheduler) => scheduler.poll().into_iter().for_each(say),
            Self::Lent(lease) => lease.poll().into_iter().for_each(say),
        }
    }

    pub fn set_on(&mut self, is_on: bool) -> Result<()> {
        match self {
            Self::Own(scheduler) => scheduler.set_attached(is_on),
            Self::Lent(lease) => lease.set_migrate(is_on),
        }
    }

    /// Whether its own scheduler has been turned off for good.
    pub fn is_off(&self) -> bool {
        matches!(self, Self::Own(scheduler) if scheduler.is_off())
    }

    pub fn stats(&mut self) -> Stats {
        match self {
            Self::Own(scheduler) => scheduler.stats(),
            Self::Lent(lease) => lease.stats(),
        }
    }

    /// Returns the last counters.
    pub fn stop(mut self) -> Stats {
        let Self::Own(scheduler) = self else { return self.stats() };
        let (stats, last_event) = scheduler.stop();
        last_event.into_iter().for_each(say);
        stats
    }
}
