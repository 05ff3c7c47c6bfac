//! The folder that a cell runs in, with its inputs. The user's tree is only ever read.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::output::Capture;
use super::process::Running;
use crate::plan::{Arm, Cell, Plan, digest};
use crate::suite::Workload;
use crate::suite::template::{self, Values};

/// Each ending, and what undoes it.
const COMPRESSIONS: [(&str, &str); 4] =
    [("Z", "uncompress"), ("gz", "gunzip"), ("xz", "unxz"), ("bz2", "bunzip2")];

pub struct Site {
    pub cell: Cell,
    pub folder: PathBuf,
    pub stdin: Option<PathBuf>,
    /// What later runs must be within the tolerance of. The first run is always the baseline's.
    pub first_numbers: OnceCell<Vec<f64>>,
    suite_folder: PathBuf,
    _scratch: TempDir,
}

pub fn scratch() -> Result<TempDir> {
    TempDir::with_prefix("futexd-ab-")
        .context("cannot make a temporary folder; set TMPDIR to one that you can write to")
}

impl Site {
    pub fn new(plan: &Plan, cell: Cell, suite_folder: &Path) -> Result<Self> {
        if let Some(objection) = plan.objection(cell) {
            bail!(objection);
        }
        let (workload, scratch): (&Workload, TempDir) = (plan.workload(cell), scratch()?);
        let (own, input) = (scratch.path().join("run"), scratch.path().join("input"));
        fs::create_dir(&own)?;
        let folder: PathBuf = if workload.scratch { own } else { suite_folder.to_owned() };
        let mut this = Self {
            cell,
            folder,
            stdin: None,
            first_numbers: OnceCell::new(),
            suite_folder: suite_folder.to_owned(),
            _scratch: scratch,
        };
        let values: Values = this.values(plan, None);

        // A tree that has not been built should be told from one whose inputs are wrong.
        let program = template::expand(&workload.command[0], &values);
        let is_each_variants: bool = template::placeholders(program.as_encoded_bytes()).next().is_some();
        if workload.command[0].as_encoded_bytes().starts_with(b"{dir}") && !is_each_variants {
            this.find_program(&program)?;
        }
        for copy in &workload.copies {
            let source: PathBuf = existing(suite_folder.join(template::expand(copy, &values)))?;
            let name: &OsStr = source.file_name().with_context(|| format!("{source:?} is not a file"))?;
            fs::copy(&source, this.folder.join(name)).with_context(|| format!("cannot copy {source:?}"))?;
        }
        if let Some(script) = &workload.prepare {
            let (mut shell, capture) = (Command::new("sh"), Capture::new(&Workload::default())?);
            shell
                .arg("-ec")
                .arg(template::expand_quoted(script, &values))
                .current_dir(&this.folder)
                .stdin(Stdio::null());
            capture.attach(&mut shell)?;
            let status = Running::start(&mut shell, None)?.wait(plan.timeout)?.status;
            ensure!(status.success(), "preparing it ended with {status}: {}", capture.complaint());
        }
        if let Some(text) = &workload.input {
            fs::write(&input, template::expand(text, &values).as_encoded_bytes())?;
            this.stdin = Some(input);
        } else if let Some(path) = &workload.stdin {
            this.stdin = Some(existing(this.folder.join(template::expand(path, &values)))?);
        }
        Ok(this)
    }

    pub fn values(&self, plan: &Plan, arm: Option<&Arm>) -> Values {
        let mut values: Values = plan.values(self.cell, arm);
        values.insert("suite".to_owned(), self.suite_folder.clone().into());
        values
    }

    pub fn find_program(&self, program: &OsStr) -> Result<()> {
        if which::which_in(program, std::env::var_os("PATH"), &self.folder).is_ok() {
            Ok(())
        } else if program.as_encoded_bytes().contains(&b'/') {
            bail!("the binary {program:?} is missing, or not executable; build it first")
        } else {
            bail!("the program {program:?} is not on PATH; install it")
        }
    }

    /// Removes the files that match `glob`, and returns their names and digests.
    pub fn take_files(&self, glob: &OsStr) -> Result<Vec<u8>> {
        let pattern =
            glob::Pattern::new(&glob.to_string_lossy()).context("same_files is no glob; mend it")?;
        let mut names: Vec<_> =
            fs::read_dir(&self.folder)?.flatten().map(|entry| entry.file_name()).collect();
        names.retain(|name| pattern.matches(&name.to_string_lossy()));
        names.sort();
        let take = |name: &std::ffi::OsString| -> Result<Vec<u8>> {
            let path: PathBuf = self.folder.join(name);
            let bytes: Vec<u8> = fs::read(&path)
                .and_then(|bytes| fs::remove_file(&path).map(|()| bytes))
                .with_context(|| format!("cannot take {name:?}"))?;
            Ok([name.as_encoded_bytes(), digest(&bytes).as_bytes()].concat())
        };
        Ok(names.iter().map(take).collect::<Result<Vec<_>>>()?.concat())
    }
}

fn existing(input: PathBuf) -> Result<PathBuf> {
    if input.is_file() {
        return Ok(input);
    }
    match COMPRESSIONS.into_iter().find(|(ending, _)| input.with_added_extension(ending).exists()) {
        Some((ending, tool)) => {
            bail!("the input {input:?} is compressed; run `{tool} {}.{ending}`", input.display())
        }
        None => bail!("the input {input:?} is missing; restore it, or check --dir"),
    }
}
