//! The sensor that reads the scheduler's statistics from `/proc`. It needs no privilege.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

use super::{Query, Reading, Sensor, ThreadActivity};
use crate::tuner::proc_file::{self, Status};

/// A thread that has not run for this long is idle. Each reading looks at only this many idle threads, in turn.
const IDLE_AFTER: Duration = Duration::from_millis(50);
const IDLE_THREADS_PER_READING: usize = 32;
/// A thread's `status` is slow to read. With more active threads than this, each time slice counts as a sleep instead.
const MAX_STATUS_READS: usize = 64;

/// The CPU time, in seconds, that a sleep and a wake-up from another CPU take. A hypervisor has to deliver the interrupt
/// and to resume the halted virtual CPU. The lower figure is from section 5.4.3 of Trigonakis's thesis (docs/credits.md).
static REMOTE_WAKE_COST: LazyLock<f64> = LazyLock::new(|| if is_virtual_machine() { 12e-6 } else { 3e-6 });

#[cfg(target_arch = "x86_64")]
fn is_virtual_machine() -> bool {
    const HYPERVISOR_BIT: u32 = 1 << 31;
    std::arch::x86_64::__cpuid(1).ecx & HYPERVISOR_BIT != 0
}

#[cfg(not(target_arch = "x86_64"))]
fn is_virtual_machine() -> bool {
    false
}

/// Where a thread's time on a CPU, its time in a run queue and its time slices are read from.
enum Source {
    Schedstat(File),
    /// A kernel without `CONFIG_SCHED_INFO` has only a coarse CPU time, and no time in a run queue.
    Coarse {
        stat: File,
        status: File,
    },
}

impl Source {
    /// `dir` is the thread's folder in `/proc`.
    fn open(dir: &str) -> io::Result<Self> {
        let open = |name: &str| File::open(format!("{dir}/{name}"));
        open("schedstat")
            .map(Self::Schedstat)
            .or_else(|_| Ok(Self::Coarse { stat: open("stat")?, status: open("status")? }))
    }

    /// Returns `None` if the thread has ended.
    fn read(&self) -> Option<[u64; 3]> {
        match self {
            Self::Schedstat(file) => proc_file::schedstat(file),
            Self::Coarse { stat, status } => {
                let Status { sleeps, preemptions, .. } = Status::read(status)?;
                Some([proc_file::coarse_cpu_time(stat)?, 0, sleeps + preemptions])
            }
        }
    }
}

/// A thread's open files, and what they last said.
struct Thread {
    source: Source,
    status: Option<File>,
    counts: [u64; 3],
    sleeps: Option<u64>,
    read_at: Instant,
    ran_at: Instant,
}

pub struct SchedulerStats {
    pid: u32,
    threads: BTreeMap<u32, Thread>,
    /// The clock of the process's CPU time, which includes threads that have ended, and its last value.
    clock: Option<ClockId>,
    cpu_time: Option<Duration>,
    /// The idle thread that was read last.
    idle_turn: u32,
    active_threads: usize,
    failure: Option<String>,
}

impl SchedulerStats {
    pub fn new(pid: u32) -> Self {
        let clock = clock_getcpuclockid(Pid::from_raw(pid as i32)).ok();
        Self {
            pid,
            threads: BTreeMap::new(),
            clock,
            cpu_time: None,
            idle_turn: 0,
            active_threads: 0,
            failure: None,
        }
    }

    fn open(&mut self, tid: u32, now: Instant, reading: &mut Reading) {
        let path = format!("/proc/{}/task/{tid}", self.pid);
        match Source::open(&path) {
            Ok(source) => {
                let counts = source.read().unwrap_or_default();
                let mut thread =
                    Thread { source, status: None, counts, sleeps: None, read_at: now, ran_at: now };
                if self.threads.len() < MAX_STATUS_READS {
                    thread.new_sleeps(|| format!("{path}/status"));
                }
                self.threads.insert(tid, thread);
            }
            Err(error) => {
                if futexd_os::process::is_thread_of(self.pid, tid) {
                    self.failure.get_or_insert_with(|| format!("cannot read {path}: {error}"));
                }
                reading.ended.push(tid);
            }
        }
    }

    /// The threads to read now: all that are active, and the next few idle ones.
    fn due(&mut self, now: Instant) -> Vec<u32> {
        let in_turn = self.threads.range(self.idle_turn + 1..).chain(self.threads.range(..=self.idle_turn));
        let (active, mut idle): (Vec<_>, Vec<_>) =
            in_turn.partition(|(_, thread)| now - thread.ran_at < IDLE_AFTER);
        idle.truncate(IDLE_THREADS_PER_READING);
        self.idle_turn = idle.last().map_or(0, |(tid, _)| **tid);
        active.into_iter().chain(idle).map(|(tid, _)| *tid).collect()
    }
}

impl Thread {
    /// The thread's sleeps since the last call, or none on the first. `path` is that of its `status`.
    fn new_sleeps(&mut self, path: impl FnOnce() -> String) -> f64 {
        self.status = self.status.take().or_else(|| File::open(path()).ok());
        let total = self.status.as_ref().and_then(Status::read).map(|status| status.sleeps);
        let before = std::mem::replace(&mut self.sleeps, total);
        total.zip(before).map_or(0.0, |(total, before)| total.saturating_sub(before) as f64)
    }

    /// What the thread has done, scaled to `seconds` since it may have been read longer ago. `None` if it has ended.
    fn read(
        &mut self,
        path: impl FnOnce() -> String,
        reads_status: bool,
        seconds: f64,
        now: Instant,
    ) -> Option<ThreadActivity> {
        let counts = self.source.read()?;
        let scale = (seconds / (now - std::mem::replace(&mut self.read_at, now)).as_secs_f64()).min(1.0);
        let [cpu, queued, slices] =
            [0, 1, 2].map(|index| counts[index].saturating_sub(self.counts[index]) as f64 * scale);
        if std::mem::replace(&mut self.counts, counts) != counts {
            self.ran_at = now;
        }
        let sleeps = if !reads_status {
            (self.status, self.sleeps) = (None, None);
            slices
        } else if slices > 0.0 || self.sleeps.is_none() && cpu > 0.0 {
            self.new_sleeps(path) * scale
        } else {
            0.0
        };
        Some(ThreadActivity {
            cpu: cpu / 1e9,
            queued: queued / 1e9,
            slices,
            sleeps,
            ..ThreadActivity::default()
        })
    }
}

impl Sensor for SchedulerStats {
    fn read(&mut self, query: &Query<'_>, reading: &mut Reading) {
        let (now, pid, seconds) = (Instant::now(), self.pid, reading.progress.seconds);
        let cpu_time = self.clock.and_then(|clock| clock.now().ok()).map(Duration::from);
        if let (Some(before), Some(after)) = (std::mem::replace(&mut self.cpu_time, cpu_time), cpu_time) {
            reading.progress.cpu = after.saturating_sub(before).as_secs_f64();
        }
        let reads_status = self.active_threads <= MAX_STATUS_READS;
        for tid in self.due(now) {
            let path = || format!("/proc/{pid}/task/{tid}/status");
            match self.threads.get_mut(&tid).and_then(|thread| thread.read(path, reads_status, seconds, now))
            {
                Some(activity) if activity.cpu + activity.slices == 0.0 => {}
                Some(activity) => _ = reading.threads.insert(tid, activity),
                None => {
                    self.threads.remove(&tid);
                    reading.ended.push(tid);
                }
            }
        }
        self.active_threads = reading.threads.len();
        for activity in reading.threads.values() {
            reading.progress.slices += activity.slices;
            reading.progress.sleeps += activity.sleeps;
            reading.progress.wake_time += activity.sleeps * *REMOTE_WAKE_COST;
        }
        if self.threads.len() + reading.ended.len() != query.threads.len() {
            let new = query
                .threads
                .iter()
                .filter(|tid| !self.threads.contains_key(tid) && !reading.ended.contains(tid));
            Vec::from_iter(new.copied()).into_iter().for_each(|tid| self.open(tid, now, reading));
        }
    }

    fn describe(&self) -> Option<Result<&'static str, String>> {
        Some(self.failure.clone().map_or(Ok("scheduler statistics"), Err))
    }
}
