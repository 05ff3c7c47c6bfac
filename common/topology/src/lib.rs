//! The machine's CPUs, and how near they are to each other.

mod affinity;
pub mod latency;
pub mod measure;
mod placement;
mod sysfs;

use std::cmp::Reverse;
use std::path::Path;

use anyhow::Result;

pub use affinity::{Mask, WORDS};
pub use placement::Placement;

/// An online CPU. A core or a cache is named by the lowest CPU number in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cpu {
    /// The kernel's number for the CPU.
    pub id: u32,
    /// The CPU's core, which SMT siblings share.
    pub core: u32,
    /// The CPU's last-level cache.
    pub llc: u32,
    /// The CPU's NUMA node.
    pub node: u32,
    /// The CPU's relative speed, where the fastest CPU has 1024.
    pub capacity: u32,
}

/// The smallest part of the machine that two CPUs share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// The two are the same CPU.
    Cpu,
    /// The CPUs are SMT siblings.
    Core,
    /// The CPUs share a last-level cache.
    Llc,
    /// The CPUs share a NUMA node.
    Node,
    /// The CPUs are in different NUMA nodes.
    Machine,
}

impl Level {
    /// Returns the typical cycles for a cache line to cross this level and come back. Spin lengths are
    /// multiples of this.
    pub const fn round_trip(self) -> u64 {
        match self {
            Self::Cpu => 0,
            Self::Core => 100,
            Self::Llc => 300,
            Self::Node => 800,
            Self::Machine => 1200,
        }
    }
}

impl Cpu {
    /// Returns the smallest level that this CPU shares with `other`.
    pub fn level(&self, other: &Self) -> Level {
        match other {
            _ if self.id == other.id => Level::Cpu,
            _ if self.core == other.core => Level::Core,
            _ if self.llc == other.llc => Level::Llc,
            _ if self.node == other.node => Level::Node,
            _ => Level::Machine,
        }
    }
}

/// A snapshot of the CPUs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Topology {
    /// The online CPUs, in order of their numbers.
    pub cpus: Vec<Cpu>,
    /// One more than the highest number that a CPU can have, online or not.
    pub cpu_ids: u32,
}

impl Topology {
    /// Reads this machine's topology.
    pub fn read() -> Result<Self> {
        Self::read_from(Path::new("/sys/devices/system/cpu"))
    }

    /// Reads a folder that is laid out like `/sys/devices/system/cpu`.
    pub fn read_from(dir: &Path) -> Result<Self> {
        sysfs::read(dir)
    }

    /// Makes a topology for a machine without sysfs, in which `cpus` are equal cores under one cache.
    pub fn flat(cpus: &Mask) -> Self {
        let first = cpus.cpus().next().unwrap_or(0);
        Self {
            cpus: cpus.cpus().map(|id| Cpu { id, core: id, llc: first, node: 0, capacity: 1024 }).collect(),
            cpu_ids: cpus.cpus().last().map_or(0, |last| last + 1),
        }
    }

    /// Returns the part of the machine that this process may use, going by the main thread's affinity.
    pub fn usable() -> Self {
        let allowed = Mask::of(std::process::id()).unwrap_or_default();
        Self::read().map_or_else(|_| Self::flat(&allowed), |machine| machine.within(&allowed))
    }

    /// Returns the part of this topology that is in `allowed`.
    pub fn within(&self, allowed: &Mask) -> Self {
        Self {
            cpus: self.cpus.iter().filter(|cpu| allowed.has(cpu.id)).copied().collect(),
            cpu_ids: self.cpu_ids,
        }
    }

    /// Returns the smallest level that holds all the CPUs.
    pub fn span(&self) -> Level {
        self.cpus.iter().map(|cpu| cpu.level(&self.cpus[0])).max().unwrap_or(Level::Cpu)
    }

    /// Whether any core has more than one CPU online.
    pub fn has_smt(&self) -> bool {
        self.cpus.iter().any(|cpu| cpu.core != cpu.id)
    }

    /// Returns the last-level caches in ascending order.
    pub fn llcs(&self) -> Vec<u32> {
        let llcs: std::collections::BTreeSet<u32> = self.cpus.iter().map(|cpu| cpu.llc).collect();
        llcs.into_iter().collect()
    }

    /// Returns all CPUs, the nearest to `from` first. The CPUs of one cache stay together, the fastest first.
    /// Ties are broken by counting upward from `from`, so that different CPUs have different first choices.
    pub fn nearest(&self, from: &Cpu) -> Vec<Cpu> {
        let mut cpus = self.cpus.clone();
        cpus.sort_by_key(|cpu| {
            (
                from.level(cpu),
                cpu.llc.wrapping_sub(from.llc),
                Reverse(cpu.capacity),
                cpu.id.wrapping_sub(from.id),
            )
        });
        cpus
    }
}

/// The CPUs that `nohz_full=` names, whose scheduler tick may stop while they run a task.
pub fn tickless_cpus() -> Mask {
    sysfs::cpu_list(Path::new("/sys/devices/system/cpu/nohz_full")).into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_come_by_core_then_cache_then_node() {
        // The machine has two nodes, each with two caches of two cores. CPU n + 8 is the sibling of CPU n.
        let cpu = |id| Cpu { id, core: id % 8, llc: id % 8 / 2 * 2, node: id % 8 / 4, capacity: 1024 };
        let topology = Topology { cpus: (0..16).map(cpu).collect(), cpu_ids: 16 };
        let order: Vec<u32> = topology.nearest(&cpu(6)).iter().map(|cpu| cpu.id).collect();
        assert_eq!(order, [6, 14, 7, 15, 12, 13, 4, 5, 8, 9, 0, 1, 10, 11, 2, 3]);
    }

    #[test]
    fn within_a_cache_the_fast_cores_come_first() {
        let cpu = |id| Cpu { id, core: id, llc: 0, node: 0, capacity: if id < 2 { 1024 } else { 600 } };
        let topology = Topology { cpus: (0..4).map(cpu).collect(), cpu_ids: 4 };
        let order: Vec<u32> = topology.nearest(&cpu(2)).iter().map(|cpu| cpu.id).collect();
        assert_eq!(order, [2, 0, 1, 3]);
    }
}
