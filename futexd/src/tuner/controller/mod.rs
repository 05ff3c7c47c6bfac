//! Chooses a remedy for one process, from its progress alone. It makes no system call, so recorded readings test it.
//!
//! One candidate is *kept*. Now and then another has a short [trial](Trial), and is kept instead if it is clearly faster.
//! Trials are paid for from a [`Budget`]. All times are in seconds.

mod budget;
mod challenger;
mod estimate;
mod noise;
mod schedule;
mod trial;

use std::collections::BTreeMap;

use super::remedy::Candidate;
use super::sensor::Progress;
use crate::policy::Goal;
pub use budget::Budget;
use budget::MAX_FREE_TRIALS;
use estimate::{can_judge_without_samples, could_use_samples, estimate, predicted_gain};
use noise::Noise;
use schedule::Schedule;
use trial::{CLEAR_WIN, EarlierSamples, HEAVY_LOSS, MAX_TRIAL, Trial, Verdict};

/// The length of a reading during a trial, and under a kept remedy.
pub const TRIAL_INTERVAL: f64 = 0.003;
const STEADY_INTERVAL: f64 = 0.012;
/// The kept candidate is judged on this much of its latest progress.
const HORIZON: f64 = 0.030;

/// A change of activity by this factor, in two readings in a row, is a new phase.
const PHASE_RATIO: f64 = 1.8;
/// Only a change by this factor earns free trials.
const MAJOR_PHASE_RATIO: f64 = 3.0;
/// Contention that sets in after this long without any is a new phase too.
const MIN_UNCONTENDED: f64 = 0.050;
/// A remedy is confirmed once it has beaten leaving the process alone this many times after its first win.
const CONFIRMING_CHECKS: u32 = 2;

#[derive(Debug)]
enum State {
    /// The next reading is the first of the kept remedy, or tells whether the phase has changed.
    Unsure,
    Steady,
    Trial(Box<Trial>),
}

/// A candidate's results over the whole run.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Record {
    pub trials: u64,
    pub wins: u64,
    /// The time that the candidate was in force, and the sum of each part of that time divided by the speed in that part.
    /// The ratio of the two is the harmonic mean of the speed, which a stall in the baseline cannot inflate.
    pub seconds: f64,
    pub weighted_seconds: f64,
    /// The CPU time that the process used in that time, and what it would have used in as much time without a remedy.
    pub cpu: f64,
    pub cpu_alone: f64,
}

/// The trials and the choice of one process.
#[derive(Debug)]
pub struct Controller {
    goal: Goal,
    state: State,
    kept: Candidate,
    /// The kept candidate's speed, relative to leaving the process alone.
    speed: f64,
    /// How many trials of leaving the process alone have been lost since the last that was won.
    checks_passed: u32,
    /// The challenger of the latest trial.
    last_tried: Candidate,
    /// The latest progress under the kept candidate.
    steady: Progress,
    /// The latest progress without a remedy in this phase, while a remedy is kept.
    alone: Option<Progress>,
    /// The remedy that the kept one has beaten, with its latest progress. It is tried again if the kept one falls behind that.
    runner_up: Option<(Candidate, Progress)>,
    earlier: EarlierSamples,
    /// Whether trials are to be detailed, because the other sensors have not shown a gain.
    needs_detail: bool,
    pub budget: Budget,
    /// How many more free trials the likeliest candidate may have in this phase.
    free_trials_left: u32,
    /// Whether the last reading came with offers, and the time of the last that did.
    had_offers: bool,
    offered_at: f64,
    noise: Noise,
    schedule: Schedule,
    pub records: BTreeMap<Candidate, Record>,
}

impl Controller {
    pub fn new(budget: Budget, goal: Goal) -> Self {
        Self {
            goal,
            state: State::Steady,
            kept: Candidate::NONE,
            speed: 1.0,
            checks_passed: 0,
            last_tried: Candidate::NONE,
            steady: Progress::default(),
            alone: None,
            runner_up: None,
            earlier: EarlierSamples::default(),
            needs_detail: false,
            budget,
            free_trials_left: MAX_FREE_TRIALS,
            had_offers: false,
            offered_at: 0.0,
            noise: Noise::default(),
            schedule: Schedule::default(),
            records: BTreeMap::new(),
        }
    }

    /// The candidate that should be in force now.
    pub fn wanted(&self) -> Candidate {
        if let State::Trial(trial) = &self.state { trial.wanted() } else { self.kept }
    }

    pub fn kept(&self) -> Candidate {
        self.kept
    }

    /// The measured speed under the kept candidate, relative to leaving the process alone.
    pub fn speed(&self) -> f64 {
        self.speed
    }

    /// Whether a trial is under way or being prepared.
    pub fn is_comparing(&self) -> bool {
        matches!(self.state, State::Trial(_))
    }

    /// Whether the next reading should come from the costly sensors too.
    pub fn wants_detail(&self) -> bool {
        matches!(&self.state, State::Trial(trial) if trial.is_detailed)
    }

    /// How long the next reading should be, or `None` if any length will do.
    pub fn interval(&self) -> Option<f64> {
        match self.state {
            State::Steady => (self.kept != Candidate::NONE).then_some(self.noise.stretch(STEADY_INTERVAL)),
            State::Unsure if self.kept == Candidate::NONE && !self.had_offers => None,
            State::Unsure | State::Trial(_) => Some(self.noise.stretch(TRIAL_INTERVAL)),
        }
    }

    /// Takes a reading that says nothing about the candidate, because it was being applied meanwhile.
    pub fn skip(&mut self, reading: &Progress) {
        self.schedule.now += reading.seconds;
    }

    /// Takes a reading under the [`wanted`](Self::wanted) candidate. `offers` are the other candidates that make sense
    /// for the process as it was last seen alone, the likeliest first.
    pub fn observe(&mut self, reading: &Progress, offers: &[Candidate]) {
        self.schedule.now += reading.seconds;
        // A program's start-up says nothing about how steady its contended part is.
        if offers.is_empty() {
            self.noise = Noise::default();
        }
        self.noise.observe(self.wanted(), reading.activity());
        // Contention has begun somewhere in this reading, which is then no baseline.
        let is_onset = !std::mem::replace(&mut self.had_offers, !offers.is_empty()) && self.had_offers;
        let was_uncontended = self.schedule.now - self.offered_at > MIN_UNCONTENDED;
        if self.had_offers {
            self.offered_at = self.schedule.now;
        }
        if is_onset && was_uncontended && self.kept == Candidate::NONE && !self.is_comparing() {
            self.free_trials_left = self.free_trials_left.max(1);
            self.schedule.start_over();
        }
        match std::mem::replace(&mut self.state, State::Steady) {
            State::Trial(trial) => self.continue_trial(trial, reading),
            _ if is_onset && self.challenger(offers, false).is_some() => self.state = State::Unsure,
            State::Steady if self.has_shifted(reading, PHASE_RATIO) => self.state = State::Unsure,
            State::Unsure | State::Steady => {
                let has_fallen = self.has_shifted(reading, MAJOR_PHASE_RATIO)
                    && reading.activity() < self.steady.activity();
                if self.has_shifted(reading, PHASE_RATIO) {
                    self.begin_phase(reading);
                }
                self.observe_kept(reading);
                self.start_trial(offers, has_fallen);
            }
        }
    }

    /// Forgets the progress of the old phase, and brings the next trials forward.
    fn begin_phase(&mut self, reading: &Progress) {
        if self.has_shifted(reading, MAJOR_PHASE_RATIO) {
            self.free_trials_left = MAX_FREE_TRIALS;
            self.earlier = EarlierSamples::default();
        }
        (self.steady, self.alone) = (Progress::default(), None);
        self.schedule.reset_runner_up();
        // While a remedy still helps, there is no hurry to find a better one.
        if self.kept == Candidate::NONE {
            self.schedule.start_over();
            self.needs_detail = false;
        }
        self.schedule.check_soon();
    }

    /// Whether the activity in `reading` differs from the steady one by `factor` or more.
    fn has_shifted(&self, reading: &Progress, factor: f64) -> bool {
        self.steady.seconds == 0.0
            || !(1.0 / factor..factor).contains(&(reading.activity() / self.steady.activity()))
    }

    fn observe_kept(&mut self, reading: &Progress) {
        self.steady.add(reading, self.noise.stretch(HORIZON));
        // A lucky trial shows soon, as further readings under the remedy fall back.
        if let Some(alone) =
            self.alone.as_ref().filter(|_| !self.needs_detail && self.steady.seconds >= MAX_TRIAL)
        {
            self.speed = estimate((self.kept, &self.steady), (Candidate::NONE, alone)).speed;
        }
        self.record(self.kept, reading, self.speed);
        // While a large gain seems to be going to waste, one unlucky trial must not be the last for long.
        let predicted = if self.kept == Candidate::NONE { predicted_gain(&self.steady) } else { 1.0 };
        if predicted >= CLEAR_WIN {
            self.free_trials_left = MAX_FREE_TRIALS;
        }
        self.budget.earn(reading.seconds, self.speed.max(predicted));
    }

    fn start_trial(&mut self, offers: &[Candidate], has_fallen: bool) {
        let Some(candidate) = self.challenger(offers, has_fallen) else { return };
        if Some(&candidate) == offers.first() && self.has_free_trial() {
            self.free_trials_left -= 1;
            self.budget.use_free_trial();
        }
        if self.runner_up_ahead() == Some(candidate) {
            self.schedule.postpone_runner_up();
        }
        self.records.entry(candidate).or_default().trials += 1;
        self.last_tried = candidate;
        self.earlier.expire(self.schedule.now);
        self.needs_detail |= self.kept == Candidate::NONE && !can_judge_without_samples(&self.steady);
        let is_detailed = self.steady.count.is_some() || self.needs_detail && self.steady.can_sample;
        let mut trial = Box::new(Trial::new(self.kept, candidate, &self.steady, is_detailed));
        trial.alone = self.alone.clone().map(|alone| (alone, self.speed));
        self.state = State::Trial(trial);
    }

    /// Gives a reading to the trial, and acts on its verdict if it has one.
    fn continue_trial(&mut self, mut trial: Box<Trial>, reading: &Progress) {
        if trial.is_preparing {
            self.observe_kept(reading);
            trial.prepare(reading, &self.steady);
        } else if let Some(verdict) = trial.observe(reading, &self.noise, &self.earlier, self.goal) {
            return self.finish_trial(&trial, verdict);
        }
        self.state = State::Trial(trial);
    }

    fn finish_trial(&mut self, trial: &Trial, Verdict { gain, has_won }: Verdict) {
        let Trial { challenger, progress, .. } = trial;
        self.earlier.add(trial, self.schedule.now);
        if *challenger == Candidate::NONE {
            self.speed = 1.0 / gain;
            // One lost check of a confirmed remedy may be bad luck, so the remedy's next trial comes soon.
            if has_won && self.checks_passed >= CONFIRMING_CHECKS {
                self.schedule.reset(self.kept);
            }
            self.checks_passed = if has_won { 0 } else { self.checks_passed + 1 };
            self.alone.get_or_insert_default().add(progress, HORIZON);
        }
        self.record(*challenger, progress, gain * self.speed);
        self.schedule.postpone(*challenger);
        if has_won {
            self.adopt(*challenger, progress, gain);
            self.needs_detail =
                trial.is_detailed || *challenger == Candidate::NONE && could_use_samples(progress);
        } else {
            self.budget.charge(progress.seconds, gain);
            self.budget.charge_penalty();
            // Only a narrow loss may be bad luck.
            if gain < HEAVY_LOSS && *challenger != Candidate::NONE {
                self.free_trials_left = 0;
            }
            self.needs_detail |= self.kept == Candidate::NONE && could_use_samples(&self.steady);
        }
    }

    /// Makes `winner` the kept candidate. `progress` is what it has made in its trial.
    fn adopt(&mut self, winner: Candidate, progress: &Progress, gain: f64) {
        self.records.entry(winner).or_default().wins += 1;
        self.schedule.postpone(self.kept);
        if gain >= CLEAR_WIN && winner != Candidate::NONE {
            self.schedule.reset(winner);
        }
        if winner == Candidate::NONE {
            // The kept remedy may have won by luck. Its whole time in force was then one long lost trial.
            self.budget.charge(self.steady.seconds, 1.0 / gain);
            self.budget.charge_penalty();
            self.alone = None;
        } else {
            // Beating a remedy that was itself a loss says little about leaving the process alone.
            self.schedule.schedule_recheck(gain * self.speed.min(1.0), progress.seconds);
        }
        let steady = Progress {
            samples: Default::default(),
            sampled_seconds: 0.0,
            pause_samples: 0.0,
            ..progress.clone()
        };
        let before = std::mem::replace(&mut self.steady, steady);
        self.runner_up = None;
        if self.kept == Candidate::NONE {
            self.alone = Some(before);
        } else if winner != Candidate::NONE {
            self.runner_up = Some((self.kept, before));
            self.schedule.reset_runner_up();
        }
        (self.kept, self.speed) = (winner, gain * self.speed);
    }

    fn record(&mut self, candidate: Candidate, progress: &Progress, speed: f64) {
        let (record, alone) =
            (self.records.entry(candidate).or_default(), self.alone.as_ref().unwrap_or(&self.steady));
        record.seconds += progress.seconds;
        record.weighted_seconds += progress.seconds / speed.max(0.1);
        record.cpu += progress.cpu;
        record.cpu_alone += progress.seconds * alone.rate(alone.cpu);
    }
}

#[cfg(test)]
mod tests;
