//! The schedulers and policies that are compared.

use std::convert::Infallible;
use std::ffi::OsString;
use std::fmt;
use std::process::{Child, Command, Stdio};
use std::str::FromStr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futexd_migrate::scx::{self, Event, Scheduler, support};
use futexd_migrate::{Mode, Target};
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::suite::sibling;

const SELF: Pid = Pid::from_raw(0);
/// Verifying a large scheduler takes long under emulation.
const LOAD_LIMIT: Duration = Duration::from_secs(300);

#[derive(Debug, Clone)]
pub enum Contender {
    Eevdf,
    /// EEVDF with the workload confined to one CPU, which bounds what gathering can gain.
    OneCpu,
    Futexd(Mode),
    /// EEVDF, with the workload under `futexd run` and these options.
    Run(String),
    /// A command that runs a sched_ext scheduler until it is interrupted.
    Other(String),
}

impl FromStr for Contender {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match text.trim().to_lowercase().as_str() {
            "eevdf" => Self::Eevdf,
            "one-cpu" => Self::OneCpu,
            "futexd" => Self::Futexd(Mode::Adaptive),
            "auto" => Self::Run("--policy auto".to_owned()),
            "always" => Self::Futexd(Mode::Always),
            options if options.starts_with("--") => Self::Run(text.trim().to_owned()),
            _ => Self::Other(text.to_owned()),
        })
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Eevdf => "EEVDF",
            Self::OneCpu => "EEVDF, one CPU",
            Self::Futexd(Mode::Adaptive) => "futexd",
            Self::Futexd(Mode::Always) => "futexd --always",
            Self::Run(command) | Self::Other(command) => command,
        })
    }
}

/// A scheduler in force, until this is dropped.
pub enum Loaded {
    Eevdf,
    /// Holds the affinity to go back to.
    OneCpu(CpuSet),
    Futexd(Box<Scheduler>),
    Other(Child),
}

impl Contender {
    /// Whether it is a scheduler, which has to be loaded.
    pub fn is_scheduler(&self) -> bool {
        matches!(self, Self::Futexd(_) | Self::Other(_))
    }

    /// The words that go before a workload's.
    pub fn wrapper(&self) -> Result<Vec<OsString>> {
        let Self::Run(options) = self else { return Ok(Vec::new()) };
        let words = ["run", "--quiet"].into_iter().chain(options.split_whitespace()).chain(["--"]);
        Ok([sibling("futexd")?.into()].into_iter().chain(words.map(OsString::from)).collect())
    }

    pub fn load(&self) -> Result<Loaded> {
        support::vacancy()?;
        match self {
            Self::Eevdf | Self::Run(_) => Ok(Loaded::Eevdf),
            Self::OneCpu => {
                let (before, mut one) = (sched_getaffinity(SELF)?, CpuSet::new());
                one.set(sched_getcpu()?)?;
                sched_setaffinity(SELF, &one)?;
                Ok(Loaded::OneCpu(before))
            }
            Self::Futexd(mode) => {
                let target = Target::Tree(std::process::id());
                let options = scx::Options::new(target, *mode);
                Ok(Loaded::Futexd(Box::new(Scheduler::start(&options)?)))
            }
            Self::Other(command) => {
                start(command).with_context(|| format!("cannot load `{command}`; run it by hand to see why"))
            }
        }
    }
}

fn start(command: &str) -> Result<Loaded> {
    let mut shell = Command::new("sh");
    shell
        .args(["-c", &format!("exec {command}")])
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let mut loaded = Loaded::Other(shell.spawn()?);
    let started = Instant::now();
    while !support::is_enabled() {
        if let Loaded::Other(child) = &mut loaded
            && let Some(status) = child.try_wait()?
        {
            bail!("it ended with {status}");
        }
        ensure!(started.elapsed() < LOAD_LIMIT, "it loaded nothing in {LOAD_LIMIT:?}");
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(loaded)
}

impl Loaded {
    /// The futex wakes so far, and how many of them went to the lock-hot CPU.
    pub fn wakes(&self) -> (u64, u64) {
        let Self::Futexd(scheduler) = self else { return (0, 0) };
        let stats = scheduler.stats();
        (stats.futex_wakes, stats.to_lock_hot_cpu)
    }

    /// Fails if the kernel has ejected the scheduler, because the last run then timed EEVDF.
    pub fn check(&mut self) -> Result<()> {
        match self {
            Self::Eevdf | Self::OneCpu(_) => {}
            Self::Futexd(scheduler) => {
                if let Some(event) = scheduler.poll().iter().find(|event| matches!(event, Event::Stopped(..)))
                {
                    bail!("{event}");
                }
            }
            Self::Other(_) => ensure!(support::is_enabled(), "the kernel ejected it; see dmesg"),
        }
        Ok(())
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        if let Self::OneCpu(before) = self {
            let _ = sched_setaffinity(SELF, before);
        }
        if let Self::Other(child) = self
            && let Ok(None) = child.try_wait()
        {
            let _ = kill(Pid::from_raw(child.id() as i32), Signal::SIGINT);
            let _ = child.wait();
        }
    }
}
