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

/// Debian's programs that are bound by their locks.
const BOUND: [(&str, &str); 5] = [
    ("sysbench mutex", SYSBENCH),
    ("kccachetest", "kccachetest wicked -th 4 50000"),
    ("kcprototest", "kcprototest wicked -th 4 50000"),
    ("kcstashtest", "kcstashtest wicked -th 4 50000"),
    ("kcutiltest", "kcutiltest para -th 4 200000"),
];
/// Those that need all their CPUs, and the project's own that are hard on a controller.
const FREE: [(&str, &str); 4] = [
    ("pigz", "pigz -p4 -c"),
    ("xz", "xz -T2 -1 --block-size=1MiB -c"),
    ("one thread", "gzip -c"),
    ("sysbench threads", "sysbench threads --threads=8 --events=600 run"),
];
const TRAPS: [(&str, &str); 4] = [
    ("busy waker", BUSY_WAKER),
    ("poller", "poller --threads 6 --operations 40000 --work 3000"),
    ("hand-off", "handoff --threads 2 --operations 100000"),
    ("phases", "phases --threads 4 --operations 9000000"),
];
const NATIVE_INPUT_BYTES: usize = 16 << 20;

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
    /// One lock-bound program, for the native part of the demo
    Gain,
    /// Real programs that are bound by their locks
    Bound,
    /// Programs that `auto` must not slow down, and two that it must follow
    Others,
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
            Self::Gain => vec![sysbench],
            Self::Bound => BOUND.map(|(name, words)| Workload::new(name, [], words)).into(),
            Self::Others => {
                let input: PathBuf = input(scratch, NATIVE_INPUT_BYTES)?;
                let real = FREE.map(|(name, words)| {
                    Workload::new(name, [], words).reading(words.ends_with("-c").then_some(&input))
                });
                real.into_iter().chain(TRAPS.map(|(name, arguments)| micro(name, arguments))).collect()
            }
            Self::Main => {
                let pigz =
                    Workload::new("pigz", [], FREE[0].1).reading(Some(&input(scratch, PIGZ_INPUT_BYTES)?));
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

    fn reading(mut self, file: Option<&PathBuf>) -> Self {
        self.words.extend(file.map(OsString::from));
        self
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

fn input(scratch: &Path, bytes: usize) -> Result<PathBuf> {
    let file: PathBuf = scratch.join("words");
    std::fs::write(&file, text(bytes))?;
    Ok(file)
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
