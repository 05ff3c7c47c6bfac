//! The tests of the scheduler and of the kernel patch. They assert on placements, shares and results, never on speed.

#[path = "../common/mod.rs"]
mod common;
mod fairness;
mod futex;
mod lifecycle;
mod operations;
mod patch;
mod pitfalls;
mod placement;
mod sched;
mod soak;
mod targets;
mod threads;
mod topology;

use common::harness::{self, Shape};

const SHAPES: [Shape; 4] = [
    Shape {
        name: "two_cpus",
        options: "--cpus 2 --timeout 15m",
        kernels: harness::kernels,
        tests: &[
            placement::TESTS,
            operations::TESTS,
            targets::TESTS,
            fairness::TESTS,
            pitfalls::TESTS,
            lifecycle::TESTS,
        ],
    },
    Shape {
        name: "two_sockets",
        options: "--cpus 4 --sockets 2 --timeout 4m",
        kernels: harness::kernels,
        tests: &[topology::TESTS],
    },
    Shape {
        name: "patch",
        options: "--cpus 2 --timeout 4m",
        kernels: harness::if_patched,
        tests: &[patch::TESTS],
    },
    Shape {
        name: "soak",
        options: "--cpus 8 --sockets 2 --memory 4096 --timeout 20m",
        kernels: harness::if_soaking,
        tests: &[soak::TESTS],
    },
];

fn main() {
    harness::main(&[], &SHAPES, sched::assert_unloaded);
}
