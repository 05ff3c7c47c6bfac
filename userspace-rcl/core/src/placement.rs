//! Chooses the servers' CPUs.

use futexd_topology::{Mask, Topology};

/// The CPUs that this process may use.
#[derive(Debug, Clone)]
pub struct Candidates {
    /// The best for a server first.
    pub cpus: Vec<u32>,
    /// Typical cycles for a cache line to go between the two most distant, and back.
    pub round_trip: u64,
}

/// `rotation` chooses among equal CPUs, so that processes need not pick the same one.
pub fn candidates(rotation: usize) -> Candidates {
    let usable = Topology::usable();
    Candidates { cpus: usable.for_servers(rotation), round_trip: usable.span().round_trip() }
}

/// One server for every eight CPUs, and none where the clients would be left with no CPU.
pub fn default_servers(cpus: usize) -> usize {
    if cpus < 2 { 0 } else { (cpus / 8).max(1) }
}

/// Pins the calling thread. If the CPU has gone meanwhile, the thread runs where it may.
pub fn pin(cpu: u32) {
    let _ = Mask::from_iter([cpu]).set(0);
}
