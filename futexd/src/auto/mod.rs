//! `auto`: watches each process's lock acquisitions, tries remedies on it, and keeps what helps.
//!
//! To follow one decision, read `census.rs`, `offers.rs` and `controller.rs`.

mod budget;
mod census;
mod controller;
mod kin;
mod log;
mod noise;
mod offers;
mod remedy;
mod schedule;
mod subject;
mod tally;
mod verdict;

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futexd_link::seats::Seats;
use futexd_link::{Event, Policy, SharedPage};
use futexd_migrate::affinity::{self, Gatherer};
use futexd_topology::{Level, Mask, Topology};

use crate::output::say;
use budget::Budget;
use census::{Census, Reading};
use controller::{Controller, GLANCE};
use kin::Kin;
pub use offers::CPUS_FOR_RCL;
pub use remedy::Remedy;
use subject::Subject;
pub use verdict::AutoStats;
use verdict::Verdict;

/// While every process is left alone, the time between looks grows with the lull, up to this.
const LONGEST_NAP: Duration = Duration::from_millis(25);

/// A process whose threads have all ended may start more, so it is remembered for this long.
const REMEMBERED: Duration = Duration::from_secs(2);
const MOST_SPOILT: u32 = 3;

/// What may be done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Everything,
    /// Gathering, where a trial favours it.
    Gathering,
    /// Gathering on one CPU, for any lock-bound process.
    AlwaysGathering,
}

/// The remedies that need more than the seats, and whether the caller could provide them just now.
#[derive(Debug, Clone, Copy)]
pub struct Means {
    pub can_place_wakes: bool,
    pub has_server_core: bool,
}

/// What came of it.
pub struct Outcome {
    pub summary: String,
    /// What was kept longest. A pilot that only gathers says so, even if it never did.
    pub choice: Remedy,
    pub auto: AutoStats,
    pub affinity: affinity::Stats,
}

pub struct Pilot {
    scope: Scope,
    kin: Kin,
    page: SharedPage,
    census: Census,
    subjects: BTreeMap<u32, Subject>,
    /// These two wait for a process to be lock-bound, which keeps start-up short.
    machine: Option<Topology>,
    gatherer: Option<Gatherer>,
    verdict: Verdict,
    /// What a new process starts with: that of the latest trial, and its income since. Otherwise a command of
    /// many short processes could lose a trial in each.
    legacy: Budget,
    lull_since: Instant,
    next_look: Instant,
    log: Option<File>,
}

impl Pilot {
    /// For all that descends from this process. Each reading is written to `log`.
    pub fn of_descendants(page: SharedPage, scope: Scope, log: Option<File>) -> Self {
        Self { log, ..Self::new(page, scope, Kin::Descendants) }
    }

    /// For one process. If the caller is killed, the caller's guardian must free its threads.
    pub fn of_process(page: SharedPage, scope: Scope, pid: u32) -> Self {
        Self::new(page, scope, Kin::Only(pid))
    }

    fn new(page: SharedPage, scope: Scope, kin: Kin) -> Self {
        Self {
            scope,
            kin,
            census: Census::new(page.clone(), kin),
            page,
            subjects: BTreeMap::new(),
            machine: None,
            gatherer: None,
            verdict: Verdict::default(),
            legacy: Budget::default(),
            lull_since: Instant::now(),
            next_look: Instant::now(),
            log: None,
        }
    }

    /// Does what is due, and returns the time until more is. The caller then provides what is [`in_force`](Self::in_force).
    pub fn poll(&mut self, means: Means) -> Duration {
        if self.next_look <= Instant::now() {
            self.next_look = self.look(means);
        }
        self.next_look.saturating_duration_since(Instant::now())
    }

    /// The processes that have `remedy` just now, for a trial or for longer.
    pub fn in_force(&self, remedy: Remedy) -> impl Iterator<Item = u32> {
        self.subjects.iter().filter(move |(_, subject)| subject.in_force == remedy).map(|(pid, _)| *pid)
    }

    /// What has won the trials of process `pid`, for now.
    pub fn kept(&self, pid: u32) -> Remedy {
        self.subjects.get(&pid).map_or(Remedy::Alone, |subject| subject.controller.kept())
    }

    /// The most seconds for which it would have tried placing wakes on a process, if it would at all.
    pub fn has_wanted_wakes_for(&self) -> Option<f64> {
        let subjects = self.subjects.values().filter(|_| self.scope == Scope::Everything);
        subjects.map(Subject::bound_for).filter(|seconds| *seconds > 0.0).reduce(f64::max)
    }

    fn look(&mut self, means: Means) -> Instant {
        let (mut readings, seconds) = self.census.take();
        let now = Instant::now();
        let mut subjects: BTreeMap<u32, Subject> = std::mem::take(&mut self.subjects);
        self.legacy.earn(seconds, 1.0);
        for pid in readings.keys() {
            let new = || Subject::new(*pid, Controller::new(self.legacy));
            subjects.entry(*pid).or_insert_with(new).seen_at = now;
        }
        for (pid, mut subject) in subjects {
            let was_trying: bool = subject.in_force != subject.controller.kept();
            let part: Reading = readings.remove(&pid).unwrap_or_else(|| Reading::of_nothing(seconds));
            if let Some(reading) = subject.read(part) {
                self.steer(pid, &mut subject, &reading, means);
            }
            if subject.controller.kept() != Remedy::Alone {
                self.lull_since = now;
            }
            if was_trying {
                self.legacy = subject.controller.budget;
            }
            if now - subject.seen_at < REMEMBERED {
                self.subjects.insert(pid, subject);
            } else {
                self.dismiss(pid, &subject);
            }
        }
        let nap: Duration = ((now - self.lull_since) / 8).clamp(Duration::from_secs_f64(GLANCE), LONGEST_NAP);
        now + self.subjects.values().filter_map(Subject::interval).min().unwrap_or(nap)
    }

    fn steer(&mut self, pid: u32, subject: &mut Subject, reading: &Reading, means: Means) {
        let was_settling: bool = std::mem::take(&mut subject.is_settling);
        // A thread that has only now been found was free during the reading, and has spoilt it. But threads may
        // keep coming, so only a few in a row are passed over.
        let has_moved: bool = self.enforce(pid, subject.in_force, reading);
        if !was_settling {
            subject.spoilt = if has_moved && subject.spoilt < MOST_SPOILT { subject.spoilt + 1 } else { 0 };
        }
        if was_settling || subject.spoilt != 0 {
            subject.controller.pass(&reading.tally);
        } else {
            if subject.in_force == Remedy::Alone && subject.needs_review(reading, self.kin) {
                self.review(subject, reading, means);
            }
            self.log.iter_mut().for_each(|file| log::write(file, pid, subject.in_force, reading));
            let offers: &[Remedy] = if self.scope == Scope::AlwaysGathering { &[] } else { &subject.offers };
            subject.controller.observe(&reading.tally, offers);
        }
        let wanted: Remedy = match self.scope {
            Scope::AlwaysGathering if !subject.offers.is_empty() => Remedy::Gather(Level::Cpu),
            _ => subject.controller.remedy(),
        };
        let before: Remedy = std::mem::replace(&mut subject.in_force, wanted);
        if let (Remedy::Gather(_), Some(gatherer)) = (before, &mut self.gatherer)
            && before != wanted
        {
            gatherer.release(pid);
            if subject.controller.kept() != before {
                gatherer.rotate();
            }
        }
        if before != wanted {
            self.enforce(pid, wanted, reading);
        }
        subject.is_settling = before != wanted || has_moved && !was_settling;
    }

    fn review(&mut self, subject: &mut Subject, reading: &Reading, means: Means) {
        if self.machine.is_none() {
            self.survey();
        }
        let tries_all: bool = self.scope == Scope::Everything;
        let Some(machine) = &self.machine else { return };
        let has_servers: bool = means.has_server_core && self.page.total(Event::Server) != 0;
        subject.review(reading, machine, has_servers, means.can_place_wakes);
        let can_gather: bool = self.gatherer.is_some();
        subject
            .offers
            .retain(|remedy| if matches!(remedy, Remedy::Gather(_)) { can_gather } else { tries_all });
    }

    fn survey(&mut self) {
        wake_promptly();
        let allowed: Mask = Mask::of(0).unwrap_or_default();
        let machine: Topology = Topology::read().unwrap_or_else(|_| Topology::flat(&allowed));
        self.page.round_trip.store(machine.within(&allowed).span().round_trip(), Relaxed);
        let gatherer = Gatherer::new(self.page.clone(), machine.clone());
        self.gatherer = if self.kin == Kin::Descendants { gatherer.guarded() } else { Ok(gatherer) }
            .inspect_err(|error| {
                say(format_args!("cannot gather threads: {error}; raise the limit on processes"))
            })
            .ok();
        self.machine = Some(machine);
    }

    /// Brings new threads under `remedy` too. Returns whether one had to be moved.
    fn enforce(&mut self, pid: u32, remedy: Remedy, reading: &Reading) -> bool {
        let policy: Policy = match remedy {
            Remedy::Spin => Policy::Mutexee,
            Remedy::Delegate => Policy::Rcl,
            _ => Policy::None,
        };
        let seats = reading.threads.iter().map(|thread| self.page.seats.get(Seats::number(thread.tid)));
        seats.filter(|seat| seat.policy() != policy).for_each(|seat| seat.set_policy(policy));
        match (remedy, &mut self.gatherer) {
            (Remedy::Gather(level), Some(gatherer)) => {
                gatherer.tend(pid, &reading.threads, level, |tid| self.kin.may_move(pid, tid))
            }
            _ => false,
        }
    }

    fn dismiss(&mut self, pid: u32, subject: &Subject) {
        self.gatherer.iter_mut().for_each(|gatherer| gatherer.release(pid));
        self.verdict.add(&subject.controller.records);
    }

    /// Leaves whatever lives on as it would be without futexd.
    pub fn stop(mut self) -> Outcome {
        std::mem::take(&mut self.subjects).into_iter().for_each(|(pid, subject)| self.dismiss(pid, &subject));
        self.page.seats.set_policy(Policy::None);
        let affinity: affinity::Stats = self.gatherer.as_ref().map(Gatherer::stats).unwrap_or_default();
        let summary: String = match self.scope {
            Scope::AlwaysGathering => format!("gathered {} threads, without a trial", affinity.most_threads),
            _ => self.verdict.to_string(),
        };
        let choice: Remedy =
            if self.scope == Scope::Everything { self.verdict.choice() } else { Remedy::Gather(Level::Cpu) };
        Outcome { summary, choice, auto: self.verdict.stats(), affinity }
    }
}

/// Asks for the shortest slice. From Linux 6.12 on, futexd then gets a CPU as soon as it wakes, and no more
/// of it than before. The command has started by now, and so does not inherit this.
fn wake_promptly() {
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
