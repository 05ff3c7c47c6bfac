//! Self-checking pthread microbenchmarks.
//!
//! Seven follow the descriptions in section 3.2.1 of Sridharan et al., "Thread Migration to Improve
//! Synchronization Performance" (2006). The hand-off and the busy waker are the best and the worst
//! case for that paper's rule. This is an ordinary program that knows nothing of futexd.

mod counters;
mod data;
mod fifo;
mod harness;
mod list;
mod pthread;
mod traps;
mod wakers;

use std::io::Write;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use harness::Params;

/// Run one pthread microbenchmark, and fail if its result is wrong
#[derive(Debug, Parser)]
#[command(version)]
struct Cli {
    #[arg(ignore_case = true)]
    workload: Workload,
    #[command(flatten)]
    params: Params,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Workload {
    /// One lock and one counter
    SingleCounter,
    /// One lock, and a counter for each thread
    MultipleCounter,
    /// One lock around a list whose head is moved to its tail, in two sections
    DoublyList,
    /// Half the threads fill one bounded FIFO, and half drain it
    ProducerConsumer,
    /// Two locks that swap their two counters at a barrier
    Affinity,
    /// A counter for each thread, and a lock for each segment of the counters
    MultipleLocks,
    /// Producer and consumer pairs, spread over several FIFOs
    MultipleFifo,
    /// A token goes round a ring of threads, so only one of them has work at a time
    Handoff,
    /// One thread hands out jobs and keeps computing
    BusyWaker,
    /// Phases of pure contention alternate with phases of parallel work
    Phases,
    /// One thread works, and the others poll its lock
    Poller,
}

fn main() -> ExitCode {
    let Cli { workload, params } = Cli::parse();
    let run: fn(&Params) -> Result<()> = match workload {
        Workload::SingleCounter => counters::single,
        Workload::MultipleCounter => counters::multiple,
        Workload::DoublyList => list::run,
        Workload::ProducerConsumer => fifo::single,
        Workload::Affinity => counters::affinity,
        Workload::MultipleLocks => counters::multiple_locks,
        Workload::MultipleFifo => fifo::multiple,
        Workload::Handoff => wakers::handoff,
        Workload::BusyWaker => wakers::busy_waker,
        Workload::Phases => traps::phases,
        Workload::Poller => traps::poller,
    };
    let started = Instant::now();
    let outcome: Result<()> = run(&params).and_then(|()| {
        Ok(writeln!(std::io::stdout(), "result ok, elapsed_ns {}", started.elapsed().as_nanos())?)
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("futexd-workload: {error:#}");
            ExitCode::FAILURE
        }
    }
}
