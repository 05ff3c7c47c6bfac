//! Chooses a remedy for one process, from its progress alone. It makes no system call.
//!
//! One remedy is *kept*. Now and then another has a short trial, and is kept instead if it is clearly
//! faster. Trials are paid for from a [`Budget`].

use std::collections::BTreeMap;

use super::budget::{Budget, PASSES};
use super::noise::Noise;
use super::remedy::Remedy;
use super::schedule::Schedule;
use super::tally::Tally;

/// All times are in seconds. These are the lengths of a reading: in a trial, and under a kept remedy.
pub const GLANCE: f64 = 0.003;
const WATCH: f64 = 0.012;
/// A trial that is still undecided after this long ends. A kept remedy is judged on its last `MEMORY`.
const LONGEST_TRIAL: f64 = 0.012;
const MEMORY: f64 = 0.060;

/// A trial ends at once if it is this much faster or slower than what is kept.
const CLEAR_WIN: f64 = 1.7;
const CLEAR_LOSS: f64 = 0.85;
/// At its end a remedy must be this much faster. Leaving the process alone wins a tie.
const MARGIN: f64 = 1.12;
const TIE: f64 = 0.95;
/// A change of rate by this factor, in two readings in a row, is a new phase.
const SHIFT: f64 = 1.8;
/// Only one by this factor is worth a pass from the budget.
const UPHEAVAL: f64 = 3.0;

#[derive(Debug, Clone, Copy, PartialEq)]
enum State {
    /// The next reading is the first of the kept remedy, or tells whether the phase has changed.
    Unsure,
    Steady,
    Trial(Remedy),
}

/// What a remedy has shown, over the whole run.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Record {
    pub trials: u64,
    pub wins: u64,
    /// The time that it was in force, and that time over its speed. Their ratio is a harmonic mean, which a
    /// stall in the baseline cannot inflate.
    pub seconds: f64,
    pub cost: f64,
}

#[derive(Debug)]
pub struct Controller {
    state: State,
    kept: Remedy,
    /// Its speed over leaving the process alone.
    speed: f64,
    /// The latest progress: under the kept remedy, in this trial, and while left alone in this phase.
    steady: Tally,
    trial: Tally,
    alone: Option<Tally>,
    pub budget: Budget,
    /// How many more trials of the likeliest candidate this phase may have by a pass.
    chances: u32,
    had_offers: bool,
    noise: Noise,
    schedule: Schedule,
    pub records: BTreeMap<Remedy, Record>,
}

impl Controller {
    pub fn new(budget: Budget) -> Self {
        Self {
            state: State::Steady,
            kept: Remedy::Alone,
            speed: 1.0,
            steady: Tally::default(),
            trial: Tally::default(),
            alone: None,
            budget,
            chances: PASSES,
            had_offers: false,
            noise: Noise::default(),
            schedule: Schedule::default(),
            records: BTreeMap::new(),
        }
    }

    /// What should be in force now.
    pub fn remedy(&self) -> Remedy {
        if let State::Trial(remedy) = self.state { remedy } else { self.kept }
    }

    pub fn kept(&self) -> Remedy {
        self.kept
    }

    /// How long the next reading should be, if that matters.
    pub fn interval(&self) -> Option<f64> {
        match self.state {
            State::Steady => (self.kept != Remedy::Alone).then_some(self.noise.stretch(WATCH)),
            State::Unsure if self.kept == Remedy::Alone && !self.had_offers => None,
            State::Unsure | State::Trial(_) => Some(self.noise.stretch(GLANCE)),
        }
    }

    /// Whether it is long enough for every thread of one CPU to have had a turn.
    fn is_long(&self, tally: &Tally) -> bool {
        tally.seconds >= self.noise.stretch(LONGEST_TRIAL)
    }

    /// Takes a reading that says nothing of the remedy, because it was being put in force meanwhile.
    pub fn pass(&mut self, reading: &Tally) {
        self.schedule.now += reading.seconds;
        if self.state != State::Steady {
            self.budget.lose(reading.seconds, reading.rate() / self.steady.rate());
        }
    }

    /// Takes a reading under [`remedy`](Self::remedy). `offers` are the other candidates that make sense for
    /// the process as it was last seen alone, the likeliest first.
    pub fn observe(&mut self, reading: &Tally, offers: &[Remedy]) {
        self.schedule.now += reading.seconds;
        self.noise.observe(self.remedy(), reading.rate());
        // Contention has begun somewhere in this reading, which is then no baseline.
        let is_onset: bool = !std::mem::replace(&mut self.had_offers, !offers.is_empty()) && self.had_offers;
        match self.state {
            State::Trial(remedy) => self.judge(remedy, reading),
            _ if is_onset && self.challenger(offers, false).is_some() => self.state = State::Unsure,
            State::Steady if self.has_shifted(reading, SHIFT) => self.state = State::Unsure,
            State::Unsure | State::Steady => {
                let has_fallen: bool =
                    self.has_shifted(reading, SHIFT) && reading.rate() < self.steady.rate();
                if self.has_shifted(reading, SHIFT) {
                    self.begin_phase(reading);
                }
                self.state = State::Steady;
                self.keep(reading);
                self.start_trial(offers, has_fallen);
            }
        }
    }

    fn begin_phase(&mut self, reading: &Tally) {
        if self.has_shifted(reading, UPHEAVAL) {
            self.chances = PASSES;
        }
        (self.steady, self.alone) = (Tally::default(), None);
        // While a remedy still helps, there is no hurry to find a better one.
        if self.kept == Remedy::Alone {
            self.schedule.start_over();
        }
        self.schedule.check_soon();
    }

    fn has_shifted(&self, reading: &Tally, factor: f64) -> bool {
        self.steady.seconds == 0.0 || !(1.0 / factor..factor).contains(&(reading.rate() / self.steady.rate()))
    }

    fn keep(&mut self, reading: &Tally) {
        self.steady.absorb(reading, MEMORY);
        if self.kept == Remedy::Alone {
            self.alone = Some(self.steady.clone());
        }
        self.speed = self.alone.as_ref().map_or(self.speed, |alone| self.steady.speed_over(alone));
        self.credit(self.kept, reading.seconds, self.speed);
        self.budget.earn(reading.seconds, self.speed);
    }

    /// The candidate whose turn it is, if it can be paid for.
    fn challenger(&self, offers: &[Remedy], has_fallen: bool) -> Option<Remedy> {
        if self.kept != Remedy::Alone {
            // Going back needs no budget.
            if has_fallen
                || self.speed < 1.0 && self.is_long(&self.steady)
                || self.schedule.is_due(Remedy::Alone)
            {
                return Some(Remedy::Alone);
            } else if self.schedule.is_calm() {
                return None;
            }
        }
        let is_due = |remedy: &Remedy| *remedy != self.kept && self.schedule.is_due(*remedy);
        let trials = |remedy: &Remedy| self.records.get(remedy).map_or(0, |record| record.trials);
        let by_pass: Option<Remedy> = offers.first().copied().filter(is_due).filter(|_| self.has_pass());
        let least_tried: Option<Remedy> = offers.iter().copied().filter(is_due).min_by_key(trials);
        by_pass.or(least_tried.filter(|_| self.budget.has_funds()))
    }

    fn has_pass(&self) -> bool {
        // A bursty program's trials are long, so it gets one fewer.
        self.chances > self.noise.is_bursty.into() && self.budget.has_pass()
    }

    fn start_trial(&mut self, offers: &[Remedy], has_fallen: bool) {
        if let Some(remedy) = self.challenger(offers, has_fallen) {
            if Some(&remedy) == offers.first() && self.has_pass() {
                self.chances -= 1;
                self.budget.use_pass();
            }
            (self.state, self.trial) = (State::Trial(remedy), Tally::default());
            self.records.entry(remedy).or_default().trials += 1;
        }
    }

    fn judge(&mut self, challenger: Remedy, reading: &Tally) {
        self.trial.absorb(reading, f64::MAX);
        // A rare site may be missing from so short a trial, so earlier ones of this phase count too.
        let mut alone: Tally = self.alone.clone().unwrap_or_default();
        alone.absorb(&self.trial, MEMORY);
        // In a short tally, a site that seems slow may just not have run.
        let total: f64 = self.trial.rate() / self.steady.rate();
        let gain: f64 = match challenger {
            Remedy::Alone if !self.is_long(&self.steady) || self.steady.is_quiet() => total,
            Remedy::Alone => total.max(1.0 / self.steady.speed_over(&alone)),
            _ => self.trial.speed_over(&self.steady),
        };
        // A remedy must not be confirmed by one poor reading without it.
        let is_thin: bool = challenger == Remedy::Alone && !self.is_long(&alone);
        let clear_loss: f64 = if is_thin { 1.0 / (CLEAR_WIN * MARGIN) } else { CLEAR_LOSS };
        if !self.is_long(&self.trial) && gain.max(total) > clear_loss && gain.min(total) < CLEAR_WIN {
            return;
        }

        let is_new_phase: bool = self.alone.is_none();
        if challenger == Remedy::Alone {
            (self.alone, self.speed) = (Some(alone), 1.0 / gain);
        }
        self.credit(challenger, self.trial.seconds, gain * self.speed);
        self.schedule.put_off(challenger);
        self.state = State::Steady;
        if gain >= if challenger == Remedy::Alone { TIE } else { MARGIN } {
            self.adopt(challenger, gain, is_new_phase);
        } else {
            self.budget.lose(self.trial.seconds, gain);
            self.budget.pay_fee();
        }
    }

    fn adopt(&mut self, winner: Remedy, gain: f64, is_new_phase: bool) {
        self.records.entry(winner).or_default().wins += 1;
        if winner == Remedy::Alone {
            // The remedy may have won by luck, and has then been a long trial.
            self.budget.lose(self.steady.seconds, 1.0 / gain);
            self.budget.pay_fee();
            if is_new_phase {
                self.schedule.start_over();
            }
        }
        self.schedule.put_off(self.kept);
        if winner != Remedy::Alone {
            self.schedule.follow_win(gain);
        }
        (self.kept, self.steady, self.speed) = (winner, self.trial.clone(), gain * self.speed);
    }

    fn credit(&mut self, remedy: Remedy, seconds: f64, speed: f64) {
        let record: &mut Record = self.records.entry(remedy).or_default();
        record.seconds += seconds;
        record.cost += seconds / speed.max(0.1);
    }
}

#[cfg(test)]
mod tests;
