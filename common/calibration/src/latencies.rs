//! The two figures that spin lengths and back-off are derived from.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::Result;
use futexd_topology::{Level, Topology};

use crate::pair::Pair;
use crate::{Calibration, futex, memory};

/// The samples of a quick measurement, and the time that each of its two parts may take.
const QUICK_SAMPLES: usize = 5;
const QUICK_TIME_LIMIT: Duration = Duration::from_millis(2);
/// A quick measurement runs beside a busy program, so its CPUs never go idle. It therefore gives at least this wake-up
/// latency, in nanoseconds, which is about what an idle virtual CPU needs.
const MIN_QUICK_WAKE_LATENCY: u64 = 25_000;

/// Latencies between the two most distant CPUs that a process may use, in cycles of the time-stamp counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Latencies {
    /// The time for a cache line to go there and back.
    pub round_trip: u64,
    /// The time from a wake-up call until the sleeper runs.
    pub wake: u64,
}

impl Latencies {
    /// Takes the latencies from the saved calibration, or else measures them for about a millisecond. If the CPUs are too
    /// busy for that, typical values stand in.
    pub fn of(usable: &Topology) -> Self {
        let saved = || Self::from_calibration(&Calibration::load().ok()??, usable.span());
        saved().or_else(|| Self::measure(usable)?.ok()).unwrap_or_else(|| Self {
            round_trip: usable.span().round_trip(),
            wake: to_cycles(MIN_QUICK_WAKE_LATENCY),
        })
    }

    /// The latencies at `level`, if `calibration` has that distance.
    pub fn from_calibration(calibration: &Calibration, level: Level) -> Option<Self> {
        let distance = calibration.at(level).filter(|_| level != Level::Cpu)?;
        Some(Self::from_nanos(distance.round_trip_ns, distance.futex.wake_latency_ns))
    }

    fn measure(usable: &Topology) -> Option<Result<Self>> {
        let (_, pair) =
            Pair::at_each_distance(usable).pop_last().filter(|(level, _)| *level != Level::Cpu)?;
        let pair = Pair { time_limit: QUICK_TIME_LIMIT, ..pair };
        Some(memory::round_trip(pair, QUICK_SAMPLES).and_then(|round_trip| {
            let wake = futex::costs(pair, QUICK_SAMPLES)?.wake_latency_ns;
            Ok(Self::from_nanos(round_trip, wake.max(MIN_QUICK_WAKE_LATENCY)))
        }))
    }

    /// The limits keep a disturbed measurement or an edited file from making threads spin for long.
    fn from_nanos(round_trip: u64, wake: u64) -> Self {
        Self {
            round_trip: to_cycles(round_trip.clamp(10, 2_000)),
            wake: to_cycles(wake.clamp(1_000, 50_000)),
        }
    }
}

fn to_cycles(nanos: u64) -> u64 {
    (nanos as f64 * cycles_per_second() / 1e9) as u64
}

/// The rate of the counter that spins are timed by. The first call takes 50 microseconds.
pub fn cycles_per_second() -> f64 {
    static RATE: LazyLock<f64> = LazyLock::new(|| {
        // A preemption between the two clocks would spoil one sample, but hardly the median.
        let sample = |_| {
            let (start, first) = (Instant::now(), cycles());
            while start.elapsed() < Duration::from_micros(10) {}
            cycles().wrapping_sub(first) as f64 / start.elapsed().as_secs_f64()
        };
        crate::median((0..5).map(sample).collect())
    });
    if cfg!(target_arch = "x86_64") { *RATE } else { 3e9 }
}

fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has the instruction.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    0
}
