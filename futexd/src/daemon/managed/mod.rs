//! Puts one process's policy in force, and undoes it.

mod search;
mod status;
mod trials;

use std::time::Instant;

use anyhow::{Result, ensure};
use futexd_link::{LockPolicy, WaitPolicy};
use futexd_migrate::{Backend, patch};
use futexd_topology::Mask;

use super::assignment::{Assignment, Origin};
use super::core_lease::CoreLease;
use super::interposer::InterposerHandle;
use super::pool::Pool;
use super::process::Process;
use super::shared::SharedResources;
use super::store::ChangeMarker;
use crate::interposer::spinning;
use crate::policy::Policy;
use crate::tuner::{BATCH_ON_ONE_CPU, MACHINE, Scope, Tuner};
use search::InterposerSearch;

/// A process that has an assignment, and what the daemon has done to it.
pub struct ManagedProcess {
    pub process: Process,
    pub assignment: Assignment,
    search: InterposerSearch,
    /// Whether the process's wakes are being placed under the policy `migrate`.
    is_placed: bool,
    core_lease: Option<CoreLease>,
    tuner: Option<Tuner>,
    /// When the process was last found contended, or with a remedy kept.
    contended_at: Option<Instant>,
    /// Why the policy is not in force.
    why_inactive: Option<String>,
    /// The state that was last logged.
    logged_state: String,
    /// The record that the process has been changed. It is the last field, so it is dropped after every change
    /// has been undone.
    marker: Option<ChangeMarker>,
}

impl ManagedProcess {
    /// Starts managing `process`. Nothing is changed until [`reconcile`](Self::reconcile) is called.
    pub fn new(process: Process, assignment: Assignment) -> Self {
        Self {
            process,
            assignment,
            search: InterposerSearch::new(),
            is_placed: false,
            core_lease: None,
            tuner: None,
            contended_at: None,
            why_inactive: None,
            logged_state: String::new(),
            marker: None,
        }
    }

    /// Takes a newer reading of the same process, and its latest assignment. A different assignment undoes the
    /// old one.
    pub fn update(&mut self, mut process: Process, assignment: Assignment, shared: &mut SharedResources) {
        if process.stack_start != self.process.stack_start {
            self.handle_exec(shared);
        }
        if process.threads > self.process.threads {
            self.handle_new_thread();
        }
        // The old pidfd is kept, because it is the one in the manager's epoll set.
        std::mem::swap(&mut process.pidfd, &mut self.process.pidfd);
        self.process = process;
        // A rule that has only moved in the file changes nothing.
        let (old, new) = (&self.assignment, &assignment);
        let is_same = (new.policy, new.goal, new.user) == (old.policy, old.goal, old.user)
            && (new.origin == old.origin || !(new.is_command() || old.is_command()));
        if !is_same {
            self.undo(shared);
        }
        self.assignment = assignment;
    }

    /// Starts afresh after an `exec`. The interposer has gone with the old program. If a thread other than the
    /// first made the call, the process has also lost its group in the scheduler.
    pub fn handle_exec(&mut self, shared: &mut SharedResources) {
        self.undo(shared);
        self.search = InterposerSearch::new();
    }

    /// Notes that the process has started a thread. Returns whether to reconcile now, because the interposer's
    /// page or its server may have appeared.
    pub fn handle_new_thread(&mut self) -> bool {
        self.search.handle_new_thread();
        self.why_inactive.is_some() && self.search.is_due()
            || self.assignment.policy == Policy::Rcl
                && self.core_lease.as_ref().is_some_and(|lease| lease.cpu().is_none())
    }

    /// The process's interposer, if it has been found.
    pub fn interposer(&self) -> Option<&InterposerHandle> {
        self.search.found()
    }

    /// Whether the process needs to be reconciled several times a second.
    pub fn needs_fast_rounds(&self) -> bool {
        self.core_lease.is_some() || self.tuner.is_some()
    }

    /// Whether the process needs no reconciling until an event comes.
    pub fn is_settled(&self) -> bool {
        self.assignment.policy == Policy::None || self.assignment.policy == Policy::Migrate && self.is_placed
    }

    /// Whether the process has a server core that counts against `user`.
    pub fn has_core_of(&self, user: Option<u32>) -> bool {
        self.assignment.user == user && self.core_lease.as_ref().is_some_and(|lease| lease.cpu().is_some())
    }

    /// Leaves the process as it would be without futexd.
    pub fn undo(&mut self, shared: &mut SharedResources) {
        self.end_trials(shared);
        self.core_lease = None;
        shared.wakes.withdraw(self.process.id.pid);
        if let Some(interposer) = self.interposer().filter(|_| self.marker.is_some()) {
            interposer.page.slots.set_policy(LockPolicy::None);
            interposer.page.slots.set_wait_policy(WaitPolicy::None);
        }
        (self.is_placed, self.marker, self.why_inactive) = (false, None, None);
    }

    /// Brings the process in line with its assignment, or records why that cannot be done.
    pub fn reconcile(&mut self, shared: &mut SharedResources) {
        let result = match self.assignment.policy {
            Policy::None => Ok(()),
            Policy::Migrate if shared.wakes.choose(self.assignment.demand()) == Backend::Affinity => {
                self.run_trials(Scope::Gathering, shared)
            }
            Policy::Migrate => self.place_wakes(shared),
            policy @ (Policy::Mutexee | Policy::Spin | Policy::Restrict) => {
                self.set_wait_policy(policy.wait_policy().unwrap_or_default(), shared)
            }
            Policy::Rcl => self.delegate(shared),
            Policy::Batch => self.run_trials(Scope::Always(BATCH_ON_ONE_CPU), shared),
            Policy::Auto => self.run_trials(Scope::Everything, shared),
        };
        self.why_inactive = result.err().map(|error| format!("{error:#}"));
    }

    /// Records that the process is about to be changed, so that the change is undone if the daemon is killed.
    fn mark_changed(&mut self, shared: &SharedResources) -> Result<()> {
        if self.marker.is_none() {
            self.marker = Some(shared.store.mark_changed(self.process.id)?);
        }
        Ok(())
    }

    /// Applies `migrate` with the scheduler or the patch.
    fn place_wakes(&mut self, shared: &mut SharedResources) -> Result<()> {
        let (pid, demand) = (self.process.id.pid, self.assignment.demand());
        // The scheduler can become unavailable at any moment, and `place` then falls back on the patch.
        if patch::is_present() {
            self.mark_changed(shared)?;
        }
        let group =
            if let Origin::Command(_, group) = &self.assignment.origin { group.clone() } else { None };
        shared.wakes.place(pid, &self.process.pidfd, group, demand)?;
        self.is_placed = true;
        Ok(())
    }

    /// Applies `mutexee`, `spin` or `restrict`. Each round repeats this, which catches a thread that was just claiming
    /// its slot, and a CPU quota that has come or gone.
    fn set_wait_policy(&mut self, policy: WaitPolicy, shared: &mut SharedResources) -> Result<()> {
        let (pid, interposer) = (self.process.id.pid, self.search.find(&self.process)?);
        ensure!(
            policy == WaitPolicy::None || interposer.page.has_wait_policies(),
            "its interposer is from an earlier release, which lacks this policy; restart the program"
        );
        let usable = MACHINE.within(&Mask::of(pid).unwrap_or_default());
        if policy == WaitPolicy::Spin {
            spinning::check(pid, usable.cpus.len()).inspect_err(|_| self.undo(shared))?;
        }
        self.mark_changed(shared)?;
        spinning::publish_latencies(&interposer.page, &usable);
        interposer.page.slots.set_wait_policy(policy);
        interposer.page.slots.set_policy(LockPolicy::Mutexee);
        Ok(())
    }

    /// Applies `rcl`, for as long as the process has a server core.
    fn delegate(&mut self, shared: &mut SharedResources) -> Result<()> {
        let interposer = self.search.find(&self.process)?;
        self.mark_changed(shared)?;
        if self.acquire_core(&mut shared.pool) {
            interposer.page.slots.set_policy(LockPolicy::Rcl);
        }
        Ok(())
    }

    /// Gets the process a server core, or keeps the one that it has. Returns whether it has one.
    fn acquire_core(&mut self, pool: &mut Pool) -> bool {
        let Some(interposer) = self.search.found() else { return false };
        let lease = self.core_lease.get_or_insert_with(|| CoreLease::new(interposer.clone()));
        lease.reconcile(&self.process, &self.assignment, pool);
        lease.cpu().is_some()
    }
}
