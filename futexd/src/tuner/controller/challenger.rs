//! Picks the candidate for the next trial. All times are in seconds.

use super::Controller;
use super::estimate::{estimate, still_switches};
use super::trial::{CLEAR_WIN, cost};
use crate::tuner::remedy::Candidate;

/// Whatever the budget, a candidate has its first trial once the process has run this long for each that has had one.
const FIRST_TRIAL_WAIT: f64 = 2.0;

impl Controller {
    /// The candidate that is due for a trial, if any. `has_fallen` says that the process's activity has collapsed.
    pub(super) fn challenger(&self, offers: &[Candidate], has_fallen: bool) -> Option<Candidate> {
        if self.kept == Candidate::NONE {
            return self.affordable(offers);
        }
        // A clear winner needs no confirming before a remedy is tried that could save what it has left.
        let may_be_beaten = self.speed >= CLEAR_WIN && still_switches(&self.steady);
        let may_explore = may_be_beaten || !self.schedule.is_confirming();
        let (check, other) =
            (self.check_of_kept(has_fallen), self.affordable(offers).filter(|_| may_explore));
        // If readings are seconds apart, a check is due at each. So two checks in a row let another remedy go between them.
        let is_repeat = check == Some(Candidate::NONE) && self.last_tried == Candidate::NONE && !has_fallen;
        if is_repeat { other.or(check) } else { check.or(other) }
    }

    /// The candidate that the kept remedy has to prove itself against now. Such a trial needs no budget.
    fn check_of_kept(&self, has_fallen: bool) -> Option<Candidate> {
        if let Some(runner_up) = self.runner_up_ahead() {
            return Some(runner_up);
        }
        let break_even = self.alone.as_ref().map_or(1.0, |alone| cost(self.goal, &self.steady, alone));
        let seems_to_lose = self.speed < break_even && !self.needs_detail;
        (has_fallen || seems_to_lose || self.schedule.is_due(Candidate::NONE)).then_some(Candidate::NONE)
    }

    /// The runner-up, if the kept remedy has fallen behind it and it is due for an extra trial.
    pub(super) fn runner_up_ahead(&self) -> Option<Candidate> {
        let (runner_up, before) = self.runner_up.as_ref().filter(|_| self.schedule.is_runner_up_due())?;
        let lead = estimate((self.kept, &self.steady), (*runner_up, before));
        (lead.high < cost(self.goal, &self.steady, before)).then_some(*runner_up)
    }

    /// The offer that is due, if the budget allows its trial.
    fn affordable(&self, offers: &[Candidate]) -> Option<Candidate> {
        let is_due = |candidate: &Candidate| *candidate != self.kept && self.schedule.is_due(*candidate);
        let trials = |candidate: &Candidate| self.records.get(candidate).map_or(0, |record| record.trials);
        let for_free = offers.first().copied().filter(is_due).filter(|_| self.has_free_trial());
        let least_tried = offers.iter().copied().filter(is_due).min_by_key(trials);
        let tried = self.records.values().filter(|record| record.trials > 0).count().max(1);
        let is_overdue = |candidate: &Candidate| {
            trials(candidate) == 0 && self.schedule.now >= FIRST_TRIAL_WAIT * tried as f64
        };
        for_free.or(least_tried.filter(|candidate| self.budget.has_tokens() || is_overdue(candidate)))
    }

    pub(super) fn has_free_trial(&self) -> bool {
        // A bursty program's trials are long, so it gets one fewer.
        self.free_trials_left > self.noise.is_bursty.into() && self.budget.has_free_trial()
    }
}
