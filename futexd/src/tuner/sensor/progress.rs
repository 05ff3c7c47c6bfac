//! The evidence of a process's progress during a stretch of time.

use std::collections::HashMap;

use futexd_link::slots::SITES;

/// Rates of lock acquisitions below this, per second, say nothing about progress.
pub const MIN_LOCK_RATE: f64 = 10_000.0;
/// In a process's activity, a time slice counts as much as this many lock acquisitions.
const SLICE_WEIGHT: f64 = 3.0;
/// The CPU time, in seconds, of a switch between two threads of one CPU.
const LOCAL_SWITCH_COST: f64 = 1.2e-6;
/// What spinning saves of such a switch, which includes the futex calls on both sides, and the cost of the wake call
/// that remains.
const LOCAL_HAND_OFF_COST: f64 = 4e-6;
const SPUN_HAND_OFF_COST: f64 = 0.25e-6;
/// The kernel adds to a running thread's CPU time only at a context switch and at each timer tick, which is commonly
/// this many seconds. Above this many time slices per second, the difference does not matter.
const TICK: f64 = 0.004;
const EXACT_SLICE_RATE: f64 = 10_000.0;
/// However often a process switches, this part of its CPU time is taken to be work.
const MIN_USEFUL_SHARE: f64 = 0.35;

/// The lock acquisitions of one call site, and the number of samples that they are estimated from.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct SiteCounts {
    pub acquisitions: f64,
    pub samples: f64,
}

/// The growth of the user's count. The count may move in steps, so time is measured from one step to the next.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Count {
    pub growth: f64,
    pub seconds: f64,
    pub steps: f64,
}

/// What the sensors have counted for one process during `seconds`.
#[derive(Debug, Clone, PartialEq)]
pub struct Progress {
    pub seconds: f64,
    /// The CPU time of all threads, in seconds.
    pub cpu: f64,
    /// Times that a thread was given a CPU, and times that one gave its CPU up in order to wait.
    pub slices: f64,
    pub sleeps: f64,
    /// The CPU time that those sleeps and their wake-ups have taken, if each crossed from one CPU to another.
    pub wake_time: f64,
    /// The CPU time that the interposer has spent spinning, and the waits that have ended during a spin.
    pub spin_time: f64,
    pub spin_wins: f64,
    /// The energy that the machine's CPUs have used, or zero if it is not read.
    pub joules: f64,
    /// The page faults that have needed no disk.
    pub faults: f64,
    /// The acquisitions of pthread locks, by call site.
    pub sites: [SiteCounts; SITES],
    /// The number of samples at each instruction address, and the part of `seconds` that was sampled.
    pub samples: HashMap<u64, f64>,
    pub sampled_seconds: f64,
    /// How many of those samples were in the `pause` instruction of a spin loop.
    pub pause_samples: f64,
    /// The share of the latest survey's samples that were in atomic operations.
    pub atomic_share: f64,
    /// Whether samples could be had for the asking.
    pub can_sample: bool,
    /// The count of `--progress`, if the user has named one.
    pub count: Option<Count>,
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            seconds: 0.0,
            cpu: 0.0,
            slices: 0.0,
            sleeps: 0.0,
            wake_time: 0.0,
            spin_time: 0.0,
            spin_wins: 0.0,
            joules: 0.0,
            faults: 0.0,
            sites: [SiteCounts::default(); SITES],
            samples: HashMap::new(),
            sampled_seconds: 0.0,
            pause_samples: 0.0,
            atomic_share: 0.0,
            can_sample: false,
            count: None,
        }
    }
}

impl Progress {
    /// `amount` per second.
    pub fn rate(&self, amount: f64) -> f64 {
        amount / self.seconds.max(1e-6)
    }

    /// The watts that are being used if energy is read, and otherwise the CPUs.
    pub fn power(&self) -> f64 {
        self.rate(if self.joules > 0.0 { self.joules } else { self.cpu }).max(1e-3)
    }

    /// Acquisitions of pthread locks per second.
    pub fn lock_rate(&self) -> f64 {
        self.rate(self.sites.iter().map(|site| site.acquisitions).sum())
    }

    /// The CPUs that the process keeps busy with its own work, if its threads run on different ones.
    pub fn useful_cpus(&self) -> f64 {
        self.cpus_without(self.wake_time)
    }

    /// The same if its threads share a CPU, where a switch is cheap.
    pub fn useful_cpus_if_gathered(&self) -> f64 {
        self.cpus_without(self.slices * LOCAL_SWITCH_COST)
    }

    /// The same with all that a hand-off on one CPU costs, for a comparison with spinning.
    pub fn useful_cpus_without_hand_offs(&self) -> f64 {
        self.cpus_without(self.slices * LOCAL_HAND_OFF_COST)
    }

    /// The same if its threads spin before they sleep. Nearly all of the CPU time may then be spinning.
    pub fn useful_cpus_if_spinning(&self) -> f64 {
        self.rate(self.cpu - self.spin_time - self.wake_time - self.spin_wins * SPUN_HAND_OFF_COST).max(0.1)
    }

    /// By how many CPUs those figures may be off.
    pub fn cpus_error(&self) -> f64 {
        if self.rate(self.slices) < EXACT_SLICE_RATE { self.rate(TICK) } else { 0.0 }
    }

    fn cpus_without(&self, overhead: f64) -> f64 {
        self.rate((self.cpu - overhead).max(MIN_USEFUL_SHARE * self.cpu)).max(1e-3)
    }

    /// How much goes on between the threads. It does not measure progress, but a jump in it marks a new phase.
    pub fn activity(&self) -> f64 {
        (self.lock_rate() + SLICE_WEIGHT * self.rate(self.slices)).max(MIN_LOCK_RATE)
    }

    /// This progress, with the samples of `earlier` too.
    pub fn with_samples_of(&self, earlier: &Self) -> Self {
        let mut sum = self.clone();
        earlier
            .samples
            .iter()
            .for_each(|(address, samples)| *sum.samples.entry(*address).or_default() += samples);
        sum.sampled_seconds += earlier.sampled_seconds;
        sum.pause_samples += earlier.pause_samples;
        sum
    }

    /// Adds `later`, and scales the earlier counts down so that the sum covers at most `horizon` seconds.
    pub fn add(&mut self, later: &Self, horizon: f64) {
        let kept = ((horizon - later.seconds) / self.seconds.max(1e-6)).clamp(0.0, 1.0);
        let add = |sum: &mut f64, later: f64| *sum = kept * *sum + later;
        add(&mut self.seconds, later.seconds);
        add(&mut self.cpu, later.cpu);
        add(&mut self.slices, later.slices);
        add(&mut self.sleeps, later.sleeps);
        add(&mut self.wake_time, later.wake_time);
        add(&mut self.spin_time, later.spin_time);
        add(&mut self.spin_wins, later.spin_wins);
        add(&mut self.joules, later.joules);
        add(&mut self.faults, later.faults);
        add(&mut self.sampled_seconds, later.sampled_seconds);
        add(&mut self.pause_samples, later.pause_samples);
        (self.can_sample, self.atomic_share) = (later.can_sample, later.atomic_share);
        for (site, later) in self.sites.iter_mut().zip(&later.sites) {
            add(&mut site.acquisitions, later.acquisitions);
            add(&mut site.samples, later.samples);
        }
        self.samples.retain(|_, samples| {
            *samples *= kept;
            *samples > 0.1
        });
        later
            .samples
            .iter()
            .for_each(|(address, samples)| *self.samples.entry(*address).or_default() += samples);
        if let Some(later) = later.count {
            let count = self.count.get_or_insert_default();
            add(&mut count.growth, later.growth);
            add(&mut count.seconds, later.seconds);
            add(&mut count.steps, later.steps);
        }
    }
}
