//! Turns times into a table of paired ratios.

use std::fmt;
use std::time::Duration;

use anyhow::Result;

use crate::contender::Contender;

/// One run.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub time: Duration,
    /// Futex wakes that futexd saw, and those of them that it sent to the lock-hot CPU.
    pub wakes: u64,
    pub hot: u64,
}

/// One workload's runs, by contender and then by round. The first contender is the baseline.
#[derive(Debug)]
pub struct Row {
    name: String,
    columns: Vec<Vec<Sample>>,
}

/// The kernel, the CPUs, and whether they are real.
pub fn machine() -> Result<String> {
    let timings: &str = match std::env::var(futexd_vm::GUEST_VAR).as_deref() {
        Ok("emulated") => "emulated",
        Ok(_) => "under KVM",
        Err(_) => "native",
    };
    let release = nix::sys::utsname::uname()?.release().to_owned();
    Ok(format!("Linux {}, {} CPUs, {timings}", release.display(), std::thread::available_parallelism()?))
}

/// The method, the machine and the table's first two lines.
pub fn heading(contenders: &[Contender], rounds: u16) -> Result<String> {
    let names: Vec<String> =
        contenders.iter().map(|contender| format!("{:<COLUMN$}", contender.to_string())).collect();
    let migrates: bool = contenders.iter().any(|contender| matches!(contender, Contender::Futexd(_)));
    let legend: &str =
        if migrates { "\"Hot\" is the share of futex wakes that went to the lock-hot CPU.\n" } else { "" };
    Ok(format!(
        "{}. Speed over EEVDF: the median of {rounds} interleaved rounds (least to most).\n{legend}\n| {:<NAME$} | {} |\n|{}",
        machine()?,
        "Workload",
        names.join(" | "),
        "---|".repeat(names.len() + 1),
    ))
}

/// Column widths that keep the table readable in a terminal.
const NAME: usize = 14;
const COLUMN: usize = 7;

impl Row {
    pub fn new(name: &str, contenders: usize) -> Self {
        Self { name: name.to_owned(), columns: vec![Vec::new(); contenders] }
    }

    pub fn record(&mut self, column: usize, sample: Sample) {
        self.columns[column].push(sample);
    }

    fn speeds(&self, samples: &[Sample]) -> [f64; 3] {
        spread(self.columns[0].iter().zip(samples).map(|(a, b)| a.time.div_duration_f64(b.time)))
    }
}

/// A last line, over the medians of at least one row.
pub fn geometric_means(rows: &[Row]) -> String {
    let cell = |column: usize| {
        let logs: f64 = rows.iter().map(|row| row.speeds(&row.columns[column])[1].ln()).sum();
        format!(" {:.2} |", (logs / rows.len() as f64).exp())
    };
    format!("| Geometric mean | {:COLUMN$} |{}", "", (1..rows[0].columns.len()).map(cell).collect::<String>())
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let baseline: &[Sample] = &self.columns[0];
        let [_, seconds, _] = spread(baseline.iter().map(|sample| sample.time.as_secs_f64()));
        write!(f, "| {:<NAME$} | {:<COLUMN$} |", self.name, format!("{seconds:.2} s"))?;
        for samples in &self.columns[1..] {
            let [least, median, most] = self.speeds(samples);
            write!(f, " {median:.2} ({least:.2} to {most:.2})")?;
            let total = |count: fn(&Sample) -> u64| samples.iter().map(count).sum::<u64>();
            if let Some(percent) =
                (100 * total(|sample| sample.hot)).checked_div(total(|sample| sample.wakes))
            {
                write!(f, ", {percent}% hot")?;
            }
            f.write_str(" |")?;
        }
        Ok(())
    }
}

/// The least, the median and the greatest of at least one value.
pub fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let last: usize = values.len() - 1;
    [values[0], values[last / 2].midpoint(values[last.div_ceil(2)]), values[last]]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_compared_within_their_round() {
        let mut row = Row::new("w", 2);
        // The ratio of the medians would be 1.
        for (baseline, other) in [(100, 50), (200, 400), (800, 200)] {
            row.record(0, Sample { time: Duration::from_millis(baseline), wakes: 0, hot: 0 });
            row.record(1, Sample { time: Duration::from_millis(other), wakes: 10, hot: 9 });
        }
        assert_eq!(row.to_string(), "| w              | 0.20 s  | 2.00 (0.50 to 4.00), 90% hot |");
    }
}
