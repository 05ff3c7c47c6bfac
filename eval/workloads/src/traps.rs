//! Two programs that test a controller: one whose best remedy changes, and one that polls a lock.

use anyhow::Result;

use crate::data::Counter;
use crate::harness::{self, Params, share};
use crate::pthread::{Barrier, Mutex};

const ROUNDS: u64 = 3;
/// A working phase has a piece of work for each operation of a contending one, and locks once for this many.
const PIECES_PER_LOCK: u64 = 200;

/// The threads take turns at contending with no work between sections, and at working with few sections.
pub fn phases(params: &Params) -> Result<()> {
    let (counter, barrier) = (Mutex::new(Counter::new(params.lines)), Barrier::new(params.threads));
    let sections: Vec<u64> = harness::run(params, |worker| {
        let operations: u64 = share(params.operations / ROUNDS, worker.id, params.threads as usize);
        let batches: u64 = operations / PIECES_PER_LOCK;
        for _ in 0..ROUNDS {
            (0..operations).for_each(|_| counter.lock().increment());
            barrier.wait();
            for _ in 0..batches {
                (0..PIECES_PER_LOCK).for_each(|_| worker.work());
                counter.lock().increment();
            }
            barrier.wait();
        }
        ROUNDS * (operations + batches)
    });
    counter.lock().check(sections.into_iter().sum())
}

/// Thread 0 works, and reports each step under the lock. The others ask without pause whether it has finished.
pub fn poller(params: &Params) -> Result<()> {
    let progress: Mutex<(u64, Counter)> = Mutex::new((0, Counter::new(params.lines)));
    harness::run(params, |worker| {
        if worker.id != 0 {
            while progress.lock().0 < params.operations {}
            return;
        }
        for _ in 0..params.operations {
            worker.work();
            let mut held = progress.lock();
            held.0 += 1;
            held.1.increment();
        }
    });
    progress.lock().1.check(params.operations)
}
