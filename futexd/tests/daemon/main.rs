//! The daemon's tests. The daemon matches rules against the whole machine, so every test that starts one runs in a guest.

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

use common::harness::{self, Guest, Suite};

const HOST: Suite = Suite { modules: &[files::TESTS], slow: &[] };

const GUESTS: &[Guest] = &[
    Guest {
        name: "daemon",
        options: "--cpus 3 --timeout 25m",
        kernels: harness::first_and_last_listed_kernels,
        suite: Suite {
            modules: &[
                rules::TESTS,
                cores::TESTS,
                clients::TESTS,
                cooperation::TESTS,
                service::TESTS,
                fallback::TESTS,
                failures::TESTS,
            ],
            slow: &[
                "rules::a_bad_file_leaves_the_old_rules_in_force",
                "rules::auto_has_an_attached_scheduler_gather_the_threads",
                "cores::a_core_is_taken_back_from_a_process_that_idles_or_exits",
                "clients::bad_clients_are_refused_and_hold_nobody_up",
                "cooperation::run_and_sched_share_the_scheduler",
                "cooperation::a_lent_core_is_taken_back_while_it_idles",
                "cooperation::a_key_in_top_applies_a_policy",
                "failures::a_restart_cleans_up_if_the_cleanup_process_was_killed_too",
                "failures::the_kernel_ejects_the_scheduler",
                "failures::a_servers_cpu_goes_offline",
                "cores::a_running_process_is_switched_between_policies",
                "cores::a_child_and_a_process_in_a_namespace_get_cores_of_their_own",
                "cores::a_process_without_its_first_thread_is_served_until_taskset_moves_it",
                "failures::it_is_killed_at_random_moments",
            ],
        },
    },
    Guest {
        name: "patch",
        options: "--cpus 3 --timeout 5m",
        kernels: harness::patched_kernel_if_listed,
        suite: Suite { modules: &[fallback::patched::TESTS], slow: &[] },
    },
    Guest {
        name: "without_quotas",
        options: "--cpus 2 --timeout 3m",
        kernels: harness::kernel_without_quotas_if_listed,
        suite: Suite { modules: &[clients::without_quotas::TESTS], slow: &[] },
    },
    Guest {
        name: "smt",
        options: "--cpus 4 --smt 2 --timeout 3m",
        kernels: harness::default_kernel,
        suite: Suite {
            modules: &[cores::smt::TESTS],
            slow: &["cores::smt::the_sibling_of_a_server_is_reserved_too"],
        },
    },
    Guest {
        name: "kills",
        options: "--cpus 3 --timeout 45m",
        kernels: harness::default_kernel_if_soaking,
        suite: Suite { modules: &[failures::soak::TESTS], slow: &[] },
    },
];

fn main() {
    program::ledger();
    harness::main(&HOST, GUESTS, daemon::assert_nothing_is_left);
}
