//! Starts, polls and stops the tuner of a managed process.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futexd_topology::Mask;

use super::ManagedProcess;
use crate::daemon::interposer::InterposerHandle;
use crate::daemon::pool::Pool;
use crate::daemon::shared::SharedResources;
use crate::daemon::store::ChangeMarker;
use crate::tuner::{Candidate, Options, Resources, Scope, ServerCores, Target, Tuner};

/// The most processes that have a tuner at a time. Each tuner takes a reading every few milliseconds. Ordinary
/// users get only the first half, so that they cannot shut the rules out.
const MAX_TUNERS: usize = 16;
/// A tuner is stopped once its process has been uncontended, with no remedy kept, for this long.
const UNCONTENDED_TIMEOUT: Duration = Duration::from_secs(10);

impl ManagedProcess {
    /// Has a tuner try remedies while the probes find the process contended.
    pub(super) fn run_trials(&mut self, scope: Scope, shared: &mut SharedResources) -> Result<()> {
        let pid = self.process.id.pid;
        let is_contended: Option<bool> = shared.contention.is_contended(pid);
        if is_contended != Some(false)
            || self.tuner.as_ref().is_some_and(|tuner| tuner.kept(pid).0 != Candidate::NONE)
        {
            self.contended_at = Some(Instant::now());
        }
        if self.contended_at.is_none_or(|then| then.elapsed() > UNCONTENDED_TIMEOUT) {
            self.undo(shared);
            return Ok(());
        }
        // The interposer makes its page when the second thread starts, and a process with one thread needs no tuner.
        if self.tuner.is_none() && futexd_os::process::threads(pid).len() > 1 {
            let limit = if self.assignment.user.is_some() { MAX_TUNERS / 2 } else { MAX_TUNERS };
            ensure!(shared.tuned.len() < limit, "{} other processes are under trial", shared.tuned.len());
            self.mark_changed(shared)?;
            let undo_log = self.marker.as_ref().map(ChangeMarker::open).transpose()?;
            // In a PID namespace of its own, the interposer writes thread IDs that mean nothing here.
            let interposer =
                self.search.find(&self.process).ok().filter(|_| self.process.inner_pid.is_none());
            let page = interposer.map(|interposer| interposer.page);
            let (target, goal) = (Target::Process(pid), self.assignment.goal);
            self.tuner =
                Some(Tuner::new(Options { target, scope, goal, page, progress: None, undo_log, log: None }));
            shared.tuned.push(pid);
        }
        Ok(())
    }

    /// Lets the process's tuner do what is due, and returns the time until more is.
    pub fn poll_tuner(&mut self, shared: &mut SharedResources) -> Duration {
        let Some(mut tuner) = self.tuner.take() else { return Duration::MAX };
        let timeout = self.with_resources(shared, |resources| tuner.poll(resources));
        self.tuner = Some(tuner);
        timeout
    }

    /// Stops the process's tuner, if it has one, which undoes the tuner's remedy.
    pub(super) fn end_trials(&mut self, shared: &mut SharedResources) {
        if let Some(tuner) = self.tuner.take() {
            self.with_resources(shared, |resources| tuner.stop(resources));
            shared.tuned.retain(|pid| *pid != self.process.id.pid);
        }
    }

    /// Lends the daemon's wake back end and its pool of server cores to `use_them`.
    fn with_resources<T>(
        &mut self,
        shared: &mut SharedResources,
        use_them: impl FnOnce(&mut Resources<'_>) -> T,
    ) -> T {
        let SharedResources { wakes, pool, .. } = shared;
        use_them(&mut Resources { wakes, cores: &mut PoolCores { managed: self, pool } })
    }
}

/// The daemon's pool, as the source of one process's server core.
struct PoolCores<'a> {
    managed: &'a mut ManagedProcess,
    pool: &'a mut Pool,
}

impl ServerCores for PoolCores<'_> {
    fn is_available(&mut self) -> bool {
        let has_free_core = |server: u32| {
            Mask::of(server)
                .is_ok_and(|mask| self.pool.find_free(self.managed.assignment.user, &mask).is_ok())
        };
        self.managed.core_lease.is_some()
            || self.managed.interposer().and_then(InterposerHandle::server).is_some_and(has_free_core)
    }

    fn acquire(&mut self) -> bool {
        self.managed.acquire_core(self.pool)
    }

    fn release(&mut self) {
        self.managed.core_lease = None;
    }
}
