//! When each candidate may next be tried. All times are in seconds.

use std::collections::BTreeMap;

use crate::tuner::remedy::Candidate;

/// The wait before a candidate's next trial starts at `FIRST_WAIT`, and grows by a factor up to a limit. Leaving the
/// process alone is tried more often, since only that can show a kept remedy to be harmful.
const FIRST_WAIT: f64 = 0.040;
const BACKOFF: (f64, f64) = (4.0, 16.0);
const BACKOFF_NONE: (f64, f64) = (3.0, 1.0);
/// A win is checked again after this long or after the length of its trial, times the cube of its gain. Gains count up to `SURE_GAIN`.
const RECHECK: f64 = 0.012;
const SURE_GAIN: f64 = 3.0;

#[derive(Debug, Clone, Copy, Default)]
struct Backoff {
    due: f64,
    wait: f64,
}

impl Backoff {
    /// Starts a wait at `now` that is `factor` times the last, but at most `longest`.
    fn extend(&mut self, now: f64, (factor, longest): (f64, f64)) {
        self.wait = (self.wait * factor).clamp(FIRST_WAIT, longest);
        self.due = now + self.wait;
    }
}

#[derive(Debug, Default)]
pub struct Schedule {
    /// The sum of the lengths of all readings so far.
    pub now: f64,
    backoffs: BTreeMap<Candidate, Backoff>,
    /// The runner-up's extra trials have a back-off of their own, since its routine trials may be far apart by then.
    runner_up: Backoff,
    confirming_until: f64,
}

impl Schedule {
    pub fn is_due(&self, candidate: Candidate) -> bool {
        self.backoffs.get(&candidate).is_none_or(|backoff| backoff.due <= self.now)
    }

    /// Whether the latest winner is still to be compared only with leaving the process alone.
    pub fn is_confirming(&self) -> bool {
        self.now < self.confirming_until
    }

    /// Makes `candidate` wait for its next trial, longer than the last time.
    pub fn postpone(&mut self, candidate: Candidate) {
        let growth = if candidate == Candidate::NONE { BACKOFF_NONE } else { BACKOFF };
        self.backoffs.entry(candidate).or_default().extend(self.now, growth);
    }

    /// Whether the runner-up may have an extra trial.
    pub fn is_runner_up_due(&self) -> bool {
        self.runner_up.due <= self.now
    }

    pub fn postpone_runner_up(&mut self) {
        self.runner_up.extend(self.now, BACKOFF);
    }

    /// Lets the runner-up have an extra trial after the first wait.
    pub fn reset_runner_up(&mut self) {
        self.runner_up = Backoff::default();
        self.postpone_runner_up();
    }

    /// Schedules the check of a remedy that has just won. The narrower its gain, the sooner it is checked.
    pub fn schedule_recheck(&mut self, gain: f64, trial_length: f64) {
        let wait = RECHECK.max(trial_length) * gain.min(SURE_GAIN).powi(3);
        self.backoffs.insert(Candidate::NONE, Backoff { due: self.now + wait, wait });
        self.confirming_until = self.now + BACKOFF.0 * wait;
    }

    /// Forgets the trials that `candidate` has had, so that its next wait is the first.
    pub fn reset(&mut self, candidate: Candidate) {
        self.backoffs.remove(&candidate);
    }

    /// Makes the kept remedy due for a check after the first wait.
    pub fn check_soon(&mut self) {
        self.reset(Candidate::NONE);
        self.postpone(Candidate::NONE);
    }

    /// Makes every candidate due.
    pub fn start_over(&mut self) {
        self.backoffs.clear();
    }
}
