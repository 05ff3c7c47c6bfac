//! Reads the topology from sysfs.
//!
//! Only the lists of online and possible CPUs are required. Virtual machines omit much of the rest,
//! and a CPU's files vanish when it goes offline.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::{Cpu, Topology};

/// The kernel's own limit on CPU numbers.
const MAX_CPU: u32 = 8192;
/// The capacity of the fastest CPU.
const FULL_CAPACITY: u32 = 1024;

pub fn read(dir: &Path) -> Result<Topology> {
    let required = |name: &str| {
        let path = dir.join(name);
        cpu_list(&path)
            .with_context(|| format!("{} has no list of CPUs; mount sysfs on /sys", path.display()))
    };
    let (online, possible) = (required("online")?, required("possible")?);
    let mut cpus: Vec<Cpu> =
        online.iter().map(|id| read_cpu(&dir.join(format!("cpu{id}")), *id, &online)).collect();
    if cpus.iter().all(|cpu| cpu.capacity == FULL_CAPACITY) {
        rate_by_frequency(dir, &mut cpus);
    }
    Ok(Topology { cpus, cpu_ids: possible.iter().chain(&online).max().map_or(0, |id| id + 1) })
}

fn read_cpu(dir: &Path, id: u32, online: &[u32]) -> Cpu {
    let first = |path: PathBuf| cpu_list(&path)?.into_iter().find(|cpu| online.contains(cpu));
    let last_cache: Option<(u32, PathBuf)> =
        entries(&dir.join("cache")).filter_map(|cache| Some((number(&cache.join("level"))?, cache))).max();
    let llc: Option<u32> = last_cache
        .and_then(|(_, cache)| first(cache.join("shared_cpu_list")))
        .or_else(|| first(dir.join("topology/package_cpus_list")));
    let node: Option<u32> =
        entries(dir).find_map(|entry| entry.file_name()?.to_str()?.strip_prefix("node")?.parse().ok());
    Cpu {
        id,
        core: first(dir.join("topology/thread_siblings_list")).unwrap_or(id),
        llc: llc.unwrap_or(online[0]),
        node: node.unwrap_or(0),
        capacity: number(&dir.join("cpu_capacity")).unwrap_or(FULL_CAPACITY),
    }
}

/// Estimates capacities from the maximum frequencies, because most kernels give none for a hybrid x86.
/// Rounding to eighths keeps the favoured cores, which are only a few percent faster, equal to the others of
/// their kind.
fn rate_by_frequency(dir: &Path, cpus: &mut [Cpu]) {
    let frequency = |cpu: &Cpu| number(&dir.join(format!("cpu{}/cpufreq/cpuinfo_max_freq", cpu.id)));
    let frequencies: Vec<u32> = cpus.iter().map(frequency).collect::<Option<_>>().unwrap_or_default();
    let fastest = f64::from(frequencies.iter().copied().fold(1, u32::max));
    for (cpu, frequency) in cpus.iter_mut().zip(frequencies) {
        cpu.capacity = (8.0 * f64::from(frequency) / fastest).round() as u32 * FULL_CAPACITY / 8;
    }
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn number(path: &Path) -> Option<u32> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// Reads a list such as `0-3,8`.
pub fn cpu_list(path: &Path) -> Option<Vec<u32>> {
    let mut cpus: Vec<u32> = Vec::new();
    for range in fs::read_to_string(path).ok()?.trim().split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cpus.extend(first.parse::<u32>().ok()?..=last.parse::<u32>().ok().filter(|last| *last < MAX_CPU)?);
    }
    (!cpus.is_empty()).then_some(cpus)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn machine(files: &[(&str, &str)]) -> Result<Topology> {
        let dir = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = dir.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        read(dir.path())
    }

    #[test]
    fn the_highest_cache_counts_and_offline_cpus_name_nothing() {
        let topology = machine(&[
            ("online", "0,5"),
            ("possible", "0-7"),
            ("cpu5/topology/thread_siblings_list", "4-5"),
            ("cpu5/cache/index0/level", "1"),
            ("cpu5/cache/index0/shared_cpu_list", "4-5"),
            ("cpu5/cache/index3/level", "3"),
            ("cpu5/cache/index3/shared_cpu_list", "0-7"),
            ("cpu5/node1/cpulist", "4-7"),
            ("cpu5/cpu_capacity", "512"),
        ])
        .unwrap();
        assert_eq!(topology.cpu_ids, 8);
        assert_eq!(topology.cpus[0], Cpu { id: 0, core: 0, llc: 0, node: 0, capacity: 1024 });
        assert_eq!(topology.cpus[1], Cpu { id: 5, core: 5, llc: 0, node: 1, capacity: 512 });
        assert!(!topology.has_smt());
    }

    #[test]
    fn a_missing_list_is_an_error_that_names_it() {
        assert!(
            machine(&[("possible", "0")]).unwrap_err().to_string().contains("online has no list of CPUs")
        );
    }
}
