//! The part of a command's output that no policy may change.

use std::fmt;
use std::sync::LazyLock;

use anyhow::{Result, bail};
use regex_lite::Regex;

/// It takes the padding too, which changes with the sign.
static NUMBER: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r" *[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?").expect("it is valid"));

pub struct Same {
    /// An empty one stands for all of the standard output.
    pub pattern: Regex,
    /// How far each number in a match may be from the baseline's. Sums depend on the order in which threads add to them.
    pub tolerance: Option<f64>,
}

impl Same {
    pub fn exactly(pattern: Regex) -> Self {
        Self { pattern, tolerance: None }
    }

    /// What must be equal in `found`. With a tolerance, that leaves out the numbers, which go to `numbers`.
    pub fn take_numbers(&self, found: &str, numbers: &mut Vec<f64>) -> String {
        if self.tolerance.is_none() {
            return found.to_owned();
        }
        let take = |number: &regex_lite::Captures<'_>| {
            numbers.extend(number[0].trim_start().parse::<f64>());
            "0"
        };
        NUMBER.replace_all(found, take).into_owned()
    }

    /// The text around them says how many there are, and is compared apart from this.
    pub fn check(&self, numbers: &[f64], baseline: &[f64]) -> Result<()> {
        let tolerance: f64 = self.tolerance.unwrap_or(0.0);
        match numbers.iter().zip(baseline).find(|(own, other)| (*own - *other).abs() > tolerance) {
            Some((own, other)) => {
                bail!(
                    "its result differs from that of the baseline's first run: {own:?} in place of {other:?}"
                )
            }
            None => Ok(()),
        }
    }
}

/// The fingerprint in a command's saved runs is of this text. Only a suite has a tolerance, and its file is fingerprinted.
impl fmt::Debug for Same {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.pattern.fmt(f)
    }
}
