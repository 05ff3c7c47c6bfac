//! A server core that is lent to a registered command, for as long as the command has use for it.
//!
//! The command's servers pin themselves to the CPU that it was first granted. The daemon finds them there, and
//! moves them when it takes the core back or grants another.

use std::collections::BTreeMap;
use std::fs::File;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futexd_os::process::threads;
use futexd_topology::Mask;

use super::pool::{Core, Pool};
use crate::tuner::proc_file;
use crate::wake::Demand;

/// A server sleeps when it has no requests, so it is busy if it runs for one part in this many of the time.
const BUSY_FRACTION: u32 = 100;
/// The least time between two readings.
const READING_INTERVAL: Duration = Duration::from_millis(500);

/// A thread that was found pinned to the lent CPU.
struct Pinned {
    pid: u32,
    /// Its CPU time at the last reading.
    cpu_time: Duration,
}

/// One core that a command has asked for, whether or not it has one at the moment.
pub struct Loan {
    core: Option<Rc<Core>>,
    /// The CPU that the command was told of, where each of its new servers starts.
    first_cpu: u32,
    /// The CPUs that the command may use.
    allowed: Mask,
    /// The threads that use the loan, by thread ID.
    threads: BTreeMap<u32, Pinned>,
    read_at: Instant,
    busy_at: Instant,
}

impl Loan {
    pub fn new(core: Rc<Core>, allowed: Mask) -> Self {
        let now = Instant::now();
        Self {
            first_cpu: core.cpu,
            core: Some(core),
            allowed,
            threads: BTreeMap::new(),
            read_at: now,
            busy_at: now,
        }
    }

    /// The CPU that the command has at the moment, if any.
    pub fn cpu(&self) -> Option<u32> {
        self.core.as_ref().map(|core| core.cpu)
    }

    /// The IDs of the threads that use the loan.
    pub fn threads(&self) -> impl Iterator<Item = u32> {
        self.threads.keys().copied()
    }

    /// Takes the core back if it has been idle, and finds one if the servers are busy again. `pids` are the
    /// command's processes, and `known` are the threads that use any of its loans.
    pub fn reconcile(&mut self, pids: &[u32], known: &[u32], user: Option<u32>, pool: &mut Pool) {
        let now = Instant::now();
        if now - self.read_at < READING_INTERVAL {
            return;
        }
        let (before, found) = (self.cpu(), self.find_threads(pids, known));
        if self.read_cpu_time() >= (now - std::mem::replace(&mut self.read_at, now)) / BUSY_FRACTION {
            self.busy_at = now;
            self.core = self.core.take().or_else(|| pool.grant(user, Demand::IfHarmless, &self.allowed).ok());
        }
        self.core.take_if(|core| now - self.busy_at >= pool.settings.idle || !pool.may_keep(core, user));
        if self.cpu() != before || found && self.cpu() != Some(self.first_cpu) {
            self.move_servers();
        }
    }

    /// Adds the threads that have pinned themselves to the first CPU, and returns whether there were any.
    fn find_threads(&mut self, pids: &[u32], known: &[u32]) -> bool {
        let (pinned, count) = (Mask::from_iter([self.first_cpu]), self.threads.len());
        for (pid, tid) in pids.iter().flat_map(|pid| threads(*pid).into_iter().map(move |tid| (*pid, tid))) {
            if !known.contains(&tid) && Mask::of(tid).is_ok_and(|mask| mask == pinned) {
                self.threads.insert(tid, Pinned { pid, cpu_time: Duration::ZERO });
            }
        }
        self.threads.len() > count
    }

    /// Returns the CPU time of the threads since the last call, and forgets those that have ended.
    fn read_cpu_time(&mut self) -> Duration {
        let mut total = Duration::ZERO;
        self.threads.retain(|tid, thread| {
            let Some(time) = cpu_time(thread.pid, *tid) else { return false };
            total += time.saturating_sub(std::mem::replace(&mut thread.cpu_time, time));
            true
        });
        total
    }

    /// Pins the servers to the core, or gives them their processes' masks if there is none. A mask that the
    /// program has set on a thread of its own is left alone.
    fn move_servers(&self) {
        for (tid, Pinned { pid, .. }) in &self.threads {
            let is_server = std::fs::read(format!("/proc/{pid}/task/{tid}/comm"))
                .is_ok_and(|name| name == b"futexd-rcl\n");
            if is_server && let Ok(free) = Mask::of(*pid) {
                // This fails only if the thread has just ended.
                let _ = self
                    .cpu()
                    .filter(|cpu| free.has(*cpu))
                    .map_or(free, |cpu| Mask::from_iter([cpu]))
                    .set(*tid);
            }
        }
    }
}

/// The CPU time of a thread, or `None` if it has ended. Without `CONFIG_SCHED_INFO` it counts whole ticks.
fn cpu_time(pid: u32, tid: u32) -> Option<Duration> {
    let open = |name: &str| File::open(format!("/proc/{pid}/task/{tid}/{name}")).ok();
    let exact = open("schedstat").and_then(|file| proc_file::schedstat(&file)).map(|[on_cpu, ..]| on_cpu);
    exact.or_else(|| proc_file::coarse_cpu_time(&open("stat")?)).map(Duration::from_nanos)
}
