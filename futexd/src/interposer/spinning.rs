//! What a process has to be told before it spins, and when it must not.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, bail};
use futexd_calibration::Latencies;
use futexd_link::Page;
use futexd_topology::Topology;

/// Tells the interposer the latencies between the `usable` CPUs, unless it knows them. It derives its spin lengths and
/// back-off from them. They publish no other data, so they need no ordering.
pub fn publish_latencies(page: &Page, usable: &Topology) {
    if page.wake_latency.load(Relaxed) == 0 {
        let Latencies { round_trip, wake } = Latencies::of(usable);
        page.round_trip.store(round_trip, Relaxed);
        page.wake_latency.store(wake as u32, Relaxed);
    }
}

/// Fails if spinning cannot pay for process `pid`, which may use `cpus` CPUs.
pub fn check(pid: u32, cpus: usize) -> Result<()> {
    if cpus < 2 {
        bail!("spinning needs a second CPU for the other thread; allow more, or use the policy auto");
    } else if let Some(quota) = futexd_os::cgroup::cpu_quota_of(pid) {
        bail!("spinning would use up the CPU quota in {quota}; lift it, or use the policy auto");
    }
    Ok(())
}
