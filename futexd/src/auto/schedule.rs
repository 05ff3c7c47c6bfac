//! When each candidate may next be tried. All times are in seconds.

use std::collections::BTreeMap;

use super::remedy::Remedy;

/// The wait before a candidate's next trial starts at the first, and grows by a factor up to a limit. Leaving
/// the process alone is tried more often, since only that can show a remedy to be harmful.
const FIRST_WAIT: f64 = 0.040;
const BACKOFF: (f64, f64) = (4.0, 16.0);
const BACKOFF_ALONE: (f64, f64) = (2.0, 1.0);
/// A win is checked after this long, times the square of its gain up to a limit.
const CHECK: f64 = 0.012;
const SURE_GAIN: f64 = 4.0;

#[derive(Debug, Clone, Copy, Default)]
struct Turn {
    due: f64,
    wait: f64,
}

#[derive(Debug, Default)]
pub struct Schedule {
    pub now: f64,
    turns: BTreeMap<Remedy, Turn>,
    calm_until: f64,
}

impl Schedule {
    pub fn is_due(&self, remedy: Remedy) -> bool {
        self.turns.get(&remedy).is_none_or(|turn| turn.due <= self.now)
    }

    /// Whether the latest winner is still to be compared only with leaving the process alone.
    pub fn is_calm(&self) -> bool {
        self.now < self.calm_until
    }

    pub fn put_off(&mut self, remedy: Remedy) {
        let turn: &mut Turn = self.turns.entry(remedy).or_default();
        let (factor, longest) = if remedy == Remedy::Alone { BACKOFF_ALONE } else { BACKOFF };
        turn.wait = (turn.wait * factor).clamp(FIRST_WAIT, longest);
        turn.due = self.now + turn.wait;
    }

    /// A remedy has won. The narrower its gain, the sooner that is checked.
    pub fn follow_win(&mut self, gain: f64) {
        let wait: f64 = CHECK * gain.min(SURE_GAIN).powi(2);
        self.turns.insert(Remedy::Alone, Turn { due: self.now + wait, wait });
        self.calm_until = self.now + BACKOFF.0 * wait;
    }

    /// Makes the kept remedy due for a check after the first wait.
    pub fn check_soon(&mut self) {
        self.turns.remove(&Remedy::Alone);
        self.put_off(Remedy::Alone);
    }

    /// Makes every candidate due.
    pub fn start_over(&mut self) {
        self.turns.clear();
    }
}
