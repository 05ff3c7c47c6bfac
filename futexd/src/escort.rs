//! What `futexd run` keeps going beside the command.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use futexd_migrate::patch::{self, Window};
use futexd_migrate::scx::{self, Scheduler, support};
use futexd_migrate::{Mode, Stats, Target, affinity};
use serde::Serialize;

use crate::auto::{AutoStats, Outcome, Pilot};
use crate::output::say;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// A sched_ext scheduler places each wake; needs root
    Scx,
    /// A patched kernel places each wake
    Patch,
    /// Threads that share a hot lock are confined to the same CPUs; works on any kernel
    Affinity,
}

impl Backend {
    /// The best that this machine has. A scheduler that is in the way is an error, and no reason to pass it by.
    pub fn best() -> Self {
        if support::kernel().and_then(|()| support::privilege()).is_ok() {
            Self::Scx
        } else if patch::is_present() {
            Self::Patch
        } else {
            Self::Affinity
        }
    }
}

pub enum Escort {
    Nothing,
    Scheduler(Box<Scheduler>),
    Patch,
    Pilot(Box<Pilot>),
}

/// What an escort has to report.
#[derive(Default)]
pub struct Account {
    pub summary: Option<String>,
    pub backend: Option<Backend>,
    pub migrate: Stats,
    pub affinity: affinity::Stats,
    pub auto: Option<AutoStats>,
}

impl Escort {
    /// The tree is futexd's own, so the command is a target from its first instruction.
    pub fn scheduler(mode: Mode) -> Result<Self> {
        let options =
            scx::Options { target: Target::Tree(std::process::id()), mode, watchdog: scx::MAX_WATCHDOG };
        Ok(Self::Scheduler(Box::new(Scheduler::start(&options)?)))
    }

    /// The command inherits futexd's own switch.
    pub fn patch(mode: Mode) -> Result<Self> {
        ensure!(patch::is_present(), "this kernel lacks futexd's patch; {}", patch::REMEDY);
        Window::new(mode).set(0).map(|()| Self::Patch)
    }

    /// Does what is due, and returns the time until more is.
    pub fn poll(&mut self) -> Duration {
        match self {
            Self::Nothing | Self::Patch => Duration::MAX,
            Self::Scheduler(scheduler) => {
                scheduler.poll().into_iter().for_each(say);
                Scheduler::POLL
            }
            Self::Pilot(pilot) => pilot.poll(),
        }
    }

    pub fn stop(self) -> Account {
        let of_wakes = |backend: Backend, migrate: Stats| Account {
            summary: Some(migrate.to_string()),
            backend: Some(backend),
            migrate,
            ..Account::default()
        };
        match self {
            Self::Nothing => Account::default(),
            Self::Patch => of_wakes(Backend::Patch, patch::stats()),
            Self::Scheduler(scheduler) => {
                let (stats, last_event) = scheduler.stop();
                last_event.into_iter().for_each(say);
                of_wakes(Backend::Scx, stats)
            }
            Self::Pilot(pilot) => {
                let Outcome { summary, backend, auto, affinity, migrate } = pilot.stop();
                Account { summary: Some(summary), backend, migrate, affinity, auto: Some(auto) }
            }
        }
    }
}
