//! Switches a back end that places each wake on and off, as `auto` asks.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use futexd_migrate::patch::{self, Window};
use futexd_migrate::scx::support;
use futexd_migrate::{Backend, Mode, Stats};

use crate::output::say;
use crate::placer::Placer;

/// Loading the scheduler is slow and touches the whole machine, so it waits until a process has been
/// lock-bound for this many seconds.
const SCX_AFTER: f64 = 2.0;

enum Kind {
    Unknown,
    /// There is no patch, and it is too early for the scheduler.
    Waiting,
    Absent,
    Patch(Window),
    Scx(Option<Placer>),
}

pub struct Waker {
    kind: Kind,
    daemon_has_scx: bool,
    has_failed: bool,
    /// The processes that it is on for.
    users: BTreeSet<u32>,
}

impl Waker {
    pub fn new(daemon_has_scx: bool) -> Self {
        Self { kind: Kind::Unknown, daemon_has_scx, has_failed: false, users: BTreeSet::new() }
    }

    /// Whether it can be tried on a process that has been lock-bound for this many seconds.
    pub fn is_available(&mut self, bound_for: f64) -> bool {
        match self.kind {
            Kind::Unknown if patch::is_present() => self.kind = Kind::Patch(Window::new(Mode::Adaptive)),
            Kind::Unknown => self.kind = Kind::Waiting,
            Kind::Waiting if bound_for < SCX_AFTER => {}
            Kind::Waiting if self.daemon_has_scx || support::is_free_and_harmless() => {
                self.kind = Kind::Scx(None)
            }
            Kind::Waiting => self.kind = Kind::Absent,
            _ => {}
        }
        self.backend().is_some() && !self.has_failed
    }

    pub fn backend(&self) -> Option<Backend> {
        match self.kind {
            Kind::Unknown | Kind::Waiting | Kind::Absent => None,
            Kind::Patch(_) => Some(Backend::Patch),
            Kind::Scx(_) => Some(Backend::Scx),
        }
    }

    /// Keeps it on for these processes. If that fails, the trial measures nothing new and is not offered again.
    pub fn serve(&mut self, users: BTreeSet<u32>) {
        if users != self.users && !self.has_failed {
            self.has_failed = (self.switch(&users))
                .inspect_err(|error| say(format_args!("cannot try placing wakes: {error:#}")))
                .is_err();
        }
        self.users = users;
        if let Kind::Scx(Some(placer)) = &mut self.kind
            && !self.users.is_empty()
        {
            placer.poll();
            // It is wanted, so an administrator has turned it off.
            self.has_failed |= placer.is_off();
        }
    }

    fn switch(&mut self, users: &BTreeSet<u32>) -> Result<()> {
        match &mut self.kind {
            Kind::Unknown | Kind::Waiting | Kind::Absent => {}
            Kind::Patch(window) => {
                for pid in users.symmetric_difference(&self.users) {
                    // The process may have ended.
                    let _ = if users.contains(pid) { *window } else { Window::OFF }.set(*pid);
                }
            }
            Kind::Scx(Some(placer)) => {
                let attaches: bool = self.users.is_empty() && !self.daemon_has_scx;
                ensure!(!attaches || support::is_harmless(), "the scheduler would lift a cgroup's CPU limit");
                placer.set_on(!users.is_empty())?
            }
            Kind::Scx(slot) => *slot = Some(Placer::for_own_tree(Mode::Adaptive)?),
        }
        Ok(())
    }

    pub fn stats(&mut self) -> Stats {
        match &mut self.kind {
            Kind::Patch(_) => patch::stats(),
            Kind::Scx(Some(placer)) => placer.stats(),
            _ => Stats::default(),
        }
    }
}
