//! One process, and what is known of it.

use std::time::{Duration, Instant};

use futexd_topology::{Mask, Topology};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use super::census::Reading;
use super::controller::{Controller, GLANCE};
use super::kin::Kin;
use super::offers::{self, CPUS_FOR_RCL, Circumstances};
use super::remedy::Remedy;

/// Seconds after which the offers to a process that is still lock-bound are worked out again.
const REVIEW: f64 = 0.1;
/// A reading may end this many seconds early, which saves a look.
const EARLY: f64 = 0.0005;

pub struct Subject {
    pid: u32,
    pub controller: Controller,
    /// When one of its threads first had a seat, and when one last had.
    found_at: Instant,
    pub seen_at: Instant,
    /// The reading in progress.
    reading: Reading,
    /// What has been put in force.
    pub in_force: Remedy,
    /// Whether that happened during the reading in progress.
    pub is_settling: bool,
    /// How many readings in a row were spoilt.
    pub spoilt: u32,
    pub offers: Vec<Remedy>,
    /// Whether it is one of the pilot's. That is not asked until it matters.
    is_kin: Option<bool>,
    /// When it first became lock-bound.
    bound_at: Option<Instant>,
    /// When the offers were made, and its CPU time then.
    reviewed: Option<(Instant, f64)>,
}

impl Subject {
    pub fn new(pid: u32, controller: Controller) -> Self {
        Self {
            pid,
            controller,
            found_at: Instant::now(),
            seen_at: Instant::now(),
            reading: Reading::default(),
            in_force: Remedy::Alone,
            is_settling: false,
            spoilt: 0,
            offers: Vec::new(),
            is_kin: None,
            bound_at: None,
            reviewed: None,
        }
    }

    /// Adds to its reading, and returns that once it is long enough. A look may be due to another process.
    pub fn read(&mut self, part: Reading) -> Option<Reading> {
        self.reading.extend(part);
        let wanted: f64 =
            self.interval().map_or(GLANCE - self.reading.tally.seconds, |left| left.as_secs_f64());
        (wanted < EARLY).then(|| std::mem::take(&mut self.reading))
    }

    /// Takes a reading while it is left alone, and returns whether it is due for a [`review`](Self::review).
    pub fn needs_review(&mut self, reading: &Reading, kin: Kin) -> bool {
        let pid: u32 = self.pid;
        if !offers::is_lock_bound(reading, self.found_at.elapsed().as_secs_f64())
            || !*self.is_kin.get_or_insert_with(|| kin.has(pid))
        {
            // One short trial is too little to go on.
            if self.controller.kept() == Remedy::Alone {
                (self.offers, self.reviewed) = (Vec::new(), None);
            }
            return false;
        }
        self.bound_at.get_or_insert_with(Instant::now);
        // The first review cannot know how busy it is.
        let is_stale =
            |(then, _): (Instant, f64)| then.elapsed().as_secs_f64() > REVIEW.min(self.bound_for() / 2.0);
        self.offers.is_empty() || self.reviewed.is_none_or(is_stale)
    }

    /// What is left of its reading, unless there is nothing to do for it.
    pub fn interval(&self) -> Option<Duration> {
        let seconds: f64 = if self.is_settling { 0.0 } else { self.controller.interval()? };
        Some(Duration::from_secs_f64((seconds - self.reading.tally.seconds).max(0.0)))
    }

    /// Seconds since it first became lock-bound.
    pub fn bound_for(&self) -> f64 {
        self.bound_at.map_or(0.0, |then| then.elapsed().as_secs_f64())
    }

    /// Works out its offers.
    pub fn review(
        &mut self,
        reading: &Reading,
        machine: &Topology,
        has_servers: bool,
        can_place_wakes: bool,
    ) {
        let masks = reading
            .threads
            .iter()
            .filter(|thread| thread.is_hot)
            .filter_map(|thread| Mask::of(thread.tid).ok());
        let usable: &Topology = &machine.within(&masks.max_by_key(Mask::count).unwrap_or_default());
        let cpu_time = clock_getcpuclockid(Pid::from_raw(self.pid as i32)).and_then(|clock| clock.now());
        let cpu_time: f64 = cpu_time.map_or(0.0, |time| Duration::from(time).as_secs_f64());
        let busy_cpus: f64 = match self.reviewed.replace((Instant::now(), cpu_time)) {
            Some((then, before)) => (cpu_time - before) / then.elapsed().as_secs_f64(),
            None => f64::MAX,
        };
        let circumstances = Circumstances {
            usable,
            busy_cpus: busy_cpus.min(usable.cpus.len() as f64),
            can_spare_a_cpu: has_servers && usable.cpus.len() >= CPUS_FOR_RCL && has_idle_cpu(machine),
            can_place_wakes,
        };
        self.offers = offers::offers(reading, &circumstances);
    }
}

/// The count includes futexd, which is about to sleep.
fn has_idle_cpu(machine: &Topology) -> bool {
    <procfs::LoadAverage as procfs::Current>::current()
        .is_ok_and(|load| load.cur as usize <= machine.cpus.len())
}
