//! Fits the ops table of `shim.c` to the running kernel, before the object is loaded.

use std::time::Duration;

use anyhow::{Context, Result};
use libbpf_rs::OpenObject;

use super::features::FEATURES;

/// The name of the ops table.
pub const MAP: &str = "futexd_ops";

/// The callbacks that some kernels lack. In the table they follow `timeout_ms`, in this order.
const OPTIONAL_CALLBACKS: [&str; 7] = [
    "cpu_release",
    "cgroup_init",
    "cgroup_exit",
    "cgroup_move",
    "cgroup_set_weight",
    "cgroup_set_bandwidth",
    "cgroup_set_idle",
];

/// Sets the watchdog's time-out, and clears each callback that the kernel lacks or has deprecated. libbpf does
/// not load the program of a callback that is clear.
pub fn adapt(open: &mut OpenObject, watchdog: Duration) -> Result<()> {
    let mut ops = open.maps_mut().find(|map| map.name() == MAP).context("the BPF object has no ops table")?;
    let (words, _) = ops.initial_value_mut().unwrap_or_default().as_chunks_mut::<8>();
    let (timeout, callbacks) = words.split_first_mut().context("the ops table is empty")?;
    *timeout = (watchdog.as_millis() as u64).to_le_bytes();
    for (name, callback) in OPTIONAL_CALLBACKS.into_iter().zip(callbacks) {
        if !FEATURES.wants_callback(name) {
            *callback = [0; 8];
        }
    }
    Ok(())
}
