//! `auto` and the `affinity` back end. Which remedy wins is a matter of speed, so no test asserts on that.

use std::ffi::OsStr;
use std::path::Path;

use serde_json::Value;

use crate::common::*;
use crate::run::{Run, number, program};

crate::tests![
    masks,
    batching,
    it_tries_remedies_and_says_what_it_chose,
    it_leaves_a_quiet_command_alone,
    children_with_sanitizers_still_run,
];

pub mod in_guest {
    use super::*;

    crate::tests![masks, every_remedy_gets_a_trial_and_no_update_is_lost, gathering_needs_no_root];

    /// The guest has eight CPUs and sched_ext, so `wake` and `rcl` are candidates too.
    fn every_remedy_gets_a_trial_and_no_update_is_lost() {
        let (dir, policies) = (tempfile::tempdir().unwrap(), program("policies.c", ""));
        let (readings, stop) = (dir.path().join("readings"), dir.path().join("stop"));
        let options = format!("--readings {}", readings.display());
        let run =
            Run::with_limit(700, &options, &[&policies, &"contention_until_stopped"]).env("STOP", &stop);
        let run = std::thread::spawn(|| run.succeeds().1);
        // When a candidate gets its trial depends on what the earlier ones have cost, and so on speed. Under
        // emulation a reading is so costly that the tuner pauses for seconds after each.
        for candidate in ["batch-cpu", "spin", "rcl", "wake"] {
            wait_up_to(
                4 * PATIENCE,
                &format!("{candidate} has been tried, and something else after it"),
                || {
                    let text = std::fs::read_to_string(&readings).unwrap_or_default();
                    let mut names = text.lines().filter_map(|line| line.split(' ').nth(1));
                    names.any(|name| name == candidate) && names.any(|name| name != candidate)
                },
            );
        }
        std::fs::write(stop, "").unwrap();
        let stats = run.join().unwrap();
        assert!(trials(&stats, "wake") > 0 && number(&stats, "/migrate/futex_wakes") > 0, "{stats}");
        // An emulated trial can end before the new server has been given the lock. `slots.rs` tests that step.
        assert!(trials(&stats, "rcl") > 0 && number(&stats, "/rcl/servers") == 1, "{stats}");
        assert!(number(&stats, "/affinity/moves") > 0, "{stats}");
    }

    fn gathering_needs_no_root() {
        use std::os::unix::process::CommandExt;
        // The checkout may be closed to that user.
        let (futexd, masks) = ("/dev/shm/futexd", "/dev/shm/masks");
        std::fs::copy(FUTEXD, futexd).unwrap();
        std::fs::copy(program("masks.c", ""), masks).unwrap();
        let case = "threads_of_one_lock_are_gathered_and_others_stay_free";
        let mut command = crate::run::limited(60, &[&futexd, &"run", &"--always", &"--", &masks, &case]);
        succeeds(command.uid(NOBODY).gid(NOBODY).current_dir("/").env("PATH", "/usr/bin"));
    }
}

fn workload(options: &str, arguments: &str) -> (String, Value) {
    let program = Path::new(WORKLOAD);
    let arguments: Vec<&str> = arguments.split(' ').collect();
    let words: Vec<&dyn AsRef<OsStr>> =
        [&program as _].into_iter().chain(arguments.iter().map(|word| word as _)).collect();
    let (output, stats) = Run::new(options, &words).succeeds();
    assert!(output.stdout.starts_with(b"result ok"));
    (text(&output.stderr), stats)
}

fn trials(stats: &Value, name: &str) -> u64 {
    let candidates = stats["auto"]["candidates"].as_array().unwrap();
    candidates.iter().find(|candidate| candidate["name"] == name).map_or(0, |found| number(found, "/trials"))
}

fn masks() {
    run_cases_of_masks("", "--always --backend affinity");
}

fn batching() {
    run_cases_of_masks("-DBATCHED", "--policy batch");
}

fn run_cases_of_masks(flags: &str, options: &str) {
    let masks = program("masks.c", flags);
    let cases = text(&succeeds(&mut crate::run::limited(60, &[&masks])).stdout);
    assert!(cases.lines().count() >= 10, "the program lists too few cases: {cases:?}");
    for case in cases.lines() {
        let mut command = crate::run::limited(90, &[&FUTEXD, &"run"]);
        let output = succeeds(command.args(options.split(' ')).arg(&masks).arg(case));
        if case.contains("outlives") {
            assert_eq!(text(&output.stdout), "freed\n", "{case}");
        }
    }
}

fn it_tries_remedies_and_says_what_it_chose() {
    let (said, stats) =
        workload("--policy auto", "single-counter --threads 4 --work 0 --operations 10000000");
    has_fields_of(&stats["auto"], &sample()["auto"]);
    has_fields_of(&stats["affinity"], &sample()["affinity"]);
    assert!(trials(&stats, "batch-cpu") > 0 && number(&stats, "/affinity/most_threads") >= 2, "{stats}");
    assert_eq!(said, format!("futexd: {}\n", stats["auto"]["reason"].as_str().unwrap()));
    assert!(said.contains("gathering threads on one CPU"), "{said}");
}

fn sample() -> Value {
    serde_json::from_str(include_str!("../samples/run-stats-auto-v1.json")).unwrap()
}

fn it_leaves_a_quiet_command_alone() {
    let (said, stats) =
        workload("--policy auto", "single-counter --threads 2 --work 1000000 --operations 100");
    assert!(said.starts_with("futexd: left the command alone: its threads slept at most"), "{said}");
    assert_eq!((number(&stats, "/affinity/moves"), &stats["auto"]["choice"]), (0, &"none".into()));
}

/// ThreadSanitizer would report a race if it missed the lock calls.
fn children_with_sanitizers_still_run() {
    for flag in ["-fsanitize=address", "-fsanitize=thread"] {
        let sanitized = program("policies.c", flag);
        let script = "setarch -R \"$0\" unrelated_locks";
        Run::new("--policy auto", &[&"sh", &"-c", &script, &sanitized]).succeeds();
    }
}
