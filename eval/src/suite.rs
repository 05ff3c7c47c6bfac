//! The workloads, with their exact commands.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

const SYSBENCH: &str = "sysbench mutex --threads=8 --mutex-num=1 --mutex-locks=500000 --mutex-loops=50 run";
const HACKBENCH: &str = "hackbench --groups 2 --loops 60";
const HANDOFF: &str = "handoff --threads 2 --operations 20000";
const BUSY_WAKER: &str = "busy-waker --threads 2 --operations 3000 --work 100000";
const PIGZ_INPUT_BYTES: usize = 8 << 20;

/// FAST's microbenchmarks, with a number of operations that keeps each run short under emulation.
const FAST: [(&str, u32); 7] = [
    ("single-counter", 600_000),
    ("multiple-counter", 600_000),
    ("doubly-list", 300_000),
    ("producer-consumer", 150_000),
    ("affinity", 400_000),
    ("multiple-locks", 600_000),
    ("multiple-fifo", 150_000),
];
const FAST_THREADS: [u32; 6] = [4, 8, 16, 32, 64, 128];
const FAST_LINES: u32 = 8;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Suite {
    /// sysbench mutex and a hand-off
    Demo,
    /// Those two, and three workloads that migration could harm
    Main,
    /// The FAST paper's seven microbenchmarks, at 4 to 128 threads
    Fast,
}

#[derive(Debug)]
pub struct Workload {
    pub name: String,
    words: Vec<OsString>,
}

impl Suite {
    /// The workloads. Input files go into `scratch`.
    pub fn workloads(self, scratch: &Path) -> Result<Vec<Workload>> {
        let own: PathBuf = sibling("futexd-workload")?;
        let micro = |name: &str, arguments: &str| Workload::new(name, [own.clone().into()], arguments);
        let (sysbench, handoff) = (Workload::new("sysbench mutex", [], SYSBENCH), micro("hand-off", HANDOFF));
        Ok(match self {
            Self::Demo => vec![sysbench, handoff],
            Self::Main => {
                let input: PathBuf = scratch.join("words");
                std::fs::write(&input, text(PIGZ_INPUT_BYTES))?;
                let pigz = Workload::new("pigz", ["pigz".into(), input.into()], "-p4 -c");
                vec![
                    sysbench,
                    handoff,
                    micro("busy waker", BUSY_WAKER),
                    pigz,
                    Workload::new("hackbench", [], HACKBENCH),
                ]
            }
            Self::Fast => {
                let at = |(name, operations): (&str, u32), threads: u32| {
                    let arguments =
                        format!("{name} --threads {threads} --operations {operations} --lines {FAST_LINES}");
                    micro(&format!("{name}, {threads}"), &arguments)
                };
                FAST.into_iter()
                    .flat_map(|program| FAST_THREADS.map(|threads| at(program, threads)))
                    .collect()
            }
        })
    }
}

impl Workload {
    fn new<const N: usize>(name: &str, first: [OsString; N], rest: &str) -> Self {
        Self {
            name: name.to_owned(),
            words: first.into_iter().chain(rest.split(' ').map(OsString::from)).collect(),
        }
    }

    pub fn shell(command: &str) -> Self {
        Self { name: command.to_owned(), words: ["sh", "-c", command].map(OsString::from).into() }
    }

    /// Runs it once, behind the words of `wrapper`, and returns the wall time. A run that fails has no time.
    pub fn time(&self, wrapper: &[OsString]) -> Result<Duration> {
        let words: Vec<OsString> = [wrapper, &self.words].concat();
        let started = Instant::now();
        let output: Output = (Command::new(&words[0]).args(&words[1..]).stdout(Stdio::null()).output())
            .with_context(|| {
                format!("cannot run {:?}; `make setup` installs the workloads", self.words[0])
            })?;
        let time: Duration = started.elapsed();
        ensure!(
            output.status.success(),
            "{} ended with {}: {}",
            self.name,
            output.status,
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(time)
    }
}

/// Another of the project's programs.
pub fn sibling(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

/// Text that compresses about as well as prose, and is the same in every run.
fn text(bytes: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let words: Vec<Vec<u8>> =
        (0..4000).map(|length| (0..2 + length % 8).map(|_| random.u8(b'a'..=b'z')).collect()).collect();
    let mut text: Vec<u8> = Vec::with_capacity(bytes + 16);
    while text.len() < bytes {
        let common: usize = random.usize(1..=words.len());
        text.extend(&words[random.usize(..common)]);
        text.push(b' ');
    }
    text
}
