//! The four workloads that increment counters.

use anyhow::Result;

use crate::data::Counter;
use crate::harness::{self, Params, share};
use crate::pthread::{Barrier, Mutex};

/// Operations that a thread of [`affinity`] does between two barriers.
const PHASE: u64 = 256;

pub fn single(params: &Params) -> Result<()> {
    let counter = Mutex::new(Counter::new(params.lines));
    harness::run(params, |worker| {
        for _ in 0..share(params.operations, worker.id, params.threads as usize) {
            counter.lock().increment();
            worker.work();
        }
    });
    counter.lock().check(params.operations)
}

pub fn multiple(params: &Params) -> Result<()> {
    segments(params, 1)
}

pub fn multiple_locks(params: &Params) -> Result<()> {
    segments(params, params.locks as usize)
}

/// Each thread has its own counter, and each of `locks` locks guards a segment of them.
fn segments(params: &Params, locks: usize) -> Result<()> {
    let threads = params.threads as usize;
    let segment = || (0..threads.div_ceil(locks)).map(|_| Counter::new(params.lines)).collect();
    let segments: Vec<Mutex<Vec<Counter>>> = (0..locks).map(|_| Mutex::new(segment())).collect();
    harness::run(params, |worker| {
        for _ in 0..share(params.operations, worker.id, threads) {
            segments[worker.id % locks].lock()[worker.id / locks].increment();
            worker.work();
        }
    });
    (0..threads).try_for_each(|id| {
        segments[id % locks].lock()[id / locks].check(share(params.operations, id, threads))
    })
}

/// Each thread keeps to one of two locks. The counter that a lock guards changes with the phase.
pub fn affinity(params: &Params) -> Result<()> {
    let threads = params.threads as usize;
    let locks: [Mutex<()>; 2] = [Mutex::new(()), Mutex::new(())];
    let counters: [Counter; 2] = [Counter::new(params.lines), Counter::new(params.lines)];
    let barrier = Barrier::new(params.threads);
    let phases: u64 = share(params.operations, 0, threads).div_ceil(PHASE);
    let tallies: Vec<[u64; 2]> = harness::run(params, |worker| {
        let mut tally: [u64; 2] = [0; 2];
        let mut left: u64 = share(params.operations, worker.id, threads);
        for phase in 0..phases {
            let (counter, batch) = ((worker.id + phase as usize) % 2, left.min(PHASE));
            for _ in 0..batch {
                let guard = locks[worker.id % 2].lock();
                counters[counter].increment();
                drop(guard);
                worker.work();
            }
            tally[counter] += batch;
            left -= batch;
            barrier.wait();
        }
        tally
    });
    (0..2).try_for_each(|index| counters[index].check(tallies.iter().map(|tally| tally[index]).sum()))
}
