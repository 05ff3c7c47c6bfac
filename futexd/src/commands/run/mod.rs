//! The `futexd run` command.

mod attach;
mod backend;
mod launch;
mod session;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use futexd_migrate::Backend;

use crate::interposer;
use crate::policy::{Goal, Policy};
use crate::tuner::ProgressSource;

/// Run a command, with its children, under a policy, or tune processes that are already running
///
/// The command's standard streams, signals and exit status are its own. futexd speaks on standard
/// error, and exits with 125 if it cannot do what was asked.
#[derive(Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("running").conflicts_with_all(["words", "managed", "profile"])))]
pub struct Args {
    /// What to do about contended locks [default: auto, or what the other flags imply]
    #[arg(long, value_enum, ignore_case = true)]
    policy: Option<Policy>,
    /// What `auto` tries to improve [default: throughput]
    #[arg(long, value_enum, ignore_case = true)]
    goal: Option<Goal>,
    /// How to migrate [default: the first that this machine has]
    #[arg(long, value_enum, ignore_case = true)]
    backend: Option<Backend>,
    #[command(flatten)]
    mode: super::ModeArgs,
    /// Tune this running process and its descendants, until it ends or futexd is interrupted
    #[arg(long, group = "running", value_parser = clap::value_parser!(u32).range(1..))]
    pid: Option<u32>,
    /// Tune the processes in and below this cgroup, until futexd is interrupted
    #[arg(long, group = "running", value_name = "PATH")]
    cgroup: Option<PathBuf>,
    /// With --pid or --cgroup, stop after this long, such as 30s or 5m
    #[arg(long, value_name = "D", value_parser = super::parse_duration)]
    duration: Option<Duration>,
    /// Judge remedies by this growing count: a file whose last line has it, or a shell command that prints it
    #[arg(long, value_name = "FILE|COMMAND", value_parser = ProgressSource::parse)]
    progress: Option<ProgressSource>,
    /// Delegate every eligible mutex from its first use, contended or not
    #[arg(long)]
    all_locks: bool,
    /// Server cores in each process [default: one for every eight CPUs]
    #[arg(long, value_name = "N", value_parser = interposer::support::parse_servers)]
    servers: Option<usize>,
    /// Only give the command the interposer, and become it; the daemon then chooses its policy
    #[arg(long, conflicts_with_all = ["policy", "goal", "backend", "always", "all_locks", "servers", "profile", "stats", "progress"])]
    managed: bool,
    /// Time every critical section, and print the costliest locks when the command ends
    #[arg(long)]
    profile: bool,
    /// Write the counters to this file, as JSON, at the end
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Write each of `auto`'s readings to this file
    #[arg(long, value_name = "FILE", hide = true)]
    readings: Option<PathBuf>,
    /// Print only errors and warnings
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    command: super::CommandArgs,
}

impl Args {
    /// The policy that the flags name or imply.
    fn policy(&self) -> Result<Policy> {
        let migrates = self.backend.is_some() || self.mode.always;
        let delegates = self.all_locks || self.servers.is_some();
        let policy = match self.policy {
            Some(Policy::Auto) | None if migrates => Policy::Migrate,
            Some(policy) => policy,
            None if delegates => Policy::Rcl,
            // A profile is of the program as it is.
            None if self.profile => Policy::None,
            None => Policy::Auto,
        };
        ensure!(
            !migrates || policy == Policy::Migrate,
            "this policy migrates nothing; drop --backend and --always, or use --policy migrate"
        );
        ensure!(
            !delegates || policy == Policy::Rcl,
            "this policy delegates nothing; drop --all-locks and --servers, or use --policy rcl"
        );
        ensure!(
            self.goal.is_none() || policy == Policy::Auto,
            "only auto chooses between remedies; drop --goal, or use --policy auto"
        );
        Ok(policy)
    }
}

/// Returns the command's exit status, or dies of the signal that killed the command. For processes that were already
/// running, it returns 0.
pub fn main(mut args: Args) -> Result<u8> {
    let policy = args.policy()?;
    if args.pid.is_some() || args.cgroup.is_some() {
        return attach::run(&args, policy).map(|()| 0);
    }
    ensure!(
        args.duration.is_none(),
        "--duration is for --pid and --cgroup; to limit a command, use `timeout`"
    );
    let words = std::mem::take(&mut args.command).required("run")?;
    launch::run(&args, policy, &words)
}
