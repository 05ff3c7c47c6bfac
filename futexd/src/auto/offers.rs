//! Says which remedies are worth a trial. The costs here are rough, and only the trial decides.

use futexd_link::seats::Seats;
use futexd_migrate::affinity::groups;
use futexd_topology::{Level, Topology};

use super::census::Reading;
use super::remedy::Remedy;

/// The seconds that are lost when a lock comes from another CPU, and when a thread has to wait for it.
const HANDOVER_COST: f64 = 400e-9;
const WAIT_COST: f64 = 10e-6;
/// A process that loses less than this much of a CPU has nothing to gain.
const LEAST_LOSS: f64 = 0.1;
/// A lost trial is a large part of a short life. So until it is this many seconds old, a process must lose this much.
const YOUTH: f64 = 0.5;
const LEAST_YOUNG_LOSS: f64 = 0.33;
/// RCL needs this many CPUs in the process's affinity, and this many threads at one lock.
pub const CPUS_FOR_RCL: usize = 8;
const THREADS_FOR_RCL: usize = 4;

/// How much of a CPU the process loses to its locks.
fn loss(reading: &Reading) -> f64 {
    reading.handovers * HANDOVER_COST + reading.waits * WAIT_COST
}

/// `age` is in seconds.
pub fn is_lock_bound(reading: &Reading, age: f64) -> bool {
    loss(reading) >= if age < YOUTH { LEAST_YOUNG_LOSS } else { LEAST_LOSS }
}

/// What else bears on the offers.
pub struct Circumstances<'a> {
    /// The CPUs that the process may use.
    pub usable: &'a Topology,
    /// How many of them it keeps busy.
    pub busy_cpus: f64,
    /// Whether a CPU is idle, and the process has a server to put there.
    pub can_spare_a_cpu: bool,
    pub can_place_wakes: bool,
}

/// The candidates for a process that is left alone and lock-bound, the likeliest first.
pub fn offers(reading: &Reading, circumstances: &Circumstances<'_>) -> Vec<Remedy> {
    let hot = reading.threads.iter().filter(|thread| thread.is_hot);
    let groups: Vec<Vec<usize>> = groups(hot.map(|thread| (Seats::number(thread.tid), &thread.peers[..])));
    let usable: &Topology = circumstances.usable;
    let Some(largest) = groups.iter().map(Vec::len).max().filter(|_| usable.cpus.len() > 1) else {
        return Vec::new();
    };
    let busy: f64 = circumstances.busy_cpus.min(groups.iter().map(Vec::len).sum::<usize>() as f64);
    let mut levels: Vec<(Level, usize)> = [Level::Cpu, Level::Core, Level::Llc, Level::Node]
        .map(|level| (level, usable.domains(level).iter().map(Vec::len).max().unwrap_or(0)))
        .into();
    levels.dedup_by_key(|(_, cpus)| *cpus);
    // A home must have room for the work that is left once the loss is gone, with a margin for both errors.
    let has_room = |cpus: usize| busy <= (cpus * groups.len()) as f64 + 1.0 + 2.0 * loss(reading);
    let gatherings = levels.into_iter().filter(|(_, cpus)| *cpus < usable.cpus.len() && has_room(*cpus));

    let waits: bool = reading.waits * WAIT_COST >= LEAST_LOSS;
    let others = [
        (Remedy::Spin, waits),
        (Remedy::Delegate, waits && circumstances.can_spare_a_cpu && largest >= THREADS_FOR_RCL),
        (Remedy::Wake, waits && circumstances.can_place_wakes),
    ];
    (gatherings.map(|(level, _)| Remedy::Gather(level)))
        .chain(others.into_iter().filter_map(|(remedy, is_offered)| is_offered.then_some(remedy)))
        .collect()
}

#[cfg(test)]
mod tests {
    use futexd_migrate::affinity::Thread;
    use futexd_topology::Cpu;

    use super::*;

    fn offered(cpus: u32, busy_cpus: f64, can_spare_a_cpu: bool) -> Vec<&'static str> {
        // Two nodes of two caches of four cores with two CPUs each.
        let cpu = |id| Cpu { id, core: id / 2, llc: id / 8, node: id / 16, capacity: 1024 };
        let usable = &Topology { cpus: (0..cpus).map(cpu).collect(), cpu_ids: 32 };
        let threads = (1..=32).map(|tid| Thread { tid, peers: vec![1], is_hot: true }).collect();
        let reading = Reading { handovers: 1e6, waits: 4e4, threads, ..Reading::default() };
        let circumstances = Circumstances { usable, busy_cpus, can_spare_a_cpu, can_place_wakes: false };
        offers(&reading, &circumstances).into_iter().map(Remedy::name).collect()
    }

    #[test]
    fn a_small_loss_earns_a_trial_only_once_the_process_has_lasted() {
        let bound = |waits, age| is_lock_bound(&Reading { waits, ..Reading::default() }, age);
        assert_eq!([bound(2e4, 0.1), bound(2e4, 1.0), bound(5e4, 0.1)], [false, true, true]);
    }

    #[test]
    fn only_homes_with_room_are_offered_and_rcl_only_with_a_cpu_to_spare() {
        assert_eq!(
            offered(32, 2.0, true),
            ["gather-cpu", "gather-core", "gather-llc", "gather-node", "mutexee", "rcl"]
        );
        assert_eq!(offered(32, 14.0, false), ["gather-node", "mutexee"]);
        assert_eq!(offered(2, 2.0, false), ["gather-cpu", "mutexee"]);
        assert_eq!(offered(1, 1.0, false), [""; 0]);
    }
}
