//! Gathering by the scheduler: the tuner names the threads that belong together and their CPU, and the scheduler wakes
//! them there. No affinity mask changes, so the program sees nothing and its children inherit nothing.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;

use futexd_migrate::{Backend, affinity};
use futexd_os::process::open_thread;
use futexd_topology::Mask;

use super::gather::current_cpu;
use super::{Candidate, Process, Remedy, Resources, Situation, wake};

pub const DIRECT: Candidate = Candidate::new("wake-gather", "having the scheduler gather threads on one CPU");

/// What the scheduler has been told of one process.
#[derive(Default)]
struct Directions {
    /// The pidfd and the CPU of each gathered thread, by its ID.
    threads: BTreeMap<u32, (OwnedFd, u32)>,
    /// The claims on those CPUs, which keep other processes' threads from being gathered there.
    claims: Vec<UnixDatagram>,
}

impl Directions {
    /// The CPU for `set`: the one that it has, or else a free one, preferably where it runs now.
    fn cpu_for(&mut self, set: &[u32], process: &Process<'_>) -> Option<u32> {
        if let Some((_, cpu)) = set.iter().find_map(|tid| self.threads.get(tid)) {
            return Some(*cpu);
        }
        let allowed = set.iter().filter_map(|tid| Mask::of(*tid).ok()).reduce(|a, b| a.and(&b))?;
        let mut cpus =
            current_cpu(process, set).into_iter().chain(allowed.cpus()).filter(|cpu| allowed.has(*cpu));
        let (cpu, claim) = cpus.find_map(|cpu| Some((cpu, affinity::claim(cpu)?)))?;
        self.claims.push(claim);
        Some(cpu)
    }
}

/// The remedy. It relies on [`PlaceWakes`](wake::PlaceWakes) to put the process under the scheduler.
#[derive(Default)]
pub struct Direct {
    processes: BTreeMap<u32, Directions>,
}

impl Remedy for Direct {
    fn has(&self, candidate: Candidate) -> bool {
        candidate == DIRECT
    }

    fn offer(
        &mut self,
        situation: &Situation<'_>,
        resources: &mut Resources<'_>,
    ) -> Result<Vec<Candidate>, String> {
        let wakes = &mut *resources.wakes;
        let is_worth_trying = !situation.sets.is_empty()
            && situation.fits_on(situation.sets.len())
            && !wakes.is_borrowed()
            && wake::backend_to_try(situation, wakes) == Some(Backend::Scx);
        Ok(Vec::from_iter(is_worth_trying.then_some(DIRECT)))
    }

    fn apply(&mut self, _: Candidate, process: &Process<'_>, resources: &mut Resources<'_>) -> bool {
        let directions = self.processes.entry(process.pid).or_default();
        directions.threads.retain(|tid, _| !process.reading.ended.contains(tid));
        let known = directions.threads.len();
        resources.wakes.direct(process.pid);
        for set in process.groups.sets() {
            let Some(cpu) = directions.cpu_for(&set, process) else { continue };
            for tid in set {
                if !directions.threads.contains_key(&tid)
                    && let Some(thread) = open_thread(process.pid, tid)
                {
                    resources.wakes.gather_thread(&thread, Some(cpu));
                    directions.threads.insert(tid, (thread, cpu));
                }
            }
        }
        directions.threads.len() > known
    }

    fn undo(&mut self, pid: u32, resources: &mut Resources<'_>) {
        let threads = self.processes.remove(&pid).unwrap_or_default().threads;
        threads.values().for_each(|(thread, _)| resources.wakes.gather_thread(thread, None));
    }

    fn backend(&self) -> Option<Backend> {
        Some(Backend::Scx)
    }
}
