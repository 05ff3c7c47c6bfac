//! The tests of `top`, `record` and `report`, against programs whose behaviour is known.
//!
//! On the host they trace only what they have started, and need root, which they ask `sudo` for. The
//! guests repeat the tests that depend on the kernel for each series, and also trace the whole machine.

#[path = "../common/mod.rs"]
mod common;
mod counts;
mod debug_info;
mod everyday;
mod files;
mod machine;
mod names;
mod record;
mod rows;
mod runtimes;
mod screen;
mod subjects;

use std::os::unix::process::CommandExt;

use common::harness::{self, Guest, Suite};

const HOST: Suite = Suite {
    modules: &[
        counts::TESTS,
        counts::on_host::TESTS,
        names::TESTS,
        debug_info::TESTS,
        rows::TESTS,
        runtimes::TESTS,
        everyday::TESTS,
        subjects::TESTS,
        files::TESTS,
        screen::TESTS,
    ],
    slow: &[
        "names::ten_thousand_threads_and_a_million_futexes_fit_in_150_mb",
        "everyday::python_3_13_as_debian_13_ships_it",
    ],
};

const GUESTS: &[Guest] = &[Guest {
    name: "probes",
    options: "--cpus 2 --sockets 2 --timeout 12m",
    kernels: harness::listed_kernels,
    suite: Suite {
        modules: &[counts::TESTS, machine::TESTS, subjects::in_a_guest::TESTS],
        slow: &[
            "counts::the_most_contended_lock_and_its_holder_come_first_with_exact_counts",
            "counts::frequent_system_calls_avoid_the_tracepoint_hook_and_no_wait_is_lost",
            "machine::a_cgroup_has_those_below_it_and_nothing_else",
            "machine::python_frames_and_cpu_samples_work",
            "machine::hand_offs_between_caches_are_counted",
            "counts::every_wait_operation_is_counted_and_other_endings_apart",
            "counts::the_slow_holder_is_charged_when_a_queue_drains",
            "counts::a_lock_that_two_processes_map_is_one_lock",
            "counts::a_deadlock_shows_while_it_lasts",
            "machine::no_wait_is_lost_while_a_thread_is_preempted_in_a_probe",
        ],
    },
}];

fn main() {
    if !nix::unistd::geteuid().is_root() {
        // The kernels are fetched before `sudo`, so that the user still owns the cache.
        harness::listed_kernels()
            .iter()
            .for_each(|series| drop(futexd_vm::kernel::resolve(series.as_ref()).unwrap()));
        let error = std::process::Command::new("sudo").arg("--preserve-env").args(std::env::args_os()).exec();
        panic!("these tests need root, and sudo cannot be run: {error}");
    }
    record::known();
    harness::main(&HOST, GUESTS, || {});
}
