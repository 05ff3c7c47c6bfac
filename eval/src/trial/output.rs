//! What a run prints. It goes to files, so that the harness sleeps while the run is timed.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use regex_lite::Regex;

use crate::plan::digest;
use crate::suite::{Same, Workload};

/// The most output that is examined.
const MAX_BYTES: u64 = 256 << 20;

/// What a run's output holds.
#[derive(Default)]
pub struct Findings {
    pub figures: Vec<f64>,
    /// Of what must stay the same, but for the `numbers` that have a tolerance.
    pub digest: Option<String>,
    pub numbers: Vec<f64>,
}

pub struct Capture {
    /// `None` if nothing is looked for in it.
    output: Option<File>,
    errors: File,
}

impl Capture {
    pub fn new(workload: &Workload) -> Result<Self> {
        let is_examined: bool =
            workload.expect.is_some() || workload.same.is_some() || !workload.figures.is_empty();
        let file = || {
            tempfile::tempfile()
                .context("cannot make a temporary file; set TMPDIR to a folder that you can write to")
        };
        Ok(Self { output: is_examined.then(file).transpose()?, errors: file()? })
    }

    pub fn errors(&self) -> Result<File> {
        Ok(self.errors.try_clone()?)
    }

    pub fn attach(&self, command: &mut Command) -> Result<()> {
        let output: Option<File> = self.output.as_ref().map(File::try_clone).transpose()?;
        command.stdout(output.map_or_else(Stdio::null, Stdio::from)).stderr(self.errors()?);
        Ok(())
    }

    /// The last thing that it said.
    pub fn complaint(&self) -> String {
        let tails = [Some(&self.errors), self.output.as_ref()]
            .into_iter()
            .flatten()
            .map(|file| tail(file, 4096).unwrap_or_default());
        last_words(&tails.into_iter().find(|bytes| !bytes.trim_ascii().is_empty()).unwrap_or_default())
    }

    /// `files` goes into the digest.
    pub fn examine(&self, workload: &Workload, files: Vec<u8>) -> Result<Findings> {
        let read = |file: &File| -> Result<Vec<u8>> {
            ensure!(
                file.metadata()?.len() <= MAX_BYTES,
                "it printed over 256 MiB, which is too much to check; have it print less"
            );
            tail(file, MAX_BYTES)
        };
        let Some(output) = &self.output else {
            return Ok(Findings {
                digest: (!files.is_empty()).then(|| digest(&files)),
                ..Findings::default()
            });
        };
        let (output, errors) = (read(output)?, read(&self.errors)?);
        let texts = [&output, &errors].map(|bytes| String::from_utf8_lossy(bytes));
        if let Some(expect) = &workload.expect {
            ensure!(
                texts.iter().any(|text| expect.is_match(text)),
                "it did not print {}: {}",
                quoted(expect),
                self.complaint()
            );
        }
        let (mut exact, mut numbers): (Vec<u8>, Vec<f64>) = (files, Vec::new());
        match &workload.same {
            Some(Same { pattern, tolerance: None }) if quoted(pattern) == "//" => {
                exact.extend(digest(&output).bytes())
            }
            Some(same) if quoted(&same.pattern) == "//" => {
                exact.extend(same.take_numbers(&texts[0], &mut numbers).bytes())
            }
            Some(same @ Same { pattern, .. }) => {
                ensure!(
                    pattern.is_match(&texts[0]),
                    "it did not print {}: {}",
                    quoted(pattern),
                    self.complaint()
                );
                for found in pattern.find_iter(&texts[0]) {
                    exact.extend(same.take_numbers(found.as_str(), &mut numbers).bytes());
                }
            }
            None => {}
        }
        let find = |pattern: &Regex| {
            (texts.iter().find_map(|text| figure(pattern, text))).with_context(|| {
                format!("it printed no number for {}: {}", quoted(pattern), self.complaint())
            })
        };
        let figures: Vec<f64> =
            workload.figures.iter().map(|(_, pattern)| find(pattern)).collect::<Result<_>>()?;
        ensure!(
            figures.first().is_none_or(|first| *first > 0.0),
            "its figure is {}, so it has no speed",
            figures[0]
        );
        Ok(Findings { figures, digest: (!exact.is_empty()).then(|| digest(&exact)), numbers })
    }
}

fn quoted(pattern: &Regex) -> String {
    format!("/{}/", pattern.as_str().trim_start_matches("(?m)"))
}

fn tail(file: &File, most: u64) -> Result<Vec<u8>> {
    let length: u64 = file.metadata()?.len();
    let mut bytes: Vec<u8> = vec![0; length.min(most) as usize];
    file.read_exact_at(&mut bytes, length.saturating_sub(most))?;
    Ok(bytes)
}

/// The last line that is not blank.
pub fn last_words(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    text.lines()
        .map(str::trim)
        .rfind(|line| !line.is_empty())
        .unwrap_or("it said nothing")
        .chars()
        .take(400)
        .collect()
}

/// The number in the last match: in its first group, if it has one.
fn figure(pattern: &Regex, text: &str) -> Option<f64> {
    let found = pattern.captures_iter(text).last()?;
    let word: &str = found.get(1).or(found.get(0))?.as_str().trim();
    // Commas are taken only between groups of three digits, where a point could not be meant.
    let whole: &str = word.split('.').next()?;
    let is_grouped: bool = whole.split(',').skip(1).all(|group| group.len() == 3)
        && (word.contains('.') || whole.matches(',').count() > 1);
    (if is_grouped { word.replace(',', "") } else { word.to_owned() })
        .parse()
        .ok()
        .filter(|value: &f64| value.is_finite())
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_output_gives_a_finite_figure_or_none() {
        let pattern = crate::suite::pattern(r"^ops (\S+)").unwrap();
        futexd_fuzz::text(b"warm \"up\"\nops 1,234,567.5\n", 5000, |bytes| {
            assert!(super::last_words(bytes).lines().count() == 1);
            super::figure(&pattern, &String::from_utf8_lossy(bytes))
                .inspect(|value| assert!(value.is_finite()))
                .is_some()
        });
    }

    #[test]
    fn the_last_figure_counts_and_an_ambiguous_one_does_not() {
        let find = |text| super::figure(&crate::suite::pattern(r"^ops (\S+)").unwrap(), text);
        assert_eq!(
            [find("ops 1\r\nops 2.5e3\r\n"), find("ops 1,234.5"), find("ops 1,234,567")],
            [2500.0, 1234.5, 1_234_567.0].map(Some)
        );
        assert_eq!(
            [find("ops 1,234"), find("ops 1,5"), find("ops inf"), find("ops NaN"), find("stops 3")],
            [None; 5]
        );
    }
}
