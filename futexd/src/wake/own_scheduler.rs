//! A sched_ext scheduler that this process loads. It takes over the whole machine, so it is attached only while
//! something needs it.

use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use futexd_migrate::scx::{Event, Group, Options, Scheduler, support};
use futexd_migrate::{Mode, Stats, Target};
use futexd_topology::Mask;

use super::{Demand, Reporter, Severity};

/// The wait after a failure to attach. The scheduler of a killed daemon takes a moment to go.
const RETRY: Duration = Duration::from_millis(500);
/// How long the result of a search for cgroups with CPU limits is used.
const LIMITS_MAX_AGE: Duration = Duration::from_secs(10);

/// The error for a use of the scheduler while another thread loads it.
#[derive(Debug)]
pub struct StillLoading;

impl std::fmt::Display for StillLoading {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the kernel is still verifying the scheduler")
    }
}

impl std::error::Error for StillLoading {}

/// Counts as one use of the scheduler until it is dropped.
#[derive(Clone, Default)]
pub struct Usage(Rc<()>);

impl Usage {
    fn has_clones(&self) -> bool {
        Rc::strong_count(&self.0) > 1
    }
}

/// The scheduler, and all that decides whether it is attached.
pub struct OwnScheduler {
    /// The scheduler is loaded when it is first needed, because the verifier takes a while.
    loaded: Option<Scheduler>,
    /// Whether another thread does the loading, so that this one need not wait.
    pub loads_in_background: bool,
    /// The thread that is loading the scheduler, if any.
    loader: Option<JoinHandle<Result<Scheduler>>>,
    /// Each placement holds a clone of the counter for its [`Demand`].
    usages: [Usage; 2],
    is_kept_attached: bool,
    /// The server cores and the strongest demand among them, and the cores that the kernel's side knows of.
    reserved: (Mask, Demand),
    reserved_in_kernel: Mask,
    /// When the scheduler was last asked for, and how long it stays attached after that.
    needed_at: Option<Instant>,
    linger: Duration,
    retry_at: Instant,
    /// Whether no cgroup had a CPU limit at the last search, and when that was.
    is_harmless: Option<(bool, Instant)>,
    /// Whether an administrator has stopped the scheduler with SysRq-S.
    is_turned_off: bool,
    why_detached: String,
    report: Reporter,
}

impl OwnScheduler {
    /// A scheduler for the processes that are [added](Self::add_process) later. Nothing is loaded yet.
    pub fn on_demand(linger: Duration, report: Reporter) -> Self {
        Self {
            loaded: None,
            loads_in_background: false,
            loader: None,
            usages: Default::default(),
            is_kept_attached: false,
            reserved: (Mask::default(), Demand::IfHarmless),
            reserved_in_kernel: Mask::default(),
            needed_at: None,
            linger,
            retry_at: Instant::now(),
            is_harmless: None,
            is_turned_off: false,
            why_detached: String::new(),
            report,
        }
    }

    /// Attaches a scheduler now, for the whole target of `options`.
    pub fn start(options: &Options, report: Reporter) -> Result<Self> {
        let loaded = Some(Scheduler::start(options)?);
        Ok(Self { loaded, is_kept_attached: true, ..Self::on_demand(Duration::ZERO, report) })
    }

    /// Loads the scheduler, unless it is loaded already. That does not attach it. In the background, this fails with
    /// [`StillLoading`] until the loading has ended.
    pub fn load(&mut self) -> Result<&mut Scheduler> {
        fn load_now() -> Result<Scheduler> {
            let loaded = Scheduler::load(&Options::new(Target::Groups, Mode::Adaptive));
            crate::heap::trim();
            loaded
        }
        let scheduler = match (self.loaded.take(), self.loader.take()) {
            (Some(scheduler), _) => scheduler,
            (None, None) if !self.loads_in_background => load_now()?,
            (None, Some(loader)) if loader.is_finished() => {
                loader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?
            }
            (None, loader) => {
                self.loader = Some(loader.map_or_else(|| thread::Builder::new().spawn(load_now), Ok)?);
                return Err(StillLoading.into());
            }
        };
        Ok(self.loaded.insert(scheduler))
    }

    pub fn is_loading(&self) -> bool {
        self.loader.is_some()
    }

    pub fn new_group(&mut self, mode: Mode) -> Result<Group> {
        self.load()?.new_group(mode)
    }

    /// Puts the process of a pidfd in `group`, or in a new group, and returns that group.
    pub fn add_process(&mut self, process: &OwnedFd, group: Option<Group>) -> Result<Group> {
        let group = group.map_or_else(|| self.new_group(Mode::Adaptive), Ok)?;
        self.load()?.set_group(process, Some(&group))?;
        Ok(group)
    }

    pub fn remove_process(&mut self, process: &OwnedFd) -> Result<()> {
        self.load()?.set_group(process, None)
    }

    /// See [`Scheduler::set_directed`].
    pub fn direct(&self, group: &Group) {
        self.loaded.iter().for_each(|scheduler| scheduler.set_directed(group, true));
    }

    /// See [`Scheduler::gather_thread`].
    pub fn gather_thread(&mut self, thread: &OwnedFd, cpu: Option<u32>) -> Result<()> {
        self.load()?.gather_thread(thread, cpu)
    }

    pub fn usage(&self, demand: Demand) -> Usage {
        self.usages[demand as usize].clone()
    }

    /// New rules also override an earlier SysRq-S.
    pub fn keep_attached(&mut self, is_needed: bool) {
        (self.is_kept_attached, self.is_turned_off) = (is_needed, false);
    }

    pub fn reserve(&mut self, cpus: Mask, demand: Demand) {
        self.reserved = (cpus, demand);
    }

    pub fn is_attached(&self) -> bool {
        self.loaded.as_ref().is_some_and(Scheduler::is_attached)
    }

    pub fn is_turned_off(&self) -> bool {
        self.is_turned_off
    }

    pub fn why_detached(&self) -> Option<&str> {
        (!self.is_attached()).then_some(&self.why_detached)
    }

    /// Whether a [`Demand::IfHarmless`] would be met now.
    pub fn is_available(&mut self) -> bool {
        if self.is_attached() {
            self.is_required() || self.is_harmless()
        } else {
            !self.is_turned_off && support::check_none_loaded().is_ok() && self.is_harmless()
        }
    }

    /// Whether anything wants the scheduler, with either demand.
    pub fn is_asked_for(&self) -> bool {
        self.is_kept_attached || self.reserved.0.count() != 0 || self.usages.iter().any(Usage::has_clones)
    }

    fn is_required(&self) -> bool {
        self.is_kept_attached
            || self.reserved.1 == Demand::Required
            || self.usages[Demand::Required as usize].has_clones()
    }

    fn is_harmless(&mut self) -> bool {
        self.is_harmless.take_if(|(_, then)| then.elapsed() > LIMITS_MAX_AGE);
        self.is_harmless.get_or_insert_with(|| (support::breaks_no_cpu_limit(), Instant::now())).0
    }

    /// The counters of one group, or of all wakes. There are none before the scheduler is loaded.
    pub fn stats(&self, group: Option<&Group>) -> Option<Stats> {
        let scheduler = self.loaded.as_ref()?;
        Some(group.map_or_else(|| scheduler.stats(), |group| scheduler.group_stats(group)))
    }

    /// Reports what the kernel has done to the scheduler, and reloads it when that is due.
    pub fn poll(&mut self) {
        for event in self.loaded.iter_mut().filter(|scheduler| !scheduler.is_off()).flat_map(Scheduler::poll)
        {
            self.is_turned_off |= matches!(event, Event::Stopped(_, None));
            if matches!(event, Event::Stopped(..) | Event::ReloadFailed(..)) {
                self.why_detached = event.to_string();
            }
            let severity = if matches!(event, Event::Reloaded) { Severity::Info } else { Severity::Warning };
            (self.report)(severity, &event.to_string());
        }
    }

    /// Attaches or detaches the scheduler, and tells it of the server cores. Returns whether it needs to be polled.
    pub fn reconcile(&mut self) -> bool {
        let now = Instant::now();
        if self.is_asked_for() {
            self.needed_at = Some(now);
        } else if self.needed_at.is_none() {
            return false;
        }
        self.needed_at.take_if(|then| now - *then > self.linger);
        let is_wanted = self.needed_at.is_some() && (self.is_required() || self.is_harmless());
        if !is_wanted && self.needed_at.is_some() && !self.is_turned_off {
            "the scheduler would lift cgroups' CPU limits, which only root can allow"
                .clone_into(&mut self.why_detached);
        }
        if let Some(scheduler) = &self.loaded
            && std::mem::replace(&mut self.reserved_in_kernel, self.reserved.0) != self.reserved.0
        {
            scheduler.reserve(&self.reserved.0);
        }
        self.set_attached(is_wanted && !self.is_turned_off, now);
        self.needed_at.is_some()
    }

    fn set_attached(&mut self, is_on: bool, now: Instant) {
        let Some(scheduler) = self.loaded.as_mut().filter(|scheduler| scheduler.is_off() == is_on) else {
            return;
        };
        if is_on && now < self.retry_at {
            return;
        }
        let vacancy = if is_on { support::check_none_loaded() } else { Ok(()) };
        match vacancy.map_err(anyhow::Error::from).and_then(|()| scheduler.set_attached(is_on)) {
            Ok(()) if is_on => (self.report)(Severity::Routine, "the scheduler is attached"),
            Ok(()) => (self.report)(Severity::Routine, "the scheduler is detached"),
            Err(error) => {
                self.retry_at = now + RETRY;
                if std::mem::replace(&mut self.why_detached, format!("{error:#}")) != self.why_detached {
                    let message = format!("waiting to attach the scheduler: {}", self.why_detached);
                    (self.report)(Severity::Warning, &message);
                }
            }
        }
    }

    /// Unloads the scheduler, and returns its final counters if it was loaded.
    pub fn stop(&mut self) -> Option<Stats> {
        let (stats, last_event) = self.loaded.take()?.stop();
        last_event.into_iter().for_each(|event| (self.report)(Severity::Warning, &event.to_string()));
        Some(stats)
    }
}
