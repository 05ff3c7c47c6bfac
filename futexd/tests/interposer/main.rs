//! Runs programs under the interposer: on the host, and in a guest with eight CPUs.

#[path = "../common/mod.rs"]
mod common;

mod auto;
mod cases;
mod launch;
mod policies;
mod real;
mod run;

use common::harness::{self, Shape};

const GUESTS: &[Shape] = &[
    Shape {
        name: "eight_cpus",
        options: "--cpus 8 --timeout 15m",
        kernels: harness::one_kernel,
        tests: &[auto::in_guest::TESTS],
    },
    Shape {
        name: "cases",
        options: "--cpus 8 --timeout 15m",
        kernels: harness::if_soaking,
        tests: &[cases::TESTS, real::TESTS],
    },
];

fn main() {
    harness::main(&[launch::TESTS, auto::TESTS, cases::TESTS, policies::TESTS, real::TESTS], GUESTS, || ());
}
