//! The scheduler as a general one.

use crate::sched::Sched;
use crate::threads::{Looper, assert_shares, nice, pin};

crate::tests![nice_levels_set_the_shares];

/// The kernel's weights.
const NICE_0: f64 = 1024.0;
const NICE_5: f64 = 335.0;

fn hog(level: i32, cpus: &'static [usize]) -> Looper {
    Looper::hog(move || {
        nice(level);
        pin(cpus);
    })
}

fn nice_levels_set_the_shares() {
    let sched = Sched::start("");
    // In the shared queue, where three hogs on two CPUs must take turns.
    assert_shares(&[hog(0, &[0, 1]), hog(0, &[0, 1]), hog(0, &[0, 1])], &[NICE_0; 3]);
    assert_shares(
        &[hog(0, &[0, 1]), hog(0, &[0, 1]), hog(5, &[0, 1]), hog(5, &[0, 1])],
        &[NICE_0, NICE_0, NICE_5, NICE_5],
    );
    // In one CPU's queue, while virtual time races ahead on the other.
    let light = hog(19, &[0]);
    assert_shares(&[hog(0, &[1]), hog(5, &[1])], &[NICE_0, NICE_5]);
    drop(light);
    sched.stop();
}
