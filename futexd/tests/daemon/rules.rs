//! Tests of which processes get a policy.

use std::fs;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::{Event, Page, WaitPolicy};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::common::*;
use crate::daemon::*;
use crate::program::*;

crate::tests![
    with_no_rules_nothing_is_touched,
    each_field_matches_old_and_new_processes_and_the_first_rule_wins,
    a_reused_pid_is_another_process,
    a_bad_file_leaves_the_old_rules_in_force,
    auto_tries_only_what_is_contended,
    auto_has_an_attached_scheduler_gather_the_threads,
    mutexee_is_applied_and_undone_by_set_by_a_stop_and_after_a_kill,
];

fn with_no_rules_nothing_is_touched() {
    let program = Program::managed(0, "anything");
    let daemon = Daemon::start("");
    assert_eq!(
        (&status()["processes"], scheduler(), program.narrowed()),
        (&Value::Array(vec![]), "disabled".into(), vec![])
    );
    let descriptors = fs::read_dir(format!("/proc/{}/fd", daemon.child.id())).unwrap();
    let mut targets = descriptors.filter_map(|entry| fs::read_link(entry.unwrap().path()).ok());
    assert!(!targets.any(|target| target.to_string_lossy().contains("bpf")));
    refuses(&mut futexd("daemon"), 1, "a daemon is running at \"/run/futexd/daemon.sock\" already");
    program.finish();
    daemon.stop();
}

fn each_field_matches_old_and_new_processes_and_the_first_rule_wins() {
    fs::create_dir_all("/sys/fs/cgroup/app-1/inner").unwrap();
    let enter = |group: &str, program: &Program| {
        fs::write(format!("/sys/fs/cgroup/{group}/cgroup.procs"), program.pid().to_string()).unwrap()
    };
    let start = || {
        [(NOBODY, "db-1"), (0, "db-1"), (NOBODY, "other"), (0, "a-long-name-that-is-cut"), (0, "other")]
            .map(|(uid, name)| Program::sleeper(uid, name))
    };
    let old = start();
    let daemon = Daemon::start(
        "rule = [{comm = 'db-?', user = 'root', policy = 'none'}, {comm = ['x', 'db-*'], policy = 'none'}, {user = 'nob*', policy = 'none'},
                 {exe = '*/a-long-*-cut', policy = 'none'}, {cgroup = 'app-*', policy = 'none'}]",
    );
    for programs in [old, start()] {
        let rules = programs.each_ref().map(|program| entry(program.pid())["rule"].as_u64());
        let pid = programs[3].pid();
        assert_eq!((&rules[..3], rules[4]), (&[Some(2), Some(1), Some(3)][..], None));
        // A program is still being loaded when `spawn` returns.
        wait_for_entry(pid, |entry| entry["rule"] == 4);
        enter("app-1/inner", &programs[4]);
        wait_for_entry(programs[4].pid(), |entry| entry["rule"] == 5);
        enter("", &programs[4]);
        wait_for_entry(programs[4].pid(), Value::is_null);
    }

    // A new name, a new user and a new program each count.
    let script = "printf 'db-\\033[2J\\377' >/proc/$$/comm; kill -STOP $$; exec sleep 600";
    let shell = Program::start(Command::new("sh").args(["-c", script]));
    wait_for_entry(shell.pid(), |entry| entry["rule"] == 2);
    assert!(
        text(&succeeds(&mut futexd("status")).stdout).contains("db-\\u{1b}[2J")
            && !daemon.log().contains('\x1b')
    );
    wait_until("it has become another program", || {
        signal(&shell.0, Signal::SIGCONT);
        entry(shell.pid()).is_null()
    });
    let dropper = Program::start(
        Command::new("perl").args(["-e", "select undef, undef, undef, 0.3; $> = 65534; sleep 600"]),
    );
    wait_for_entry(dropper.pid(), |entry| entry["rule"] == 3);
    daemon.stop();
}

fn a_reused_pid_is_another_process() {
    let daemon = Daemon::start("");
    let old = Program::sleeper(0, "first");
    let pid = old.pid();
    set(pid, "migrate");
    let listed_at = std::time::Duration::from(nix::time::ClockId::CLOCK_BOOTTIME.now().unwrap()).as_nanos();
    std::thread::sleep(std::time::Duration::from_millis(20));

    // The daemon is stopped, so that it never sees the PID unused.
    signal(&daemon.child, Signal::SIGSTOP);
    drop(old);
    let successor = std::iter::repeat_with(|| {
        fs::write("/proc/sys/kernel/ns_last_pid", (pid - 1).to_string()).unwrap();
        Program::sleeper(0, "first")
    });
    let _successor = successor.take(20).find(|successor| successor.pid() == pid).unwrap();
    signal(&daemon.child, Signal::SIGCONT);
    wait_for_entry(pid, Value::is_null);

    let request = format!(
        r#"{{"version":1,"request":"set","pid":{pid},"policy":"none","started_before_ns":{listed_at}}}"#
    );
    let refusal = ask(&std::os::unix::net::UnixStream::connect(SOCKET).unwrap(), &request);
    assert!(refusal["error"].as_str().unwrap().contains("another has its PID"), "{refusal}");
    daemon.stop();
}

fn a_bad_file_leaves_the_old_rules_in_force() {
    let programs = ["one", "two"].map(|name| Program::sleeper(0, name));
    let daemon = Daemon::start(&by_name("one=migrate"));
    daemon.reload(&by_name("two=migrate one=mirgate"));
    assert!(daemon.log().contains(":6:10: there is no policy \"mirgate\"; did you mean \"migrate\"?"));
    assert!(entry(programs[0].pid())["backend"] == "scx" && entry(programs[1].pid()).is_null());

    daemon.reload(&by_name("two=Migrate"));
    wait_for_entry(programs[1].pid(), |entry| entry["backend"] == "scx");
    wait_for_entry(programs[0].pid(), Value::is_null);
    daemon.reload("");
    wait_until("the scheduler is detached", || scheduler() == "disabled");
    daemon.stop();
}

fn auto_tries_only_what_is_contended() {
    let daemon = Daemon::start(&by_name("auto-*=auto"));
    let (quiet, plain) = (Program::sleeper(0, "auto-quiet"), Program::taking_turns("auto-plain"));
    wait_until("gathering has its trial without the interposer", || plain.narrowed().len() >= 2);
    wait_for_reason(quiet.pid(), "left alone while it is not contended");
    let entry = wait_for_reason(plain.pid(), "trial");
    assert_eq!(entry["gain"].is_number(), entry["reason"].as_str().unwrap().contains("favoured"), "{entry}");
    plain.finish();

    let judged = Program::managed(0, "auto-judged");
    wait_for_reason(judged.pid(), "trial");
    wait_until("gathering has its trial", || judged.narrowed().len() >= 2);
    daemon.stop();
    assert_eq!(judged.narrowed(), [""; 0]);
    judged.finish();
}

fn auto_has_an_attached_scheduler_gather_the_threads() {
    use libbpf_rs::{MapCore, MapFlags, MapHandle};

    let (daemon, program) =
        (Daemon::start(&by_name("absent=migrate named=auto")), Program::taking_turns("named"));
    let maps = libbpf_rs::query::MapInfoIter::default().filter(|map| map.name == "directions");
    let directions = MapHandle::from_map_id(maps.map(|map| map.id).max().unwrap()).unwrap();
    let is_directed = |tid: &u32| {
        let thread = futexd_os::process::open_thread(program.pid(), *tid).unwrap();
        let key = std::os::fd::AsRawFd::as_raw_fd(&thread).to_ne_bytes();
        directions.lookup(&key, MapFlags::ANY).unwrap().map(|cpu| cpu != [0; 8])
    };
    // A thread keeps its entry after a trial, so a short trial is not missed.
    wait_until("the tuner has named two threads", || {
        threads(program.pid()).iter().filter_map(is_directed).count() >= 2
    });
    set(program.pid(), "none");
    assert!(!threads(program.pid()).iter().filter_map(is_directed).any(|is_directed| is_directed));
    program.finish();
    daemon.stop();
}

/// Returns whether a program used MUTEXEE during a period in which its threads had to wait for their lock.
fn uses_mutexee(page: &Page) -> bool {
    let acquisitions = || [Event::Spun, Event::Slept, Event::HandedOver].map(|event| page.total(event));
    let waits = || -> Vec<u32> {
        page.slots.listed().map(|index| page.slots.get(index).waits.load(Relaxed)).collect()
    };
    let before = acquisitions();
    std::thread::sleep(std::time::Duration::from_millis(200));
    let waits_before = waits();
    wait_until("a thread has had to wait", || waits() != waits_before);
    acquisitions() != before
}

fn mutexee_is_applied_and_undone_by_set_by_a_stop_and_after_a_kill() {
    let (rules, program) = (by_name("spinner=mutexee"), Program::managed(NOBODY, "spinner"));
    let page = program.shared_page();
    let starts = |when: &str| wait_until(&format!("it spins {when}"), || uses_mutexee(&page));
    let stops = |when: &str| wait_until(&format!("it stops spinning {when}"), || !uses_mutexee(&page));
    assert!(!uses_mutexee(&page));

    let daemon = Daemon::start(&rules);
    starts("under the rule");
    assert_eq!(wait_for_reason(program.pid(), "spin for a contended mutex")["policy"], "mutexee");
    assert_eq!((program.narrowed(), scheduler()), (vec![], "disabled".into()));
    set(program.pid(), "none");
    stops("after `set none`");
    for (policy, wanted) in
        [("spin", WaitPolicy::Spin), ("restrict", WaitPolicy::Restrict), ("none", WaitPolicy::None)]
    {
        set(program.pid(), policy);
        wait_until(&format!("its threads have the wait policy {policy}"), || {
            page.slots.listed().all(|index| page.slots.get(index).wait_policy.get() == wanted)
        });
    }
    set(program.pid(), "batch");
    wait_for_reason(program.pid(), "gathered on one CPU, with batching");
    assert!(program.narrowed().len() > 1);
    succeeds(&mut futexd_of(NOBODY, &format!("set {} mutexee", program.pid())));
    starts("after its user's `set mutexee`");

    daemon.stop();
    stops("when the daemon stops");

    let daemon = Daemon::start("");
    starts("under the saved override");
    let plain = Program::plain("plain");
    for policy in ["mutexee", "spin", "restrict"] {
        refuses(&mut futexd(&format!("set {} {policy}", plain.pid())), 1, "lacks the interposer");
    }
    plain.finish();
    drop(daemon);
    stops("after the daemon is killed");
    program.finish();
}
