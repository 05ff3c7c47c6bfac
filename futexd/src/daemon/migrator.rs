//! The daemon's one back end. The scheduler is attached only while something needs it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futexd_migrate::patch::Window;
use futexd_migrate::scx::{Event, Group, Options, Scheduler, support};
use futexd_migrate::{Backend, Mode, Stats, Target};
use futexd_topology::Mask;

use super::log;
use super::pool::Pool;
use super::process::Process;

/// How long the scheduler stays attached after its last use.
const LINGER: Duration = Duration::from_secs(5);
/// How soon attaching is tried again. The scheduler of a killed daemon takes a moment to go.
const RETRY: Duration = Duration::from_millis(500);
/// How long it is believed that no cgroup has a CPU limit, or that one has.
const LIMITS_AGE: Duration = Duration::from_secs(10);

/// The scheduler does not enforce cgroups' CPU limits. So it matters who wants it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    /// Root has asked for it by name.
    Firm,
    /// An ordinary user has, or `auto`. They get it only where no cgroup has a limit, or where it runs anyway.
    Soft,
}

/// That a process's wakes are being placed. Give it back to [`Migrator::withdraw`].
#[derive(Debug)]
pub struct Placement {
    /// `None` under the patch.
    pub group: Option<Group>,
    _count: Rc<()>,
}

pub struct Migrator {
    backend: Backend,
    scheduler: Option<Scheduler>,
    window: Option<Window>,
    /// Each placement holds a clone of the one for its demand.
    counts: [Rc<()>; 2],
    /// Whether a rule says `migrate`. The scheduler then stays, since attaching takes a while.
    is_standing: bool,
    reserved: Mask,
    /// Whether one of those is a [`Demand::Firm`].
    has_firm_core: bool,
    needed_at: Option<Instant>,
    retry_at: Instant,
    is_harmless: Option<(bool, Instant)>,
    /// Whether an administrator has used SysRq-S.
    is_turned_off: bool,
    /// Why it is not attached.
    obstacle: String,
}

impl Migrator {
    pub fn new() -> Self {
        Self {
            backend: Backend::best(),
            scheduler: None,
            window: None,
            counts: Default::default(),
            is_standing: false,
            reserved: Mask::default(),
            has_firm_core: false,
            needed_at: None,
            retry_at: Instant::now(),
            is_harmless: None,
            is_turned_off: false,
            obstacle: String::new(),
        }
    }

    pub fn configure(&mut self, is_standing: bool) {
        (self.is_standing, self.is_turned_off) = (is_standing, false);
    }

    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// The back end, once it has been seen to load.
    pub fn proven_backend(&mut self) -> Backend {
        self.scheduler();
        self.backend
    }

    fn scheduler(&mut self) -> Option<&mut Scheduler> {
        if self.backend == Backend::Scx && self.scheduler.is_none() {
            match Scheduler::load(&Options::new(Target::Groups, Mode::Adaptive)) {
                Ok(scheduler) => self.scheduler = Some(scheduler),
                Err(error) => {
                    self.backend = Backend::after_scx();
                    log::warning(format_args!("using the {} back end, because {error:#}", self.backend));
                }
            }
            super::trim_heap();
        }
        self.scheduler.as_mut()
    }

    pub fn is_attached(&self) -> bool {
        self.scheduler.as_ref().is_some_and(Scheduler::is_attached)
    }

    /// Why the scheduler is not attached, although it is wanted.
    pub fn obstacle(&self) -> Option<&str> {
        (self.backend == Backend::Scx && !self.is_attached()).then_some(&self.obstacle)
    }

    /// Whether a [`Demand::Soft`] would be met.
    pub fn is_on_offer(&mut self) -> bool {
        match self.backend {
            Backend::Scx if self.is_attached() => self.is_firmly_needed() || self.is_harmless(),
            Backend::Scx => !self.is_turned_off && support::vacancy().is_ok() && self.is_harmless(),
            Backend::Patch => true,
            Backend::Affinity => false,
        }
    }

    fn is_firmly_needed(&self) -> bool {
        self.is_standing || self.has_firm_core || Rc::strong_count(&self.counts[Demand::Firm as usize]) > 1
    }

    fn is_harmless(&mut self) -> bool {
        self.is_harmless.take_if(|(_, then)| then.elapsed() > LIMITS_AGE);
        self.is_harmless.get_or_insert_with(|| (support::is_harmless(), Instant::now())).0
    }

    pub fn open_group(&mut self, mode: Mode) -> Result<Group> {
        let Some(scheduler) = self.scheduler() else {
            bail!("the daemon has no sched_ext scheduler; see its log and `futexd doctor`")
        };
        scheduler.open_group(mode)
    }

    /// Has the wakes of `process` placed. Under the scheduler it is counted in `group`, or else in a new one.
    pub fn place(&mut self, process: &Process, group: Option<Group>, demand: Demand) -> Result<Placement> {
        let group: Option<Group> = if let Some(scheduler) = self.scheduler() {
            let group: Group = group.map_or_else(|| scheduler.open_group(Mode::Adaptive), Ok)?;
            scheduler.enrol(&process.handle, Some(&group))?;
            Some(group)
        } else {
            self.window.get_or_insert_with(|| Window::new(Mode::Adaptive)).set(process.id.pid)?;
            None
        };
        Ok(Placement { group, _count: self.counts[demand as usize].clone() })
    }

    pub fn withdraw(&mut self, process: &Process, _: Placement) {
        // The patch goes by the PID. Either call fails only if the process has just ended.
        let _ = match &mut self.scheduler {
            _ if !process.is_alive() => Ok(()),
            Some(scheduler) => scheduler.enrol(&process.handle, None),
            None => Window::OFF.set(process.id.pid),
        };
    }

    /// The counters of one group, or of all.
    pub fn stats(&self, group: Option<&Group>) -> Stats {
        let read = |scheduler: &Scheduler| {
            group.map_or_else(|| scheduler.stats(), |group| scheduler.stats_of(group))
        };
        self.scheduler.as_ref().map(read).unwrap_or_default()
    }

    /// Reports what the kernel has done to the scheduler, and reloads it when that is due.
    pub fn poll(&mut self) {
        for event in
            self.scheduler.iter_mut().filter(|scheduler| !scheduler.is_off()).flat_map(Scheduler::poll)
        {
            self.is_turned_off |= matches!(event, Event::Stopped(_, None));
            match event {
                Event::Reloaded => log::info(&event),
                Event::Ignored(_) => log::warning(event.to_string().trim_start_matches("warning: ")),
                Event::Stopped(..) | Event::ReloadFailed(..) => {
                    self.obstacle = event.to_string();
                    log::warning(&event);
                }
            }
        }
    }

    /// Attaches or detaches the scheduler, and tells it of the servers. Returns whether it needs to be polled.
    pub fn reconcile(&mut self, pool: &Pool) -> bool {
        let (reserved, now) = (pool.reserved(), Instant::now());
        self.has_firm_core = pool.is_firmly_needed();
        let is_firm: bool = self.is_firmly_needed();
        let is_asked_for: bool =
            is_firm || reserved.count() != 0 || Rc::strong_count(&self.counts[Demand::Soft as usize]) > 1;
        if is_asked_for {
            self.needed_at = Some(now);
        }
        if self.needed_at.is_none() || self.scheduler().is_none() {
            return false;
        }
        self.needed_at.take_if(|then| now - *then > LINGER);
        let is_wanted: bool = self.needed_at.is_some() && (is_firm || self.is_harmless());
        if !is_wanted && self.needed_at.is_some() && !self.is_turned_off {
            "the scheduler would lift cgroups' CPU limits, which only root can allow"
                .clone_into(&mut self.obstacle);
        }
        if std::mem::replace(&mut self.reserved, reserved) != reserved {
            self.scheduler.iter().for_each(|scheduler| scheduler.reserve(&reserved));
        }
        self.switch(is_wanted && !self.is_turned_off, now);
        self.needed_at.is_some()
    }

    fn switch(&mut self, is_on: bool, now: Instant) {
        let Some(scheduler) = self.scheduler.as_mut().filter(|scheduler| scheduler.is_off() == is_on) else {
            return;
        };
        if is_on && now < self.retry_at {
            return;
        }
        let vacancy = if is_on { support::vacancy() } else { Ok(()) };
        match vacancy.map_err(anyhow::Error::from).and_then(|()| scheduler.set_attached(is_on)) {
            Ok(()) => {
                log::routine(if is_on { "the scheduler is attached" } else { "the scheduler is detached" })
            }
            Err(error) => {
                self.retry_at = now + RETRY;
                let obstacle: String = format!("{error:#}");
                if std::mem::replace(&mut self.obstacle, obstacle) != self.obstacle {
                    log::warning(format_args!("waiting to attach the scheduler: {}", self.obstacle));
                }
            }
        }
    }
}
