//! Tests what each lock policy decides, and what the profiler reports.

use std::process::Output;

use serde_json::Value;

use crate::common::*;
use crate::run::{Run, number, program};

crate::tests![
    only_a_contended_lock_is_delegated,
    false_serialisation_moves_a_lock,
    mutexee_hands_the_lock_to_a_starving_waiter,
    the_profile_has_counts_shares_marks_and_names,
];

fn run(options: &str, case: &str) -> (Output, Value) {
    Run::new(options, &[&program("policies.c", ""), &case]).env("DELEGATING", "1").succeeds()
}

fn only_a_contended_lock_is_delegated() {
    assert!(number(&run("--policy rcl", "one_hot_lock").1, "/rcl/delegated") > 0);
    let (output, stats) = run("--policy rcl", "unrelated_locks");
    assert_eq!((number(&stats, "/rcl/delegated"), number(&stats, "/rcl/servers") > 0), (0, true));
    assert_eq!(text(&output.stderr), "futexd: no section was delegated\n");
}

fn false_serialisation_moves_a_lock() {
    // With two servers on two CPUs, the clients may take turns so neatly that their requests seldom meet.
    wait_until("a lock has moved", || {
        number(&run("--all-locks --servers 2", "unrelated_locks").1, "/rcl/locks_moved") > 0
    });
}

fn mutexee_hands_the_lock_to_a_starving_waiter() {
    // On a busy machine the waiter can win each time by preempting the thread that keeps retaking the lock.
    wait_until("a waiter starves", || {
        number(&run("--policy mutexee", "a_hog_and_a_waiter").1, "/mutexee/handed_over") > 0
    });
}

fn the_profile_has_counts_shares_marks_and_names() {
    let (output, stats) = run("--profile", "known_shares");
    has_fields_of(
        &stats,
        &serde_json::from_str(include_str!("../samples/run-stats-profile-v1.json")).unwrap(),
    );
    let locks = stats["profile"]["locks"].as_array().unwrap();
    let lock = |name: &str| {
        let lock = locks.iter().find(|lock| lock["name"].as_str().unwrap().contains(name)).expect(name);
        (number(lock, "/acquisitions"), lock["mark"].as_str())
    };
    assert_eq!(
        ["mostly_held", "often_held", "waited_on", "taken in take_from_heap (policies.c:"].map(lock),
        [(20, Some("70%")), (20, Some("20%")), (2, None), (1, None)],
        "{stats}"
    );
    assert!(number(&locks[0], "/hold_ns") >= 355_000_000 && stats["policy"] == "none");
    assert!(text(&output.stderr).lines().nth(2).unwrap().ends_with("mostly_held"));
}
