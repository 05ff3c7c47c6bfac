//! Tests of `run`, `sched` and `top` beside the daemon.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::*;
use crate::daemon::*;
use crate::program::*;

crate::tests![
    run_and_sched_share_the_scheduler,
    run_borrows_a_core_and_outranks_the_rules,
    a_lent_core_is_taken_back_while_it_idles,
    a_key_in_top_applies_a_policy
];

fn last_document(mut program: Program, end: Signal) -> Value {
    signal(&program.0, end);
    let output = std::io::read_to_string(program.0.stdout.take().unwrap()).unwrap();
    assert!(program.0.wait().unwrap().success() && !output.contains("wrong"), "{output}");
    serde_json::from_str(output.lines().last().unwrap()).unwrap()
}

fn run_and_sched_share_the_scheduler() {
    let daemon = Daemon::start(&by_name("absent=migrate"));
    let run = Program::start(
        futexd_of(NOBODY, "run --always --stats /dev/shm/stats --").arg(named("command", ledger())),
    );
    let bystander = Program::plain("bystander");
    let sched = Program::start(&mut futexd(&format!("sched --json --pid {}", bystander.pid())));
    let command = child_of(run.pid());
    assert_eq!(
        [command, bystander.pid()].map(|pid| wait_until_migrated(pid)["source"].clone()),
        ["command"; 2]
    );

    // The registrations outlast a restart of the daemon.
    daemon.stop();
    let daemon = Daemon::start("");
    [command, bystander.pid()].into_iter().for_each(|pid| drop(wait_until_migrated(pid)));
    assert!(last_document(sched, Signal::SIGINT)["migrate"]["futex_wakes"].as_u64() > Some(0));
    wait_for_entry(bystander.pid(), Value::is_null);
    run.finish();
    let stats: Value = serde_json::from_slice(&std::fs::read("/dev/shm/stats").unwrap()).unwrap();
    assert!(stats["backend"] == "scx" && stats["migrate"]["to_lock_hot_cpu"].as_u64() > Some(0), "{stats}");
    assert_eq!(stats["migrate"]["declined"]["waker_busy"], 0);

    let _everything = Program::start(&mut futexd("sched"));
    wait_until_migrated(bystander.pid());
    bystander.finish();
    daemon.stop();
}

fn run_borrows_a_core_and_outranks_the_rules() {
    let daemon = Daemon::start(&(by_name("command=migrate") + "[servers]\ncpus = 1"));
    let run =
        Program::start(futexd("run --policy rcl --stats /dev/stdout --").arg(named("command", ledger())));
    let command = child_of(run.pid());
    wait_until("its server is on the pool's core", || narrowed(command) == ["1"]);
    assert_eq!(
        (&wait_for_reason(command, "left to the futexd with PID")["policy"], &status()["reserved"]),
        (&"none".into(), &json!([1]))
    );
    assert_eq!(last_document(run, Signal::SIGTERM)["rcl"]["servers"], 1);
    wait_until("the core is back", || status()["reserved"] == json!([]));
    daemon.stop();
}

fn a_lent_core_is_taken_back_while_it_idles() {
    let daemon = Daemon::start("servers = { cpus = 1, idle = 2 }");
    let run =
        Program::start(futexd("run --policy rcl --stats /dev/shm/stats --").arg(named("command", ledger())));
    let command = child_of(run.pid());
    let has_core = || narrowed(command) == ["1"] && status()["reserved"] == json!([1]);
    let pause_or_resume = || succeeds(Command::new("kill").args(["-USR1", &command.to_string()]));
    wait_until("its server is on the pool's core", has_core);
    pause_or_resume();
    wait_until("the core is taken back", || {
        status()["reserved"] == json!([]) && narrowed(command).is_empty()
    });
    pause_or_resume();
    wait_until("it has the core again", has_core);
    run.finish();
    daemon.stop();
}

fn a_key_in_top_applies_a_policy() {
    let program = Program::plain("watched");
    let tmux = |arguments: &[&str]| {
        text(&succeeds(Command::new("tmux").args(["-S", "/run/tmux"]).args(arguments)).stdout)
    };
    let shows = |words: &str| {
        wait_until(&format!("the screen shows {words:?}"), || tmux(&["capture-pane", "-p"]).contains(words))
    };
    tmux(&[
        "new-session",
        "-d",
        "-x",
        "120",
        FUTEXD,
        "top",
        "--interval",
        "0.3",
        "--hook",
        "scheduler",
        "--debug-dir",
        "/none",
        "--pid",
        &program.pid().to_string(),
    ]);
    shows("ledger_lock");
    tmux(&["send-keys", "m"]);
    shows("no daemon is running");

    let daemon = Daemon::start("");
    tmux(&["send-keys", "m"]);
    shows("(watched): migrate; ");
    shows("after: load ");
    assert_eq!(wait_until_migrated(program.pid())["source"], "set");
    tmux(&["send-keys", "u"]);
    wait_for_entry(program.pid(), Value::is_null);
    tmux(&["kill-server"]);
    program.finish();
    daemon.stop();
}
