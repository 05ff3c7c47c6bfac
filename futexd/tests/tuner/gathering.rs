//! `futexd run -- CMD` on a program that the interposer cannot see.

use std::process::Command;

use serde_json::Value;

use crate::common::*;
use crate::program::{compile_with, handoff};

crate::tests![
    threads_are_gathered_and_freed_from_outside,
    auto_tries_gathering_behind_any_launcher,
    a_server_that_daemonises_is_still_tuned,
    the_users_count_decides,
    the_closing_line_says_what_prevented_a_trial,
];

/// `futexd run` with these options, on a case of the static program behind the words of `launcher`.
fn run(options: &str, launcher: &str, case: &str) -> Command {
    let mut command = futexd(&format!("run {options} -- {launcher}"));
    command.arg(handoff()).arg(case);
    command
}

fn threads_are_gathered_and_freed_from_outside() {
    for case in [
        "a_compute_thread_stays_free",
        "new_threads_and_children_do_not_keep_the_mask",
        "a_cpu_that_another_process_keeps_busy_is_left",
        "killing_the_tuner_frees_the_threads",
    ] {
        succeeds(&mut run("--backend affinity --always", "", case));
        succeeds(&mut run("--policy batch", "", case));
    }
    for options in ["--policy batch", "--policy auto"] {
        succeeds(&mut run(options, "", "is_batched"));
    }
}

fn auto_tries_gathering_behind_any_launcher() {
    for launcher in ["", "env -i", "setsid --wait", "timeout 80"] {
        let output = succeeds(&mut run("", launcher, "is_gathered"));
        assert_eq!(text(&output.stdout), "gathered\n");
        assert!(text(&output.stderr).contains("(scheduler statistics"), "{output:?}");
    }
    let dynamic = compile_with("-pie");
    let output = succeeds(futexd("run --backend affinity --always --").arg(&dynamic).arg("is_sandboxed"));
    assert_eq!(text(&output.stdout), "gathered\n");
}

fn a_server_that_daemonises_is_still_tuned() {
    // With `--stats`, futexd stays as the command's parent.
    for options in ["", "--stats /dev/null"] {
        let output = succeeds(&mut run(options, "", "daemonises"));
        assert_eq!(text(&output.stdout), "gathered\n");
        assert!(
            text(&output.stderr).contains("goes on tuning a process that it has left running"),
            "{output:?}"
        );
    }
}

/// The program's count rewards or punishes gathering, whatever its real speed is.
fn the_users_count_decides() {
    for (case, wins) in [("counts_faster_when_gathered", true), ("counts_slower_when_gathered", false)] {
        let dir = tempfile::tempdir().unwrap();
        let [count, stats] = ["count", "stats"].map(|name| dir.path().join(name));
        let options =
            format!("--backend affinity --progress {} --stats {}", count.display(), stats.display());
        succeeds(run(&options, "", case).env("COUNT", &count));
        let stats: Value = serde_json::from_slice(&std::fs::read(stats).unwrap()).unwrap();
        let candidates = stats["auto"]["candidates"].as_array().unwrap();
        let gather = candidates.iter().find(|candidate| candidate["name"] == "gather-cpu").unwrap();
        assert_eq!((gather["wins"] != 0, gather["speed"].as_f64().unwrap() > 1.0), (wins, wins), "{stats}");
        assert!(stats["auto"]["sensors"].as_array().unwrap().contains(&"the count of --progress".into()));
    }
    refuses(&mut futexd("run --policy none --progress count -- true"), 125, "no use for --progress");
}

fn the_closing_line_says_what_prevented_a_trial() {
    let said = |command: &mut Command| text(&command.output().unwrap().stderr);
    let alone = said(&mut futexd("run -- sleep 0.05"));
    assert_eq!(alone, "futexd: left the command alone: futexd saw no process with a second thread\n");

    let one_cpu = format!("timeout 1 taskset -c {}", nix::sched::sched_getcpu().unwrap());
    let confined = said(&mut run("--progress /no/such/file", &one_cpu, "two_pipelines_get_a_cpu_each"));
    for words in
        ["its threads may use only one CPU", "--progress gave no count: cannot read \"/no/such/file\""]
    {
        assert!(confined.contains(words), "{confined}");
    }
}

pub mod in_guest {
    use super::*;

    crate::tests![
        pipelines_get_a_cpu_each_and_a_compute_thread_stays_free,
        the_gain_survives_a_change_of_user_and_of_namespace,
        sets_of_several_sizes_are_tried,
    ];

    fn pipelines_get_a_cpu_each_and_a_compute_thread_stays_free() {
        succeeds(&mut run("--backend affinity", "", "two_pipelines_get_a_cpu_each"));
        succeeds(&mut run("--backend affinity --always", "", "a_compute_thread_stays_free"));
    }

    fn the_gain_survives_a_change_of_user_and_of_namespace() {
        for launcher in
            ["setpriv --reuid 65534 --regid 65534 --clear-groups", "unshare --pid --fork --mount-proc"]
        {
            assert_eq!(text(&succeeds(&mut run("", launcher, "is_gathered")).stdout), "gathered\n");
        }
    }

    fn sets_of_several_sizes_are_tried() {
        succeeds(&mut run("--backend affinity", "", "a_ring_is_tried_on_one_two_and_four_cpus"));
    }
}
