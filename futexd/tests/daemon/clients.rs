//! Tests of what an ordinary user may do, and of what a bad client cannot.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::common::*;
use crate::daemon::*;
use crate::program::*;

crate::tests![
    a_user_sees_and_changes_only_their_own_processes,
    users_cannot_take_the_whole_pool,
    a_user_gets_the_scheduler_beside_limits_and_others_are_answered_while_it_loads,
    bad_clients_are_refused_and_hold_nobody_up,
];

const OTHER: u32 = 1000;
const STATUS: &str = r#"{"version":1,"request":"status"}"#;

/// Connects as user `uid`. The kernel takes the credentials of the connecting thread.
fn connect_as(uid: u32) -> UnixStream {
    let connect = move || {
        // SAFETY: the call touches no memory. Unlike glibc's wrapper, it changes only this thread.
        assert_eq!(unsafe { libc::syscall(libc::SYS_setresuid, uid, uid, uid) }, 0);
        UnixStream::connect(SOCKET).unwrap()
    };
    std::thread::spawn(connect).join().unwrap()
}

#[track_caller]
fn assert_error(reply: Value, words: &str) {
    assert!(
        reply["version"] == 1 && reply["error"].as_str().is_some_and(|error| error.contains(words)),
        "{reply}"
    );
}

fn a_user_sees_and_changes_only_their_own_processes() {
    let [own, others, roots] = [NOBODY, OTHER, 0].map(|uid| Program::sleeper(uid, "shown"));
    let setuid = Program::start(Command::new("setpriv").args(["--ruid=65534", "/dev/shm/shown", "600"]));
    let daemon = Daemon::start(&by_name("shown=none"));
    wait_for_entry(setuid.pid(), |entry| !entry.is_null());
    let seen = |uid| {
        let status: Value =
            serde_json::from_slice(&succeeds(&mut futexd_of(uid, "status --json")).stdout).unwrap();
        status["processes"].as_array().unwrap().iter().map(|entry| entry["pid"].clone()).collect::<Vec<_>>()
    };
    assert_eq!((seen(NOBODY), seen(0).len()), (vec![own.pid().into()], 4));

    for foreign in [&others, &roots, &setuid].map(Program::pid) {
        refuses(&mut futexd_of(NOBODY, &format!("set {foreign} migrate")), 1, "is not yours; use sudo");
        assert_eq!(entry(foreign)["source"], "rule");
    }
    refuses(&mut futexd_of(NOBODY, &format!("sched --pid {}", roots.pid())), 1, "is not yours");
    refuses(&mut futexd_of(NOBODY, "sched"), 1, "only root can name a cgroup, or all processes");
    refuses(&mut futexd_of(NOBODY, "sched --cgroup /"), 1, "only root");
    refuses(&mut futexd_of(NOBODY, "daemon"), 1, "the daemon needs root");
    refuses(&mut futexd("set 2 none"), 1, "kernel thread");
    refuses(&mut futexd("set 4000000 none"), 1, "there is no process 4000000");
    refuses(
        Command::new("unshare").args(["--pid", "--fork", FUTEXD, "set", "1", "none"]),
        1,
        "your PIDs are not the daemon's",
    );

    succeeds(&mut futexd_of(NOBODY, &format!("set {} migrate", own.pid())));
    assert_eq!(entry(own.pid())["backend"], "scx");
    daemon.stop();
}

fn users_cannot_take_the_whole_pool() {
    let daemon = Daemon::start("[servers]\ncpus = '1-2'\nidle = 60");
    let [first, second, others] = [NOBODY, NOBODY, OTHER].map(|uid| Program::managed(uid, "greedy"));
    [&first, &second, &others].into_iter().for_each(Program::pause_or_resume);
    let ask_for_core = |uid, program: &Program| futexd_of(uid, &format!("set {} rcl", program.pid()));
    succeeds(&mut ask_for_core(NOBODY, &first));
    succeeds(&mut ask_for_core(NOBODY, &first));
    refuses(
        &mut ask_for_core(NOBODY, &second),
        1,
        "an ordinary user may have 1 of the pool's 2 server cores",
    );
    refuses(&mut ask_for_core(OTHER, &others), 1, "the pool's last server core is kept from ordinary users");
    let output = succeeds(&mut futexd_of(NOBODY, "run --policy rcl --servers 2 -- true"));
    assert!(text(&output.stderr).contains("the daemon can lend 0 of 2 server cores"));
    succeeds(&mut ask_for_core(0, &others));
    assert_eq!(status()["reserved"], json!([1, 2]));
    daemon.stop();
}

/// Runs `test` beside a daemon, with a process of an ordinary user, while a cgroup has a quota and a weight.
fn with_a_limited_cgroup(test: impl FnOnce(&Daemon, &Program)) {
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+cpu").unwrap();
    fs::create_dir("/sys/fs/cgroup/limited").unwrap();
    fs::write("/sys/fs/cgroup/limited/cpu.max", "10000").unwrap();
    fs::write("/sys/fs/cgroup/limited/cpu.weight", "30").unwrap();
    let (daemon, program) = (Daemon::start(""), Program::sleeper(NOBODY, "limited"));
    test(&daemon, &program);
    fs::remove_dir("/sys/fs/cgroup/limited").unwrap();
    daemon.stop();
}

fn a_user_gets_the_scheduler_beside_limits_and_others_are_answered_while_it_loads() {
    with_a_limited_cgroup(|daemon, program| {
        let mut waiting = connect_as(NOBODY);
        let request = json!({"version": 1, "request": "set", "pid": program.pid(), "policy": "migrate"});
        waiting.write_all(format!("{request}\n").as_bytes()).unwrap();
        let is_loading = || threads(daemon.child.id()).len() > 1;
        wait_until("the daemon loads the scheduler", is_loading);
        assert_eq!((&status()["processes"], is_loading()), (&json!([]), true));
        assert_eq!(reply(&waiting)["processes"][0]["backend"], "scx");
        assert!(!daemon.log().contains("does not enforce"));
    });
}

/// The tests for a kernel that does not report quotas to the scheduler.
pub mod without_quotas {
    use super::*;

    crate::tests![a_user_cannot_lift_a_cpu_limit];

    fn a_user_cannot_lift_a_cpu_limit() {
        with_a_limited_cgroup(|daemon, program| {
            let words = "only root can ask for it now";
            refuses(&mut futexd_of(NOBODY, &format!("set {} migrate", program.pid())), 1, words);
            refuses(&mut futexd_of(NOBODY, "run --backend scx -- true"), 125, words);
            assert_eq!(scheduler(), "disabled");
            set(program.pid(), "migrate");
            wait_until("it warns", || daemon.log().contains("does not enforce cpu.max"));
        });
    }
}

fn bad_clients_are_refused_and_hold_nobody_up() {
    let daemon = Daemon::start("");
    for (request, words) in [
        ("hello", "malformed"),
        (r#"{"version":1,"request":"reboot"}"#, "unknown variant"),
        (r#"{"version":1,"request":"set","pid":-1}"#, "malformed"),
        (r#"{"request":"status"}"#, "missing field `version`"),
        (r#"{"version":2,"request":"later"}"#, "speaks version 1, not 2"),
        (&"[".repeat(4000), "malformed"),
        (&" ".repeat(1 << 20), "longer than 4096 bytes"),
    ] {
        assert_error(ask(&connect_as(OTHER), request), words);
    }

    // One client stops in mid-request, and another never reads its replies.
    let (mut slow, mut never_reading) = (connect_as(OTHER), connect_as(0));
    slow.write_all(b"{\"version\"").unwrap();
    let flood =
        std::thread::spawn(
            move || while never_reading.write_all(format!("{STATUS}\n").as_bytes()).is_ok() {},
        );
    // Only registered connections may stay open while they are silent.
    let own = Program::sleeper(NOBODY, "held");
    let registration =
        format!(r#"{{"version":1,"request":"hold","subject":{{"tree":{}}},"migrate":false}}"#, own.pid());
    let registered: Vec<UnixStream> = (0..64)
        .map(|_| connect_as(NOBODY))
        .inspect(|stream| assert!(ask(stream, &registration)["pool"].is_array()))
        .collect();
    assert_error(ask(&connect_as(NOBODY), STATUS), "too many connections");
    assert_eq!((&ask(&connect_as(OTHER), STATUS)["rules"], &status()["rules"]), (&0.into(), &0.into()));

    assert_error(reply(&slow), "no whole request came within 5s");
    flood.join().unwrap();
    drop(registered);
    wait_for_entry(own.pid(), Value::is_null);
    daemon.stop();
}
