//! The remedies that the tuner can try. To add one, write a file that implements [`Remedy`], and add it to the list in
//! [`Remedies::new`].

mod delegate;
mod direct;
mod gather;
mod lock_policy;
mod waiting;
mod wake;

use std::fs::File;
use std::sync::LazyLock;

use futexd_link::SharedPage;
use futexd_migrate::{Backend, affinity};
use futexd_topology::{Mask, Topology};

use super::Scope;
use super::groups::ThreadGroups;
use super::sensor::Reading;
use super::tracker::NewThread;
use crate::policy::Goal;
use crate::wake::WakeBackend;
pub use delegate::{CPUS_FOR_RCL, ServerCores};
pub use gather::{BATCH_ON_ONE_CPU, GATHER_ON_ONE_CPU};
pub use waiting::SPIN;

/// One thing that the controller can choose: a remedy with its setting, or leaving the process alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    /// The candidate's name in JSON and in the log of readings.
    pub name: &'static str,
    /// Words that complete "futexd chose ...".
    pub description: &'static str,
    /// Whether threads wait by spinning under the candidate, so that their CPU time says nothing about progress.
    pub keeps_cpus_busy: bool,
}

impl Candidate {
    /// Leaving the process alone, which every other candidate is compared with.
    pub const NONE: Self = Self::new("none", "leaving it alone");

    const fn new(name: &'static str, description: &'static str) -> Self {
        Self { name, description, keeps_cpus_busy: false }
    }

    const fn spinning(name: &'static str, description: &'static str) -> Self {
        Self { name, description, keeps_cpus_busy: true }
    }
}

/// What the tuner borrows from `futexd run` or from the daemon, because it is shared with other processes.
pub struct Resources<'a> {
    pub wakes: &'a mut WakeBackend,
    pub cores: &'a mut dyn ServerCores,
}

/// A process as the latest reading shows it.
#[derive(Clone, Copy)]
pub struct Process<'a> {
    pub pid: u32,
    pub reading: &'a Reading,
    pub groups: &'a ThreadGroups,
    pub machine: &'a LazyLock<Topology>,
}

/// What is known of a contended process that is being left alone.
pub struct Situation<'a> {
    pub process: Process<'a>,
    /// The sets of threads that interact.
    pub sets: Vec<Vec<u32>>,
    /// The CPUs that the process's active threads may use.
    pub usable: Topology,
    /// Seconds since the process was first found contended.
    pub contended_for: f64,
}

impl<'a> Situation<'a> {
    pub fn new(process: Process<'a>, contended_for: f64) -> Self {
        let sets = process.groups.sets();
        let threads = sets.iter().flatten().chain(process.reading.threads.keys());
        let masks = threads.take(16).filter_map(|tid| Mask::of(*tid).ok());
        let usable = process.machine.within(&masks.max_by_key(Mask::count).unwrap_or_default());
        Self { process, sets, usable, contended_for }
    }

    /// Whether `cpus` CPUs have room for the work of the sets that remains once the loss is gone. Both figures are
    /// rough, so there is a margin of one CPU, and the loss counts double.
    fn fits_on(&self, cpus: usize) -> bool {
        let reading = self.process.reading;
        let cpu_time = self.sets.iter().flatten().filter_map(|tid| Some(reading.threads.get(tid)?.cpu)).sum();
        reading.progress.rate(cpu_time).min(self.usable.cpus.len() as f64)
            <= cpus as f64 + 1.0 + 2.0 * reading.loss()
    }
}

/// Something that may make a contended process faster, and that can be taken back at any time.
trait Remedy {
    /// Whether this remedy has a part in `candidate`. A candidate may combine several.
    fn has(&self, candidate: Candidate) -> bool;

    /// The settings that are worth a trial, the likeliest first. An error says what the user should know is in the way.
    fn offer(
        &mut self,
        situation: &Situation<'_>,
        resources: &mut Resources<'_>,
    ) -> Result<Vec<Candidate>, String>;

    /// Puts `candidate` in force for a process. It is called again after each reading, for the sake of new threads.
    /// Returns whether a thread had to be moved. A remedy that fails does nothing, and so loses its trial.
    fn apply(&mut self, candidate: Candidate, process: &Process<'_>, resources: &mut Resources<'_>) -> bool;

    /// Takes the remedy back from process `pid`.
    fn undo(&mut self, pid: u32, resources: &mut Resources<'_>);

    /// Takes the remedy back from a new thread or process that has inherited it.
    fn notice(&mut self, _: &NewThread) {}

    /// Drops what the remedy knows of process `pid`, which has ended.
    fn forget(&mut self, _pid: u32) {}

    /// The back end that the remedy uses, if it moves threads.
    fn backend(&self) -> Option<Backend> {
        None
    }

    /// The counters of gathering, if this remedy gathers.
    fn affinity_stats(&self) -> Option<affinity::Stats> {
        None
    }
}

/// The remedies of one tuner, the likeliest to help first.
pub struct Remedies(Vec<Box<dyn Remedy>>);

impl Remedies {
    /// `page` is that of the interposer, without which some remedies cannot work.
    pub fn new(page: Option<&SharedPage>, scope: Scope, goal: Goal, undo_log: Option<File>) -> Self {
        let gather = Box::new(gather::Gather::new(page.cloned(), undo_log, scope == Scope::Everything));
        let list: Vec<Option<Box<dyn Remedy>>> = match scope {
            Scope::Gathering | Scope::Always(_) => vec![Some(gather)],
            // Gathering and restriction make a thread wait for its turn, and a server runs the sections one by one.
            Scope::Everything if goal == Goal::Latency => vec![
                page.map(|page| Box::new(waiting::Waiting::new(page.clone(), false)) as _),
                Some(Box::new(wake::PlaceWakes::default())),
            ],
            Scope::Everything => vec![
                Some(gather),
                page.map(|page| Box::new(waiting::Waiting::new(page.clone(), true)) as _),
                page.map(|page| Box::new(delegate::Delegate::new(page.clone())) as _),
                Some(Box::new(wake::PlaceWakes::default())),
                Some(Box::new(direct::Direct::default())),
            ],
        };
        Self(list.into_iter().flatten().collect())
    }

    /// The candidates that are worth a trial, the likeliest first. If there are none, this says why.
    pub fn offer(
        &mut self,
        situation: &Situation<'_>,
        resources: &mut Resources<'_>,
    ) -> Result<Vec<Candidate>, String> {
        if situation.process.reading.threads.len() < 2 {
            return Ok(Vec::new());
        } else if situation.usable.cpus.len() < 2 {
            return Err("its threads may use only one CPU".to_owned());
        }
        let answers: Vec<_> = self.0.iter_mut().map(|remedy| remedy.offer(situation, resources)).collect();
        let mut offers: Vec<Candidate> = answers.iter().flatten().flatten().copied().collect();
        // A scheduler that runs anyway is the least intrusive way to gather.
        offers.sort_by_key(|offer| *offer != direct::DIRECT || !resources.wakes.is_attached());
        answers.into_iter().find(|answer| answer.is_err() && offers.is_empty()).unwrap_or(Ok(offers))
    }

    /// See [`Remedy::apply`].
    pub fn apply(
        &mut self,
        candidate: Candidate,
        process: &Process<'_>,
        resources: &mut Resources<'_>,
    ) -> bool {
        let parts = self.0.iter_mut().filter(|remedy| remedy.has(candidate));
        parts.fold(false, |has_moved, remedy| remedy.apply(candidate, process, resources) | has_moved)
    }

    /// See [`Remedy::undo`].
    pub fn undo(&mut self, candidate: Candidate, pid: u32, resources: &mut Resources<'_>) {
        self.0
            .iter_mut()
            .filter(|remedy| remedy.has(candidate))
            .for_each(|remedy| remedy.undo(pid, resources));
    }

    /// See [`Remedy::notice`].
    pub fn notice(&mut self, thread: &NewThread) {
        self.0.iter_mut().for_each(|remedy| remedy.notice(thread));
    }

    /// See [`Remedy::forget`].
    pub fn forget(&mut self, pid: u32) {
        self.0.iter_mut().for_each(|remedy| remedy.forget(pid));
    }

    /// The back end of the remedy that offers `candidate`, which comes after any that only helps it.
    pub fn backend_of(&self, candidate: Candidate) -> Option<Backend> {
        self.0.iter().rfind(|remedy| remedy.has(candidate))?.backend()
    }

    pub fn affinity_stats(&self) -> affinity::Stats {
        self.0.iter().find_map(|remedy| remedy.affinity_stats()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use futexd_link::Link;
    use futexd_topology::Cpu;

    use super::*;
    use crate::tuner::sensor::ThreadActivity;

    struct HasCore(bool);

    impl ServerCores for HasCore {
        fn is_available(&mut self) -> bool {
            self.0
        }
    }

    fn offered(
        goal: Goal,
        cpus: u32,
        busy_cpus: f64,
        has_server_core: bool,
        contended_for: f64,
    ) -> Vec<&'static str> {
        // Two nodes of two caches of four cores with two CPUs each. The machine is so large that a CPU is idle.
        fn machine(count: u32) -> Topology {
            let cpu = |id| Cpu { id, core: id / 2, llc: id / 8, node: id / 16, capacity: 1024 };
            Topology { cpus: (0..count).map(cpu).collect(), cpu_ids: 1024 }
        }
        let activity = ThreadActivity { cpu: busy_cpus / 32.0, ..ThreadActivity::default() };
        let threads =
            (0..32).map(|_| std::process::id()).zip(0..).map(|(pid, index)| (pid + index, activity.clone()));
        let mut reading =
            Reading { transfers: 1e6, waits: 4e4, threads: threads.collect(), ..Reading::default() };
        (reading.progress.seconds, reading.progress.sites[0].acquisitions) = (1.0, 1e6);
        let (groups, whole) = (ThreadGroups::default(), LazyLock::<Topology>::new(|| machine(1024)));
        let process =
            Process { pid: std::process::id(), reading: &reading, groups: &groups, machine: &whole };
        let sets = vec![reading.threads.keys().copied().collect()];
        let situation = Situation { process, sets, usable: machine(cpus), contended_for };
        let page = Link::create().unwrap().page;
        let wakes = &mut WakeBackend::on_demand_from_daemon(0);
        let mut remedies = Remedies::new(Some(&page), Scope::Everything, goal, tempfile::tempfile().ok());
        let offers =
            remedies.offer(&situation, &mut Resources { wakes, cores: &mut HasCore(has_server_core) });
        offers.unwrap_or_default().into_iter().map(|candidate| candidate.name).collect()
    }

    #[test]
    fn only_domains_with_room_are_offered_and_rcl_only_with_a_cpu_to_spare() {
        assert_eq!(
            offered(Goal::Throughput, 32, 2.0, true, 0.0),
            [
                "batch-cpu",
                "gather-core",
                "gather-4-cpus",
                "gather-llc",
                "gather-node",
                "restrict",
                "spin",
                "rcl"
            ]
        );
        assert_eq!(offered(Goal::Throughput, 32, 14.0, false, 0.0), ["gather-node", "restrict", "spin"]);
        assert_eq!(offered(Goal::Throughput, 2, 2.0, false, 0.0), ["batch-cpu", "restrict", "spin"]);
        assert_eq!(offered(Goal::Throughput, 1, 1.0, false, 0.0), [""; 0]);
    }

    #[test]
    fn spinning_is_not_offered_while_every_cpu_is_wanted() {
        assert_eq!(offered(Goal::Latency, 2, 4.0, false, 0.0), [""; 0]);
    }

    #[test]
    fn nothing_that_makes_a_thread_wait_its_turn_is_offered_for_latency() {
        assert_eq!(offered(Goal::Latency, 32, 2.0, true, 2.5), ["spin", "wake"]);
    }

    #[test]
    fn wake_placement_is_offered_once_contention_has_lasted() {
        assert_eq!(offered(Goal::Throughput, 2, 2.0, false, 2.5), ["batch-cpu", "restrict", "spin", "wake"]);
    }
}
