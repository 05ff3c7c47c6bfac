//! The interposer's tests. They run programs under it on the host, and in a guest with eight CPUs.

#[path = "../common/mod.rs"]
mod common;

mod auto;
mod cases;
mod glibc;
mod launch;
mod policies;
mod real;
mod run;
mod slots;
mod waits;

use common::harness::{self, Guest, Suite};

const HOST: Suite = Suite {
    modules: &[
        launch::TESTS,
        auto::TESTS,
        cases::TESTS,
        policies::TESTS,
        slots::TESTS,
        waits::TESTS,
        real::TESTS,
    ],
    slow: &["cases::signals", "cases::scale", "waits::the_same_holds_on_other_glibcs"],
};

const GUESTS: &[Guest] = &[
    Guest {
        name: "eight_cpus",
        options: "--cpus 8 --timeout 15m",
        kernels: harness::default_kernel,
        suite: Suite {
            modules: &[auto::in_guest::TESTS, waits::in_guest::TESTS],
            slow: &[
                "waits::in_guest::spinning_is_refused_under_a_cpu_quota",
                "auto::in_guest::every_remedy_gets_a_trial_and_no_update_is_lost",
                "auto::in_guest::gathering_needs_no_root",
                "auto::in_guest::masks",
            ],
        },
    },
    Guest {
        name: "cases",
        options: "--cpus 8 --timeout 15m",
        kernels: harness::default_kernel_if_soaking,
        suite: Suite { modules: &[cases::TESTS, real::TESTS], slow: &[] },
    },
];

fn main() {
    harness::main(&HOST, GUESTS, || ());
}
