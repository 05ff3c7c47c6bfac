//! Chooses a remedy for one process, from its progress alone. It makes no system call.
//!
//! One remedy is *kept*. Now and then another has a short trial, and is kept instead if it is clearly
//! faster. Trials are paid for from a budget, which grows with time and with what has been gained. So what
//! they can cost is bounded, however noisy the program is.

use std::collections::BTreeMap;

use super::remedy::Remedy;
use super::tally::Tally;

/// All times are in seconds. These are the lengths of a reading: in a trial, and between trials.
pub const GLANCE: f64 = 0.003;
const WATCH: f64 = 0.012;
/// A trial that is still undecided after this long ends. A kept remedy is judged on its last `MEMORY`.
const LONGEST_TRIAL: f64 = 0.012;
const MEMORY: f64 = 0.060;

/// A trial ends at once if it is this much faster or slower than what is kept.
const CLEAR_WIN: f64 = 1.4;
const CLEAR_LOSS: f64 = 0.85;
/// At its end a remedy must be this much faster. Leaving the process alone wins a tie.
const MARGIN: f64 = 1.12;
const TIE: f64 = 0.95;
/// A change of rate by this factor, in two readings in a row, is a new phase.
const SHIFT: f64 = 1.8;

/// The wait before a candidate's next trial grows by this factor each time, from the first to the longest.
const BACKOFF: f64 = 4.0;
const FIRST_WAIT: f64 = 0.040;
const LONGEST_WAIT: f64 = 16.0;

/// The budget starts at the first and never exceeds the second.
const ALLOWANCE: f64 = 0.003;
const SAVINGS: f64 = 0.020;
/// In each phase this many trials of the likeliest candidate may overdraw it, by this much.
const OVERDRAFTS: u32 = 2;
const OVERDRAFT: f64 = 0.015;
/// What a lost trial is charged on top of its loss, since it may have delayed a request.
const FEE: f64 = 0.002;
/// It grows by these shares of all time, and of the time that has been saved.
const INCOME: f64 = 0.006;
const COMMISSION: f64 = 0.02;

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
    budget: f64,
    overdrafts: u32,
    had_offers: bool,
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
            budget: ALLOWANCE,
            overdrafts: OVERDRAFTS,
            had_offers: false,
            calm_until: 0.0,
            turns: BTreeMap::new(),
            records: BTreeMap::new(),
        }
    }
}

impl Controller {
    /// One that starts with the debt of an earlier process, less what `seconds` have paid off. Otherwise a
    /// command of many short processes could lose a trial in each.
    pub fn after(debt: f64, seconds: f64) -> Self {
        Self { budget: ALLOWANCE.min(INCOME * seconds - debt), ..Self::default() }
    }

    /// What it has overdrawn.
    pub fn debt(&self) -> f64 {
        -self.budget
    }

    /// What should be in force now.
    pub fn remedy(&self) -> Remedy {
        if let State::Trial(remedy) = self.state { remedy } else { self.kept }
    }

    pub fn kept(&self) -> Remedy {
        self.kept
    }

    /// How long the next reading should be.
    pub fn interval(&self) -> f64 {
        if self.state == State::Steady { WATCH } else { GLANCE }
    }

    /// Takes a reading that says nothing of the remedy, because it was being put in force meanwhile.
    pub fn pass(&mut self, reading: &Tally) {
        self.now += reading.seconds;
        if self.state != State::Steady {
            self.budget -= reading.seconds * (1.0 - reading.rate() / self.steady.rate()).max(0.0);
        }
    }

    /// Takes a reading under [`remedy`](Self::remedy). `offers` are the other candidates that make sense for
    /// the process as it was last seen alone, the likeliest first.
    pub fn observe(&mut self, reading: &Tally, offers: &[Remedy]) {
        self.now += reading.seconds;
        // Contention has begun somewhere in this reading, which is then no baseline.
        let is_onset: bool = !std::mem::replace(&mut self.had_offers, !offers.is_empty()) && self.had_offers;
        match self.state {
            State::Trial(remedy) => self.judge(remedy, reading),
            _ if is_onset => self.state = State::Unsure,
            State::Steady if self.has_shifted(reading) => self.state = State::Unsure,
            State::Unsure | State::Steady => {
                let has_fallen: bool = self.has_shifted(reading) && reading.rate() < self.steady.rate();
                if self.has_shifted(reading) {
                    self.begin_phase();
                }
                self.state = State::Steady;
                self.keep(reading);
                self.start_trial(offers, has_fallen);
            }
        }
    }

    fn begin_phase(&mut self) {
        (self.steady, self.alone) = (Tally::default(), None);
        self.overdrafts = OVERDRAFTS;
        // While a remedy still helps, there is no hurry to find a better one.
        self.turns.retain(|remedy, _| self.kept != Remedy::Alone && *remedy != Remedy::Alone);
        self.put_off(Remedy::Alone);
    }

    fn has_shifted(&self, reading: &Tally) -> bool {
        self.steady.seconds == 0.0 || !(1.0 / SHIFT..SHIFT).contains(&(reading.rate() / self.steady.rate()))
    }

    fn keep(&mut self, reading: &Tally) {
        self.steady.absorb(reading, MEMORY);
        if self.kept == Remedy::Alone {
            self.alone = Some(self.steady.clone());
        }
        self.speed = self.alone.as_ref().map_or(self.speed, |alone| self.steady.speed_over(alone));
        self.credit(self.kept, reading.seconds, self.speed);
        let income: f64 = reading.seconds * (INCOME + COMMISSION * (self.speed.min(8.0) - 1.0).max(0.0));
        self.budget = SAVINGS.min(self.budget + income);
    }

    fn start_trial(&mut self, offers: &[Remedy], has_fallen: bool) {
        let is_due = |remedy: &Remedy| {
            *remedy != self.kept && self.turns.get(remedy).is_none_or(|turn| turn.due <= self.now)
        };
        let is_in_doubt: bool = has_fallen || self.speed < 1.0 && self.steady.seconds >= LONGEST_TRIAL;
        let may_overdraw: bool = self.overdrafts != 0 && self.budget > -OVERDRAFT;
        let challenger: Option<Remedy> = match self.kept {
            // Going back needs no budget.
            kept if kept != Remedy::Alone && (is_in_doubt || is_due(&Remedy::Alone)) => Some(Remedy::Alone),
            kept if kept != Remedy::Alone && self.now < self.calm_until => None,
            _ if self.budget > 0.0 => offers.iter().copied().find(is_due),
            _ => offers.first().copied().filter(|remedy| may_overdraw && is_due(remedy)),
        };
        if let Some(remedy) = challenger {
            self.overdrafts = self.overdrafts.saturating_sub(u32::from(Some(&remedy) == offers.first()));
            (self.state, self.trial) = (State::Trial(remedy), Tally::default());
            self.records.entry(remedy).or_default().trials += 1;
        }
    }

    fn judge(&mut self, challenger: Remedy, reading: &Tally) {
        self.trial.absorb(reading, f64::MAX);
        let is_long: bool = self.trial.seconds >= LONGEST_TRIAL;
        // Until all threads of one CPU have had a turn, a site that seems slow may just not have run.
        let total: f64 = self.trial.rate() / self.steady.rate();
        let gain: f64 = match challenger {
            Remedy::Alone if self.steady.seconds < LONGEST_TRIAL || self.steady.is_quiet() => total,
            Remedy::Alone => 1.0 / self.steady.speed_over(&self.trial),
            _ => self.trial.speed_over(&self.steady),
        };
        if !is_long && gain.max(total) > CLEAR_LOSS && gain.min(total) < CLEAR_WIN {
            return;
        }

        let is_new_phase: bool = self.alone.is_none();
        if challenger == Remedy::Alone {
            (self.alone, self.speed) = (Some(self.trial.clone()), 1.0 / gain);
        }
        self.credit(challenger, self.trial.seconds, gain * self.speed);
        self.put_off(challenger);
        self.state = State::Steady;
        if gain < if challenger == Remedy::Alone { TIE } else { MARGIN } {
            self.budget -= self.trial.seconds * (1.0 - gain).max(0.0) + FEE;
            return;
        }
        self.records.entry(challenger).or_default().wins += 1;
        if challenger == Remedy::Alone && is_new_phase {
            self.turns.clear();
        }
        self.put_off(self.kept);
        if challenger != Remedy::Alone {
            // The win may have been luck, so it is checked soon. The next candidate can wait.
            self.turns.remove(&Remedy::Alone);
            self.put_off(Remedy::Alone);
            self.calm_until = self.now + BACKOFF * FIRST_WAIT * gain.min(BACKOFF);
        }
        (self.kept, self.steady, self.speed) = (challenger, self.trial.clone(), gain * self.speed);
    }

    fn put_off(&mut self, remedy: Remedy) {
        let turn: &mut Turn = self.turns.entry(remedy).or_default();
        turn.wait = (turn.wait * BACKOFF).clamp(FIRST_WAIT, LONGEST_WAIT);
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
