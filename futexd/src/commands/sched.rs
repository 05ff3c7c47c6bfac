//! The `futexd sched` command.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use futexd_migrate::scx::{self, Scheduler};
use futexd_migrate::{Stats, Target};
use serde::Serialize;

use crate::output::{print, say};
use crate::signals::Signals;
use crate::wake::WakeBackend;

/// Run the futex-aware scheduler until interrupted
///
/// It schedules every normal task on the machine. The wakes of all processes are handled,
/// unless --pid or --cgroup picks some. The counters go to standard output. Beside a daemon, it uses
/// the daemon's scheduler.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Handle only this process and its descendants
    #[arg(long, conflicts_with = "cgroup")]
    pid: Option<u32>,
    /// Handle only the processes in and below this cgroup
    #[arg(long, value_name = "PATH")]
    cgroup: Option<PathBuf>,
    #[command(flatten)]
    mode: super::ModeArgs,
    /// Print the counters this often, and not only at the end
    #[arg(long, value_name = "SECS", value_parser = super::parse_duration)]
    stats: Option<Duration>,
    /// Print the counters as JSON, one document to a line
    #[arg(long)]
    json: bool,
    /// Have the kernel eject the scheduler if a runnable task waits this long (1s to 30s)
    #[arg(long, value_name = "SECS", default_value = "30", value_parser = parse_watchdog)]
    watchdog: Duration,
}

#[derive(Debug, Serialize)]
struct Report {
    version: u32,
    migrate: Stats,
}

fn parse_watchdog(text: &str) -> Result<Duration, String> {
    Some(super::parse_duration(text)?)
        .filter(|timeout| (Duration::from_secs(1)..=scx::MAX_WATCHDOG).contains(timeout))
        .ok_or_else(|| "give a time from 1s to 30s".to_owned())
}

/// Returns 0 after a signal, and 1 if the scheduler was turned off from outside.
pub fn main(args: Args) -> Result<u8> {
    let (target, whose) = match (args.pid, args.cgroup) {
        (Some(pid), _) => (Target::Tree(pid), format!("process {pid} and its descendants")),
        (None, Some(path)) => (Target::Cgroup(path.clone()), format!("cgroup {path:?}")),
        (None, None) => (Target::All, "all processes".to_owned()),
    };
    let report = |migrate: Stats| match args.json {
        true => print(serde_json::to_string(&Report { version: super::JSON_VERSION, migrate })?),
        false => print(migrate),
    };

    let signals = Signals::catch_termination()?;
    let mut scheduler = WakeBackend::start_scheduler(&scx::Options {
        target,
        mode: args.mode.mode(),
        watchdog: args.watchdog,
    })?;
    let owner = if scheduler.is_borrowed() { "daemon's " } else { "" };
    say(format_args!("the {owner}scheduler is loaded, for {whose}"));

    let mut reported = Instant::now();
    loop {
        scheduler.poll();
        let until_report = args.stats.map_or(Duration::MAX, |every| every.saturating_sub(reported.elapsed()));
        if scheduler.is_turned_off() || signals.next(until_report.min(Scheduler::POLL_INTERVAL))?.is_some() {
            break;
        }
        if until_report.is_zero() {
            reported = Instant::now();
            scheduler.refresh();
            if !report(scheduler.stats())? {
                break;
            }
        }
    }

    let turned_off = scheduler.is_turned_off();
    report(scheduler.stop())?;
    Ok(turned_off.into())
}
