//! `futexd topo --calibrate` measures the costs that spin lengths are derived from, and saves them.

use anyhow::Result;
use futexd_calibration::{Calibration, Distance, FutexCosts, MemoryCosts};
use futexd_topology::Topology;

use crate::output::{print, say};

pub fn run(usable: &Topology, is_json: bool) -> Result<()> {
    let calibration = Calibration::measure(usable)?;
    // The result is printed first, so that it is not lost if it cannot be saved.
    let tables = || calibration.distances.iter().map(table).collect::<Vec<String>>().join("\n\n");
    print(if is_json { serde_json::to_string(&calibration)? } else { tables() })?;
    say(format_args!("saved the result in {:?}", calibration.save()?));
    Ok(())
}

fn table(Distance { level, cpus: [timed, other], round_trip_ns, memory, futex }: &Distance) -> String {
    let mut lines = vec![
        match level.as_str() {
            "cpu" => format!("CPU {timed} by itself, in ns"),
            "llc" => format!("CPU {timed} and CPU {other}, which share a cache, in ns"),
            "machine" => format!("CPU {timed} and CPU {other}, which are on different nodes, in ns"),
            _ => format!("CPU {timed} and CPU {other}, which share a {level}, in ns"),
        },
        format!("  {:<10}{:>7}{:>7}{:>7}{:>7}{:>7}", "Line", "load", "store", "CAS", "add", "swap"),
    ];
    for MemoryCosts { state, load_ns, store_ns, compare_and_swap_ns, fetch_and_add_ns, swap_ns } in memory {
        let state = format!("{state:?}");
        lines.push(format!(
            "  {state:<10}{load_ns:>7}{store_ns:>7}{compare_and_swap_ns:>7}{fetch_and_add_ns:>7}{swap_ns:>7}"
        ));
    }
    let FutexCosts { failed_wait_ns, empty_wake_ns, wake_call_ns, wake_latency_ns } = futex;
    let rows = [
        ("A cache line's round trip", round_trip_ns),
        ("A futex wait that does not sleep", failed_wait_ns),
        ("A futex wake without a sleeper", empty_wake_ns),
        ("A futex wake with a sleeper", wake_call_ns),
        ("Until that sleeper runs", wake_latency_ns),
    ];
    lines.extend(
        rows.iter().filter(|(_, time)| **time != 0).map(|(name, time)| format!("  {name:<38}{time:>7}")),
    );
    lines.join("\n")
}
