//! What `futexd run` keeps going beside the command.

mod waker;

use std::time::Duration;

use anyhow::{Result, ensure};
use futexd_migrate::patch::{self, Window};
use futexd_migrate::scx::Scheduler;
use futexd_migrate::{Backend, Mode, Stats, affinity};

use crate::auto::{AutoStats, Means, Outcome, Pilot, Remedy};
use crate::placer::Placer;
use waker::Waker;

pub enum Escort {
    Nothing,
    Scheduler(Placer),
    Patch,
    Pilot(Box<Pilot>, Waker),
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
    pub fn scheduler(mode: Mode) -> Result<Self> {
        Placer::for_own_tree(mode).map(Self::Scheduler)
    }

    /// `daemon_has_scx` says whether a daemon would lend its scheduler.
    pub fn pilot(pilot: Pilot, daemon_has_scx: bool) -> Self {
        Self::Pilot(Box::new(pilot), Waker::new(daemon_has_scx))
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
            Self::Scheduler(placer) => {
                placer.poll();
                Scheduler::POLL
            }
            Self::Pilot(pilot, waker) => {
                let can_place_wakes: bool =
                    pilot.has_wanted_wakes_for().is_some_and(|seconds| waker.is_available(seconds));
                let nap: Duration = pilot.poll(Means { can_place_wakes, has_server_core: true });
                waker.serve(pilot.in_force(Remedy::Wake).collect());
                nap
            }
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
            Self::Scheduler(placer) => of_wakes(Backend::Scx, placer.stop()),
            Self::Pilot(pilot, mut waker) => {
                let Outcome { summary, choice, auto, affinity } = pilot.stop();
                waker.serve([].into());
                let backend: Option<Backend> = match choice {
                    Remedy::Gather(_) => Some(Backend::Affinity),
                    Remedy::Wake => waker.backend(),
                    _ => None,
                };
                Account {
                    summary: Some(summary),
                    backend,
                    migrate: waker.stats(),
                    affinity,
                    auto: Some(auto),
                }
            }
        }
    }
}
