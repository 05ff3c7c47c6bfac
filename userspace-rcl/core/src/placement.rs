//! Chooses the servers' CPUs.

use futexd_topology::Topology;
use rustix::process::getpid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The CPUs that this process may use, the best for a server first. The main thread's affinity stands
/// for the process's. `rotation` chooses among equals, so that processes need not pick the same one.
pub fn candidates(rotation: usize) -> Vec<u32> {
    let Ok(mask) = sched_getaffinity(Some(getpid())) else { return Vec::new() };
    let allowed: Vec<u32> =
        (0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu)).map(|cpu| cpu as u32).collect();
    // A chroot may have no sysfs.
    Topology::read().map_or_else(|_| allowed.clone(), |topology| topology.for_servers(&allowed, rotation))
}

/// One server for every eight CPUs, and none where the clients would be left with no CPU.
pub fn default_servers(cpus: usize) -> usize {
    if cpus < 2 { 0 } else { (cpus / 8).max(1) }
}

/// Pins the calling thread. If the CPU has gone meanwhile, the thread runs where it may.
pub fn pin(cpu: u32) {
    let mut mask = CpuSet::new();
    mask.set(cpu as usize);
    let _ = sched_setaffinity(None, &mask);
}
