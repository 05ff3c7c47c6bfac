//! What one critical section costs. Each row is measured in a process of its own, under its policy.

mod delegated;
mod uncontended;

use std::process::Command;

use anyhow::{Result, ensure};
use clap::value_parser;

use crate::contender::Contender;
use crate::table;

#[derive(Debug, clap::Args)]
#[group(id = "latency")]
pub struct Args {
    /// Measure what one lock and unlock costs instead
    #[arg(long, ignore_case = true, conflicts_with_all = ["suite", "workload", "against", "probes"])]
    locks: Option<Benchmark>,
    /// For `--locks latency`: cycles between one client's sections
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "0", value_parser = value_parser!(u64).range(..=10_000_000))]
    delay: Vec<u64>,
    /// For `--locks latency`: cache lines that a section updates
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "1", value_parser = value_parser!(u16).range(1..))]
    lines: Vec<u16>,
    /// For `--locks latency`: threads that run sections [default: one for each CPU but the server's]
    #[arg(long, value_parser = value_parser!(u16).range(1..=4096))]
    clients: Option<u16>,
    /// Print the rows of this lock, from inside its policy
    #[arg(long, hide = true)]
    row: Option<String>,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Benchmark {
    /// The RCL paper's microbenchmark, beside a bare ping-pong of a cache line
    Latency,
    /// An uncontended mutex under the interposer, beside glibc's
    Uncontended,
}

impl Args {
    pub fn is_wanted(&self) -> bool {
        self.locks.is_some()
    }
}

pub fn main(args: &Args, rounds: u16) -> Result<()> {
    let (heading, rows) = match (args.locks, &args.row) {
        (Some(Benchmark::Latency), Some(row)) => return delegated::measure(row, args, rounds),
        (_, Some(row)) => return uncontended::measure(row, rounds),
        (Some(Benchmark::Latency), None) => (delegated::HEADING, &delegated::ROWS[..]),
        (_, None) => (uncontended::HEADING, &uncontended::ROWS[..]),
    };
    println!("{}. The median of {rounds} interleaved pairs.\n\n{heading}", table::machine()?);
    println!("|{}", "---|".repeat(heading.matches('|').count() - 1));
    for (row, options) in rows {
        let wrapper: Vec<std::ffi::OsString> = Contender::Run((*options).to_owned()).wrapper()?;
        let mut command = Command::new(&wrapper[0]);
        command.args(&wrapper[1..]).arg(std::env::current_exe()?).args(std::env::args_os().skip(1));
        ensure!(command.args(["--row", row]).status()?.success(), "the row {row:?} failed");
    }
    Ok(())
}

/// A pthread mutex with cache lines to itself.
#[repr(align(128))]
struct Mutex(std::cell::UnsafeCell<nix::libc::pthread_mutex_t>);

// SAFETY: it is made to be shared.
unsafe impl Sync for Mutex {}

impl Mutex {
    fn new(initialiser: nix::libc::pthread_mutex_t) -> Self {
        Self(initialiser.into())
    }

    #[inline(always)]
    fn run(&self, section: impl FnOnce()) {
        // SAFETY: the mutex is initialised, and does not move while it is borrowed.
        unsafe { nix::libc::pthread_mutex_lock(self.0.get()) };
        section();
        // SAFETY: this thread holds it.
        unsafe { nix::libc::pthread_mutex_unlock(self.0.get()) };
    }
}
