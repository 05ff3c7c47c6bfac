//! Works out what to trace from the command line: a command, a process by its ID or its name, a cgroup or a container.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, bail};
use futexd_os::{cgroup, process};
use futexd_text::Text;

use super::container;

/// The kernel cuts a process's name to this many bytes.
const COMM_BYTES: usize = 15;
/// The most processes that an error lists.
const MAX_LISTED: usize = 8;

/// What to trace. With no choice, it is the whole machine.
#[derive(Debug, clap::Args)]
#[group(id = "subject", multiple = false)]
pub struct Args {
    /// Trace this process and its descendants, by its ID or its name
    #[arg(long, short)]
    pid: Option<String>,
    /// Trace the processes in and below this cgroup
    #[arg(long, value_name = "PATH")]
    cgroup: Option<PathBuf>,
    /// Trace the processes of this container, by its name or the start of its ID
    #[arg(long, value_name = "NAME-OR-ID")]
    container: Option<String>,
    /// A command to start and trace, with its descendants. Without `--` before it, a single word may instead be the ID
    /// or the name of a running process
    #[arg(value_name = "CMD", trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// What is traced.
#[derive(Debug, PartialEq, Eq)]
pub enum Subject {
    Machine,
    Process(u32),
    /// The cgroup at this path, with a description of it.
    Cgroup(PathBuf, String),
    Command(Vec<OsString>),
}

impl Args {
    pub fn resolve(self) -> Result<Subject> {
        if let Some(word) = &self.pid {
            return match find_process(word)? {
                Some(pid) => Ok(Subject::Process(pid)),
                None => {
                    bail!("no process is called {word:?}; give a name that `ps -e` shows, or a process ID")
                }
            };
        } else if let Some(path) = self.cgroup {
            let description = format!("cgroup {}", path.display());
            return Ok(Subject::Cgroup(cgroup::folder(&path)?, description));
        } else if let Some(name) = &self.container {
            return container::find(name);
        }
        // clap does not say whether it has met `--`.
        let is_marked_as_command = std::env::args_os().rev().nth(1).is_some_and(|word| word == "--");
        if let [word] = &self.command[..]
            && let Some(word) = word.to_str().filter(|word| !is_marked_as_command && !word.contains('/'))
            && let Some(pid) = find_process(word)?
        {
            return Ok(Subject::Process(pid));
        }
        Ok(if self.command.is_empty() { Subject::Machine } else { Subject::Command(self.command) })
    }
}

/// Returns the process that has this ID or this name. A server's workers often share its name, and are its descendants,
/// so only those without an ancestor of the name count.
fn find_process(word: &str) -> Result<Option<u32>> {
    if let Ok(pid) = word.parse::<u32>() {
        return Ok(Some(pid));
    }
    let own = std::process::id();
    let named: BTreeSet<u32> =
        process::all().into_iter().filter(|pid| *pid != own && is_called(*pid, word)).collect();
    let is_root = |pid: &u32| {
        !std::iter::successors(parent(*pid), |pid| parent(*pid)).any(|ancestor| named.contains(&ancestor))
    };
    match named.iter().copied().filter(is_root).collect::<Vec<u32>>()[..] {
        [] => Ok(None),
        [pid] => Ok(Some(pid)),
        ref several => {
            let listed: Vec<String> = several.iter().take(MAX_LISTED).map(u32::to_string).collect();
            bail!(
                "{} processes are called \"{}\" ({}); choose one with --pid, or put -- before a command to start",
                several.len(),
                Text::from(word),
                listed.join(", ")
            )
        }
    }
}

/// Returns whether a living process has this name, or was started by it.
fn is_called(pid: u32, name: &str) -> bool {
    let read = |file: &str| std::fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
    // A zombie and a kernel thread have no command line.
    let arguments = read("cmdline");
    let program =
        arguments.split(|byte| *byte == 0).next().and_then(|path| path.rsplit(|byte| *byte == b'/').next());
    let comm = &name.as_bytes()[..name.len().min(COMM_BYTES)];
    !arguments.is_empty()
        && (program == Some(name.as_bytes()) || read("comm").strip_suffix(b"\n") == Some(comm))
}

fn parent(pid: u32) -> Option<u32> {
    let status = std::fs::read(format!("/proc/{pid}/status")).ok()?;
    String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
}
