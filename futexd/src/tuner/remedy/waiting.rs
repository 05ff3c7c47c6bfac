//! The two remedies that change how threads wait, and leave them on all their CPUs.
//!
//! *Spinning* has a thread poll for a while before it sleeps. *Restriction* lets only one thread at a time compete with a
//! lock's holder.

use futexd_link::{LockPolicy, SharedPage, WaitPolicy};
use futexd_topology::Topology;

use super::{Candidate, Process, Remedy, Resources, Situation, lock_policy};
use crate::interposer::{is_loaded_in, spinning};

pub const SPIN: Candidate = Candidate::spinning("spin", "spinning before sleeping");
pub const RESTRICT: Candidate =
    Candidate::spinning("restrict", "restricting the threads that compete for a lock");

/// By how many CPUs the threads' time on a CPU and in a run queue may exceed the CPUs that they have.
const MAX_EXCESS_DEMAND: f64 = 0.75;

pub struct Waiting {
    page: SharedPage,
    may_restrict: bool,
    /// The CPUs of the process that had the last offer.
    usable: Option<Topology>,
}

impl Waiting {
    pub fn new(page: SharedPage, may_restrict: bool) -> Self {
        Self { page, may_restrict, usable: None }
    }
}

impl Remedy for Waiting {
    fn has(&self, candidate: Candidate) -> bool {
        [SPIN, RESTRICT].contains(&candidate)
    }

    fn offer(&mut self, situation: &Situation<'_>, _: &mut Resources<'_>) -> Result<Vec<Candidate>, String> {
        let Process { pid, reading, .. } = situation.process;
        if !reading.waits_often() || reading.progress.lock_rate() == 0.0 && !is_loaded_in(pid) {
            return Ok(Vec::new());
        }
        self.usable = Some(situation.usable.clone());
        // If the threads want more CPUs than there are, a spinner takes one from a thread that has work.
        let (cpus, demand) =
            (situation.usable.cpus.len(), reading.threads.values().map(|thread| thread.cpu + thread.queued));
        let may_spin = reading.progress.rate(demand.sum()) <= cpus as f64 + MAX_EXCESS_DEMAND
            && spinning::check(pid, cpus).is_ok();
        let offers = [(RESTRICT, self.may_restrict && reading.fights_over_locks()), (SPIN, may_spin)];
        Ok(offers.into_iter().filter_map(|(candidate, applies)| applies.then_some(candidate)).collect())
    }

    fn apply(&mut self, candidate: Candidate, process: &Process<'_>, _: &mut Resources<'_>) -> bool {
        // Without a saved calibration this measures, so it waits until a process needs it.
        self.usable.iter().for_each(|usable| spinning::publish_latencies(&self.page, usable));
        // A thread that makes only futex calls never claims a slot by itself.
        for (tid, activity) in &process.reading.threads {
            if activity.sleeps > 0.0 && self.page.slots.of_thread(*tid).is_none() {
                self.page.slots.claim(process.pid, *tid);
            }
        }
        let wait_policy = if candidate == SPIN { WaitPolicy::Spin } else { WaitPolicy::Restrict };
        lock_policy::set(&self.page, process.pid, LockPolicy::Mutexee, wait_policy);
        false
    }

    fn undo(&mut self, pid: u32, _: &mut Resources<'_>) {
        lock_policy::set(&self.page, pid, LockPolicy::None, WaitPolicy::None);
    }
}
