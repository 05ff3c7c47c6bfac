//! Tests that the scheduler shares CPU time fairly among ordinary tasks.

use crate::sched::Sched;
use crate::threads::{LoopingThread, assert_shares, nice, pin};

crate::tests![nice_levels_set_the_shares];

/// The kernel's weights for these nice levels.
const NICE_0: f64 = 1024.0;
const NICE_5: f64 = 335.0;

fn hog(level: i32, cpus: &'static [usize]) -> LoopingThread {
    LoopingThread::hog(move || {
        nice(level);
        pin(cpus);
    })
}

pub fn nice_levels_set_the_shares() {
    let sched = Sched::start("");
    // First the shared queue is tested, where three hogs on two CPUs must take turns.
    assert_shares(&[hog(0, &[0, 1]), hog(0, &[0, 1]), hog(0, &[0, 1])], &[NICE_0; 3]);
    assert_shares(
        &[hog(0, &[0, 1]), hog(0, &[0, 1]), hog(5, &[0, 1]), hog(5, &[0, 1])],
        &[NICE_0, NICE_0, NICE_5, NICE_5],
    );
    // Then one CPU's own queue is tested, while virtual time advances much faster on the other CPU.
    let light = hog(19, &[0]);
    assert_shares(&[hog(0, &[1]), hog(5, &[1])], &[NICE_0, NICE_5]);
    drop(light);
    sched.stop();
}
