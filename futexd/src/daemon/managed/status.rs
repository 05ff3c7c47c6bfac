//! What `futexd status` and the log say about a managed process.

use futexd_migrate::Backend;
use futexd_text::Text;

use super::ManagedProcess;
use crate::control::{DelegationStats, ProcessStatus, Source};
use crate::daemon::assignment::Origin;
use crate::daemon::core_lease::CoreLease;
use crate::daemon::interposer::InterposerHandle;
use crate::daemon::log;
use crate::policy::Policy;
use crate::tuner::Candidate;
use crate::wake::WakeBackend;

impl ManagedProcess {
    /// The process's entry in the daemon's status.
    pub fn entry(&self, wakes: &WakeBackend) -> ProcessStatus {
        let (source, rule) = match self.assignment.origin {
            Origin::Rule(number) => (Source::Rule, Some(number)),
            Origin::Set => (Source::Set, None),
            Origin::Command(..) => (Source::Command, None),
        };
        ProcessStatus {
            pid: self.process.id.pid,
            comm: self.process.comm.as_str().into(),
            uid: self.process.uid(),
            source,
            rule,
            policy: self.assignment.policy,
            backend: self.backend(wakes),
            server_cpu: self.core_lease.as_ref().and_then(CoreLease::cpu),
            gain: self.gain(),
            reason: self.reason(wakes).into(),
            migrate: wakes.stats_of(self.process.id.pid),
            rcl: DelegationStats { delegated: self.interposer().map_or(0, InterposerHandle::delegated) },
        }
    }

    /// Logs the process's state, if that has changed. A registered command reports on its own processes.
    pub fn log(&mut self, wakes: &WakeBackend) {
        if self.assignment.is_command() {
            return;
        }
        let state = format!("{}; {}", self.assignment.policy, self.reason(wakes));
        if state != self.logged_state {
            log::routine(format_args!(
                "{} ({}): {state}",
                self.process.id.pid,
                Text::from(&self.process.comm)
            ));
            self.logged_state = state;
        }
    }

    /// The candidate that the process's tuner has kept, if it has a tuner.
    fn kept(&self) -> Option<Candidate> {
        self.tuner.as_ref().map(|tuner| tuner.kept(self.process.id.pid).0)
    }

    /// The estimated speed of the process under its kept remedy, relative to leaving it alone.
    fn gain(&self) -> Option<f64> {
        let (candidate, speed) = self.tuner.as_ref()?.kept(self.process.id.pid);
        speed.filter(|_| candidate != Candidate::NONE)
    }

    /// The back end that is in force for the process, if any.
    fn backend(&self, wakes: &WakeBackend) -> Option<Backend> {
        let pid = self.process.id.pid;
        let backend = match &self.tuner {
            // Gathering is the back end of `migrate` here, even while no trial has favoured it.
            _ if self.assignment.policy == Policy::Migrate && wakes.best() == Backend::Affinity => {
                self.why_inactive.is_none().then_some(Backend::Affinity)
            }
            Some(tuner) => tuner.kept_backend(pid),
            None => wakes.backend_of(pid),
        };
        backend.filter(|backend| *backend != Backend::Scx || wakes.is_attached())
    }

    /// Says in words what is being done for the process, or why nothing is.
    fn reason(&self, wakes: &WakeBackend) -> String {
        if let Some(reason) = &self.why_inactive {
            return format!("left alone: {reason}");
        }
        match (self.assignment.policy, &self.assignment.origin, self.kept()) {
            (Policy::None, Origin::Command(pid, _), _) => format!("left to the futexd with PID {pid}"),
            (Policy::None, ..) => "left alone".to_owned(),
            (Policy::Rcl, ..) => match &self.core_lease {
                Some(core_lease) if core_lease.cpu().is_none() => {
                    format!("no server core: {}", core_lease.why_no_core)
                }
                _ if wakes.is_attached() => "contended sections run on a reserved core".to_owned(),
                _ => "contended sections run on a server core, but no scheduler keeps other tasks off it"
                    .to_owned(),
            },
            (Policy::Mutexee, ..) => "its threads spin for a contended mutex before they sleep".to_owned(),
            (Policy::Spin, ..) => "its threads spin in every kind of wait before they sleep".to_owned(),
            (Policy::Restrict, ..) => "only one thread at a time competes with a lock's holder".to_owned(),
            (Policy::Batch, _, Some(Candidate::NONE)) => {
                "left alone while its threads do not interact".to_owned()
            }
            (Policy::Batch, _, Some(_)) => "its threads are gathered on one CPU, with batching".to_owned(),
            (.., Some(Candidate::NONE)) => "it is contended, and no remedy has won a trial".to_owned(),
            (.., Some(candidate)) => format!("a trial favoured {}", candidate.description),
            _ if !self.is_placed => "left alone while it is not contended".to_owned(),
            _ => match wakes.why_detached().filter(|_| self.backend(wakes).is_none()) {
                Some(reason) => format!("waiting: {reason}"),
                None => "a lock's waiters are woken where its data is".to_owned(),
            },
        }
    }
}
