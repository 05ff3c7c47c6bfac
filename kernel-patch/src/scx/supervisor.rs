//! Keeps the scheduler attached: it notices when the kernel stops the scheduler, and attaches it again.

use std::collections::BTreeSet;
use std::fmt;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futexd_os::cgroup::Setting;
use futexd_policy::state;
use futexd_topology::{Mask, Topology};
use libbpf_rs::Link;

use super::cgroups::Settings;
use super::groups::{Group, GroupAllocator};
use super::object::Object;
use super::{Exit, Options, layout, support};
use crate::{Mode, Stats};

/// The wait before the first reload after a failure. Each further failure doubles the wait.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
/// The longest wait before a reload. The wait returns to [`FIRST_BACKOFF`] once the scheduler has stayed
/// attached for this long.
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// How often cgroups are searched for CPU settings that the scheduler does not enforce.
const CGROUP_SCAN_INTERVAL: Duration = Duration::from_secs(10);
/// How many such settings one warning names.
const MAX_NAMED_SETTINGS: usize = 8;

/// A change in the scheduler's state that should be reported to the user.
#[derive(Debug)]
pub enum Event {
    /// The kernel stopped the scheduler. It is reloaded after this long, or never.
    Stopped(Exit, Option<Duration>),
    /// The scheduler is attached again.
    Reloaded,
    /// The scheduler could not be attached again. The next try is after this long.
    ReloadFailed(anyhow::Error, Duration),
    /// These cgroup settings have no effect while the scheduler is attached.
    Ignored(Vec<Setting>),
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stopped(exit, retry) => {
                write!(f, "the kernel stopped the scheduler: {exit}; ")?;
                match retry {
                    None => f.write_str("it stays off"),
                    Some(Duration::ZERO) => f.write_str("reloading"),
                    Some(wait) => write!(f, "reloading in {wait:?}"),
                }
            }
            Self::Reloaded => f.write_str("the scheduler is reloaded"),
            Self::ReloadFailed(error, wait) => {
                write!(f, "cannot reload: {error:#}; trying again in {wait:?}")
            }
            Self::Ignored(settings) => {
                let named: Vec<String> =
                    settings.iter().take(MAX_NAMED_SETTINGS).map(Setting::to_string).collect();
                write!(f, "warning: the scheduler does not enforce {}", named.join(", "))?;
                match settings.len() - named.len() {
                    0 => {}
                    more => write!(f, " and {more} more, which `futexd doctor` lists")?,
                }
                write!(f, ", because {}", support::why_unenforced().0)
            }
        }
    }
}

/// Whether the scheduler is attached, is waiting to be reloaded, or is off until further notice.
enum Phase {
    Attached { _link: Link, since: Instant },
    Waiting { until: Instant },
    Off,
}

/// The loaded scheduler. Dropping it returns the machine to the kernel's own scheduler.
pub struct Scheduler {
    // This field is declared first, so that the link is dropped before the object.
    phase: Phase,
    object: Object,
    groups: GroupAllocator,
    backoff: Duration,
    reloads: u64,
    next_scan: Instant,
    warned: BTreeSet<Setting>,
}

impl Scheduler {
    /// How often [`poll`](Self::poll) should be called.
    pub const POLL_INTERVAL: Duration = Duration::from_millis(200);

    /// Loads and attaches the scheduler.
    ///
    /// # Errors
    /// Fails with [`Unsupported`](support::Unsupported), for a target that does not exist, or if the kernel
    /// refuses the scheduler.
    pub fn start(options: &Options) -> Result<Self> {
        support::wait_while_unloading();
        support::check()?;
        let mut this = Self::load(options)?;
        this.set_attached(true).map(|()| this)
    }

    /// Has the kernel verify the scheduler, which changes nothing until it is [attached](Self::set_attached).
    pub fn load(options: &Options) -> Result<Self> {
        Ok(Self {
            phase: Phase::Off,
            object: Object::load(options)?,
            groups: GroupAllocator::default(),
            backoff: FIRST_BACKOFF,
            reloads: 0,
            next_scan: Instant::now(),
            warned: BTreeSet::new(),
        })
    }

    /// Checks whether the kernel has stopped the scheduler, reloads it when that is due, and returns what has
    /// happened.
    pub fn poll(&mut self) -> Vec<Event> {
        [self.handle_exit(), self.reload(), self.scan_cgroups()].into_iter().flatten().collect()
    }

    /// Detaches the scheduler or attaches it again, which is much quicker than a new start.
    ///
    /// # Errors
    /// Fails if the kernel refuses, as it does when another scheduler has been loaded meanwhile.
    pub fn set_attached(&mut self, is_wanted: bool) -> Result<()> {
        if !is_wanted {
            self.phase = Phase::Off;
        } else if self.is_off() {
            self.phase = attach(&mut self.object)?;
            self.next_scan = Instant::now();
        }
        Ok(())
    }

    /// Whether the scheduler is off, and will not be reloaded.
    pub fn is_off(&self) -> bool {
        matches!(self.phase, Phase::Off)
    }

    /// Whether the kernel was running the scheduler at the last poll.
    pub fn is_attached(&self) -> bool {
        matches!(self.phase, Phase::Attached { .. })
    }

    /// Allocates a group with no process and with its counters at zero.
    pub fn new_group(&mut self, mode: Mode) -> Result<Group> {
        let group = (self.groups.allocate())
            .with_context(|| format!("the scheduler takes only {} processes", state::MAX_GROUPS - 1))?;
        let shared = self.object.state().group(group.number());
        shared.always.set((mode == Mode::Always).into());
        shared.is_directed.set(0);
        shared.counters.clear();
        Ok(group)
    }

    /// Puts the process of a pidfd in `group`, or in no group. The process's children do not inherit the
    /// group.
    pub fn set_group(&mut self, process: &OwnedFd, group: Option<&Group>) -> Result<()> {
        self.object.set_group(process, group.map_or(0, Group::number))
    }

    /// Says whether the caller chooses which threads of `group` are [gathered](Self::gather_thread). Otherwise
    /// the scheduler looks for such threads itself.
    pub fn set_directed(&self, group: &Group, is_directed: bool) {
        self.object.state().group(group.number()).is_directed.set(is_directed.into());
    }

    /// Keeps the thread of a pidfd on `cpu` while its group is [directed](Self::set_directed), or frees it. The
    /// thread's affinity mask does not change, and a CPU outside that mask has no effect.
    pub fn gather_thread(&mut self, thread: &OwnedFd, cpu: Option<u32>) -> Result<()> {
        anyhow::ensure!(
            cpu.is_none_or(|cpu| (cpu as usize) < state::MAX_CPUS),
            "the scheduler has no such CPU"
        );
        self.object.set_direction(thread, cpu)
    }

    /// The counters of one group.
    pub fn group_stats(&self, group: &Group) -> Stats {
        Stats::collect(|counter| self.object.state().group(group.number()).counters.of(counter).get(), 0)
    }

    /// Reserves exactly these CPUs for RCL servers: every task that can run elsewhere is kept off them.
    pub fn reserve(&self, cpus: &Mask) {
        let state = self.object.state();
        (0..state::MAX_CPUS as u32)
            .for_each(|cpu| state.cpu(cpu).place.is_reserved.set(cpus.has(cpu).into()));
        state.config.reserved.set(cpus.count() as u64);
    }

    /// The counters of all targets, summed over every time that the scheduler was attached.
    pub fn stats(&self) -> Stats {
        let state = self.object.state();
        let cpus = state.config.cpu_ids.get() as u32;
        Stats::collect(
            |counter| (0..cpus).map(|cpu| state.cpu(cpu).counters.of(counter).get()).sum(),
            self.reloads,
        )
    }

    /// Detaches the scheduler, and returns its final counters. If the kernel had stopped the scheduler since
    /// the last poll, that event is returned too.
    pub fn stop(mut self) -> (Stats, Option<Event>) {
        let exit = self.take_exit();
        self.phase = Phase::Off;
        (self.stats(), exit.map(|exit| Event::Stopped(exit, None)))
    }

    fn take_exit(&mut self) -> Option<Exit> {
        let Phase::Attached { since, .. } = self.phase else { return None };
        if !self.object.state().exit.kind.is_set() {
            return None;
        }
        if since.elapsed() > MAX_BACKOFF {
            self.backoff = FIRST_BACKOFF;
        }
        self.phase = Phase::Off;
        Some(Exit::take(&self.object.state().exit))
    }

    fn handle_exit(&mut self) -> Option<Event> {
        let exit = self.take_exit()?;
        let retry = (!exit.is_deliberate()).then(|| self.schedule_reload(!exit.asks_for_restart()));
        Some(Event::Stopped(exit, retry))
    }

    fn reload(&mut self) -> Option<Event> {
        if !matches!(self.phase, Phase::Waiting { until } if until <= Instant::now()) {
            return None;
        }
        Some(match attach(&mut self.object) {
            Ok(phase) => {
                self.phase = phase;
                self.reloads += 1;
                self.next_scan = Instant::now();
                Event::Reloaded
            }
            Err(error) => Event::ReloadFailed(error, self.schedule_reload(true)),
        })
    }

    /// Schedules a reload, and returns how long it is until then.
    fn schedule_reload(&mut self, after_failure: bool) -> Duration {
        let wait = if after_failure { self.backoff } else { Duration::ZERO };
        self.backoff = (self.backoff + wait).min(MAX_BACKOFF);
        self.phase = Phase::Waiting { until: Instant::now() + wait };
        wait
    }

    fn scan_cgroups(&mut self) -> Option<Event> {
        if Instant::now() < self.next_scan {
            return None;
        }
        let settings = Settings::read();
        if let Some(ids) = settings.unreported_idle() {
            // If this fails, the next scan tries again.
            let _ = self.object.set_idle_cgroups(&ids);
        }
        let found: BTreeSet<Setting> = settings.unenforced().into_iter().collect();
        let new: Vec<Setting> = found.difference(&self.warned).cloned().collect();
        (self.warned, self.next_scan) = (found, Instant::now() + CGROUP_SCAN_INTERVAL);
        (!new.is_empty()).then_some(Event::Ignored(new))
    }
}

/// Attaches the scheduler with the current topology. The kernel reports hotplug only once the scheduler is
/// attached, so this starts over if a CPU went offline or online in the meantime.
fn attach(object: &mut Object) -> Result<Phase> {
    const TRIES: u32 = 5;
    for _ in 0..TRIES {
        let before = support::hotplug_count();
        layout::write(object.state(), &Topology::read()?)?;
        object.state().exit.kind.set(0);
        let link = object.attach()?;
        if support::hotplug_count() == before {
            return Ok(Phase::Attached { _link: link, since: Instant::now() });
        }
    }
    anyhow::bail!("CPUs keep going offline and online; wait until they settle")
}
