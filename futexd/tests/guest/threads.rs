//! Starts test threads with a given affinity and priority, and measures their shares of CPU time.

use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{Pid, gettid};

use crate::common::wait_until;

/// No thread spins for longer than this, whatever happens to its test.
const SPIN_LIMIT: Duration = Duration::from_secs(100);

pub fn cpu() -> usize {
    sched_getcpu().unwrap()
}

pub fn set_affinity(thread: Pid, cpus: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|cpu| set.set(*cpu).unwrap());
    sched_setaffinity(thread, &set)
}

pub fn pin(cpus: &[usize]) {
    set_affinity(gettid(), cpus).unwrap();
}

pub fn nice(level: i32) {
    rustix::process::setpriority_process(
        Some(rustix::process::Pid::from_raw(gettid().as_raw()).unwrap()),
        level,
    )
    .unwrap();
}

pub fn real_time() {
    let priority = libc::sched_param { sched_priority: 10 };
    // SAFETY: the parameter is a valid `sched_param`.
    assert_eq!(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) }, 0);
}

pub fn spin_for(time: Duration) {
    let started = Instant::now();
    while started.elapsed() < time {}
}

/// Whether the thread sleeps and has left its run queue.
///
/// A thread's state is `S` a little earlier, and it can be preempted in between. A wake then finds no waiter,
/// or finds one that needs no CPU chosen. `wchan` is 0 for as long as the thread is queued.
pub fn is_asleep(thread: Pid) -> bool {
    let thread = procfs::process::Process::new(thread.as_raw()).unwrap();
    thread.stat().unwrap().state == 'S' && thread.wchan().unwrap() != "0"
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    id: AtomicI32,
    cpu: AtomicUsize,
    steps: AtomicUsize,
}

/// A thread that repeats a step until it is dropped.
pub struct LoopingThread {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl LoopingThread {
    pub fn start(setup: impl FnOnce() + Send + 'static, mut step: impl FnMut() + Send + 'static) -> Self {
        let shared = Arc::new(Shared::default());
        let inner = shared.clone();
        let thread = thread::spawn(move || {
            inner.id.store(gettid().as_raw(), SeqCst);
            setup();
            let started = Instant::now();
            while !inner.stop.load(SeqCst) && started.elapsed() < SPIN_LIMIT {
                inner.cpu.store(cpu(), SeqCst);
                inner.steps.fetch_add(1, SeqCst);
                step();
            }
        });
        let thread = Self { shared, thread: Some(thread) };
        thread.wait_for_progress();
        thread
    }

    /// Starts a CPU hog: a thread that never sleeps.
    pub fn hog(setup: impl FnOnce() + Send + 'static) -> Self {
        Self::start(setup, || spin_for(Duration::from_micros(100)))
    }

    pub fn id(&self) -> Pid {
        Pid::from_raw(self.shared.id.load(SeqCst))
    }

    /// The CPU on which the thread ran its latest step.
    pub fn cpu(&self) -> usize {
        self.shared.cpu.load(SeqCst)
    }

    #[track_caller]
    pub fn wait_for_progress(&self) {
        let steps = self.shared.steps.load(SeqCst);
        wait_until("a thread makes progress", || self.shared.steps.load(SeqCst) > steps + 1);
    }

    /// The thread's CPU time in seconds.
    pub fn cpu_time(&self) -> f64 {
        let (thread, mut clock) = (self.thread.as_ref().unwrap().as_pthread_t(), 0);
        // SAFETY: the thread has not been joined, and `clock` is a valid place for the result.
        assert_eq!(unsafe { libc::pthread_getcpuclockid(thread, &mut clock) }, 0);
        Duration::from(clock_gettime(ClockId::from_raw(clock)).unwrap()).as_secs_f64()
    }
}

impl Drop for LoopingThread {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
        let _ = self.thread.take().unwrap().join();
    }
}

/// Measures each thread's share of the CPU time that the threads get together in two seconds.
pub fn shares(threads: &[LoopingThread]) -> Vec<f64> {
    let before: Vec<f64> = threads.iter().map(LoopingThread::cpu_time).collect();
    thread::sleep(Duration::from_secs(2));
    let used: Vec<f64> =
        threads.iter().zip(before).map(|(thread, before)| thread.cpu_time() - before).collect();
    used.iter().map(|time| time / used.iter().sum::<f64>()).collect()
}

/// Asserts that the threads share their CPUs in about these proportions.
#[track_caller]
pub fn assert_shares(threads: &[LoopingThread], weights: &[f64]) {
    let shares = shares(threads);
    for (share, weight) in shares.iter().zip(weights) {
        let fair = weight / weights.iter().sum::<f64>();
        assert!((0.7..1.3).contains(&(share / fair)), "shares {shares:?} do not follow weights {weights:?}");
    }
}
