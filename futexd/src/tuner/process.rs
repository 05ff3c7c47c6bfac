//! Takes one process through one decision: read the sensors, ask the remedies for offers, ask the controller, and apply
//! its choice.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use futexd_link::SharedPage;
use futexd_topology::Topology;

use super::controller::{Budget, Controller, TRIAL_INTERVAL};
use super::groups::{Expiry, ThreadGroups};
use super::remedy::{Candidate, Process, Remedies, Resources, SPIN, Situation};
use super::sensor::{Query, Reading, Sensors, UserCount};
use super::summary::Summary;
use super::{Scope, log, tracker};
use crate::policy::Goal;

/// The offers to a process that stays contended are worked out again after this many seconds.
const OFFERS_MAX_AGE: f64 = 0.1;
/// A reading may end this early, which saves the tuner a wake-up.
const READING_SLACK: Duration = Duration::from_micros(500);
/// How long threads get to adapt to a new remedy before they are measured.
const SETTLING_TIME: Duration = Duration::from_micros(1000);
/// Spinning starts to pay only once the waits on both sides have become short.
const SPIN_SETTLING_TIME: Duration = Duration::from_millis(2);
/// New threads may keep appearing, so at most this many readings in a row are discarded because of them.
const MAX_DISCARDED: u32 = 2;

/// The machine's CPUs. That takes several files for each CPU, so they are read once, when a process is first found
/// contended.
pub static MACHINE: LazyLock<Topology> = LazyLock::new(|| {
    request_short_slice();
    Topology::read().unwrap_or_else(|_| Topology::usable())
});

/// What the processes of one tuner share.
pub struct Shared {
    pub scope: Scope,
    pub goal: Goal,
    pub remedies: Remedies,
    /// A new process starts with the budget of the latest trial, plus what has been earned since. Otherwise a command
    /// that runs many short processes could lose a trial in each.
    pub budget: Budget,
    pub may_start_trial: bool,
    pub log: Option<File>,
}

/// One process that has, or has had, more than one thread.
pub struct ProcessState {
    pub pid: u32,
    pub controller: Controller,
    sensors: Sensors,
    groups: ThreadGroups,
    found_at: Instant,
    read_at: Option<Instant>,
    /// The candidate that is applied to the process.
    pub in_force: Candidate,
    /// Whether that candidate was applied during the reading in progress, which then says nothing about it.
    is_settling: bool,
    is_surveying: bool,
    /// How many readings in a row have been discarded.
    discarded: u32,
    /// The candidates that are worth a trial, the likeliest first, and when they were offered.
    offers: Vec<Candidate>,
    offered_at: Option<Instant>,
    /// When the process was first found contended.
    contended_at: Option<Instant>,
    /// The latest reason that the process got no offer although it was contended.
    obstacle: Option<String>,
    /// The highest number of sleeps per second that a reading without a remedy has shown.
    peak_sleep_rate: f64,
}

impl ProcessState {
    pub fn new(pid: u32, page: Option<&SharedPage>, user_count: Option<&UserCount>, shared: &Shared) -> Self {
        Self {
            pid,
            controller: Controller::new(shared.budget, shared.goal),
            sensors: Sensors::new(pid, page, user_count, shared.goal),
            groups: ThreadGroups::default(),
            found_at: Instant::now(),
            read_at: None,
            in_force: Candidate::NONE,
            is_settling: true,
            is_surveying: false,
            discarded: 0,
            offers: Vec::new(),
            offered_at: None,
            contended_at: None,
            obstacle: None,
            peak_sleep_rate: 0.0,
        }
    }

    /// When the reading in progress should end, or `None` if any length will do.
    pub fn deadline(&self) -> Option<Instant> {
        let length = if self.is_settling {
            if self.in_force == SPIN { SPIN_SETTLING_TIME } else { SETTLING_TIME }
        } else {
            Duration::from_secs_f64(
                self.controller.interval().or(self.is_surveying.then_some(TRIAL_INTERVAL))?,
            )
        };
        Some(self.read_at? + length)
    }

    pub fn is_due(&self, idle_interval: Duration) -> bool {
        let deadline = self.deadline().or(self.read_at.map(|then| then + idle_interval));
        deadline.is_none_or(|deadline| deadline <= Instant::now() + READING_SLACK)
    }

    /// Takes a reading, gives it to the controller, and puts the controller's choice in force. Returns the threads that
    /// have ended.
    pub fn decide(
        &mut self,
        threads: &BTreeSet<u32>,
        shared: &mut Shared,
        resources: &mut Resources<'_>,
    ) -> Vec<u32> {
        let (before, was_comparing) = (self.in_force, self.controller.is_comparing());
        let reading =
            self.sensors.read(&Query { threads, is_left_alone: before == Candidate::NONE && !was_comparing });
        self.is_surveying = reading.is_surveying;
        let is_first = self.read_at.replace(Instant::now()).is_none();
        let expiry = match (before, shared.scope) {
            (Candidate::NONE, _) => Expiry::All,
            (_, Scope::Always(_)) => Expiry::LockUsers,
            _ => Expiry::None,
        };
        self.groups.update(&reading, expiry);

        // Threads that have begun to interact since the last reading need the remedy too.
        let has_moved = shared.remedies.apply(before, &self.view(&reading), resources);
        let was_settling = std::mem::take(&mut self.is_settling);
        if was_settling || self.should_discard(has_moved) {
            self.controller.skip(&reading.progress);
        } else {
            if before == Candidate::NONE {
                self.update_offers(&reading, shared, resources);
            }
            shared.log.iter_mut().for_each(|file| log::write(file, self.pid, before, &reading));
            let has_trials =
                !matches!(shared.scope, Scope::Always(_)) && (shared.may_start_trial || was_comparing);
            self.controller.observe(&reading.progress, if has_trials { &self.offers } else { &[] });
        }
        if was_comparing {
            shared.budget = self.controller.budget;
        }

        self.in_force = match shared.scope {
            Scope::Always(candidate) if !self.offers.is_empty() => candidate,
            _ => self.controller.wanted(),
        };
        if self.in_force != before {
            shared.remedies.undo(before, self.pid, resources);
            shared.remedies.apply(self.in_force, &self.view(&reading), resources);
        }
        self.sensors.set_detail(self.controller.wants_detail(), &reading);
        self.is_settling = !is_first && (self.in_force != before || has_moved && !was_settling);
        reading.ended
    }

    fn view<'a>(&'a self, reading: &'a Reading) -> Process<'a> {
        Process { pid: self.pid, reading, groups: &self.groups, machine: &MACHINE }
    }

    /// Whether to discard a reading. If a new thread had to be moved after it, that thread ran without the remedy.
    fn should_discard(&mut self, has_moved: bool) -> bool {
        self.discarded = if has_moved && self.discarded < MAX_DISCARDED { self.discarded + 1 } else { 0 };
        self.discarded != 0
    }

    /// Takes a reading of the process while it is left alone, and asks the remedies for offers if it is contended.
    fn update_offers(&mut self, reading: &Reading, shared: &mut Shared, resources: &mut Resources<'_>) {
        self.peak_sleep_rate = self.peak_sleep_rate.max(reading.sleep_rate());
        if !reading.is_contended(self.found_at.elapsed().as_secs_f64()) {
            // If a remedy is kept, this was one short trial without it, which is too little to drop the offers for.
            if self.controller.kept() == Candidate::NONE {
                self.offers.clear();
            }
            return;
        }
        let contended_for = self.contended_at.get_or_insert_with(Instant::now).elapsed().as_secs_f64();
        let is_fresh =
            |then: Instant| then.elapsed().as_secs_f64() <= OFFERS_MAX_AGE.min(contended_for / 2.0);
        if self.offered_at.is_some_and(is_fresh) && (!self.offers.is_empty() || self.obstacle.is_some()) {
            return;
        }
        self.offered_at = Some(Instant::now());
        let offers = match other_tuner(self.pid) {
            Some(tuner) => Err(format!("the futexd with PID {tuner} is tuning it")),
            None => shared.remedies.offer(&Situation::new(self.view(reading), contended_for), resources),
        };
        (self.offers, self.obstacle) =
            offers.map_or_else(|why| (Vec::new(), Some(why)), |offers| (offers, None));
    }

    /// Adds what has been learnt of the process to `summary`.
    pub fn add_to(&self, summary: &mut Summary) {
        summary.add_records(&self.controller.records);
        summary.peak_sleep_rate = summary.peak_sleep_rate.max(self.peak_sleep_rate);
        summary.was_contended |= self.contended_at.is_some();
        summary.obstacles.extend(self.obstacle.clone());
        for description in self.sensors.describe() {
            match description {
                Ok(sensor) => summary.sensors.insert(sensor),
                Err(obstacle) => summary.obstacles.insert(obstacle),
            };
        }
    }
}

/// Another running futexd that process `pid` was started under. Two tuners would undo each other's remedies.
fn other_tuner(pid: u32) -> Option<u32> {
    let is_futexd = |tuner: &u32| {
        std::fs::read(format!("/proc/{tuner}/comm")).is_ok_and(|name| name.starts_with(b"futexd"))
    };
    let is_running =
        |tuner: &u32| super::proc_file::Status::of(*tuner).is_some_and(|status| !status.is_zombie);
    tracker::tuner_of(pid).filter(|tuner| *tuner != std::process::id()).filter(is_futexd).filter(is_running)
}

/// Asks the kernel for its shortest time slice. From Linux 6.12 on, futexd then gets a CPU as soon as it wakes, and
/// no larger a share than before. The command has started by now, so it does not inherit the setting.
fn request_short_slice() {
    let size = size_of::<libc::sched_attr>();
    // SAFETY: zeros are a valid `sched_attr`, and the calls touch nothing else.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0
            && attributes.sched_policy == libc::SCHED_OTHER as u32
        {
            attributes.sched_runtime = 100_000;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}
