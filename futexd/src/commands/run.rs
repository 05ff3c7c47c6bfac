//! `futexd run`

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use futexd_link::Settings;
use futexd_migrate::scx::{self, Scheduler};
use futexd_migrate::{Stats, Target};
use serde::Serialize;

use crate::child::{self, Child};
use crate::output::{OutputFile, say};
use crate::preload::{self, Interposer, MutexeeStats, Profile, RclStats};

/// Run a command, with its children, under a policy
///
/// The command's standard streams, signals and exit status are its own. futexd speaks on standard
/// error, and exits with 125 if it cannot do what was asked.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// What to do about contended locks [default: auto, or what the other flags imply]
    #[arg(long, value_enum, ignore_case = true)]
    policy: Option<Policy>,
    /// How to migrate
    #[arg(long, value_enum, ignore_case = true)]
    backend: Option<Backend>,
    #[command(flatten)]
    mode: super::ModeArgs,
    /// Delegate every eligible mutex from its first use, contended or not
    #[arg(long)]
    all_locks: bool,
    /// Server cores in each process [default: one for every eight CPUs]
    #[arg(long, value_name = "N", value_parser = preload::support::parse_servers)]
    servers: Option<usize>,
    /// Time every critical section, and print the costliest locks when the command ends
    #[arg(long)]
    profile: bool,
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
    /// Run the sections of contended mutexes on a server core (Remote Core Locking)
    Rcl,
    /// Spin for a contended mutex before sleeping, with a bound on starvation
    Mutexee,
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
    mutexee: MutexeeStats,
    profile: Option<Profile>,
}

impl Args {
    fn insists_on_migration(&self) -> bool {
        self.backend.is_some() || self.mode.always
    }

    /// The policy, and the interposer's settings if it is needed.
    fn plan(&self) -> Result<(Policy, Option<Settings>)> {
        let (migrates, delegates) = (self.insists_on_migration(), self.all_locks || self.servers.is_some());
        let policy: Policy = match self.policy {
            Some(policy) => policy,
            None if delegates => Policy::Rcl,
            // A profile is of the program as it is.
            None if self.profile && !migrates => Policy::None,
            None => Policy::Auto,
        };
        ensure!(
            !migrates || matches!(policy, Policy::Auto | Policy::Migrate),
            "this policy migrates nothing; drop --backend and --always, or use --policy migrate"
        );
        ensure!(
            !delegates || policy == Policy::Rcl,
            "this policy delegates nothing; drop --all-locks and --servers, or use --policy rcl"
        );
        let settings = Settings {
            policy: match policy {
                Policy::Rcl => futexd_link::Policy::Rcl,
                Policy::Mutexee => futexd_link::Policy::Mutexee,
                Policy::Auto | Policy::Migrate | Policy::None => futexd_link::Policy::None,
            },
            all_locks: self.all_locks,
            servers: self.servers,
            profile: self.profile,
        };
        Ok((policy, Some(settings).filter(|settings| *settings != Settings::default())))
    }
}

/// Returns the command's exit status, or dies of the signal that killed it.
pub fn main(args: Args) -> Result<u8> {
    let (policy, settings) = args.plan()?;
    let insists: bool = args.insists_on_migration();
    let words: Vec<OsString> = args.command.required("run")?;
    child::check(&words[0])?;
    let stats_file: Option<OutputFile> = args.stats.as_deref().map(OutputFile::prepare).transpose()?;
    let interposer: Option<Interposer> =
        settings.map(|settings| Interposer::prepare(settings, &words[0])).transpose()?;
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    interposer.iter().for_each(|interposer| interposer.apply(&mut command));

    // The tree is futexd's own, so the command is a target from its first instruction.
    let options = scx::Options {
        target: Target::Tree(std::process::id()),
        mode: args.mode.mode(),
        watchdog: scx::MAX_WATCHDOG,
    };
    let mut scheduler: Option<Scheduler> = match policy {
        Policy::None | Policy::Rcl | Policy::Mutexee => None,
        Policy::Auto if !insists => Scheduler::start(&options)
            .inspect_err(|error| {
                if !args.quiet {
                    say(format_args!("leaving the command alone: {error:#}"))
                }
            })
            .ok(),
        Policy::Auto | Policy::Migrate => Some(Scheduler::start(&options)?),
    };

    let status: ExitStatus = supervise(&mut command, scheduler.as_mut())?;

    let backend: Option<Backend> = scheduler.is_some().then_some(Backend::Scx);
    let (migrate, last_event) = scheduler.map(Scheduler::stop).unwrap_or_default();
    last_event.into_iter().for_each(say);
    if backend.is_some() && !args.quiet {
        say(migrate);
    }
    let interposer: Option<&Interposer> = interposer.as_ref();
    let profile: Option<Profile> = interposer.and_then(Interposer::profile);
    interposer.into_iter().flat_map(Interposer::warnings).for_each(say);
    if !args.quiet {
        interposer.and_then(Interposer::summary).into_iter().for_each(say);
        profile.iter().for_each(say);
    }
    if let Some(file) = stats_file {
        let report = Report {
            version: super::JSON_VERSION,
            policy,
            backend,
            migrate,
            rcl: interposer.map(Interposer::rcl).unwrap_or_default(),
            mutexee: interposer.map(Interposer::mutexee).unwrap_or_default(),
            profile,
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
fn supervise(command: &mut Command, mut scheduler: Option<&mut Scheduler>) -> Result<ExitStatus> {
    let interval = if scheduler.is_some() { Scheduler::POLL } else { std::time::Duration::MAX };
    let mut poll = || scheduler.iter_mut().flat_map(|scheduler| scheduler.poll()).for_each(say);
    poll();
    let mut child = Child::spawn(command)?;
    loop {
        if let Some(status) = child.wait(interval)? {
            return Ok(status);
        }
        poll();
    }
}
