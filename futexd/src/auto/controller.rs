//! Chooses a remedy for one process, from its progress alone. It makes no system call.
//!
//! One remedy is *kept*. Now and then another has a short trial, and is kept instead if it is clearly
//! faster. Trials are paid for from a [`Budget`].

use std::collections::BTreeMap;

use super::budget::{Budget, PASSES};
use super::remedy::Remedy;
use super::tally::Tally;

/// All times are in seconds. These are the lengths of a reading: in a trial, and under a kept remedy.
pub const GLANCE: f64 = 0.003;
const WATCH: f64 = 0.012;
/// A trial that is still undecided after this long ends. A kept remedy is judged on its last `MEMORY`.
const LONGEST_TRIAL: f64 = 0.012;
const MEMORY: f64 = 0.060;
/// Above this much noise, readings and trials are this many times as long.
const BURSTY: f64 = 0.55;
const STRETCH: f64 = 4.0;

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

/// The wait before a candidate's next trial starts at the first, and grows by a factor up to a limit. Leaving
/// the process alone is tried more often, since only that can show a remedy to be harmful.
const FIRST_WAIT: f64 = 0.040;
const BACKOFF: (f64, f64) = (4.0, 16.0);
const BACKOFF_ALONE: (f64, f64) = (2.0, 1.0);

#[derive(Debug, Clone, Copy, PartialEq)]
enum State {
    /// The next reading is the first of the kept remedy, or tells whether the phase has changed.
    Unsure,
    Steady,
    Trial(Remedy),
}

/// When a candidate may next be tried.
#[derive(Debug, Clone, Copy, Default)]
struct Turn {
    due: f64,
    wait: f64,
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
    now: f64,
    pub budget: Budget,
    /// How many more trials of the likeliest candidate this phase may have by a pass.
    chances: u32,
    had_offers: bool,
    /// The last reading's remedy and rate, and a running mean of the steps between rates, as logarithms.
    last: Option<(Remedy, f64)>,
    noise: f64,
    is_bursty: bool,
    /// Until then a winner is compared only with leaving the process alone.
    calm_until: f64,
    turns: BTreeMap<Remedy, Turn>,
    pub records: BTreeMap<Remedy, Record>,
}

impl Default for Controller {
    fn default() -> Self {
        Self {
            state: State::Steady,
            kept: Remedy::Alone,
            steady: Tally::default(),
            trial: Tally::default(),
            alone: None,
            speed: 1.0,
            now: 0.0,
            budget: Budget::default(),
            chances: PASSES,
            had_offers: false,
            last: None,
            noise: 0.0,
            is_bursty: false,
            calm_until: 0.0,
            turns: BTreeMap::new(),
            records: BTreeMap::new(),
        }
    }
}

impl Controller {
    pub fn new(budget: Budget) -> Self {
        Self { budget, ..Self::default() }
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
            State::Steady => (self.kept != Remedy::Alone).then_some(self.stretch() * WATCH),
            State::Unsure if self.kept == Remedy::Alone && !self.had_offers => None,
            State::Unsure | State::Trial(_) => Some(self.stretch() * GLANCE),
        }
    }

    fn stretch(&self) -> f64 {
        if self.is_bursty { STRETCH } else { 1.0 }
    }

    fn note_noise(&mut self, reading: &Tally) {
        if let Some((remedy, rate)) = self.last.replace((self.remedy(), reading.rate()))
            && remedy == self.remedy()
        {
            self.noise += ((reading.rate() / rate).ln().abs().min(1.0) - self.noise) / 4.0;
            self.is_bursty = self.noise > if self.is_bursty { BURSTY / 4.0 } else { BURSTY };
        }
    }

    /// Takes a reading that says nothing of the remedy, because it was being put in force meanwhile.
    pub fn pass(&mut self, reading: &Tally) {
        self.now += reading.seconds;
        if self.state != State::Steady {
            self.budget.lose(reading.seconds, reading.rate() / self.steady.rate());
        }
    }

    /// Takes a reading under [`remedy`](Self::remedy). `offers` are the other candidates that make sense for
    /// the process as it was last seen alone, the likeliest first.
    pub fn observe(&mut self, reading: &Tally, offers: &[Remedy]) {
        self.now += reading.seconds;
        self.note_noise(reading);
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
        self.turns.retain(|remedy, _| self.kept != Remedy::Alone && *remedy != Remedy::Alone);
        self.put_off(Remedy::Alone);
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
        let is_due = |remedy: &Remedy| {
            *remedy != self.kept && self.turns.get(remedy).is_none_or(|turn| turn.due <= self.now)
        };
        let is_in_doubt: bool =
            has_fallen || self.speed < 1.0 && self.steady.seconds >= self.stretch() * LONGEST_TRIAL;
        let has_pass: bool = self.chances != 0 && self.budget.has_pass();
        let trials = |remedy: &Remedy| self.records.get(remedy).map_or(0, |record| record.trials);
        let has_remedy: bool = self.kept != Remedy::Alone;
        // Going back needs no budget.
        if has_remedy && (is_in_doubt || is_due(&Remedy::Alone)) {
            return Some(Remedy::Alone);
        }
        if has_remedy && self.now < self.calm_until {
            return None;
        }
        let likeliest: Option<Remedy> = offers.first().copied().filter(|remedy| has_pass && is_due(remedy));
        likeliest.or(offers
            .iter()
            .copied()
            .filter(is_due)
            .min_by_key(trials)
            .filter(|_| self.budget.has_funds()))
    }

    fn start_trial(&mut self, offers: &[Remedy], has_fallen: bool) {
        if let Some(remedy) = self.challenger(offers, has_fallen) {
            if Some(&remedy) == offers.first() && self.chances != 0 && self.budget.has_pass() {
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
        // Until all threads of one CPU have had a turn, a site that seems slow may just not have run.
        let total: f64 = self.trial.rate() / self.steady.rate();
        let gain: f64 = match challenger {
            Remedy::Alone
                if self.steady.seconds < self.stretch() * LONGEST_TRIAL || self.steady.is_quiet() =>
            {
                total
            }
            Remedy::Alone => total.max(1.0 / self.steady.speed_over(&alone)),
            _ => self.trial.speed_over(&self.steady),
        };
        // A remedy must not be confirmed by one poor reading without it.
        let is_thin: bool = challenger == Remedy::Alone && alone.seconds < self.stretch() * LONGEST_TRIAL;
        let clear_loss: f64 = if is_thin { 1.0 / (CLEAR_WIN * MARGIN) } else { CLEAR_LOSS };
        if self.trial.seconds < self.stretch() * LONGEST_TRIAL
            && gain.max(total) > clear_loss
            && gain.min(total) < CLEAR_WIN
        {
            return;
        }

        let is_new_phase: bool = self.alone.is_none();
        if challenger == Remedy::Alone {
            (self.alone, self.speed) = (Some(alone), 1.0 / gain);
        }
        self.credit(challenger, self.trial.seconds, gain * self.speed);
        self.put_off(challenger);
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
            self.turns.retain(|_, _| !is_new_phase);
            self.put_off(self.kept);
        } else {
            // The narrower the win, the sooner it is checked. The next candidate can wait.
            self.put_off(self.kept);
            let wait: f64 = WATCH * gain.min(4.0).powi(2);
            self.turns.insert(Remedy::Alone, Turn { due: self.now + wait, wait });
            self.calm_until = self.now + 4.0 * wait;
        }
        (self.kept, self.steady, self.speed) = (winner, self.trial.clone(), gain * self.speed);
    }

    fn put_off(&mut self, remedy: Remedy) {
        let turn: &mut Turn = self.turns.entry(remedy).or_default();
        let (factor, longest) = if remedy == Remedy::Alone { BACKOFF_ALONE } else { BACKOFF };
        turn.wait = (turn.wait * factor).clamp(FIRST_WAIT, longest);
        turn.due = self.now + turn.wait;
    }

    fn credit(&mut self, remedy: Remedy, seconds: f64, speed: f64) {
        let record: &mut Record = self.records.entry(remedy).or_default();
        record.seconds += seconds;
        record.cost += seconds / speed.max(0.1);
    }
}

#[cfg(test)]
mod tests;
