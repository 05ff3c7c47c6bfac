//! Keeps a [`ManagedProcess`] for each process that has an assignment, as processes and assignments come and
//! go.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futexd_migrate::Backend;
use futexd_migrate::patch::Window;
use futexd_topology::Mask;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::assignment::PolicySources;
use super::config::Config;
use super::contention::ContentionMonitor;
use super::events::{Batch, Event};
use super::log;
use super::managed::ManagedProcess;
use super::pool::Pool;
use super::process::{self, Process};
use super::shared::SharedResources;
use super::store::Store;
use crate::policy::Policy;
use crate::wake::WakeBackend;

/// The time between rounds of reconciling, while a process has a core lease or a tuner.
const FAST_ROUND_INTERVAL: Duration = Duration::from_millis(250);
/// The time between rounds otherwise.
const ROUND_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two scans of all processes.
const MIN_SCAN_INTERVAL: Duration = Duration::from_secs(1);
/// How long a scan goes on before events and clients get a turn.
const SCAN_SLICE: Duration = Duration::from_millis(5);
/// How long a forked process is ignored. Most call `exec` within this time, which saves examining the copy of
/// the parent.
const FORK_DELAY: Duration = Duration::from_millis(20);
/// How long the scheduler stays attached after its last use.
const SCHEDULER_LINGER: Duration = Duration::from_secs(5);
/// How often the daemon looks whether the scheduler has been loaded.
pub const LOADING_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A timeout that stands for no timeout.
const NEVER: Duration = Duration::from_secs(3600);

/// The daemon's own counters, for the metrics.
#[derive(Debug, Default)]
pub struct Totals {
    pub events: u64,
    pub overflows: u64,
    pub refusals: u64,
    pub failed_reloads: u64,
}

/// Which notifications the kernel provides. Periodic scans make up for a missing one.
#[derive(Debug, Clone, Copy)]
pub struct EventSources {
    pub process_events: bool,
    pub cgroup_moves: bool,
}

/// The state of the daemon's main loop.
pub struct Manager {
    pub sources: PolicySources,
    /// The processes that have an assignment, by process ID.
    pub processes: BTreeMap<u32, ManagedProcess>,
    pub shared: SharedResources,
    pub totals: Totals,
    /// The managed processes that are reconciled in every round. Most need that only after an event.
    unsettled: BTreeSet<u32>,
    /// An epoll set with the pidfd of each managed process.
    exits: Epoll,
    event_sources: EventSources,
    /// Whether the event queue has overflowed. The kernel then drops events silently until the queue is
    /// empty.
    has_overflowed: bool,
    /// The ID of the clean-up process, which gets no policy.
    cleanup_pid: u32,
    /// The processes that were forked and have not called `exec`, each with the time at which to examine it.
    recent_forks: VecDeque<(Instant, u32)>,
    /// The processes that the current scan has yet to examine.
    scan_queue: VecDeque<u32>,
    /// Whether another scan must follow the current one.
    needs_scan: bool,
    scanned_at: Instant,
    next_round: Instant,
}

impl Manager {
    /// Starts managing, and returns once the running processes have their policies.
    pub fn start(
        config: Config,
        store: Store,
        event_sources: EventSources,
        cleanup_pid: u32,
    ) -> Result<Self> {
        ensure!(
            futexd_os::process::proc_shows_own_namespace(),
            "/proc does not show futexd's PID namespace; mount a new one, as `unshare --mount-proc` does"
        );
        let mut this = Self {
            sources: PolicySources { overrides: store.overrides(), ..PolicySources::default() },
            processes: BTreeMap::new(),
            shared: SharedResources {
                wakes: WakeBackend::on_demand(SCHEDULER_LINGER, log::scheduler),
                pool: Pool::default(),
                contention: ContentionMonitor::default(),
                store,
                tuned: Vec::new(),
            },
            totals: Totals::default(),
            unsettled: BTreeSet::new(),
            exits: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            event_sources,
            has_overflowed: false,
            cleanup_pid,
            recent_forks: VecDeque::new(),
            scan_queue: VecDeque::new(),
            needs_scan: false,
            scanned_at: Instant::now(),
            next_round: Instant::now(),
        };
        this.configure(config);
        while let Some(pid) = this.scan_queue.pop_front() {
            this.reconcile_scanned(pid);
        }
        this.shared.reconcile_scheduler();
        this.shared.wakes.load_in_background();
        Ok(this)
    }

    /// Puts `config` in force, and starts a scan that applies its rules.
    pub fn configure(&mut self, config: Config) {
        config.warnings.iter().for_each(log::warning);
        self.shared.wakes.keep_attached(config.rules.iter().any(|rule| rule.policy == Policy::Migrate));
        self.shared.pool.settings = config.servers;
        (self.sources.rules, self.sources.users) = (config.rules, Default::default());
        self.shared.reconcile_scheduler();
        self.scan();
    }

    /// Describes the configuration for the log.
    pub fn summary(&self) -> String {
        let pool: Mask = self.shared.pool.settings.cpus.iter().copied().collect();
        let (rules, backend) = (self.sources.rules.len(), self.shared.wakes.best());
        format!(
            "{rules} rule{}, the {backend} back end and the server cores [{pool}]",
            if rules == 1 { "" } else { "s" }
        )
    }

    /// Keeps the rules off the clean-up process, which has this ID.
    pub fn exempt(&mut self, cleanup_pid: u32) {
        self.cleanup_pid = cleanup_pid;
    }

    /// A descriptor that is readable when there is something to [`reap`](Self::reap).
    pub fn exits(&self) -> BorrowedFd<'_> {
        self.exits.0.as_fd()
    }

    /// Releases the managed processes that have ended, and returns whether there may be more.
    pub fn reap(&mut self) -> bool {
        let mut ended = [EpollEvent::empty(); 64];
        let count = self.exits.wait(&mut ended, EpollTimeout::ZERO).unwrap_or(0);
        ended[..count].iter().for_each(|event| self.release(event.data() as u32));
        count == ended.len()
    }

    /// Handles a batch of process events, and returns whether the kernel has more.
    pub fn handle_events(&mut self, batch: Batch) -> bool {
        self.totals.events += batch.events.len() as u64;
        let mut changed: BTreeSet<u32> = BTreeSet::new();
        for event in batch.events {
            if let Event::Exec(pid) = event {
                self.recent_forks.retain(|(_, forked)| *forked != pid);
            }
            match event {
                Event::Fork { parent, child } => {
                    self.handle_fork(parent, child);
                    if self.sources.registry.has(child) {
                        changed.insert(child);
                    } else if !self.sources.is_empty() {
                        self.recent_forks.push_back((Instant::now() + FORK_DELAY, child));
                    }
                }
                Event::Thread(pid) => changed.extend(
                    self.processes
                        .get_mut(&pid)
                        .is_some_and(ManagedProcess::handle_new_thread)
                        .then_some(pid),
                ),
                Event::Exec(pid) => {
                    self.processes
                        .get_mut(&pid)
                        .into_iter()
                        .for_each(|managed| managed.handle_exec(&mut self.shared));
                    changed.insert(pid);
                }
                Event::Change(pid) => _ = changed.insert(pid),
                // The first thread may end before its process does.
                Event::Exit(pid)
                    if self.processes.get(&pid).is_some_and(|managed| managed.process.is_alive()) => {}
                Event::Exit(pid) => self.sources.registry.remove_member(pid),
                Event::Lost => {
                    self.totals.overflows += 1;
                    (self.needs_scan, self.has_overflowed) = (true, true);
                }
            }
        }
        changed.into_iter().for_each(|pid| self.reconcile_pid(pid));
        self.needs_scan |= !batch.has_more && std::mem::take(&mut self.has_overflowed);
        batch.has_more
    }

    fn handle_fork(&mut self, parent: u32, child: u32) {
        self.sources.registry.inherit(parent, child);
        if self.shared.wakes.backend_of(parent) == Some(Backend::Patch)
            && !self.processes.contains_key(&child)
        {
            // The child has inherited the patch's switch. It gets the switch again if it has an assignment of
            // its own.
            let _ = Window::OFF.set(child);
        }
    }

    pub fn handle_cgroup_move(&mut self) {
        self.needs_scan |= self.sources.depend_on_cgroups();
    }

    /// Starts a scan of all processes, which [`poll`](Self::poll) continues in slices.
    pub fn scan(&mut self) {
        self.sources
            .registry
            .retain(|pid| self.processes.get(&pid).is_some_and(|managed| managed.process.is_alive()));
        self.scan_queue = if self.sources.is_empty() {
            self.processes.keys().copied().collect()
        } else {
            process::all().collect()
        };
        (self.needs_scan, self.scanned_at) = (false, Instant::now());
    }

    /// Does as [`reconcile_pid`](Self::reconcile_pid) does, for a process whose fork may have been missed.
    fn reconcile_scanned(&mut self, pid: u32) {
        let Ok(process) = Process::open(pid) else { return };
        if !self.processes.contains_key(&pid) && !self.sources.registry.has(pid) {
            self.handle_fork(process.parent, pid);
        }
        self.reconcile_process(process);
    }

    /// Gives whichever process has this PID now the policy that it should have.
    pub fn reconcile_pid(&mut self, pid: u32) {
        if (!self.sources.is_empty() || self.processes.contains_key(&pid))
            && let Ok(process) = Process::open(pid)
        {
            self.reconcile_process(process);
        }
    }

    /// Gives `process` the policy that it should have, or releases it if it should have none.
    pub fn reconcile_process(&mut self, process: Process) {
        let pid = process.id.pid;
        // The start time has only the resolution of a clock tick, so it takes the pidfd to prove that the PID
        // was not reused.
        if self.processes.get(&pid).is_some_and(|managed| !managed.process.is_alive()) {
            self.release(pid);
        }
        let assignment = self
            .sources
            .assignment_for(&process)
            .filter(|_| ![std::process::id(), self.cleanup_pid].contains(&pid));
        let Some(assignment) = assignment.filter(|_| process.is_alive()) else { return self.release(pid) };
        let managed = if let Some(managed) = self.processes.get_mut(&pid) {
            managed.update(process, assignment, &mut self.shared);
            managed
        } else if let Err(error) =
            self.exits.add(&process.pidfd, EpollEvent::new(EpollFlags::EPOLLIN, pid.into()))
        {
            return log::routine(format_args!("cannot watch process {pid}, so it is left alone: {error}"));
        } else {
            self.processes.entry(pid).or_insert(ManagedProcess::new(process, assignment))
        };
        managed.reconcile(&mut self.shared);
        self.shared.reconcile_scheduler();
        managed.log(&self.shared.wakes);
        self.unsettled.extend((!managed.is_settled()).then_some(pid));
        self.next_round = self.next_round.min(
            Instant::now() + if managed.needs_fast_rounds() { FAST_ROUND_INTERVAL } else { ROUND_INTERVAL },
        );
    }

    /// Undoes every change to process `pid`, and forgets the process and its override.
    fn release(&mut self, pid: u32) {
        let Some(mut managed) = self.processes.remove(&pid) else { return };
        // A child that is being started may have a copy of the descriptor, so closing it is not enough.
        let _ = self.exits.delete(&managed.process.pidfd);
        managed.undo(&mut self.shared);
        if self.sources.overrides.remove(&managed.process.id).is_some() {
            self.shared.store.forget(managed.process.id);
        }
    }

    /// Does what is due, and returns when more will be.
    pub fn poll(&mut self) -> Instant {
        let now = Instant::now();
        if self.needs_scan && self.scan_queue.is_empty() && self.scanned_at + MIN_SCAN_INTERVAL <= now {
            self.scan();
        }
        while let Some(pid) = self.scan_queue.pop_front_if(|_| now.elapsed() < SCAN_SLICE) {
            self.reconcile_scanned(pid);
        }
        while let Some((_, pid)) =
            self.recent_forks.pop_front_if(|(due, _)| *due <= now && now.elapsed() < 2 * SCAN_SLICE)
        {
            self.reconcile_pid(pid);
        }
        // The processes that have waited for the scheduler get it at once.
        if self.shared.wakes.is_loading() && self.shared.wakes.is_ready() || self.next_round <= now {
            self.next_round = now + self.round();
        }
        let mut timeout = if self.scan_queue.is_empty() { NEVER } else { Duration::ZERO };
        for pid in self.shared.tuned.clone() {
            timeout = self
                .processes
                .get_mut(&pid)
                .map_or(timeout, |managed| timeout.min(managed.poll_tuner(&mut self.shared)));
        }
        if self.shared.reconcile_scheduler() {
            self.next_round = self.next_round.min(now + ROUND_INTERVAL);
        }
        if self.shared.wakes.is_loading() {
            timeout = timeout.min(LOADING_POLL_INTERVAL);
        }
        self.needs_scan |= !self.event_sources.process_events && !self.sources.is_empty();
        self.needs_scan |= !self.event_sources.cgroup_moves && self.sources.depend_on_cgroups();
        let wake_at = self.recent_forks.front().map_or(self.next_round, |(due, _)| self.next_round.min(*due));
        let wake_at = wake_at.min(Instant::now() + timeout);
        if self.needs_scan { wake_at.min(self.scanned_at + MIN_SCAN_INTERVAL) } else { wake_at }
    }

    /// Reconciles the unsettled processes, and returns the time until the next round.
    fn round(&mut self) -> Duration {
        self.shared.wakes.poll();
        let has_loans = self.sources.registry.reconcile_loans(&mut self.shared.pool);
        let mut pause = if self.shared.contention.poll() || has_loans { ROUND_INTERVAL } else { NEVER };
        self.unsettled.retain(|pid| {
            let Some(managed) = self.processes.get_mut(pid) else { return false };
            managed.reconcile(&mut self.shared);
            self.shared.reconcile_scheduler();
            managed.log(&self.shared.wakes);
            pause = pause.min(if managed.needs_fast_rounds() { FAST_ROUND_INTERVAL } else { ROUND_INTERVAL });
            !managed.is_settled()
        });
        pause
    }
}

impl Drop for Manager {
    fn drop(&mut self) {
        self.processes.values_mut().for_each(|managed| managed.undo(&mut self.shared));
    }
}
