//! Puts a policy in force for a turn. None of this is timed.

use std::ffi::OsString;
use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futexd_migrate::scx::{Event, Options, Scheduler, support};
use futexd_migrate::{Mode, Target};
use futexd_topology::Mask;

use crate::plan::Plan;
use crate::policy::Policy;
use crate::suite::template::{self, Values};
use crate::trial::process::{Running, nap};

/// Verifying a large scheduler takes long under emulation.
const LOAD_LIMIT: Duration = Duration::from_secs(600);

pub struct Stage {
    /// futexd's, verified once and attached for each turn.
    schedulers: Vec<(Mode, Scheduler)>,
    outside: Option<Running>,
    has_schedulers: bool,
}

impl Stage {
    /// Fails if a policy cannot work on this machine.
    pub fn new(plan: &Plan) -> Result<Self> {
        let has_schedulers: bool = plan.arms.iter().any(|arm| arm.policy.is_scheduler());
        let mut this = Self { schedulers: Vec::new(), outside: None, has_schedulers };
        for arm in &plan.arms {
            this.prepare(plan, &arm.policy)
                .with_context(|| format!("{} cannot work here", arm.name.escape_debug()))?;
        }
        Ok(this)
    }

    fn prepare(&mut self, plan: &Plan, policy: &Policy) -> Result<()> {
        match policy {
            Policy::Scheduler(mode) if !self.schedulers.iter().any(|(loaded, _)| loaded == mode) => {
                support::check()?;
                self.schedulers
                    .push((*mode, Scheduler::load(&Options::new(Target::Tree(std::process::id()), *mode))?));
            }
            Policy::Outside(_) => support::check()?,
            Policy::Run(_) => {
                let words: Vec<OsString> = wrapper(plan, policy, &Values::new());
                let output =
                    Command::new(&words[0]).args(&words[1..]).arg("true").stdin(Stdio::null()).output()?;
                let error = String::from_utf8_lossy(&output.stderr);
                ensure!(
                    output.status.success(),
                    "{}",
                    error.lines().next().unwrap_or("").trim_start_matches("futexd: ")
                );
            }
            _ => {}
        }
        Ok(())
    }

    pub fn enter(&mut self, policy: &Policy) -> Result<()> {
        self.leave()?;
        match policy {
            Policy::Scheduler(_) => {
                self.scheduler(policy).map_or(Ok(()), |scheduler| scheduler.set_attached(true))?
            }
            Policy::Outside(command) => {
                self.outside = Some(start(command).with_context(|| format!("cannot load `{command}`"))?)
            }
            _ => {}
        }
        // A change of scheduler leaves the CPUs busy or cold. So that this is held against none, all wait.
        if self.has_schedulers { nap(Duration::from_millis(100)) } else { Ok(()) }
    }

    fn leave(&mut self) -> Result<()> {
        self.schedulers.iter_mut().try_for_each(|(_, scheduler)| scheduler.set_attached(false))?;
        if let Some(outside) = self.outside.take() {
            outside.interrupt();
            let started = Instant::now();
            while let Err(obstacle) = support::vacancy() {
                ensure!(started.elapsed() < Duration::from_secs(30), obstacle);
                nap(Duration::from_millis(10))?;
            }
        }
        Ok(())
    }

    fn scheduler(&mut self, policy: &Policy) -> Option<&mut Scheduler> {
        self.schedulers
            .iter_mut()
            .find(|(mode, _)| *policy == Policy::Scheduler(*mode))
            .map(|(_, scheduler)| scheduler)
    }

    /// Under futexd's scheduler: the futex wakes so far, and those that went to the lock-hot CPU.
    pub fn wakes(&mut self, policy: &Policy) -> Option<[u64; 2]> {
        self.scheduler(policy)
            .map(|scheduler| scheduler.stats())
            .map(|stats| [stats.futex_wakes, stats.to_lock_hot_cpu])
    }

    /// Fails if the kernel has ejected the scheduler, because the last run then timed another.
    pub fn check(&mut self, policy: &Policy) -> Result<()> {
        let events: Vec<Event> = self.scheduler(policy).map(Scheduler::poll).unwrap_or_default();
        if let Some(Event::Stopped(exit, _)) = events.iter().find(|event| matches!(event, Event::Stopped(..)))
        {
            bail!("the kernel stopped the scheduler: {exit}");
        }
        ensure!(
            !policy.is_scheduler() || support::is_enabled(),
            "the kernel stopped the scheduler; see dmesg"
        );
        Ok(())
    }
}

/// The words that go before a command's.
pub fn wrapper(plan: &Plan, policy: &Policy, values: &Values) -> Vec<OsString> {
    let owned = |words: &[String]| words.iter().map(OsString::from).collect::<Vec<OsString>>();
    match policy {
        Policy::Run(options) => [
            vec![plan.futexd.clone().into(), "run".into(), "--quiet".into()],
            owned(options),
            vec!["--".into()],
        ]
        .concat(),
        Policy::Wrap(words) => template::expand_words(&owned(words), values),
        _ => Vec::new(),
    }
}

/// The CPUs that a command is confined to.
pub fn confinement(policy: &Policy) -> Option<Mask> {
    (*policy == Policy::OneCpu).then(|| Mask::of(0).unwrap_or_default().cpus().last().into_iter().collect())
}

fn start(command: &str) -> Result<Running> {
    let (mut shell, mut log) = (Command::new("sh"), tempfile::tempfile()?);
    shell
        .args(["-c", &format!("exec {command}")])
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log.try_clone()?);
    let (running, started) = (Running::start(&mut shell, None)?, Instant::now());
    while !support::is_enabled() {
        if running.has_ended() {
            let mut said: Vec<u8> = Vec::new();
            log.rewind().and_then(|()| log.take(1 << 20).read_to_end(&mut said))?;
            bail!("it ended without loading a scheduler: {}", crate::trial::last_words(&said));
        }
        ensure!(
            started.elapsed() < LOAD_LIMIT,
            "it loaded nothing in {LOAD_LIMIT:?}; run it by hand to see why"
        );
        nap(Duration::from_millis(50))?;
    }
    Ok(running)
}
