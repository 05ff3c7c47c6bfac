//! Delegation: the critical sections of contended mutexes run on a server core (Remote Core Locking).

use futexd_link::{LockPolicy, SharedPage, WaitPolicy};
use futexd_topology::Topology;
use procfs::{Current, LoadAverage};

use super::{Candidate, Process, Remedy, Resources, Situation, lock_policy};
use crate::tuner::proc_file::has_own_seccomp_filter;

const DELEGATE: Candidate = Candidate::spinning("rcl", "running sections on a server core");

/// Delegation is tried only if the process may use this many CPUs, and this many threads share one lock.
pub const CPUS_FOR_RCL: usize = 8;
const THREADS_FOR_RCL: usize = 4;

/// Where a process's server gets its core from. By default the interposer picks one itself, as under `futexd run`.
pub trait ServerCores {
    /// Whether a core could be had now.
    fn is_available(&mut self) -> bool {
        true
    }

    /// Gets a core for the server, or keeps the one that it has. Returns whether it has one.
    fn acquire(&mut self) -> bool {
        true
    }

    /// Gives the core back.
    fn release(&mut self) {}
}

pub struct Delegate {
    page: SharedPage,
}

impl Delegate {
    pub fn new(page: SharedPage) -> Self {
        Self { page }
    }
}

impl Remedy for Delegate {
    fn has(&self, candidate: Candidate) -> bool {
        candidate == DELEGATE
    }

    fn offer(
        &mut self,
        situation: &Situation<'_>,
        resources: &mut Resources<'_>,
    ) -> Result<Vec<Candidate>, String> {
        let is_worth_trying = situation.process.reading.waits_for_locks()
            && situation.usable.cpus.len() >= CPUS_FOR_RCL
            && situation.sets.iter().any(|threads| threads.len() >= THREADS_FOR_RCL)
            && resources.cores.is_available()
            && has_idle_cpu(situation.process.machine)
            // The filter could kill a thread for starting a server.
            && !situation.sets.iter().flatten().any(|tid| has_own_seccomp_filter(*tid));
        Ok(Vec::from_iter(is_worth_trying.then_some(DELEGATE)))
    }

    fn apply(
        &mut self,
        _: Candidate,
        &Process { pid, .. }: &Process<'_>,
        resources: &mut Resources<'_>,
    ) -> bool {
        let policy = if resources.cores.acquire() { LockPolicy::Rcl } else { LockPolicy::None };
        lock_policy::set(&self.page, pid, policy, WaitPolicy::None);
        false
    }

    fn undo(&mut self, pid: u32, resources: &mut Resources<'_>) {
        lock_policy::set(&self.page, pid, LockPolicy::None, WaitPolicy::None);
        resources.cores.release();
    }
}

/// The count of runnable tasks includes futexd, which is about to sleep.
fn has_idle_cpu(machine: &Topology) -> bool {
    LoadAverage::current().is_ok_and(|load| load.cur as usize <= machine.cpus.len())
}
