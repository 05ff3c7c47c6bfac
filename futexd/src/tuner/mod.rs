//! The tuner behind `auto`, for `futexd run` and the daemon alike.
//!
//! It has three parts. [Sensors](sensor) say whether a process loses time between its threads, and how fast it
//! progresses. Each [remedy](remedy) can be offered, applied and undone. The [controller](controller) compares progress
//! under the remedies, and chooses. This file finds the processes and keeps time, and `process.rs` takes one process
//! through one decision.

mod controller;
mod groups;
mod log;
pub mod proc_file;
mod process;
mod remedy;
mod sensor;
mod summary;
mod throttle;
mod tracker;

use std::collections::BTreeMap;
use std::fs::File;
use std::time::{Duration, Instant};

use futexd_link::SharedPage;
use futexd_migrate::{Backend, affinity};

use crate::policy::Goal;
use controller::{Budget, TRIAL_INTERVAL};
pub use process::MACHINE;
use process::{ProcessState, Shared};
use remedy::Remedies;
pub use remedy::{BATCH_ON_ONE_CPU, CPUS_FOR_RCL, Candidate, GATHER_ON_ONE_CPU, Resources, ServerCores};
pub use sensor::ProgressSource;
use sensor::UserCount;
pub use summary::AutoStats;
use summary::Summary;
use throttle::Throttle;
use tracker::Tracker;
pub use tracker::{TUNER_VAR, Target};

/// While nothing is being tried or kept, the time between readings is this fraction of the time since the last new
/// thread or remedy. It grows up to the first limit, and after a long time up to the second.
const IDLE_FRACTION: u32 = 8;
const MAX_IDLE_INTERVALS: [Duration; 2] = [Duration::from_millis(25), Duration::from_millis(100)];
const LONG_IDLE: Duration = Duration::from_secs(10);
/// How often the slots of threads that have ended are freed.
const RECLAIM_INTERVAL: Duration = Duration::from_secs(2);

/// Which remedies the tuner may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Whichever remedy wins its trial.
    Everything,
    /// Only gathering, and only if it wins its trial.
    Gathering,
    /// This setting of gathering for every contended process, without a trial.
    Always(Candidate),
}

/// What a tuner is to do, and with what.
pub struct Options {
    pub target: Target,
    pub scope: Scope,
    pub goal: Goal,
    /// The page of the target's interposer, if it may have one.
    pub page: Option<SharedPage>,
    /// The count that the user has named as the measure of progress.
    pub progress: Option<ProgressSource>,
    /// Where narrowed masks are recorded for a mask restorer that is already running. Without it, the tuner starts one.
    pub undo_log: Option<File>,
    /// Where each reading is written.
    pub log: Option<File>,
}

/// What the tuner has done by the time that it stops.
pub struct Outcome {
    /// The back end of the remedy that was kept longest, if that remedy moves threads.
    pub backend: Option<Backend>,
    pub auto: AutoStats,
    pub affinity: affinity::Stats,
}

/// Tunes each process of a target that has more than one thread.
pub struct Tuner {
    tracker: Tracker,
    processes: BTreeMap<u32, ProcessState>,
    shared: Shared,
    page: Option<SharedPage>,
    user_count: Option<UserCount>,
    /// The results of the processes that have ended.
    summary: Summary,
    throttle: Throttle,
    /// When a thread last started, or a remedy was last in force.
    idle_since: Instant,
    polled_at: Instant,
    next_poll: Instant,
    reclaimed_at: Instant,
}

impl Tuner {
    pub fn new(Options { target, scope, goal, page, progress, undo_log, log }: Options) -> Self {
        let now = Instant::now();
        let mut summary = Summary::default();
        if !futexd_os::process::proc_shows_own_namespace() {
            summary.obstacles.insert("/proc does not show futexd's PID namespace".to_owned());
        }
        let remedies = Remedies::new(page.as_ref(), scope, goal, undo_log);
        Self {
            tracker: Tracker::new(target),
            processes: BTreeMap::new(),
            shared: Shared { scope, goal, remedies, budget: Budget::default(), may_start_trial: true, log },
            page,
            user_count: progress.map(UserCount::new),
            next_poll: if summary.obstacles.is_empty() {
                now
            } else {
                now + Duration::from_secs(u32::MAX.into())
            },
            summary,
            throttle: Throttle::new(goal),
            idle_since: now,
            polled_at: now,
            reclaimed_at: now,
        }
    }

    /// Does what is due, and returns the time until more is.
    pub fn poll(&mut self, resources: &mut Resources<'_>) -> Duration {
        if self.next_poll <= Instant::now() {
            let work = self.throttle.start();
            self.find_new_threads();
            let due = self.decide_all(resources);
            // A comparison is short, and its readings must be on time. The pause after it makes up for them.
            let earliest = self.throttle.finish(work);
            let is_comparing = self.processes.values().any(|process| process.controller.is_comparing());
            self.next_poll = if is_comparing && self.user_count.is_none() { due } else { due.max(earliest) };
        }
        self.next_poll.saturating_duration_since(Instant::now())
    }

    /// The candidate that process `pid` has between trials, and its speed if a trial has measured that.
    pub fn kept(&self, pid: u32) -> (Candidate, Option<f64>) {
        match (self.processes.get(&pid), self.shared.scope) {
            (None, _) => (Candidate::NONE, None),
            (Some(process), Scope::Always(_)) => (process.in_force, None),
            (Some(process), _) => (process.controller.kept(), Some(process.controller.speed())),
        }
    }

    /// The back end of that candidate, if it moves threads.
    pub fn kept_backend(&self, pid: u32) -> Option<Backend> {
        self.shared.remedies.backend_of(self.kept(pid).0)
    }

    /// The target's processes that are still running, but for `except`.
    pub fn running(&mut self, except: u32) -> Vec<u32> {
        self.find_new_threads();
        self.tracker.running(except)
    }

    /// What the tuner has watched, tried and chosen so far, as one sentence.
    pub fn message(&self) -> String {
        match self.shared.scope {
            Scope::Always(_) => {
                format!(
                    "gathered {} threads, without a trial",
                    self.shared.remedies.affinity_stats().most_threads
                )
            }
            _ => self.full_summary().to_string(),
        }
    }

    /// Undoes every remedy, so that processes which live on run as they would without futexd.
    pub fn stop(mut self, resources: &mut Resources<'_>) -> Outcome {
        let summary = self.full_summary();
        for process in self.processes.values() {
            self.shared.remedies.undo(process.in_force, process.pid, resources);
        }
        // A thread that has only just started may have inherited a remedy.
        self.find_new_threads();
        let backend = match self.shared.scope {
            Scope::Everything => self.shared.remedies.backend_of(summary.choice()),
            Scope::Gathering | Scope::Always(_) => Some(Backend::Affinity),
        };
        Outcome { backend, auto: summary.stats(), affinity: self.shared.remedies.affinity_stats() }
    }

    fn full_summary(&self) -> Summary {
        let mut summary = self.summary.clone();
        self.processes.values().for_each(|process| process.add_to(&mut summary));
        summary
    }

    fn find_new_threads(&mut self) {
        if !self.summary.obstacles.is_empty() && self.summary.threads == 0 {
            return;
        }
        for new in self.tracker.update() {
            self.shared.remedies.notice(&new);
            if !self.tracker.is_target(new.pid) {
                continue;
            }
            self.summary.processes += usize::from(new.tid == new.pid);
            self.summary.threads += 1;
            if new.tid != new.pid {
                self.idle_since = Instant::now();
                self.processes.entry(new.pid).or_insert_with(|| {
                    ProcessState::new(new.pid, self.page.as_ref(), self.user_count.as_ref(), &self.shared)
                });
            }
        }
    }

    /// Makes a decision for each process that is due for one, and returns when the next is.
    fn decide_all(&mut self, resources: &mut Resources<'_>) -> Instant {
        let now = Instant::now();
        self.shared.budget.earn((now - std::mem::replace(&mut self.polled_at, now)).as_secs_f64(), 1.0);
        let idle_for = now - self.idle_since;
        let idle_interval = (idle_for / IDLE_FRACTION).clamp(
            Duration::from_secs_f64(TRIAL_INTERVAL),
            MAX_IDLE_INTERVALS[usize::from(idle_for > LONG_IDLE)],
        );
        // One count cannot judge two trials at once.
        let is_comparing = |process: &ProcessState| process.controller.is_comparing();
        self.shared.may_start_trial = self.user_count.is_none() || !self.processes.values().any(is_comparing);

        self.processes.retain(|pid, process| {
            let Some(threads) = self.tracker.threads_of(*pid) else {
                self.shared.remedies.undo(process.in_force, *pid, resources);
                self.shared.remedies.forget(*pid);
                process.add_to(&mut self.summary);
                return false;
            };
            if process.is_due(idle_interval) {
                let ended = process.decide(threads, &mut self.shared, resources);
                ended.into_iter().for_each(|tid| self.tracker.remove_thread(*pid, tid));
                self.shared.may_start_trial &= self.user_count.is_none() || !is_comparing(process);
            }
            if process.controller.kept() != Candidate::NONE {
                self.idle_since = now;
            }
            true
        });
        if let Some(page) = self.page.as_ref().filter(|_| now - self.reclaimed_at > RECLAIM_INTERVAL) {
            sensor::reclaim_slots(page);
            self.reclaimed_at = now;
        }
        self.processes.values().filter_map(ProcessState::deadline).min().unwrap_or(now + idle_interval)
    }
}
