//! One comparison of a challenger with the kept candidate: how long it lasts, and who wins. All times are in seconds.
//!
//! A plain trial compares the challenger with the kept candidate's latest progress. A *detailed* trial also uses the
//! sensors that are slow or costly, so it starts by measuring the kept candidate with them.

use std::collections::BTreeMap;

use super::estimate::{Estimate, estimate};
use super::noise::Noise;
use crate::policy::Goal;
use crate::tuner::remedy::{Candidate, SPIN};
use crate::tuner::sensor::Progress;

/// A plain trial that is still undecided after this long ends.
pub const MAX_TRIAL: f64 = 0.012;
/// A detailed trial samples the kept candidate for this long, and the challenger for at most this long.
const SAMPLED_BASELINE: f64 = 0.018;
const SAMPLED_CHALLENGER: f64 = 0.030;
/// With the user's count, each half lasts for this many steps of the count, but within these limits.
const COUNT_STEPS: f64 = 6.0;
const MIN_COUNTED: f64 = 0.030;
const MAX_COUNTED: f64 = 10.0;

/// A trial ends at once if the challenger is this much faster or slower than what is kept.
pub const CLEAR_WIN: f64 = 1.7;
const CLEAR_LOSS: f64 = 0.85;
/// A challenger must lose this heavily for its trial to end at once if its first reading may be misleading. One poor
/// reading must not confirm a remedy, and threads take a few milliseconds to adapt to spinning.
pub const HEAVY_LOSS: f64 = 0.67;
/// At the end of its trial, a remedy must have the first speed to win. Leaving the process alone needs only the second.
pub const MARGIN: f64 = 1.12;
const TIE: f64 = 0.95;
/// Samples are noisy and understate a gain, so either side of a sampled trial needs this speed to win.
const SAMPLED_MARGIN: f64 = 1.06;

/// This much of the samples of earlier trials counts too, unless the last was longer ago than the second time.
const SAMPLE_HORIZON: f64 = 0.100;
const SAMPLES_MAX_AGE: f64 = 0.5;

/// The samples of recent trials. One trial has too few to settle a narrow result.
#[derive(Debug, Default)]
pub struct EarlierSamples {
    by_candidate: BTreeMap<Candidate, Progress>,
    added_at: f64,
}

impl EarlierSamples {
    /// Drops the samples if the program may have moved on by `now`.
    pub fn expire(&mut self, now: f64) {
        if now - self.added_at > SAMPLES_MAX_AGE {
            self.by_candidate.clear();
        }
    }

    pub fn add(&mut self, trial: &Trial, now: f64) {
        if trial.is_sampled() {
            for (candidate, progress) in [(trial.kept, &trial.baseline), (trial.challenger, &trial.progress)]
            {
                self.by_candidate.entry(candidate).or_default().add(progress, SAMPLE_HORIZON);
            }
            self.added_at = now;
        }
    }
}

/// How a trial has ended.
#[derive(Debug, Clone, Copy)]
pub struct Verdict {
    /// The challenger's speed over that of the kept candidate.
    pub gain: f64,
    pub has_won: bool,
}

/// A trial in progress.
#[derive(Debug)]
pub struct Trial {
    kept: Candidate,
    pub challenger: Candidate,
    /// The progress under the kept candidate, and under the challenger.
    baseline: Progress,
    pub progress: Progress,
    /// If a remedy is kept: the latest progress without it, and its speed over that.
    pub alone: Option<(Progress, f64)>,
    pub is_detailed: bool,
    /// Whether the kept candidate is still being measured.
    pub is_preparing: bool,
}

impl Trial {
    /// `steady` is the kept candidate's latest progress.
    pub fn new(kept: Candidate, challenger: Candidate, steady: &Progress, is_detailed: bool) -> Self {
        // A detailed trial keeps the samples of a survey that has just ended.
        let baseline = if is_detailed { Progress::default().with_samples_of(steady) } else { steady.clone() };
        Self {
            kept,
            challenger,
            baseline,
            progress: Progress::default(),
            alone: None,
            is_detailed,
            is_preparing: is_detailed,
        }
    }

    /// The candidate that should be in force now.
    pub fn wanted(&self) -> Candidate {
        if self.is_preparing { self.kept } else { self.challenger }
    }

    /// Takes a reading under the kept candidate. `steady` includes it already.
    pub fn prepare(&mut self, reading: &Progress, steady: &Progress) {
        if reading.can_sample || reading.count.is_some() {
            add_whole_steps(&mut self.baseline, reading);
            self.is_preparing = !is_complete(&self.baseline, SAMPLED_BASELINE, MAX_COUNTED);
        } else {
            (self.baseline, self.is_detailed, self.is_preparing) = (steady.clone(), false, false);
        }
    }

    /// Takes a reading under the challenger, and returns the verdict if it is clear or the time is up.
    pub fn observe(
        &mut self,
        reading: &Progress,
        noise: &Noise,
        earlier: &EarlierSamples,
        goal: Goal,
    ) -> Option<Verdict> {
        add_whole_steps(&mut self.progress, reading);
        let speed = self.gain(earlier);
        let gain = speed.over(cost(goal, &self.progress, &self.baseline));
        let is_clear =
            self.progress.count.is_none() && (gain.high < self.clear_loss() || gain.low > self.clear_win());
        let is_over = match self.is_detailed {
            // A count that has stopped growing is given twice the time that it needed before.
            true => is_complete(&self.progress, SAMPLED_CHALLENGER, 2.0 * self.baseline.seconds),
            false => self.progress.seconds >= noise.stretch(MAX_TRIAL),
        };
        let needed = match self.challenger {
            _ if self.is_sampled() => SAMPLED_MARGIN,
            Candidate::NONE => TIE,
            _ => MARGIN,
        };
        (is_clear || is_over).then_some(Verdict { gain: speed.speed, has_won: gain.speed >= needed })
    }

    /// The gain below which the challenger has lost without further readings.
    fn clear_loss(&self) -> f64 {
        match self.challenger {
            Candidate::NONE if self.is_sampled() => TIE,
            Candidate::NONE => HEAVY_LOSS,
            // The time that the kept remedy saves pays for the longer trial.
            SPIN if self.kept != Candidate::NONE => HEAVY_LOSS,
            _ => CLEAR_LOSS,
        }
    }

    /// The gain above which it has won without further readings.
    fn clear_win(&self) -> f64 {
        if self.is_sampled() && self.challenger != Candidate::NONE { MARGIN } else { CLEAR_WIN }
    }

    fn is_sampled(&self) -> bool {
        self.progress.sampled_seconds > 0.0
    }

    fn gain(&self, earlier: &EarlierSamples) -> Estimate {
        let pooled = |candidate: Candidate, progress: &Progress| match earlier.by_candidate.get(&candidate) {
            Some(earlier) if self.is_detailed => progress.with_samples_of(earlier),
            _ => progress.clone(),
        };
        let kept = (self.kept, &pooled(self.kept, &self.baseline));
        let challenger = (self.challenger, &pooled(self.challenger, &self.progress));
        if self.challenger == Candidate::NONE {
            return estimate(kept, challenger).inverse();
        }
        let gain = estimate(challenger, kept);
        // A remedy that makes more lock calls or switches for the same work would beat a better one on those counts. So
        // it must also gain more over leaving the process alone than the kept one does. Spinning's own
        // estimate guards against that already.
        match self
            .alone
            .as_ref()
            .filter(|_| !self.is_detailed && ![self.kept, self.challenger].contains(&SPIN))
        {
            Some((alone, speed)) => gain.min(estimate(challenger, (Candidate::NONE, alone)).over(*speed)),
            None => gain,
        }
    }
}

/// By what factor a candidate has to be faster to make up for what it uses, given its progress and the other's.
pub fn cost(goal: Goal, progress: &Progress, baseline: &Progress) -> f64 {
    if goal == Goal::Efficiency { progress.power() / baseline.power() } else { 1.0 }
}

/// Whether one half of a detailed trial has enough samples, or enough steps of the user's count. Samples may never come,
/// and neither may steps, so each has a time limit.
fn is_complete(half: &Progress, sampled: f64, max_counted: f64) -> bool {
    match half.count {
        Some(count) => {
            count.steps >= COUNT_STEPS && count.seconds >= MIN_COUNTED || half.seconds >= max_counted
        }
        None => half.sampled_seconds >= sampled || half.seconds >= 10.0 * sampled,
    }
}

/// Adds `reading` to `sum`, but without a step of the user's count that began before `sum` did.
fn add_whole_steps(sum: &mut Progress, reading: &Progress) {
    let before = sum.count.unwrap_or_default();
    sum.add(reading, f64::MAX);
    if reading.count.is_some_and(|step| step.seconds > sum.seconds) {
        sum.count = Some(before);
    }
}
