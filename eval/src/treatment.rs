//! The treatments of a comparison: what a run is put under, for each name that `--policies` accepts.

use anyhow::{Context, Result, bail};
use futexd_migrate::{Backend, Mode};

/// The accepted names, for `--help` and for errors.
pub const CHOICES: &str = "none, auto, migrate, rcl, mutexee, batch, spin, restrict, latency, efficiency, scx, \
                           patch, affinity, always, all-locks, one-cpu, run:OPTIONS, wrap:COMMAND or sched:COMMAND";

/// What a run is put under in a comparison. The `Debug` text of a treatment is part of the fingerprint of
/// saved runs, so the variants must keep their names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Treatment {
    /// The command runs alone, under the kernel's scheduler.
    None,
    /// The command is confined to one CPU, which bounds what gathering its threads can gain.
    OneCpu,
    /// The command runs under `futexd run` with these options.
    Run(Vec<String>),
    /// The command is appended to this wrapper command.
    Wrap(Vec<String>),
    /// The command runs under futexd's scheduler. The harness loads the scheduler, so loading is not timed.
    Scheduler(Mode),
    /// The command runs under an external sched_ext scheduler, which this shell command keeps loaded until it
    /// is interrupted.
    Outside(String),
}

impl Treatment {
    /// Parses one of the names in [`CHOICES`].
    pub fn parse(text: &str) -> Result<Self> {
        let run = |options: &str| Self::Run(options.split(' ').map(String::from).collect());
        let split = |words: &str| {
            shlex::split(words)
                .filter(|words| !words.is_empty())
                .with_context(|| format!("{text:?} has no words, or an open quote; mend it"))
        };
        let (kind, rest) = text.trim().split_once(':').unwrap_or((text.trim(), ""));
        let has_scx = || Backend::best() == Backend::Scx;
        Ok(match (kind.to_lowercase().as_str(), rest) {
            ("none" | "eevdf", "") => Self::None,
            ("one-cpu", "") => Self::OneCpu,
            ("scx", "") => Self::Scheduler(Mode::Adaptive),
            ("migrate", "") if has_scx() => Self::Scheduler(Mode::Adaptive),
            ("always", "") if has_scx() => Self::Scheduler(Mode::Always),
            (name @ ("auto" | "migrate" | "rcl" | "mutexee" | "batch" | "spin" | "restrict"), "") => {
                run(&format!("--policy {name}"))
            }
            (name @ ("latency" | "efficiency"), "") => run(&format!("--goal {name}")),
            (name @ ("patch" | "affinity"), "") => run(&format!("--backend {name}")),
            (name @ ("always" | "all-locks"), "") => run(&format!("--{name}")),
            ("migrate", "scx" | "patch" | "affinity") => Self::parse(rest)?,
            ("run", options) => Self::Run(split(options)?),
            ("wrap", words) => Self::Wrap(split(words)?),
            ("sched", command) => split(command).map(|_| Self::Outside(command.to_owned()))?,
            _ => bail!("there is no policy {text:?}; use {CHOICES}"),
        })
    }

    /// Returns whether the treatment replaces the kernel's scheduler.
    pub fn is_scheduler(&self) -> bool {
        matches!(self, Self::Scheduler(_) | Self::Outside(_))
    }
}

/// Splits a list at the commas that are outside quotes.
pub fn split_list(list: &str) -> impl Iterator<Item = &str> {
    let mut quote: Option<char> = None;
    let is_separator = move |c: char| {
        if quote.take_if(|open| *open == c).is_none() && matches!(c, '"' | '\'') {
            quote.get_or_insert(c);
        }
        c == ',' && quote.is_none()
    };
    list.split(is_separator).map(str::trim).filter(|name| !name.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_in_a_list_can_have_commas_in_quotes() {
        let policies: Vec<Treatment> = split_list("None, wrap:taskset -c '0,2',migrate:patch,")
            .map(|name| Treatment::parse(name).unwrap())
            .collect();
        let words = |text: &str| text.split(' ').map(String::from).collect();
        assert_eq!(
            policies,
            [
                Treatment::None,
                Treatment::Wrap(words("taskset -c 0,2")),
                Treatment::Run(words("--backend patch"))
            ]
        );
        assert!(Treatment::parse("sched:").is_err() && Treatment::parse("fast").is_err());
    }
}
