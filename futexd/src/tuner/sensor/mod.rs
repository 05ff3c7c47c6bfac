//! Sensors say whether a process loses time between its threads, and how fast it progresses.
//!
//! Each sensor adds what it knows to one [`Reading`]. All but the lock counts work from outside, for any language.

mod energy;
mod lock_counts;
mod page_faults;
mod progress;
mod samples;
mod scheduler;
mod user_count;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use futexd_link::SharedPage;

use crate::policy::Goal;
pub use lock_counts::reclaim_slots;
#[cfg(test)]
pub use progress::SiteCounts;
pub use progress::{Count, MIN_LOCK_RATE, Progress};
pub use user_count::{ProgressSource, UserCount};

/// Rough costs in seconds: of taking a lock that another CPU had last, and of a wait. They only decide what gets a trial.
const TRANSFER_COST: f64 = 400e-9;
const WAIT_COST: f64 = 10e-6;
/// Threads fight over locks, and do not just hand work on, if locks change hands this many times for each sleep.
const SLEEPLESS_CONTENTION: f64 = 4.0;
/// A process that loses less than this fraction of a CPU has nothing to gain.
const MIN_LOSS: f64 = 0.1;
/// A lost trial is a large part of a short life. So a process that is younger than this many seconds must lose the
/// larger fraction.
const YOUNG_AGE: f64 = 0.5;
const MIN_YOUNG_LOSS: f64 = 0.33;
/// Threads that take turns are worth a trial from this many sleeps per second.
const MIN_TURN_RATE: f64 = 2_400.0;
/// In a process that is no longer young, they count as taking turns if their work keeps fewer CPUs than this busy.
const MAX_TURN_CPUS: f64 = 1.3;
/// However many CPUs the process uses, a thread takes turns if it wants a CPU for less than this share of the time.
const MAX_TURN_SHARE: f64 = 0.6;

/// What a sensor is asked for.
pub struct Query<'a> {
    /// The threads of the process.
    pub threads: &'a BTreeSet<u32>,
    /// Whether no remedy is in force or about to be.
    pub is_left_alone: bool,
}

/// A source of facts about one process.
trait Sensor {
    /// Adds to `reading` what has happened since the last call.
    fn read(&mut self, query: &Query<'_>, reading: &mut Reading);

    /// Says after `reading` whether the next one is worth the cost of slowing the process down.
    fn set_detail(&mut self, _is_wanted: bool, _reading: &Reading) {}

    /// What the sensor watches, in words, once it has seen something. If it cannot work, this says why.
    fn describe(&self) -> Option<Result<&'static str, String>>;
}

/// What one thread did during a reading.
#[derive(Debug, Clone, Default)]
pub struct ThreadActivity {
    /// Seconds on a CPU, and seconds spent waiting for one.
    pub cpu: f64,
    pub queued: f64,
    /// Times that the thread was given a CPU, and times that it gave one up in order to wait.
    pub slices: f64,
    pub sleeps: f64,
    /// Acquisitions of pthread locks, and the threads that had last taken those locks.
    pub acquisitions: f64,
    pub peers: Vec<u32>,
}

/// What one process did during a stretch of time.
#[derive(Debug, Default)]
pub struct Reading {
    pub progress: Progress,
    /// Acquisitions per second of a pthread lock that another thread had last.
    pub transfers: f64,
    /// Acquisitions per second of a pthread lock that had to wait.
    pub waits: f64,
    /// The threads that did anything, by ID.
    pub threads: BTreeMap<u32, ThreadActivity>,
    /// The threads that spend much of their time in atomic operations and spin loops, as last surveyed.
    pub stalled: Vec<u32>,
    /// Whether a sensor is slowing the process down until the next reading, which should therefore come soon.
    pub is_surveying: bool,
    /// The threads that were found to have ended.
    pub ended: Vec<u32>,
}

impl Reading {
    /// Times per second that a thread of the process went to sleep.
    pub fn sleep_rate(&self) -> f64 {
        self.progress.sleeps / self.progress.seconds
    }

    /// The estimated fraction of a CPU that the process loses between its threads.
    pub fn loss(&self) -> f64 {
        self.transfers * TRANSFER_COST + self.waits.max(self.sleep_rate()) * WAIT_COST
    }

    /// Whether a process that is `age` seconds old loses enough to be worth a trial.
    pub fn is_contended(&self, age: f64) -> bool {
        // If its work would fit on one CPU, a trial has little to lose.
        let (max_cpus, min_loss) =
            if age < YOUNG_AGE { (1.0, MIN_YOUNG_LOSS) } else { (MAX_TURN_CPUS, MIN_LOSS) };
        let takes_turns = self.progress.useful_cpus() < max_cpus && self.sleep_rate() >= MIN_TURN_RATE;
        let has_pipelines = age >= YOUNG_AGE && self.turn_rate() >= MIN_TURN_RATE;
        takes_turns || has_pipelines || self.stalled.len() > 1 || self.loss() >= min_loss
    }

    /// The sleeps per second of those threads that sleep for much of the time.
    fn turn_rate(&self) -> f64 {
        let takes_turns =
            |thread: &&ThreadActivity| self.progress.rate(thread.cpu + thread.queued) < MAX_TURN_SHARE;
        self.progress.rate(self.threads.values().filter(takes_turns).map(|thread| thread.sleeps).sum())
    }

    /// Whether the waits for pthread locks alone are worth a trial.
    pub fn waits_for_locks(&self) -> bool {
        self.waits * WAIT_COST >= MIN_LOSS
    }

    /// Whether more is lost to locks that move between the CPUs than to sleeps.
    pub fn fights_over_locks(&self) -> bool {
        self.waits_for_locks() && self.waits.max(self.transfers) > SLEEPLESS_CONTENTION * self.sleep_rate()
    }

    /// Whether waits of any kind are worth a trial.
    pub fn waits_often(&self) -> bool {
        self.waits.max(self.sleep_rate()) * WAIT_COST >= MIN_LOSS
    }
}

/// The sensors of one process.
pub struct Sensors {
    list: Vec<Box<dyn Sensor>>,
    read_at: Instant,
}

impl Sensors {
    /// `page` is where the process's interposer counts, if it has one.
    pub fn new(pid: u32, page: Option<&SharedPage>, user_count: Option<&UserCount>, goal: Goal) -> Self {
        // The scheduler's statistics come first, because they tell the others which threads are active.
        let mut list: Vec<Box<dyn Sensor>> =
            vec![Box::new(scheduler::SchedulerStats::new(pid)), Box::new(page_faults::PageFaults::new(pid))];
        list.extend(page.map(|page| Box::new(lock_counts::LockCounts::new(page.clone(), pid)) as _));
        match user_count {
            Some(count) => list.push(Box::new(count.sensor())),
            // Samples interrupt the program, and this goal's remedies are judged without them.
            None if goal == Goal::Latency => {}
            None => list.push(Box::new(samples::Samples::new())),
        }
        if goal == Goal::Efficiency {
            list.extend(energy::Energy::open(energy::POWERCAP.as_ref()).map(|energy| Box::new(energy) as _));
        }
        Self { list, read_at: Instant::now() }
    }

    /// Returns what has happened since the last call.
    pub fn read(&mut self, query: &Query<'_>) -> Reading {
        let now = Instant::now();
        let mut reading = Reading::default();
        reading.progress.seconds = (now - std::mem::replace(&mut self.read_at, now)).as_secs_f64().max(1e-6);
        self.list.iter_mut().for_each(|sensor| sensor.read(query, &mut reading));
        reading
    }

    /// See [`Sensor::set_detail`].
    pub fn set_detail(&mut self, is_wanted: bool, reading: &Reading) {
        self.list.iter_mut().for_each(|sensor| sensor.set_detail(is_wanted, reading));
    }

    /// What each sensor has watched, or why it could not.
    pub fn describe(&self) -> impl Iterator<Item = Result<&'static str, String>> {
        self.list.iter().filter_map(|sensor| sensor.describe())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_loss_earns_a_trial_only_once_the_process_has_lasted() {
        let contended = |waits, age| Reading { waits, ..Reading::default() }.is_contended(age);
        assert_eq!([contended(2e4, 0.1), contended(2e4, 1.0), contended(5e4, 0.1)], [false, true, true]);
    }
}
