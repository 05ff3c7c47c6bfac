//! The tests of the scheduler and of the kernel patch. They assert on placements, shares and results, never on speed.

mod boot;
mod cgroups;
mod clusters;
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

use common::harness::{self, Guest, Suite};

const GUESTS: &[Guest] = &[
    Guest {
        name: "two_cpus",
        options: "--cpus 2 --timeout 15m",
        kernels: harness::listed_kernels,
        suite: Suite {
            modules: &[
                placement::TESTS,
                clusters::TESTS,
                operations::TESTS,
                targets::TESTS,
                fairness::TESTS,
                cgroups::TESTS,
                pitfalls::TESTS,
                lifecycle::TESTS,
            ],
            slow: &[
                "placement::the_threads_themselves_see_the_placement",
                "placement::a_busy_waker_keeps_its_cpu_unless_told_otherwise",
                "placement::an_idle_cpu_steals_a_wakee_that_queues_too_long",
                "clusters::handoffs_through_pipes_and_sockets_stay_on_one_cpu",
                "clusters::the_loader_can_direct_which_threads_are_gathered",
                "clusters::a_condition_variable_earns_no_slice_extension",
                "cgroups::nested_weights_and_later_changes_count",
                "cgroups::an_idle_cgroup_gets_only_what_is_left",
                "lifecycle::it_runs_under_scx_service_and_scx_loader_and_the_next_one_says_so",
                "operations::a_32_bit_program_is_handled",
                "operations::a_time_out_is_no_futex_wake",
                "targets::a_cgroup_has_those_below_it_and_nothing_else",
                "fairness::nice_levels_set_the_shares",
                "pitfalls::the_shared_queue_drains_while_the_cpus_own_are_busy",
                "pitfalls::a_task_without_storage_gets_the_default_placement",
                "pitfalls::a_lock_holders_boost_is_bounded_and_charged",
                "pitfalls::another_scheduler_is_named",
                "placement::programs_give_right_results",
                "pitfalls::a_wakee_that_is_pinned_at_any_moment_runs_where_it_may",
                "pitfalls::a_task_that_is_preempted_again_and_again_does_not_starve_the_others",
                "pitfalls::a_watchdog_ejection_is_explained_and_reloaded_with_back_off",
                "pitfalls::hotplug_is_followed_by_a_reload",
                "lifecycle::a_kill_ends_the_command_but_not_a_process_that_was_attached_to",
                "lifecycle::a_second_run_says_why_it_cannot_start",
            ],
        },
    },
    Guest {
        name: "two_sockets",
        options: "--cpus 4 --sockets 2 --timeout 4m",
        kernels: harness::listed_kernels,
        suite: Suite {
            modules: &[topology::TESTS],
            slow: &[
                "topology::work_spreads_over_both_caches",
                "topology::a_wakee_that_cannot_queue_behind_its_waker_shares_its_cache",
                "topology::a_task_whose_cpus_went_offline_still_runs",
            ],
        },
    },
    Guest {
        name: "tickless",
        options: "--cpus 2 --kernel-args nohz_full=1 --timeout 4m",
        kernels: harness::first_and_last_listed_kernels,
        suite: Suite {
            modules: &[boot::tickless::TESTS],
            slow: &["boot::tickless::shares_quotas_and_handoffs_hold"],
        },
    },
    Guest {
        name: "isolated",
        options: "--cpus 3 --kernel-args isolcpus=1 --timeout 2m",
        kernels: harness::default_kernel,
        suite: Suite {
            modules: &[boot::isolated::TESTS],
            slow: &["boot::isolated::the_refusal_names_the_argument_and_another_back_end_is_used"],
        },
    },
    Guest {
        name: "smt",
        options: "--cpus 4 --smt 2 --timeout 2m",
        kernels: harness::default_kernel,
        suite: Suite {
            modules: &[boot::smt::TESTS],
            slow: &["boot::smt::a_wakee_keeps_its_cpu_only_if_the_whole_core_is_idle"],
        },
    },
    Guest {
        name: "patch",
        options: "--cpus 2 --timeout 4m",
        kernels: harness::patched_kernel_if_listed,
        suite: Suite { modules: &[patch::TESTS], slow: &[] },
    },
    Guest {
        name: "soak",
        options: "--cpus 8 --sockets 2 --memory 4096 --timeout 20m",
        kernels: harness::default_kernel_if_soaking,
        suite: Suite { modules: &[soak::TESTS], slow: &[] },
    },
];

fn main() {
    harness::main(&Suite::EMPTY, GUESTS, sched::assert_unloaded);
}
