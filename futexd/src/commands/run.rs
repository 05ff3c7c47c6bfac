//! `futexd run`

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitStatus;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use futexd_migrate::scx::{self, Scheduler};
use futexd_migrate::{Stats, Target};
use serde::Serialize;

use crate::child::{self, Child};
use crate::output::{OutputFile, say};

/// Run a command, with its children, under a policy
///
/// The command's standard streams, signals and exit status are its own. futexd speaks on standard
/// error, and exits with 125 if it cannot do what was asked.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// What to do about contended locks
    #[arg(long, value_enum, ignore_case = true, default_value_t = Policy::Auto)]
    policy: Policy,
    /// How to migrate
    #[arg(long, value_enum, ignore_case = true)]
    backend: Option<Backend>,
    #[command(flatten)]
    mode: super::ModeArgs,
    /// Write the counters to this file, as JSON, when the command ends
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Print only errors and warnings
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    command: super::CommandArgs,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Policy {
    /// Migrate if this machine can, and otherwise leave the command alone
    Auto,
    /// Wake a lock's waiter on the CPU whose cache holds the data
    Migrate,
    /// Leave the command alone
    None,
}

#[derive(Debug, Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Backend {
    /// A sched_ext scheduler; needs root
    Scx,
}

/// The document of `--stats`.
#[derive(Debug, Serialize)]
struct Report {
    version: u32,
    policy: Policy,
    backend: Option<Backend>,
    migrate: Stats,
    rcl: RclStats,
}

/// Sections that ran on a server core. No policy here delegates any.
#[derive(Debug, Default, Serialize)]
struct RclStats {
    delegated: u64,
}

/// Returns the command's exit status, or dies of the signal that killed it.
pub fn main(args: Args) -> Result<u8> {
    let insists: bool = args.backend.is_some() || args.mode.always;
    ensure!(
        args.policy != Policy::None || !insists,
        "--policy none migrates nothing; drop --backend and --always"
    );
    let command: Vec<OsString> = args.command.required("run")?;
    child::check(&command[0])?;
    let stats_file: Option<OutputFile> = args.stats.as_deref().map(OutputFile::prepare).transpose()?;

    // The tree is futexd's own, so the command is a target from its first instruction.
    let options = scx::Options {
        target: Target::Tree(std::process::id()),
        mode: args.mode.mode(),
        watchdog: scx::MAX_WATCHDOG,
    };
    let mut scheduler: Option<Scheduler> = match args.policy {
        Policy::None => None,
        Policy::Auto if !insists => Scheduler::start(&options)
            .inspect_err(|error| {
                if !args.quiet {
                    say(format_args!("leaving the command alone: {error:#}"))
                }
            })
            .ok(),
        Policy::Auto | Policy::Migrate => Some(Scheduler::start(&options)?),
    };

    let status: ExitStatus = supervise(&command, scheduler.as_mut())?;

    let backend: Option<Backend> = scheduler.is_some().then_some(Backend::Scx);
    let (migrate, last_event) = scheduler.map(Scheduler::stop).unwrap_or_default();
    last_event.into_iter().for_each(say);
    if backend.is_some() && !args.quiet {
        say(migrate);
    }
    if let Some(file) = stats_file {
        let report = Report {
            version: super::JSON_VERSION,
            policy: args.policy,
            backend,
            migrate,
            rcl: RclStats::default(),
        };
        match file.write(format!("{}\n", serde_json::to_string(&report)?).as_bytes()) {
            // The command's own failure is the more important one.
            Err(error) if !status.success() => say(format_args!("{error:#}")),
            written => written?,
        }
    }
    Ok(child::imitate(status))
}

/// Runs the command to its end, and keeps the scheduler attached meanwhile.
fn supervise(command: &[OsString], mut scheduler: Option<&mut Scheduler>) -> Result<ExitStatus> {
    let interval = if scheduler.is_some() { Scheduler::POLL } else { std::time::Duration::MAX };
    let mut poll = || scheduler.iter_mut().flat_map(|scheduler| scheduler.poll()).for_each(say);
    poll();
    let mut child = Child::spawn(&command[0], &command[1..])?;
    loop {
        if let Some(status) = child.wait(interval)? {
            return Ok(status);
        }
        poll();
    }
}
