//! Tests that trace more than their own processes, and so run only in a guest.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use tempfile::NamedTempFile;

use crate::common::*;
use crate::record::*;

crate::tests![
    the_whole_machine_is_traced_without_tracefs,
    a_cgroup_has_those_below_it_and_nothing_else,
    hand_offs_between_caches_are_counted,
    python_frames_and_cpu_samples_work,
    no_wait_is_lost_while_a_thread_is_preempted_in_a_probe,
    without_privilege_it_says_so
];

/// Records with these options while `action` runs.
fn record_during(options: &str, action: impl FnOnce()) -> Recording {
    let (file, log) = (NamedTempFile::new().unwrap().into_temp_path(), NamedTempFile::new().unwrap());
    let mut recorder =
        futexd(&format!("record {options} -o")).arg(&file).stderr(log.reopen().unwrap()).spawn().unwrap();
    wait_until("futexd has spoken", || !fs::read(&log).unwrap().is_empty());
    action();
    signal(&recorder, Signal::SIGINT);
    assert!(recorder.wait().unwrap().success(), "{}", text(&fs::read(&log).unwrap()));
    Recording::open(file)
}

/// Runs the `ledger` scenario of `known.c`, which waits `rounds` times for `ledger_lock`.
fn ledger(rounds: &str) {
    succeeds(Command::new(known()).args(["ledger", rounds]).stdout(Stdio::null()));
}

fn the_whole_machine_is_traced_without_tracefs() {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    succeeds(Command::new("umount").args(["--lazy", "/sys/kernel/tracing", "/sys/kernel/debug"]));
    let recording = record_during("", || ledger("30"));
    assert_eq!(
        (number(&recording.find("mutex", "ledger_lock")["waits"]), &recording.json["hook"]),
        (30, &"fentry".into())
    );
    assert!(!recording.list("locks").iter().chain(recording.list("idle")).any(|lock| lock["pid"] == 0));
}

fn no_wait_is_lost_while_a_thread_is_preempted_in_a_probe() {
    let counts = ["fentry", "tracepoint"].map(|hook| {
        let recording = Recording::of(&format!("--hook {hook}"), known(), "preempting 200");
        (number(&recording.find("mutex", "ledger_lock")["waits"]), number(&recording.json["dropped"]))
    });
    // With one copy of each probe, a tenth of the waits are lost. With two, a loss takes a second preempted
    // thread, such as futexd's.
    assert!(counts.iter().all(|(waits, dropped)| (198..=200).contains(waits) && *dropped <= 2), "{counts:?}");
}

fn a_cgroup_has_those_below_it_and_nothing_else() {
    let enter = |group: &str| fs::write(format!("/sys/fs/cgroup/{group}/cgroup.procs"), "0").unwrap();
    fs::create_dir_all("/sys/fs/cgroup/service/worker").unwrap();
    let recording = record_during("--cgroup /sys/fs/cgroup/service", || {
        ledger("11");
        enter("service/worker");
        ledger("22");
        enter("");
    });
    let waits: Vec<u64> = recording
        .list("locks")
        .iter()
        .filter(|lock| lock["name"] == "ledger_lock")
        .map(|lock| number(&lock["waits"]))
        .collect();
    assert_eq!(waits, [22]);
}

fn hand_offs_between_caches_are_counted() {
    // Each of this guest's two CPUs is a socket.
    let on = |cpus: &str| {
        Recording::by(
            futexd("record"),
            Command::new("taskset").args(["-c", cpus]).arg(known()).args(["ledger", "20"]),
        )
    };
    let together = on("1");
    assert_eq!(
        ["cross_cpu", "cross_llc", "hot_cpu"].map(|field| number(&together.first()[field])),
        [0, 0, 1]
    );
    let apart = on("0,1");
    let crossed = |field: &str| {
        apart.list("locks").iter().chain(apart.list("idle")).map(|lock| number(&lock[field])).sum::<u64>()
    };
    assert!(crossed("cross_cpu") > 0 && crossed("cross_cpu") == crossed("cross_llc"));
}

fn python_frames_and_cpu_samples_work() {
    let script = crate::everyday::source("programs.py");
    for hook in ["fentry", "scheduler"] {
        let recording = Recording::of(
            &format!("--hook {hook}"),
            "/usr/bin/python3",
            &format!("{} queue 5000", script.display()),
        );
        let lock = recording.find("semaphore", "Python threading lock");
        assert!(
            lock["site"]["file"] == script.to_str().unwrap() && number(&lock["wakes"]) > 100,
            "{}",
            recording.report("--idle")
        );
        assert!(
            recording.list("locks").iter().any(|lock| number(&lock["call_ns"]) > 0),
            "{}",
            recording.report("--idle")
        );
    }
}

fn without_privilege_it_says_so() {
    let copy = "/dev/shm/futexd";
    fs::copy(FUTEXD, copy).unwrap();
    refuses(
        Command::new(copy).arg("top").uid(NOBODY).gid(NOBODY).current_dir("/"),
        1,
        "needs root; use sudo",
    );
}
