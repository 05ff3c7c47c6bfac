//! What one lock, or one call, costs.

pub mod calls;
pub mod latency;
pub mod rivals;
pub mod uncontended;

use anyhow::{Result, ensure};
use futexd_rcl_core::placement;
use futexd_topology::{Cpu, Topology};

/// The CPUs of a run on so many cores, near ones first. The first is where both runtimes put their server.
/// With more `cores` than there are, some come twice.
fn cores(cores: usize) -> Result<Vec<Cpu>> {
    let (usable, best) = (Topology::usable(), placement::candidates(std::process::id() as usize).cpus);
    ensure!(best.len() > 1, "this needs two CPUs; allow the process more");
    let mut cpus: Vec<Cpu> =
        usable.cpus.iter().filter(|cpu| cpu.id == best[0]).flat_map(|first| usable.nearest(first)).collect();
    // Whole cores come before any sibling.
    let is_sibling = |cpu: &Cpu| cpus.iter().find(|other| other.core == cpu.core) != Some(cpu);
    let siblings: Vec<u32> = cpus.iter().filter(|cpu| is_sibling(cpu)).map(|cpu| cpu.id).collect();
    cpus.sort_by_key(|cpu| siblings.contains(&cpu.id));
    Ok(cpus.iter().copied().cycle().take(cores).collect())
}

/// Those of them that clients run on.
fn seats(cpus: &[Cpu], has_server: bool) -> Vec<Cpu> {
    let free = cpus.iter().filter(|cpu| !has_server || cpu.id != cpus[0].id).copied();
    free.cycle().take(cpus.len() - usize::from(has_server)).collect()
}

/// Waits for so many cycles, and returns how many it really took.
#[inline(always)]
fn pause(delay: u64) -> u64 {
    if delay == 0 {
        return 0;
    }
    let before: u64 = futexd_rcl_core::sys::cycles();
    std::iter::repeat_with(|| futexd_rcl_core::sys::cycles() - before)
        .find(|spent| *spent >= delay)
        .unwrap_or(0)
}
