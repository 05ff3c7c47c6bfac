//! Suites and their workloads, as a suite file or a command line defines them.

mod parse;
mod same;
pub mod template;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use futexd_toml::Document;
use regex_lite::Regex;
use serde::{Deserialize, Serialize};

pub use parse::pattern;
pub use same::Same;
use template::Values;

macro_rules! files {
    ($extension:literal: $($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../suites/", $name, $extension)))),*]
    };
}

/// The name and the text of each built-in suite.
pub const BUILT_IN: &[(&str, &str)] = files!(".toml": "apps", "bound", "daemon", "everyday", "everyday-short",
    "fast", "goals", "latency", "locks", "others", "phoenix", "probes", "splash2", "uncontended", "wakes");
/// The name and the text of each file that the built-in suites find in `{suite}`.
pub const RESOURCES: &[(&str, &str)] = files!("": "bdb.c", "futex.bt",
    "everyday/common.h", "everyday/digest.c", "everyday/leveldb.c", "everyday/malloc.c", "everyday/openmp.c",
    "everyday/pipelines.c", "everyday/poller.c", "everyday/programs.cjs", "everyday/programs.go",
    "everyday/Programs.java", "everyday/programs.py", "everyday/programs.rs", "everyday/sized_queue.rb",
    "everyday/sqlite.c");

/// A set of workloads, with the values and the variants that they share.
#[derive(Debug, Default)]
pub struct Suite {
    /// The file's text, or a description of the command. It is part of the fingerprint of saved runs.
    pub source: String,
    /// The name of the built-in suite, the file's path, or the command.
    pub name: String,
    /// The file's folder. A built-in suite has none.
    pub folder: Option<PathBuf>,
    /// The policies to compare, unless the user chooses others.
    pub policies: Vec<String>,
    /// The reference policies for [`against`](crate::against), unless the user chooses others.
    pub against: Vec<String>,
    /// For a suite that runs a tree that the user has built, the folders in `--dir` at which the tree may
    /// start.
    pub roots: Vec<String>,
    /// The values of the placeholders.
    pub values: Values,
    /// The values of each problem size that `--size` can choose.
    pub sizes: BTreeMap<String, Values>,
    /// Values that apply only if the tree contains the path that they are paired with.
    pub flavours: Vec<(String, Values)>,
    /// The policies that the suite itself defines.
    pub variants: Vec<Variant>,
    /// The workloads, in the file's order.
    pub workloads: Vec<Workload>,
    /// For each workload's name, the packages that it needs, each with a shell command that succeeds if the
    /// package is installed.
    pub requirements: BTreeMap<String, Values>,
}

/// A policy that a suite defines, such as another build of its program.
#[derive(Debug, Clone)]
pub struct Variant {
    /// The name to use in `--policies`.
    pub name: String,
    /// The name of the [treatment](crate::treatment) that the variant's runs are put under.
    pub policy: String,
    /// The values that the variant gives to placeholders.
    pub values: Values,
}

/// A command to measure, with its inputs and its checks. Commands, inputs and paths are
/// [templates](template). The `Debug` text is part of the fingerprint of a command's saved runs, so the
/// fields must keep their names.
#[derive(Debug, Default)]
pub struct Workload {
    /// The name that reports show.
    pub name: String,
    /// The program to run, and its arguments.
    pub command: Vec<OsString>,
    /// A server's command, or nothing. With a server, the server runs under the policy and `command` is its
    /// client.
    pub server: Vec<OsString>,
    /// The environment variables to set.
    pub environment: Values,
    /// The values that the workload gives to placeholders.
    pub values: Values,
    /// Whether the workload runs in an empty folder of its own.
    pub scratch: bool,
    /// The files to copy into that folder.
    pub copies: Vec<String>,
    /// A shell command that runs once, untimed.
    pub prepare: Option<String>,
    /// The path of a file to use as standard input.
    pub stdin: Option<String>,
    /// A text to use as standard input.
    pub input: Option<String>,
    /// The thread counts that the workload accepts.
    pub threads: Threads,
    /// The names of the policies that the workload does not run under.
    pub skip: Vec<String>,
    /// A pattern that the output must match.
    pub expect: Option<Regex>,
    /// The part of the output that must be as in the baseline's first run.
    pub same: Option<Same>,
    /// A glob of files that must be as in the baseline's first run.
    pub same_files: Option<String>,
    /// The numbers to read from the output. Runs are judged by the first, or by the wall time if there is
    /// none.
    pub figures: Vec<(Figure, Regex)>,
}

/// The thread counts that a workload accepts.
#[derive(Debug, Default)]
pub struct Threads {
    /// The counts to run, unless the user chooses others. If this is empty, the workload gets a thread for
    /// each CPU.
    pub default: Vec<u32>,
    /// Whether the workload uses `{threads}` at all.
    pub matter: bool,
    /// The lowest count.
    pub least: u32,
    /// The highest count, as a template.
    pub most: Option<String>,
    /// A further restriction on the count.
    pub rule: ThreadRule,
}

/// A restriction on a workload's thread count.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ThreadRule {
    /// Every count is accepted.
    #[default]
    Any,
    /// The count must be even.
    Even,
    /// The count must be a power of two.
    PowerOfTwo,
}

/// A number in a command's output.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Figure {
    /// The name that reports show.
    pub name: futexd_text::Text,
    /// The unit, which may be empty.
    pub unit: futexd_text::Text,
    /// Whether a lower value is the better one.
    pub lower_is_better: bool,
}

impl Suite {
    /// Opens the built-in suite of this name, or else the file at this path.
    pub fn open(name: &Path) -> Result<Self> {
        let is_named = |(known, _): &&(&str, &str)| name.as_os_str().eq_ignore_ascii_case(known);
        if let Some((name, text)) = BUILT_IN.iter().find(is_named) {
            return parse::suite(name, &Document::decode(name, text.as_bytes())?);
        }
        if !name.exists() {
            let names: Vec<&str> = BUILT_IN.iter().map(|(name, _)| *name).collect();
            bail!("there is no suite {name:?}; give a file, or one of {}", names.join(", "));
        }
        let suite = parse::suite(&name.display().to_string(), &Document::read(name)?)?;
        let folder = std::path::absolute(name)?.parent().context("a suite is a file")?.to_owned();
        Ok(Self { folder: Some(folder), ..suite })
    }

    /// Makes the suite for `futexd ab -- CMD`, whose one workload runs in the current folder.
    pub fn from_command(mut workload: Workload) -> Result<Self> {
        let words: Vec<String> =
            workload.command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
        workload.name = shlex::try_join(words.iter().map(String::as_str)).unwrap_or_else(|_| words.join(" "));
        workload.threads.matter = words.iter().any(|word| word.contains("{threads}"));
        Ok(Self {
            source: format!("{workload:?}"),
            name: workload.name.clone(),
            folder: Some(std::env::current_dir().context("cannot find the current folder")?),
            workloads: vec![workload],
            ..Self::default()
        })
    }
}

impl Threads {
    /// Returns the requirement that `count` fails, such as "an even number". `most` is the highest count.
    pub fn unmet_requirement(&self, count: u32, most: u32) -> Option<String> {
        match self.rule {
            _ if count < self.least => Some(format!("at least {}", self.least)),
            _ if count > most => Some(format!("at most {most}")),
            ThreadRule::Even if !count.is_multiple_of(2) => Some("an even number".to_owned()),
            ThreadRule::PowerOfTwo if !count.is_power_of_two() => Some("a power of two".to_owned()),
            _ => None,
        }
    }
}
