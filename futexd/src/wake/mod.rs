//! Wake placement for `futexd run`, `futexd sched` and the daemon.
//!
//! A woken thread can be put on its waker's CPU by futexd's sched_ext scheduler or by the kernel patch.
//! [`WakeBackend`] chooses between the two, and switches its choice on and off for each process.

mod daemon_scheduler;
mod own_scheduler;

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futexd_migrate::patch::{self, Window};
use futexd_migrate::scx::{Group, Options};
use futexd_migrate::{Backend, Mode, Stats};
use futexd_os::process::has_exited;
use futexd_topology::Mask;

use daemon_scheduler::DaemonScheduler;
use own_scheduler::{OwnScheduler, StillLoading, Usage};

/// Who wants the scheduler. That matters where it cannot enforce cgroups' CPU limits, as on older kernels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    /// Root has asked for the scheduler by name, and gets it even if that lifts a limit.
    Required,
    /// An ordinary user or the tuner asks. They get the scheduler only if it lifts no limit, or it runs anyway.
    IfHarmless,
}

/// How much a message about the scheduler matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Routine,
    Info,
    Warning,
}

/// Shows a message about the scheduler to the user, or logs it.
pub type Reporter = fn(Severity, &str);

/// The [`Reporter`] of a command, which writes to standard error.
pub fn tell_user(severity: Severity, message: &str) {
    if severity != Severity::Routine {
        crate::output::say(message);
    }
}

enum Scheduler {
    /// The kernel has no sched_ext, this process may not use it, or loading has failed.
    Unavailable,
    Own(Box<OwnScheduler>),
    Daemon(Box<DaemonScheduler>),
}

/// A process whose wakes are being placed.
struct Placement {
    /// The process's pidfd.
    process: OwnedFd,
    backend: Backend,
    /// The group of this process's own scheduler that counts the wakes.
    group: Option<Group>,
    _usage: Option<Usage>,
}

/// Places futex wakes with the scheduler where that can be used, and otherwise with the kernel patch.
pub struct WakeBackend {
    scheduler: Scheduler,
    /// The patch's setting. It is measured when the patch is first used.
    window: Option<Window>,
    /// The placements by process ID.
    placements: BTreeMap<u32, Placement>,
    report: Reporter,
}

impl WakeBackend {
    fn new(scheduler: Scheduler, report: Reporter) -> Self {
        Self { scheduler, window: None, placements: BTreeMap::new(), report }
    }

    /// A back end that does nothing until a process is [placed](Self::place). The scheduler stays attached for
    /// `linger` after its last use.
    pub fn on_demand(linger: Duration, report: Reporter) -> Self {
        let scheduler = match Backend::best() {
            Backend::Scx => Scheduler::Own(Box::new(OwnScheduler::on_demand(linger, report))),
            _ => Scheduler::Unavailable,
        };
        Self::new(scheduler, report)
    }

    /// The same for a command that runs beside a daemon, whose scheduler it borrows for the tree of process `root`.
    pub fn on_demand_from_daemon(root: u32) -> Self {
        Self::new(Scheduler::Daemon(Box::new(DaemonScheduler::on_demand(root))), tell_user)
    }

    /// Starts the scheduler now for the whole target of `options`. If a daemon is running, its scheduler is used.
    pub fn start_scheduler(options: &Options) -> Result<Self> {
        let scheduler = match DaemonScheduler::start(options)? {
            Some(borrowed) => Scheduler::Daemon(Box::new(borrowed)),
            None => Scheduler::Own(Box::new(OwnScheduler::start(options, tell_user)?)),
        };
        Ok(Self::new(scheduler, tell_user))
    }

    /// Switches the patch on now for this process. Its later children inherit the switch.
    pub fn start_patch(mode: Mode) -> Result<Self> {
        ensure!(patch::is_present(), "this kernel lacks futexd's patch; {}", patch::ADVICE);
        let window = Window::new(mode);
        window.set(0)?;
        Ok(Self { window: Some(window), ..Self::new(Scheduler::Unavailable, tell_user) })
    }

    /// The best back end that this machine seems to have. It is `affinity` where wakes cannot be placed.
    pub fn best(&self) -> Backend {
        if matches!(self.scheduler, Scheduler::Unavailable) {
            Backend::best_without_scx()
        } else {
            Backend::Scx
        }
    }

    /// The back end that `demand` gets. The scheduler comes first, unless it cannot be loaded, or the demand
    /// would have to wait for it while the patch could serve at once.
    pub fn choose(&mut self, demand: Demand) -> Backend {
        if demand == Demand::IfHarmless && self.available() == Some(Backend::Patch) {
            return Backend::Patch;
        }
        self.load();
        self.best()
    }

    /// Has the kernel verify this process's own scheduler, and gives the scheduler up if it is refused.
    fn load(&mut self) {
        if let Scheduler::Own(own) = &mut self.scheduler
            && let Err(error) = own.load()
            && !error.is::<StillLoading>()
        {
            self.scheduler = Scheduler::Unavailable;
            self.warn(&format!("using the {} back end, because {error:#}", self.best()));
        }
    }

    /// Has the scheduler loaded by another thread from now on, so that no call waits for the verifier.
    pub fn load_in_background(&mut self) {
        if let Scheduler::Own(own) = &mut self.scheduler {
            own.loads_in_background = true;
        }
    }

    /// Whether the scheduler can be asked for now. If it is loaded in the background, this starts that loading, and is
    /// false until it has ended in success or in failure.
    pub fn is_ready(&mut self) -> bool {
        if self.own().is_some_and(|own| own.loads_in_background) {
            self.load();
        }
        !self.is_loading()
    }

    /// Whether another thread is loading the scheduler.
    pub fn is_loading(&self) -> bool {
        self.own().is_some_and(OwnScheduler::is_loading)
    }

    /// Whether the scheduler would meet a [`Demand::IfHarmless`] now.
    pub fn is_scheduler_available(&mut self) -> bool {
        match &mut self.scheduler {
            Scheduler::Unavailable => false,
            Scheduler::Own(own) => own.is_available(),
            Scheduler::Daemon(borrowed) => borrowed.is_available(),
        }
    }

    /// The back end that would meet a [`Demand::IfHarmless`] now, if either would.
    pub fn available(&mut self) -> Option<Backend> {
        if self.is_scheduler_available() {
            Some(Backend::Scx)
        } else {
            patch::is_present().then_some(Backend::Patch)
        }
    }

    /// Starts placing the wakes of process `pid`, whose pidfd is `process`, unless they are placed already. The
    /// scheduler counts them in `group`, or else in a new group.
    pub fn place(&mut self, pid: u32, process: &OwnedFd, group: Option<Group>, demand: Demand) -> Result<()> {
        if self.placements.contains_key(&pid) {
            return Ok(());
        }
        let backend = self.choose(demand);
        let mut placement = Placement { process: process.try_clone()?, backend, group: None, _usage: None };
        match (backend, &mut self.scheduler) {
            (Backend::Scx, Scheduler::Own(own)) => {
                let group = own.add_process(process, group)?;
                (placement.group, placement._usage) = (Some(group), Some(own.usage(demand)));
            }
            (Backend::Scx, Scheduler::Daemon(borrowed)) => borrowed.set_on(true)?,
            _ => {
                // The patch names a process by its ID, which another process may have by now.
                ensure!(!has_exited(process), "it has ended");
                self.window.get_or_insert_with(|| Window::new(Mode::Adaptive)).set(pid)?;
            }
        }
        self.placements.insert(pid, placement);
        Ok(())
    }

    /// Stops placing the wakes of process `pid`, if they are being placed.
    pub fn withdraw(&mut self, pid: u32) {
        let Some(Placement { process, backend, .. }) = self.placements.remove(&pid) else { return };
        // These calls fail only if the process or the daemon has just ended, which withdraws the placement too.
        let _ = match (backend, &mut self.scheduler) {
            (Backend::Scx, Scheduler::Daemon(borrowed)) => {
                borrowed.set_on(self.placements.values().any(|other| other.backend == Backend::Scx))
            }
            _ if has_exited(&process) => Ok(()),
            (Backend::Scx, Scheduler::Own(own)) => own.remove_process(&process),
            _ => Window::OFF.set(pid),
        };
    }

    /// Has this process's own scheduler gather only the threads of process `pid` that are
    /// [named to it](Self::gather_thread), until the placement is withdrawn.
    pub fn direct(&self, pid: u32) {
        let group = self.placements.get(&pid).and_then(|placement| placement.group.as_ref());
        self.own().zip(group).into_iter().for_each(|(own, group)| own.direct(group));
    }

    /// Has the scheduler keep the thread of a pidfd on `cpu`, or free it.
    pub fn gather_thread(&mut self, thread: &OwnedFd, cpu: Option<u32>) {
        if let Scheduler::Own(own) = &mut self.scheduler {
            // This fails only if the thread has just ended.
            let _ = own.gather_thread(thread, cpu);
        }
    }

    /// The back end that places the wakes of process `pid`, if any does.
    pub fn backend_of(&self, pid: u32) -> Option<Backend> {
        self.placements.get(&pid).map(|placement| placement.backend)
    }

    /// A new group of the scheduler, in which several processes can share a mode and counters.
    pub fn new_group(&mut self, mode: Mode) -> Result<Group> {
        self.load();
        let Scheduler::Own(own) = &mut self.scheduler else {
            bail!("the daemon has no sched_ext scheduler; see its log and `futexd doctor`")
        };
        own.new_group(mode)
    }

    /// Says whether a rule needs the scheduler. It then stays attached, since attaching takes a while.
    pub fn keep_attached(&mut self, is_needed: bool) {
        if let Scheduler::Own(own) = &mut self.scheduler {
            own.keep_attached(is_needed);
        }
    }

    /// Names the server cores that the scheduler must keep other tasks off, and the strongest demand among them.
    pub fn reserve(&mut self, cpus: Mask, demand: Demand) {
        if let Scheduler::Own(own) = &mut self.scheduler {
            own.reserve(cpus, demand);
        }
    }

    /// Attaches or detaches the scheduler as the placements need. Returns whether it needs to be polled.
    pub fn reconcile(&mut self) -> bool {
        if matches!(&self.scheduler, Scheduler::Own(own) if own.is_asked_for() || own.is_loading()) {
            self.load();
        }
        match &mut self.scheduler {
            Scheduler::Unavailable => false,
            Scheduler::Own(own) => own.reconcile(),
            Scheduler::Daemon(_) => !self.placements.is_empty(),
        }
    }

    /// Reports what has happened to the scheduler, and reloads it if the kernel has stopped it.
    pub fn poll(&mut self) {
        match &mut self.scheduler {
            Scheduler::Unavailable => {}
            Scheduler::Own(own) => own.poll(),
            Scheduler::Daemon(borrowed) => borrowed.poll().into_iter().for_each(crate::output::say),
        }
    }

    /// Passes a warning on to the user or to the log.
    pub fn warn(&self, message: &str) {
        (self.report)(Severity::Warning, message);
    }

    fn own(&self) -> Option<&OwnScheduler> {
        if let Scheduler::Own(own) = &self.scheduler { Some(own) } else { None }
    }

    /// Whether the scheduler is a daemon's.
    pub fn is_borrowed(&self) -> bool {
        matches!(self.scheduler, Scheduler::Daemon(_))
    }

    /// Whether this process's own scheduler is running the machine.
    pub fn is_attached(&self) -> bool {
        self.own().is_some_and(OwnScheduler::is_attached)
    }

    /// Whether an administrator has turned this process's own scheduler off for good.
    pub fn is_turned_off(&self) -> bool {
        self.own().is_some_and(OwnScheduler::is_turned_off)
    }

    /// Why this process's own scheduler is not attached, for a caller that wants it to be.
    pub fn why_detached(&self) -> Option<&str> {
        self.own().and_then(OwnScheduler::why_detached)
    }

    /// The counters of all wakes so far. Those of a daemon's scheduler are as of the last [`refresh`](Self::refresh).
    pub fn stats(&self) -> Stats {
        let of_scheduler = match &self.scheduler {
            Scheduler::Unavailable => None,
            Scheduler::Own(own) => own.stats(None),
            Scheduler::Daemon(borrowed) => borrowed.stats(),
        };
        of_scheduler.or_else(|| self.window.map(|_| patch::stats())).unwrap_or_default()
    }

    /// The scheduler's counters for one group.
    pub fn stats_of_group(&self, group: &Group) -> Stats {
        self.own().and_then(|own| own.stats(Some(group))).unwrap_or_default()
    }

    /// The scheduler's counters for the group that process `pid` is in.
    pub fn stats_of(&self, pid: u32) -> Stats {
        let group = self.placements.get(&pid).and_then(|placement| placement.group.as_ref());
        group.map(|group| self.stats_of_group(group)).unwrap_or_default()
    }

    /// Asks the daemon for its latest counters, if the scheduler is a daemon's.
    pub fn refresh(&mut self) {
        if let Scheduler::Daemon(borrowed) = &mut self.scheduler {
            borrowed.refresh();
        }
    }

    /// Detaches the scheduler, and returns the final counters.
    pub fn stop(mut self) -> Stats {
        self.refresh();
        let stopped = if let Scheduler::Own(own) = &mut self.scheduler { own.stop() } else { None };
        stopped.unwrap_or_else(|| self.stats())
    }
}
