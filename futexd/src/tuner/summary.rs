//! What the tuner chose and why, as a sentence and for `--stats`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Serialize;

use super::controller::Record;
use crate::tuner::remedy::Candidate;

/// A remedy counts as chosen if it was in force for this share of the time that the tuner watched.
const MIN_SHARE: f64 = 0.1;

/// What the tuner has learnt of all processes together.
#[derive(Debug, Clone, Default)]
pub struct Summary {
    records: BTreeMap<Candidate, Record>,
    /// How many processes and threads the tuner has seen.
    pub processes: usize,
    pub threads: usize,
    /// What the sensors have watched, in words.
    pub sensors: BTreeSet<&'static str>,
    /// What has kept a sensor from working, or a contended process from having a trial.
    pub obstacles: BTreeSet<String>,
    pub was_contended: bool,
    /// The most sleeps per second that any process has had without a remedy.
    pub peak_sleep_rate: f64,
}

/// The `"auto"` object of `--stats`.
#[derive(Debug, Serialize)]
pub struct AutoStats {
    choice: &'static str,
    reason: String,
    sensors: Vec<&'static str>,
    obstacles: Vec<String>,
    candidates: Vec<CandidateStats>,
}

#[derive(Debug, Serialize)]
struct CandidateStats {
    name: &'static str,
    trials: u64,
    wins: u64,
    time_ns: u64,
    /// The rate of progress, divided by the rate when the process is left alone.
    speed: Option<f64>,
    /// The CPU time for the same work, divided by that when the process is left alone.
    cpu_time: Option<f64>,
}

fn speed(record: &Record) -> Option<f64> {
    (record.seconds > 0.0).then(|| record.seconds / record.weighted_seconds)
}

fn cpu_time(record: &Record) -> Option<f64> {
    speed(record).filter(|_| record.cpu_alone > 0.0).map(|speed| record.cpu / record.cpu_alone / speed)
}

impl Summary {
    pub fn add_records(&mut self, records: &BTreeMap<Candidate, Record>) {
        for (candidate, record) in records {
            let total = self.records.entry(*candidate).or_default();
            total.trials += record.trials;
            total.wins += record.wins;
            total.seconds += record.seconds;
            total.weighted_seconds += record.weighted_seconds;
            total.cpu += record.cpu;
            total.cpu_alone += record.cpu_alone;
        }
    }

    fn share(&self, record: &Record) -> f64 {
        record.seconds / self.records.values().map(|record| record.seconds).sum::<f64>()
    }

    /// The remedy that was in force for longest, if that was long enough.
    pub fn choice(&self) -> Candidate {
        (self.records.iter())
            .filter(|(candidate, record)| {
                **candidate != Candidate::NONE && record.wins != 0 && self.share(record) >= MIN_SHARE
            })
            .max_by(|a, b| a.1.seconds.total_cmp(&b.1.seconds))
            .map_or(Candidate::NONE, |(candidate, _)| *candidate)
    }

    pub fn stats(&self) -> AutoStats {
        let describe = |(candidate, record): (&Candidate, &Record)| CandidateStats {
            name: candidate.name,
            trials: record.trials,
            wins: record.wins,
            time_ns: (record.seconds * 1e9) as u64,
            speed: speed(record),
            cpu_time: cpu_time(record).map(|ratio| if *candidate == Candidate::NONE { 1.0 } else { ratio }),
        };
        let mut candidates: Vec<CandidateStats> = self.records.iter().map(describe).collect();
        candidates.sort_by_key(|stats| stats.name != Candidate::NONE.name);
        AutoStats {
            choice: self.choice().name,
            reason: self.to_string(),
            sensors: self.sensors.iter().copied().collect(),
            obstacles: self.obstacles.iter().cloned().collect(),
            candidates,
        }
    }
}

impl Summary {
    /// What was chosen, or why nothing was.
    fn write_choice(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let choice = self.choice();
        let others: Vec<String> = (self.records.iter())
            .filter(|(candidate, _)| ![Candidate::NONE, choice].contains(candidate))
            .filter_map(|(candidate, record)| {
                Some(format!("{} {:.2}", candidate.description, speed(record)?))
            })
            .collect();
        let others = others.join("; ");
        if let Some(record) = self.records.get(&choice).filter(|_| choice != Candidate::NONE) {
            write!(f, "chose {} for {:.0}% of the time, ", choice.description, 100.0 * self.share(record))?;
            write!(f, "at an estimated {:.1} times the speed", speed(record).unwrap_or(1.0))?;
            cpu_time(record).map_or(Ok(()), |ratio| write!(f, " and {ratio:.2} times the CPU time"))?;
            return if others.is_empty() { Ok(()) } else { write!(f, " (also tried: {others})") };
        }
        f.write_str("left the command alone: ")?;
        match () {
            _ if !others.is_empty() => write!(f, "no trial gained for long (estimated speeds: {others})"),
            _ if self.threads == 0 => f.write_str("futexd saw no process of it running"),
            _ if self.threads == self.processes => f.write_str("futexd saw no process with a second thread"),
            _ if self.was_contended => f.write_str("it was contended, but no trial was completed"),
            _ => write!(
                f,
                "its threads slept at most {:.0} times a second, and lost too little time to each other for a trial",
                self.peak_sleep_rate
            ),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_choice(f)?;
        if !self.sensors.is_empty() {
            let plural = if self.processes == 1 { "" } else { "es" };
            let sensors = Vec::from_iter(self.sensors.iter().copied()).join(", ");
            write!(
                f,
                "; watched {} threads in {} process{plural} ({sensors})",
                self.threads, self.processes
            )?;
        }
        self.obstacles.iter().try_for_each(|obstacle| write!(f, "; {obstacle}"))
    }
}
