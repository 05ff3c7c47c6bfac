//! Measures what memory operations, sleeps and wake-ups cost between this machine's CPUs, and saves the result.
//!
//! The method is that of ccbench and of the futex measurements in Trigonakis, "Towards Scalable Synchronization on
//! Multi-Cores" (2016), sections 4.3.2, 4.4 and 5.4.3. Spin lengths and back-off are derived from [`Latencies`], as in its
//! section 7.7.1.

mod futex;
mod latencies;
mod memory;
mod pair;
mod store;

use anyhow::{Result, ensure};
use futexd_topology::{Level, Topology};
use serde::{Deserialize, Serialize};

pub use futex::FutexCosts;
pub use latencies::{Latencies, cycles_per_second};
pub use memory::{MemoryCosts, State};
use pair::Pair;

/// The version of the saved file.
const VERSION: u32 = 1;
/// The samples behind each figure, of which the median counts.
const SAMPLES: usize = 101;

/// The costs at each distance that the machine has.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Calibration {
    /// The version of the format.
    pub version: u32,
    /// The CPU model and the number of online CPUs. A saved result is used only on a machine that matches.
    pub machine: String,
    /// One entry for each distance, the nearest first.
    pub distances: Vec<Distance>,
}

/// The costs between one pair of CPUs, which stands for all pairs at that distance.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Distance {
    /// The smallest part of the machine that holds both CPUs: `cpu`, `core`, `llc`, `node` or `machine`.
    pub level: String,
    /// The CPU that is timed, and the one that has had the cache line or that sleeps.
    pub cpus: [u32; 2],
    /// The time for a cache line to reach the other CPU and come back. It is zero for a CPU and itself.
    pub round_trip_ns: u64,
    /// One entry for each state of a cache line.
    pub memory: Vec<MemoryCosts>,
    /// The costs of sleeping and waking.
    pub futex: FutexCosts,
}

impl Calibration {
    /// Measures one pair of `usable` CPUs at each distance, on threads of its own.
    pub fn measure(usable: &Topology) -> Result<Self> {
        ensure!(usable.cpus.len() > 1, "calibrating needs two CPUs, and this process has one; allow it more");
        let distance = |(level, pair): (Level, Pair)| {
            Ok(Distance {
                level: level_name(level).to_owned(),
                cpus: pair.cpus,
                round_trip_ns: if level == Level::Cpu { 0 } else { memory::round_trip(pair, SAMPLES)? },
                memory: memory::costs(pair, SAMPLES)?,
                futex: futex::costs(pair, SAMPLES)?,
            })
        };
        let distances = Pair::at_each_distance(usable).into_iter().map(distance).collect::<Result<_>>()?;
        Ok(Self { version: VERSION, machine: store::machine(), distances })
    }

    /// The costs at `level`, if they were measured.
    pub fn at(&self, level: Level) -> Option<&Distance> {
        self.distances.iter().find(|distance| distance.level == level_name(level))
    }
}

fn level_name(level: Level) -> &'static str {
    match level {
        Level::Cpu => "cpu",
        Level::Core => "core",
        Level::Llc => "llc",
        Level::Node => "node",
        Level::Machine => "machine",
    }
}

/// The median of `samples`, of which there must be at least one.
fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
