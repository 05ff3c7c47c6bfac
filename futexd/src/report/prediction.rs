//! Adds to a lock's advice what the cost model predicts for Remote Core Locking.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use futexd_model::{MAX_CORES, Model};
use futexd_probes::profile::{Lock, Profile};
use futexd_text::Nanos;
use futexd_topology::Topology;
use serde_json::Value;

/// The nanoseconds from when a thread finds a lock held until the kernel checks the futex word again.
const KERNEL_ENTRY_NS: f64 = 200.0;
/// The number of cache lines that a critical section is assumed to touch, which a recording does not show.
const CACHE_LINES: f64 = 1.0;
/// If a critical section is longer than this many round trips, it hardly matters where it runs.
const MAX_SECTION_ROUND_TRIPS: f64 = 100.0;
/// The clock rate that is assumed when typical cycle counts are converted to nanoseconds.
const GIGAHERTZ: f64 = 2.5;

/// The time that a cache line takes to cross the machine and come back.
#[derive(Debug, Clone, Copy)]
pub struct RoundTrip {
    nanoseconds: f64,
    is_measured: bool,
}

impl RoundTrip {
    /// Reads the round trip from the JSON of `futexd topo --measure`. Without that file, it uses a figure
    /// that is typical of this machine's topology.
    pub fn new(topo: Option<&Path>) -> Result<Self> {
        let Some(path) = topo else {
            let cycles = Topology::usable().span().max(futexd_topology::Level::Llc).round_trip();
            return Ok(Self { nanoseconds: cycles as f64 / GIGAHERTZ, is_measured: false });
        };
        let file =
            std::fs::File::open(path).with_context(|| format!("cannot read {path:?}; check the path"))?;
        let document: Value =
            serde_json::from_reader(std::io::BufReader::new(file.take(64 << 20))).unwrap_or_default();
        let farthest =
            document["measured"]["levels"].as_array().and_then(|levels| levels.last()?["median_ns"].as_f64());
        let nanoseconds = (farthest.filter(|time| (1.0..1e9).contains(time))).with_context(|| {
            format!("{path:?} has no latencies; write it with `futexd topo --measure --json`")
        })?;
        Ok(Self { nanoseconds, is_measured: true })
    }
}

/// Adds a prediction to the advice of each mutex that has advice, and that Remote Core Locking could take over.
pub fn add(profile: &mut Profile, round_trip: RoundTrip) {
    for lock in &mut profile.locks {
        let prediction = predict(lock, profile.duration_ns, round_trip);
        lock.advice.iter_mut().for_each(|advice| advice.prediction = prediction.clone());
    }
}

fn predict(
    lock: &Lock,
    duration_ns: u64,
    RoundTrip { nanoseconds: round_trip, is_measured }: RoundTrip,
) -> Option<String> {
    if !lock.is_interposable() || lock.deadlocked || lock.waits == 0 {
        return None;
    }
    let threads = lock.threads.len().clamp(2, MAX_CORES as usize) as u32;
    let waiting = (lock.wait_ns as f64 / duration_ns.max(1) as f64).min(0.9 * f64::from(threads - 1));
    // The critical section's length is estimated in two ways, and the shorter is taken. A wait lasts as long
    // as the sections ahead of the waiter. And the shorter those are, the more often one ends before a waiter
    // can sleep.
    let by_waits = lock.asleep_ns() as f64 / lock.waits as f64 / (1.0 + waiting);
    let inside = by_waits.min(KERNEL_ENTRY_NS / (lock.retries as f64 / lock.waits as f64).ln_1p());
    let model = Model { round_trip, outside: 0.0, inside, lines: CACHE_LINES }.with_waiting(threads, waiting);
    let outcome = match model.crossover() {
        _ if inside > MAX_SECTION_ROUND_TRIPS * round_trip => {
            "gains under 1% on it, on any number of cores".to_owned()
        }
        Some(cores) => format!("overtakes it from about {cores} cores"),
        None => format!("does not overtake it up to {MAX_CORES} cores"),
    };
    let [inside, round_trip] = [inside, round_trip].map(|time| Nanos(time as u64));
    let source = if is_measured { "measured" } else { "typical" };
    Some(format!(
        "Remote Core Locking {outcome}, given sections of about {inside} and a {source} round trip of {round_trip}"
    ))
}

#[cfg(test)]
mod tests {
    use futexd_probes::profile::{Frame, Kind, Stack, Thread};

    use super::*;

    #[test]
    fn short_sections_get_a_core_count_and_long_ones_no_gain() {
        let round_trip =
            RoundTrip::new(Some(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/topo-v1.json").as_ref()))
                .unwrap();
        let frame = |function: &str, module: &str| Frame {
            function: function.into(),
            module: Some(module.into()),
            ..Frame::default()
        };
        let stack = |frames: Vec<Frame>| vec![Stack { wait_ns: 1, library_frames: frames.len(), frames }];
        let pthread = frame("pthread_mutex_lock", "libc.so.6");
        let lock = Lock {
            address: Some("0x1000".into()),
            waiter_stacks: stack(vec![pthread.clone()]),
            kind: Kind::Mutex,
            wait_ns: 1_000_000_000,
            threads: vec![Thread::default(); 8],
            ..Lock::default()
        };
        let of = |waits, retries| {
            predict(&Lock { waits, retries, ..lock.clone() }, 1_000_000_000, round_trip).unwrap()
        };
        assert!(
            of(50_000, 90_000).contains("from about")
                && of(50_000, 90_000).ends_with("a measured round trip of 284ns")
        );
        assert!(of(100, 0).contains("gains under 1%"));

        for frames in
            [vec![frame("pthread_mutex_lock", "libc.so")], vec![pthread, frame("take_gil", "python3.11")]]
        {
            let other = Lock { waits: 100, waiter_stacks: stack(frames), ..lock.clone() };
            assert_eq!(predict(&other, 1_000_000_000, round_trip), None);
        }
    }
}
