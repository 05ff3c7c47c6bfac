//! What `auto` chose and why: in words, and for `--stats`.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::controller::Record;
use super::remedy::Remedy;

/// A remedy counts as chosen if it was in force for this share of the time that was watched.
const CHOSEN: f64 = 0.1;

/// The records of all processes together.
#[derive(Debug, Default)]
pub struct Verdict(BTreeMap<Remedy, Record>);

#[derive(Debug, Serialize)]
pub struct AutoStats {
    choice: &'static str,
    reason: String,
    candidates: Vec<Candidate>,
}

#[derive(Debug, Serialize)]
struct Candidate {
    name: &'static str,
    trials: u64,
    wins: u64,
    time_ns: u64,
    /// Acquisitions in a second, over those when left alone.
    speed: Option<f64>,
}

fn speed(record: &Record) -> Option<f64> {
    (record.seconds > 0.0).then(|| record.seconds / record.cost)
}

impl Verdict {
    pub fn add(&mut self, records: &BTreeMap<Remedy, Record>) {
        for (remedy, record) in records {
            let total: &mut Record = self.0.entry(*remedy).or_default();
            total.trials += record.trials;
            total.wins += record.wins;
            total.seconds += record.seconds;
            total.cost += record.cost;
        }
    }

    fn share(&self, record: &Record) -> f64 {
        record.seconds / self.0.values().map(|record| record.seconds).sum::<f64>()
    }

    /// The remedy that was in force for longest, if that was long enough.
    pub fn choice(&self) -> Remedy {
        (self.0.iter())
            .filter(|(remedy, record)| {
                **remedy != Remedy::Alone && record.wins != 0 && self.share(record) >= CHOSEN
            })
            .max_by(|a, b| a.1.seconds.total_cmp(&b.1.seconds))
            .map_or(Remedy::Alone, |(remedy, _)| *remedy)
    }

    pub fn stats(&self) -> AutoStats {
        let describe = |(remedy, record): (&Remedy, &Record)| Candidate {
            name: remedy.name(),
            trials: record.trials,
            wins: record.wins,
            time_ns: (record.seconds * 1e9) as u64,
            speed: speed(record),
        };
        AutoStats {
            choice: self.choice().name(),
            reason: self.to_string(),
            candidates: self.0.iter().map(describe).collect(),
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let choice: Remedy = self.choice();
        let others: Vec<String> = (self.0.iter())
            .filter(|(remedy, _)| ![Remedy::Alone, choice].contains(remedy))
            .filter_map(|(remedy, record)| Some(format!("{} {:.2}", remedy.in_words(), speed(record)?)))
            .collect();
        let Some(record) = self.0.get(&choice).filter(|_| choice != Remedy::Alone) else {
            return match others.len() {
                0 => f.write_str("left the command alone: its threads lost little time to pthread locks"),
                _ => write!(
                    f,
                    "left the command alone: no trial gained for long (speeds: {})",
                    others.join("; ")
                ),
            };
        };
        write!(f, "chose {} for {:.0}% of the time: ", choice.in_words(), 100.0 * self.share(record))?;
        write!(f, "locks were taken {:.1} times as fast as when left alone", speed(record).unwrap_or(1.0))?;
        if others.is_empty() { Ok(()) } else { write!(f, " (also tried: {})", others.join("; ")) }
    }
}
