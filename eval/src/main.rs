//! Compares schedulers, policies and locks in interleaved rounds.

mod contender;
mod latency;
mod memcached;
mod probe_cost;
mod suite;
mod table;

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, value_parser};

use contender::{Contender, Loaded};
use suite::{Suite, Workload};
use table::{Row, Sample};

const PAUSE: Duration = Duration::from_millis(500);

/// Time workloads under the kernel's scheduler and under others, and print a Markdown table
#[derive(Debug, Parser)]
#[command(version)]
struct Cli {
    /// A built-in set of workloads
    #[arg(long, ignore_case = true, required_unless_present_any = ["workload", "probes", "locks", "memcached"])]
    suite: Option<Suite>,
    /// A shell command to time as well (may be repeated)
    #[arg(long, value_name = "COMMAND")]
    workload: Vec<String>,
    /// What to compare with EEVDF: auto, futexd, always, one-cpu, eevdf, options of `futexd run`, or the command of a
    /// sched_ext scheduler
    #[arg(
        long,
        value_name = "A,B,...",
        allow_hyphen_values = true,
        value_delimiter = ',',
        default_value = "futexd"
    )]
    against: Vec<Contender>,
    /// Measure memcached's throughput and latency instead
    #[arg(long, conflicts_with_all = ["suite", "workload", "probes", "locks"])]
    memcached: bool,
    /// Measure what the probes of `futexd top` cost instead. This needs root but no sched_ext
    #[arg(long, ignore_case = true, conflicts_with_all = ["suite", "workload", "against"])]
    probes: Option<ProbeCost>,
    #[command(flatten)]
    latency: latency::Args,
    /// Rounds. In each, every scheduler runs every workload once
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum ProbeCost {
    /// For single system calls, beside bpftrace
    Calls,
    /// For memcached under load
    Memcached,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    match cli.probes {
        Some(ProbeCost::Calls) => probe_cost::calls(cli.rounds),
        Some(ProbeCost::Memcached) => probe_cost::memcached(cli.rounds),
        None if cli.latency.is_wanted() => latency::main(&cli.latency, cli.rounds),
        None => schedulers(cli),
    }
}

fn schedulers(cli: Cli) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let mut workloads: Vec<Workload> =
        cli.suite.map(|suite| suite.workloads(scratch.path())).transpose()?.unwrap_or_default();
    workloads.extend(cli.workload.iter().map(|command| Workload::shell(command)));
    let contenders: Vec<Contender> = std::iter::once(Contender::Eevdf).chain(cli.against).collect();

    if cli.memcached {
        return memcached::main(&contenders, cli.rounds);
    }
    println!("{}", table::heading(&contenders, cli.rounds)?);
    let rows: Vec<Row> = measure(&workloads, &contenders, cli.rounds)?;
    rows.iter().for_each(|row| println!("{row}"));
    if rows.len() > 2 {
        println!("{}", table::geometric_means(&rows));
    }
    Ok(())
}

/// Runs the rounds. In each, the contenders take their turns in a new order. Loading is not timed.
fn measure(workloads: &[Workload], contenders: &[Contender], rounds: u16) -> Result<Vec<Row>> {
    let mut rows: Vec<Row> =
        workloads.iter().map(|workload| Row::new(&workload.name, contenders.len())).collect();
    // This fills the page cache.
    workloads.iter().try_for_each(|workload| workload.time(&[]).map(drop))?;

    // A scheduler is slow to load, so it runs all workloads in its turn. Otherwise a turn is one run, which
    // keeps the runs of a pair close together.
    let loads: bool = contenders.iter().any(Contender::is_scheduler);
    let batch: usize = if loads { workloads.len() } else { 1 };
    let mut order: Vec<usize> = (0..contenders.len()).collect();
    let mut random = fastrand::Rng::with_seed(rounds.into());
    for (workloads, rows) in workloads.chunks(batch).zip(rows.chunks_mut(batch)) {
        for _ in 0..rounds {
            random.shuffle(&mut order);
            for &column in &order {
                let samples: Vec<Sample> = take_turn(&contenders[column], workloads, loads)?;
                rows.iter_mut().zip(samples).for_each(|(row, sample)| row.record(column, sample));
            }
        }
    }
    Ok(rows)
}

fn take_turn(contender: &Contender, workloads: &[Workload], warms_up: bool) -> Result<Vec<Sample>> {
    let (mut loaded, wrapper): (Loaded, Vec<OsString>) = (contender.load()?, contender.wrapper()?);
    // Loading leaves CPUs idle, and they take a while to get back to speed. So that this is not held against
    // the scheduler, every contender starts with a pause and an untimed run.
    if warms_up {
        std::thread::sleep(PAUSE);
        workloads[0].time(&wrapper)?;
    }
    let run = |workload: &Workload| {
        let (wakes_before, hot_before) = loaded.wakes();
        let time: Duration = workload.time(&wrapper).with_context(|| format!("under {contender}"))?;
        let (wakes, hot) = loaded.wakes();
        loaded.check().with_context(|| format!("{contender} did not last through {}", workload.name))?;
        Ok(Sample { time, wakes: wakes - wakes_before, hot: hot - hot_before })
    };
    workloads.iter().map(run).collect()
}
