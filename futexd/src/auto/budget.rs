//! Bounds what trials can cost, however noisy a program is. All times are in seconds.

/// It starts at the first, and never exceeds the second.
const ALLOWANCE: f64 = 0.003;
const SAVINGS: f64 = 0.020;
/// It grows by these shares of all time, and of the time that has been saved.
const INCOME: f64 = 0.005;
const COMMISSION: f64 = 0.02;
/// What a loss is charged on top, since it may have delayed a request.
const FEE: f64 = 0.002;
/// A new phase may hold a large gain, so it can be tried without funds, by a pass. There are at most this
/// many, and a new one comes at this interval.
pub const PASSES: u32 = 2;
const PASS_EVERY: f64 = 0.4;

#[derive(Debug, Clone, Copy)]
pub struct Budget {
    seconds: f64,
    passes: f64,
}

impl Default for Budget {
    fn default() -> Self {
        Self { seconds: ALLOWANCE, passes: PASSES.into() }
    }
}

impl Budget {
    /// Adds what `seconds` at this speed over the baseline have earned.
    pub fn earn(&mut self, seconds: f64, speed: f64) {
        let saved: f64 = seconds * (speed - 1.0).clamp(0.0, 8.0);
        self.seconds = SAVINGS.min(self.seconds + INCOME * seconds + COMMISSION * saved);
        self.passes = (self.passes + (seconds + saved) / PASS_EVERY).min(PASSES.into());
    }

    /// Takes what `seconds` at this speed have lost.
    pub fn lose(&mut self, seconds: f64, speed: f64) {
        self.seconds -= seconds * (1.0 - speed).max(0.0);
    }

    pub fn pay_fee(&mut self) {
        self.seconds -= FEE;
    }

    pub fn has_funds(&self) -> bool {
        self.seconds > 0.0
    }

    pub fn has_pass(&self) -> bool {
        self.passes >= 1.0
    }

    pub fn use_pass(&mut self) {
        self.passes -= 1.0;
    }
}
