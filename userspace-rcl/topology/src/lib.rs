//! The machine's CPUs, and how near they are to each other.

mod sysfs;

use std::cmp::Reverse;
use std::path::Path;

use anyhow::Result;

/// An online CPU. A core or a cache is named by the lowest CPU number in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cpu {
    /// The kernel's number for it.
    pub id: u32,
    /// Its core, which SMT siblings share.
    pub core: u32,
    /// Its last-level cache.
    pub llc: u32,
    /// Its NUMA node.
    pub node: u32,
    /// Its speed, where the fastest CPU has 1024.
    pub capacity: u32,
}

/// The smallest part of the machine that two CPUs share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// They are one CPU.
    Cpu,
    /// They are SMT siblings.
    Core,
    /// They share the last-level cache.
    Llc,
    /// They share a NUMA node.
    Node,
    /// Nothing smaller.
    Machine,
}

impl Cpu {
    /// What this CPU shares with `other`.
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
    /// The online CPUs, by number.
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

    /// Whether any core has more than one CPU online.
    pub fn has_smt(&self) -> bool {
        self.cpus.iter().any(|cpu| cpu.core != cpu.id)
    }

    /// The last-level caches, in order.
    pub fn llcs(&self) -> Vec<u32> {
        let llcs: std::collections::BTreeSet<u32> = self.cpus.iter().map(|cpu| cpu.llc).collect();
        llcs.into_iter().collect()
    }

    /// All CPUs, nearest to `from` first. Those of one cache stay together, the fastest first. Equals
    /// are counted onward from `from`, so that different CPUs have different first choices.
    pub fn nearest(&self, from: &Cpu) -> Vec<Cpu> {
        let mut cpus: Vec<Cpu> = self.cpus.clone();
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

    /// The `allowed` CPUs, the best for a server first: the fastest, as in ACS, and one of each core before
    /// any sibling. Equals are counted down from the last, since CPU 0 tends to get the interrupts, after
    /// skipping `rotation` of them.
    pub fn for_servers(&self, allowed: &[u32], rotation: usize) -> Vec<u32> {
        let mut cpus: Vec<Cpu> =
            self.cpus.iter().rev().filter(|cpu| allowed.contains(&cpu.id)).copied().collect();
        let all: Vec<Cpu> = cpus.clone();
        let rank = |cpu: &Cpu| {
            (
                all.iter().filter(|other| other.core == cpu.core && other.id > cpu.id).count(),
                Reverse(cpu.capacity),
            )
        };
        cpus.sort_by_cached_key(rank);
        for equals in cpus.chunk_by_mut(|a, b| rank(a) == rank(b)) {
            equals.rotate_left(rotation % equals.len());
        }
        cpus.iter().map(|cpu| cpu.id).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_come_by_core_then_cache_then_node() {
        // Two nodes of two caches of two cores. CPU n + 8 is the sibling of CPU n.
        let cpu = |id| Cpu { id, core: id % 8, llc: id % 8 / 2 * 2, node: id % 8 / 4, capacity: 1024 };
        let topology = Topology { cpus: (0..16).map(cpu).collect(), cpu_ids: 16 };
        let order: Vec<u32> = topology.nearest(&cpu(6)).iter().map(|cpu| cpu.id).collect();
        assert_eq!(order, [6, 14, 7, 15, 12, 13, 4, 5, 8, 9, 0, 1, 10, 11, 2, 3]);
    }

    #[test]
    fn servers_take_whole_fast_cores_first() {
        // Two fast cores with two CPUs each, and two slow ones.
        let cpu = |id| match id {
            0..4 => Cpu { id, core: id / 2 * 2, llc: 0, node: 0, capacity: 1024 },
            _ => Cpu { id, core: id, llc: 0, node: 0, capacity: 600 },
        };
        let topology = Topology { cpus: (0..6).map(cpu).collect(), cpu_ids: 6 };
        assert_eq!(topology.for_servers(&[0, 1, 2, 3, 4, 5], 0), [3, 1, 5, 4, 2, 0]);
        assert_eq!(topology.for_servers(&[0, 1, 2, 3, 4, 5], 1)[..2], [1, 3]);
        assert_eq!(topology.for_servers(&[0, 5], 7), [0, 5]);
    }

    #[test]
    fn within_a_cache_the_fast_cores_come_first() {
        let cpu = |id| Cpu { id, core: id, llc: 0, node: 0, capacity: if id < 2 { 1024 } else { 600 } };
        let topology = Topology { cpus: (0..4).map(cpu).collect(), cpu_ids: 4 };
        let order: Vec<u32> = topology.nearest(&cpu(2)).iter().map(|cpu| cpu.id).collect();
        assert_eq!(order, [2, 0, 1, 3]);
    }
}
