//! Tells whether a program is too bursty to be judged by short readings.

use super::remedy::Remedy;

/// A program is bursty from the first mean step until it is down to the second. Steps are logarithms.
const BURSTY: f64 = 0.55;
const CALM: f64 = 0.14;
/// Its readings and trials are then this many times as long.
const STRETCH: f64 = 4.0;

#[derive(Debug, Default)]
pub struct Noise {
    last: Option<(Remedy, f64)>,
    /// A running mean of the steps between the rates of one remedy.
    step: f64,
    pub is_bursty: bool,
}

impl Noise {
    pub fn observe(&mut self, remedy: Remedy, rate: f64) {
        if let Some((_, before)) = self.last.replace((remedy, rate)).filter(|(last, _)| *last == remedy) {
            // With that limit, a change of phase is not enough.
            self.step += ((rate / before).ln().abs().min(1.0) - self.step) / 4.0;
            self.is_bursty = self.step > if self.is_bursty { CALM } else { BURSTY };
        }
    }

    /// How long to measure for, where a steady program needs `seconds`.
    pub fn stretch(&self, seconds: f64) -> f64 {
        if self.is_bursty { STRETCH * seconds } else { seconds }
    }
}
