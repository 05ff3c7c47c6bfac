//! The scheduler's tests. They assert on placements, shares and results, never on speed.

#[path = "../common/mod.rs"]
mod common;
mod fairness;
mod futex;
mod lifecycle;
mod operations;
mod pitfalls;
mod placement;
mod sched;
mod soak;
mod targets;
mod threads;
mod topology;

use common::harness::{self, Shape};

const SHAPES: [Shape; 2] = [
    Shape {
        name: "two_cpus",
        options: "--cpus 2 --timeout 8m",
        tests: &[
            placement::TESTS,
            operations::TESTS,
            targets::TESTS,
            fairness::TESTS,
            pitfalls::TESTS,
            lifecycle::TESTS,
        ],
    },
    Shape { name: "two_sockets", options: "--cpus 4 --sockets 2 --timeout 4m", tests: &[topology::TESTS] },
];
const SOAK: Shape = Shape {
    name: "soak",
    options: "--cpus 8 --sockets 2 --memory 4096 --timeout 20m",
    tests: &[soak::TESTS],
};

fn main() {
    harness::main(&[], &SHAPES, Some(&SOAK), sched::assert_unloaded);
}
