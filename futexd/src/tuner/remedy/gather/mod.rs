//! Gathering: threads that interact are confined to one CPU, or to a few that are near each other.
//!
//! Threads that share one CPU can also be *batched*: a wakee then waits until its waker sleeps, so each turn handles
//! more work.
//!
//! The same masks also *spread* spinning threads, one to a CPU. The kernel would often wake one beside the other, where
//! no spin can succeed.

mod candidates;
mod competition;
mod hiding;

use std::collections::BTreeMap;
use std::fs::File;

use futexd_link::SharedPage;
use futexd_migrate::Backend;
use futexd_migrate::affinity::{Gatherer, Request, Stats, Unmovable, check_movable, domain_sizes};
use futexd_topology::Topology;
use procfs::FromRead;
use procfs::process::Stat;

use super::{Candidate, Process, Remedy, Resources, SPIN, Situation};
use crate::tuner::tracker::NewThread;
pub use candidates::{BATCH_ON_ONE_CPU, GATHER_ON_ONE_CPU};
use candidates::{GATHER_ALL, GATHER_PIPELINES, with_batching, without_batching};
use competition::Competition;
use hiding::Hiding;

/// What gathering knows of one process.
#[derive(Default)]
struct State {
    /// The number of CPUs that each offered candidate stands for.
    sizes: BTreeMap<Candidate, usize>,
    /// The number of CPUs that its threads may use.
    usable_cpus: usize,
    /// The independent pipelines that were last found among its threads.
    pipelines: Vec<Vec<u32>>,
    hiding: Hiding,
    competition: Competition,
}

pub struct Gather {
    page: Option<SharedPage>,
    undo_log: Option<File>,
    may_batch: bool,
    /// The gatherer is started with the first offer, since that can take a fork.
    gatherer: Option<Result<Gatherer, String>>,
    processes: BTreeMap<u32, State>,
}

impl Gather {
    pub fn new(page: Option<SharedPage>, undo_log: Option<File>, may_batch: bool) -> Self {
        Self { page, undo_log, may_batch, gatherer: None, processes: BTreeMap::new() }
    }

    fn start(&mut self, machine: &Topology) -> Result<(), String> {
        let started = self.gatherer.get_or_insert_with(|| {
            let gatherer = Gatherer::with_optional_page(self.page.clone(), machine.clone());
            match self.undo_log.take() {
                Some(file) => Ok(gatherer.with_undo_log(file)),
                None => (gatherer.with_mask_restorer()).map_err(|error| {
                    format!("cannot start the process that would restore affinity masks: {error}")
                }),
            }
        });
        started.as_ref().map(drop).map_err(String::clone)
    }
}

impl Remedy for Gather {
    fn has(&self, candidate: Candidate) -> bool {
        candidate == SPIN || without_batching(candidate).unwrap_or(candidate).name.starts_with("gather-")
    }

    fn offer(&mut self, situation: &Situation<'_>, _: &mut Resources<'_>) -> Result<Vec<Candidate>, String> {
        let Situation { process, sets, usable, .. } = situation;
        let threads = || sets.iter().flatten();
        if sets.is_empty() {
            return Ok(Vec::new());
        } else if threads().filter(|tid| check_movable(**tid).is_ok()).nth(1).is_none() {
            return Err(match threads().find_map(|tid| check_movable(*tid).err()) {
                Some(Unmovable::RealTime) => {
                    "its threads have real-time priorities, so they cannot share a CPU"
                }
                _ => "its threads belong to another user, so moving them needs root",
            }
            .to_owned());
        }
        self.start(process.machine)?;

        let state = self.processes.entry(process.pid).or_default();
        state.usable_cpus = usable.cpus.len();
        let split = |set: &Vec<u32>| process.groups.pipelines(set).unwrap_or_else(|| vec![set.clone()]);
        state.pipelines = sets.iter().flat_map(split).collect();
        let (reading, has_room) = (process.reading, |cpus: usize| situation.fits_on(cpus));
        let largest_set = sets.iter().map(Vec::len).max().unwrap_or(0);
        let mut offers = Vec::new();
        for (cpus, level) in domain_sizes(usable).into_iter().filter(|(cpus, _)| has_room(cpus * sets.len()))
        {
            if let Some(candidate) = candidates::for_domain(cpus, level, largest_set) {
                state.sizes.insert(candidate, cpus);
                offers.push(candidate);
            }
        }
        if state.pipelines.len() > sets.len() && has_room(state.pipelines.len()) {
            // Threads that fight over one lock can have switch rates that look like those of pipelines.
            offers.insert(if reading.stalled.is_empty() { 0 } else { offers.len() }, GATHER_PIPELINES);
        }
        if sets.len() > 1 && has_room(1) {
            offers.push(GATHER_ALL);
        }
        if self.may_batch {
            // Batching saves the very switches and lock calls that the sensors count, so only the user's count can show
            // that gathering is better without it.
            let plain = offers
                .iter()
                .filter(|offer| with_batching(**offer).is_some() && reading.progress.count.is_some());
            let batched = offers.iter().map(|offer| with_batching(*offer).unwrap_or(*offer));
            offers = batched.chain(plain.copied()).collect();
        }
        if offers.is_empty() {
            Err("its threads keep too many CPUs busy to be gathered".to_owned())
        } else {
            Ok(offers)
        }
    }

    fn apply(&mut self, candidate: Candidate, process: &Process<'_>, _: &mut Resources<'_>) -> bool {
        let (Some(Ok(gatherer)), Some(state)) = (&mut self.gatherer, self.processes.get_mut(&process.pid))
        else {
            return false;
        };
        let (candidate, is_batched) =
            without_batching(candidate).map_or((candidate, false), |plain| (plain, true));
        let sets = match candidate {
            GATHER_PIPELINES => state.pipelines.clone(),
            GATHER_ALL => vec![process.groups.sets().concat()],
            SPIN => {
                let threads = process.groups.sets().concat();
                threads.iter().filter(|_| threads.len() <= state.usable_cpus).map(|tid| vec![*tid]).collect()
            }
            _ => process.groups.sets(),
        };
        if state.competition.should_move(process, &sets, gatherer) {
            gatherer.release(process.pid);
        }
        let is_new = |tid: &&u32| gatherer.domain_of(process.pid, **tid).is_none();
        let new: Vec<u32> = sets.iter().flatten().filter(is_new).copied().collect();
        let is_hidden = self.page.is_some() && state.hiding.is_possible(process, &new);
        let request = |tids: Vec<u32>| {
            let needs_domain = tids.iter().all(|tid| new.contains(tid));
            let current = needs_domain.then(|| current_cpu(process, &tids)).flatten();
            let preferred_cpu = current.map(|cpu| state.competition.avoid(cpu, process.machine));
            Request {
                tids,
                cpus: state.sizes.get(&candidate).copied().unwrap_or(1),
                preferred_cpu,
                is_hidden,
                is_batched,
            }
        };
        gatherer.gather(process.pid, &Vec::from_iter(sets.into_iter().map(request)))
    }

    fn undo(&mut self, pid: u32, _: &mut Resources<'_>) {
        self.gatherer.iter_mut().flatten().for_each(|gatherer| gatherer.release(pid));
    }

    fn notice(&mut self, thread: &NewThread) {
        if let Some(Ok(gatherer)) = &mut self.gatherer {
            gatherer.restore_inherited(thread.creator, thread.pid, thread.tid);
        }
    }

    fn forget(&mut self, pid: u32) {
        self.processes.remove(&pid);
    }

    fn backend(&self) -> Option<Backend> {
        Some(Backend::Affinity)
    }

    fn affinity_stats(&self) -> Option<Stats> {
        self.gatherer.as_ref()?.as_ref().ok().map(Gatherer::stats)
    }
}

/// The CPU that the busiest of `tids` last ran on. The kernel keeps a busy thread away from other busy ones, and that
/// CPU's cache is warm.
pub fn current_cpu(process: &Process<'_>, tids: &[u32]) -> Option<u32> {
    let cpu_time = |tid: &&u32| process.reading.threads.get(tid).map_or(0.0, |activity| activity.cpu);
    let busiest = tids.iter().max_by(|a, b| cpu_time(a).total_cmp(&cpu_time(b)))?;
    Some(Stat::from_file(format!("/proc/{}/task/{busiest}/stat", process.pid)).ok()?.processor? as u32)
}
