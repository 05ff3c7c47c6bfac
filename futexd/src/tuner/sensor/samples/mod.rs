//! The sensor that samples the instruction addresses of a process's busiest threads. It needs no hardware counter.
//!
//! Each sample is a timer interrupt, and each context switch reprograms the timer. In a virtual machine that slows a
//! busy thread by several percent, and a rapid hand-off by half. So the sensor is on only for a detailed trial, and for
//! a short *survey* now and then, which looks for contention that hardly ever sleeps.

mod ring;
mod stalls;
mod survey;

use std::collections::BTreeMap;
use std::io;

use super::{Query, Reading, Sensor};
use ring::{Ring, first_event};
use stalls::{Code, Stall};
use survey::{History, Survey};

/// The most threads that are sampled. Each takes locked memory, of which users have little.
const MAX_THREADS: usize = 32;
/// With more time slices than this per second and busy CPU, sampling would distort what it measures.
const MAX_SLICE_RATE: f64 = 20_000.0;

/// Only a process that keeps more than this many CPUs busy is surveyed.
const MIN_BUSY_CPUS: f64 = 1.3;
/// The busy seconds before the first survey. The wait grows by a factor after each, up to a limit.
const FIRST_WAIT: f64 = 0.010;
const BACKOFF: (f64, f64) = (3.0, 4.0);
/// Even a lock that is fought over by spinning makes threads sleep this often per second. Time in which they sleep less
/// counts for only this fraction of the wait.
const TELLING_SLEEP_RATE: f64 = 300.0;
const SLEEPLESS_WEIGHT: f64 = 0.03;

pub struct Samples {
    /// The threads that are being sampled, by ID.
    rings: BTreeMap<u32, Ring>,
    code: Option<Code>,
    survey: Option<Survey>,
    history: History,
    /// The seconds that have been waited for the next survey, and the seconds that are to be.
    waited: f64,
    wait: f64,
    /// The threads that the last survey has found stalled, and its share of samples in atomic operations.
    stalled: Vec<u32>,
    atomic_share: f64,
    has_sampled: bool,
    failure: Option<String>,
}

impl Samples {
    pub fn new() -> Self {
        Self {
            rings: BTreeMap::new(),
            code: None,
            survey: None,
            history: History::default(),
            waited: 0.0,
            wait: FIRST_WAIT,
            stalled: Vec::new(),
            atomic_share: 0.0,
            has_sampled: false,
            failure: None,
        }
    }

    /// Moves the new samples into `reading`, and into the survey if there is one.
    fn drain(&mut self, reading: &mut Reading) {
        let progress = &mut reading.progress;
        (progress.sampled_seconds, self.has_sampled) = (progress.seconds, true);
        for (tid, ring) in &mut self.rings {
            ring.drain(|address| {
                *progress.samples.entry(address).or_default() += 1.0;
                let stall = self.code.as_mut().map(|code| code.stall_at(address));
                progress.pause_samples += f64::from(stall == Some(Some(Stall::Pause)));
                if let Some(survey) = &mut self.survey {
                    survey.add_sample(*tid, stall);
                }
            });
        }
        self.survey.iter_mut().for_each(|survey| survey.seconds += progress.seconds);
    }

    /// Starts a survey if one is due, and ends one that is complete.
    fn update_survey(&mut self, query: &Query<'_>, reading: &Reading) {
        let progress = &reading.progress;
        self.history.add(reading);
        if let Some(survey) = self.survey.take_if(|survey| survey.is_complete()) {
            self.stalled = survey.stalled(&std::mem::take(&mut self.history));
            self.atomic_share = survey.atomic_share();
            (self.waited, self.wait) = (0.0, (self.wait * BACKOFF.0).min(BACKOFF.1));
        } else if !query.is_left_alone || !progress.can_sample {
            self.survey = None;
        } else if self.survey.is_none() && progress.rate(progress.cpu) > MIN_BUSY_CPUS {
            let sleeps_enough = reading.sleep_rate() >= TELLING_SLEEP_RATE;
            self.waited += progress.seconds * if sleeps_enough { 1.0 } else { SLEEPLESS_WEIGHT };
            // The first event takes a while, so it is asked for as soon as a survey looks likely.
            let is_ready = (sleeps_enough || self.waited >= self.wait) && self.is_ready();
            self.survey = (is_ready && self.waited >= self.wait).then(Survey::default);
        }
    }

    fn is_ready(&mut self) -> bool {
        first_event().is_some_and(|event| event.as_ref().inspect_err(|error| self.fail(error)).is_ok())
    }

    /// Starts sampling those threads of `reading` that have used the most CPU time.
    fn add_threads(&mut self, reading: &Reading) {
        let mut new: Vec<_> =
            reading.threads.iter().filter(|(tid, _)| !self.rings.contains_key(tid)).collect();
        new.sort_by(|a, b| b.1.cpu.total_cmp(&a.1.cpu));
        for (tid, _) in new.into_iter().take(MAX_THREADS - self.rings.len()) {
            match Ring::open(*tid) {
                Ok(ring) => _ = self.rings.insert(*tid, ring),
                Err(error) if self.rings.is_empty() && error.raw_os_error() != Some(libc::ESRCH) => {
                    return self.fail(&error);
                }
                Err(_) => {}
            }
            self.code = self.code.take().or_else(|| Code::open(*tid));
        }
    }

    fn fail(&mut self, error: &io::Error) {
        let cause = match error.kind() {
            io::ErrorKind::PermissionDenied => {
                "perf_event_open is denied (see kernel.perf_event_paranoid)".to_owned()
            }
            _ => format!("perf_event_open failed ({error})"),
        };
        self.failure = Some(format!("{cause}, so it could miss locks that spin and are not pthread's"));
    }
}

impl Sensor for Samples {
    fn read(&mut self, query: &Query<'_>, reading: &mut Reading) {
        if !self.rings.is_empty() {
            self.drain(reading);
        }
        let progress = &mut reading.progress;
        progress.can_sample =
            self.failure.is_none() && progress.slices <= MAX_SLICE_RATE * progress.cpu.max(progress.seconds);
        self.update_survey(query, reading);
        reading.stalled.clone_from(&self.stalled);
        reading.progress.atomic_share = self.atomic_share;
        reading.is_surveying = self.survey.is_some();
    }

    fn set_detail(&mut self, is_wanted: bool, reading: &Reading) {
        if (is_wanted || self.survey.is_some()) && self.failure.is_none() && self.is_ready() {
            self.rings.retain(|tid, _| !reading.ended.contains(tid));
            self.add_threads(reading);
        } else {
            // The process may run another program by the next time.
            (self.rings, self.code) = Default::default();
        }
    }

    fn describe(&self) -> Option<Result<&'static str, String>> {
        self.failure.clone().map(Err).or(self.has_sampled.then_some(Ok("instruction samples")))
    }
}
