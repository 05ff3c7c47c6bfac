//! The daemon's tests. It matches rules against the whole machine, so all that start one run in a guest.

#[path = "../common/mod.rs"]
mod common;

mod clients;
mod cooperation;
mod cores;
mod daemon;
mod failures;
mod fallback;
mod files;
mod program;
mod rules;
mod service;

use common::harness::{self, Shape};

const SHAPES: [Shape; 3] = [
    Shape {
        name: "daemon",
        options: "--cpus 3 --timeout 25m",
        kernels: harness::last_kernel,
        tests: &[
            rules::TESTS,
            cores::TESTS,
            clients::TESTS,
            cooperation::TESTS,
            service::TESTS,
            fallback::TESTS,
            failures::TESTS,
        ],
    },
    Shape {
        name: "patch",
        options: "--cpus 3 --timeout 5m",
        kernels: harness::if_patched,
        tests: &[fallback::patched::TESTS],
    },
    Shape {
        name: "kills",
        options: "--cpus 3 --timeout 45m",
        kernels: harness::if_soaking,
        tests: &[failures::soak::TESTS],
    },
];

fn main() {
    program::ledger();
    harness::main(&[files::TESTS], &SHAPES, daemon::assert_nothing_is_left);
}
