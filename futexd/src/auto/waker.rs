//! Switches a back end that places each wake on and off.

use std::collections::BTreeSet;
use std::path::Path;

use futexd_migrate::patch::{self, Window};
use futexd_migrate::scx::{self, Scheduler, support};
use futexd_migrate::{Mode, Stats, Target, cgroup};

use crate::escort::Backend;

/// Loading the scheduler is slow and touches the whole machine, so it waits until a process has been
/// lock-bound for this many seconds.
const SCX_AFTER: f64 = 2.0;

#[derive(Default)]
enum Kind {
    #[default]
    Unknown,
    Absent,
    Patch(Window),
    Scx(Option<Box<Scheduler>>),
}

#[derive(Default)]
pub struct Waker {
    kind: Kind,
    /// The processes that it is on for.
    users: BTreeSet<u32>,
}

impl Waker {
    /// Whether it can be tried on a process that has been lock-bound for this many seconds.
    pub fn is_available(&mut self, bound_for: f64) -> bool {
        if matches!(self.kind, Kind::Unknown) {
            if patch::is_present() {
                self.kind = Kind::Patch(Window::new(Mode::Adaptive));
            } else if bound_for >= SCX_AFTER {
                self.kind = if scx_is_harmless() { Kind::Scx(None) } else { Kind::Absent };
            }
        }
        self.backend().is_some()
    }

    pub fn backend(&self) -> Option<Backend> {
        match self.kind {
            Kind::Unknown | Kind::Absent => None,
            Kind::Patch(_) => Some(Backend::Patch),
            Kind::Scx(_) => Some(Backend::Scx),
        }
    }

    /// If that fails, the trial measures nothing new and is not offered again.
    pub fn set(&mut self, pid: u32, is_on: bool) {
        if !(if is_on { self.users.insert(pid) } else { self.users.remove(&pid) }) {
            return;
        }
        let result: anyhow::Result<()> = match &mut self.kind {
            Kind::Unknown | Kind::Absent => Ok(()),
            // The process may have ended.
            Kind::Patch(window) => if is_on { *window } else { Window::OFF }.set(pid).or(Ok(())),
            Kind::Scx(Some(scheduler)) => scheduler.set_attached(!self.users.is_empty()),
            Kind::Scx(slot) => {
                let target = Target::Tree(std::process::id());
                let options = scx::Options { target, mode: Mode::Adaptive, watchdog: scx::MAX_WATCHDOG };
                Scheduler::start(&options).map(|scheduler| *slot = Some(Box::new(scheduler)))
            }
        };
        if result.is_err() {
            self.kind = Kind::Absent;
        }
    }

    /// Keeps the scheduler attached while it is wanted.
    pub fn poll(&mut self) {
        if let Kind::Scx(Some(scheduler)) = &mut self.kind
            && !self.users.is_empty()
        {
            scheduler.poll().into_iter().for_each(crate::output::say);
        }
    }

    pub fn stats(&self) -> Stats {
        match &self.kind {
            Kind::Patch(_) => patch::stats(),
            Kind::Scx(Some(scheduler)) => scheduler.stats(),
            _ => Stats::default(),
        }
    }
}

/// Whether the scheduler can be loaded without lifting anyone's CPU limit, which nobody has asked for.
pub fn scx_is_harmless() -> bool {
    support::check().is_ok() && cgroup::cpu_settings(Path::new(cgroup::ROOT)).is_empty()
}
