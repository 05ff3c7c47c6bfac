//! Runs the two sides of a measurement on their CPUs.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futexd_topology::{Level, Mask, Topology};

/// Two CPUs, which may be the same one.
#[derive(Debug, Clone, Copy)]
pub struct Pair {
    pub cpus: [u32; 2],
    /// How long one measurement may take. A CPU that another task keeps busy then gives an error instead of a hang.
    pub time_limit: Duration,
}

/// A counter by which the two sides take turns.
#[repr(align(128))]
pub struct Turns {
    count: AtomicU64,
    deadline: Instant,
    has_failed: AtomicBool,
}

impl Pair {
    /// The first of the `usable` CPUs with one other at each distance, the nearest first.
    pub fn at_each_distance(usable: &Topology) -> BTreeMap<Level, Self> {
        let pair = |other: &futexd_topology::Cpu| {
            let first = &usable.cpus[0];
            (first.level(other), Self { cpus: [first.id, other.id], time_limit: Duration::from_secs(5) })
        };
        usable.cpus.iter().rev().map(pair).collect()
    }

    /// Runs `timed` on the first CPU and `other` on the second, and returns both results. Each returns `None` if it has
    /// run out of time.
    pub fn run<A: Send, B: Send>(
        self,
        timed: impl FnOnce(&Turns) -> Option<A> + Send,
        other: impl FnOnce(&Turns) -> Option<B> + Send,
    ) -> Result<(A, B)> {
        let deadline = Instant::now() + self.time_limit;
        let (turns, [a, b]) =
            (Turns { count: AtomicU64::new(0), deadline, has_failed: AtomicBool::new(false) }, self.cpus);
        let pin = |cpu: u32| {
            Mask::from_iter([cpu]).set(0).inspect_err(|_| turns.has_failed.store(true, Relaxed)).ok()
        };
        thread::scope(|scope| {
            let first = thread::Builder::new().spawn_scoped(scope, || pin(a).and_then(|()| timed(&turns)));
            let second = thread::Builder::new().spawn_scoped(scope, || pin(b).and_then(|()| other(&turns)));
            let context = "cannot start a thread; raise the limit on processes";
            let (first, second) = (first.context(context)?.join(), second.context(context)?.join());
            let results = first.ok().flatten().zip(second.ok().flatten());
            results.with_context(|| {
                format!("CPUs {a} and {b} are busy or offline; measure when the machine is idle")
            })
        })
    }
}

impl Turns {
    /// Spins until it is turn number `turn`. Acquire pairs with [`end`](Self::end), which passes the other side's writes on.
    pub fn begin(&self, turn: u64) -> Option<()> {
        let mut polls: u32 = 0;
        while self.count.load(Acquire) < turn {
            polls = polls.wrapping_add(1);
            if polls.is_multiple_of(1024) && self.is_over() {
                return None;
            }
            std::hint::spin_loop();
        }
        Some(())
    }

    /// Ends turn number `turn`.
    pub fn end(&self, turn: u64) {
        self.count.store(turn + 1, Release);
    }

    /// Whether the measurement has failed or run out of time.
    pub fn is_over(&self) -> bool {
        self.has_failed.load(Relaxed) || Instant::now() > self.deadline
    }
}
