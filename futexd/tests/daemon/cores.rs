//! Tests of server cores, alone and beside migration.

use std::process::Command;
use std::time::{Duration, Instant};

use futexd_topology::Mask;
use nix::sched::sched_getcpu;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::*;
use crate::daemon::*;
use crate::program::*;

crate::tests![
    one_program_is_migrated_and_the_other_served_on_a_reserved_core,
    a_running_process_is_switched_between_policies,
    a_core_is_taken_back_from_a_process_that_idles_or_exits,
    a_child_and_a_process_in_a_namespace_get_cores_of_their_own,
    a_process_without_its_first_thread_is_served_until_taskset_moves_it,
];

/// The percentage of a second that a busy thread with these CPUs finds itself on CPU 2.
fn share_of_last_cpu(cpus: &'static [u32]) -> usize {
    let spin = move || {
        // The thread starts on CPU 2, so the scheduler has to move it.
        Mask::from_iter([2]).set(0).unwrap();
        Mask::from_iter(cpus.iter().copied()).set(0).unwrap();
        let started = Instant::now();
        let seen = std::iter::repeat_with(|| (started.elapsed(), sched_getcpu().unwrap()))
            .skip_while(|(at, _)| at.as_millis() < 200);
        let (mut there, mut all) = (0, 0);
        for (_, cpu) in seen
            .enumerate()
            .take_while(|(count, (at, _))| *count < 100 || at.as_millis() < 1200)
            .map(|(_, seen)| seen)
        {
            (there, all) = (there + usize::from(cpu == 2), all + 1);
            if all % 1000 == 0 {
                std::thread::sleep(Duration::from_micros(100));
            }
        }
        100 * there / all
    };
    std::thread::spawn(spin).join().unwrap()
}

fn one_program_is_migrated_and_the_other_served_on_a_reserved_core() {
    let mover = Program::plain("mover");
    let daemon = Daemon::start(&(by_name("mover=migrate client=rcl") + "[servers]\ncpus = 2\nidle = 60"));
    let client = Program::managed(NOBODY, "client");
    assert_eq!((wait_until_delegated(client.pid()), client.narrowed()), (2, vec!["2".to_owned()]));
    wait_for_entry(mover.pid(), |entry| entry["migrate"]["to_lock_hot_cpu"].as_u64() > Some(0));
    assert_eq!(
        (
            &wait_until_migrated(mover.pid())["rcl"]["delegated"],
            &entry(client.pid())["migrate"]["futex_wakes"]
        ),
        (&0.into(), &0.into())
    );

    // The other two CPUs have seven busy threads, and still nobody else gets this one.
    assert_eq!([&[0, 1, 2][..], &[1, 2], &[2]].map(share_of_last_cpu), [0, 0, 100]);

    let document: Value = serde_json::from_slice(&succeeds(&mut futexd("status --json")).stdout).unwrap();
    has_fields_of(&document, &serde_json::from_str(include_str!("../samples/status-v1.json")).unwrap());
    let table = text(&succeeds(&mut futexd("status")).stdout);
    assert!(
        table.contains(
            " client          2       rcl     -           2     - contended sections run on a reserved core"
        ),
        "{table}"
    );
    daemon.stop();
    assert_eq!(client.narrowed(), [""; 0]);
    client.finish();
    mover.finish();
}

/// The tests for a guest in which CPUs 2 and 3 are one core.
pub mod smt {
    use super::*;

    crate::tests![the_sibling_of_a_server_is_reserved_too];

    fn the_sibling_of_a_server_is_reserved_too() {
        let daemon = Daemon::start(&(by_name("client=rcl") + "[servers]\ncpus = 3\nidle = 60"));
        let client = Program::managed(0, "client");
        assert_eq!(wait_until_delegated(client.pid()), 3);
        wait_for_reason(client.pid(), "on a reserved core");
        assert_eq!([&[0, 1, 2, 3][..], &[2]].map(share_of_last_cpu), [0, 100]);
        client.finish();
        daemon.stop();
    }
}

fn a_running_process_is_switched_between_policies() {
    let (daemon, program) = (Daemon::start("servers.cpus = 2"), Program::managed(0, "switched"));
    for _ in 0..2 {
        set(program.pid(), "rcl");
        wait_until_delegated(program.pid());
        set(program.pid(), "MIGRATE");
        assert!(wait_until_migrated(program.pid())["server_cpu"].is_null() && program.narrowed().is_empty());
    }
    set(program.pid(), "none");
    let server_state =
        || procfs::process::Process::new(threads(program.pid())[1] as i32).unwrap().stat().unwrap().state;
    wait_until("the server sleeps and the scheduler is detached", || {
        server_state() == 'S' && scheduler() == "disabled"
    });
    set(program.pid(), "rules");
    assert!(entry(program.pid()).is_null());
    program.finish();

    let plain = Program::plain("plain");
    refuses(&mut futexd(&format!("set {} rcl", plain.pid())), 1, "lacks the interposer");
    daemon.reload(&by_name("plain=rcl"));
    wait_for_reason(plain.pid(), "it lacks the interposer; start it with `futexd run --managed`");
    daemon.stop();
}

fn a_core_is_taken_back_from_a_process_that_idles_or_exits() {
    let daemon = Daemon::start(&(by_name("client=rcl") + "[servers]\ncpus = 2\nidle = 2"));
    let first = Program::managed(0, "client");
    wait_until_delegated(first.pid());
    let second = Program::managed(0, "client");
    wait_for_reason(second.pid(), "every server core that it may use is taken");

    first.pause_or_resume();
    wait_until_delegated(second.pid());
    wait_for_reason(first.pid(), "its locks are idle, so its core was taken back");
    assert_eq!(first.narrowed(), [""; 0]);
    first.pause_or_resume();
    second.finish();
    wait_until_delegated(first.pid());
    first.finish();
    wait_until("the core is free", || status()["reserved"] == json!([]));
    daemon.stop();
}

fn a_child_and_a_process_in_a_namespace_get_cores_of_their_own() {
    let daemon = Daemon::start(&(by_name("client=rcl") + "[servers]\ncpus = '1-2'\nidle = 600"));
    let parent = Program::managed(0, "client");
    wait_until_delegated(parent.pid());
    signal(&parent.0, Signal::SIGUSR2);
    let child = child_of(parent.pid());
    let [first, second] = [parent.pid(), child]
        .map(|pid| wait_for_entry(pid, |entry| entry["server_cpu"].is_u64())["server_cpu"].clone());
    assert_ne!(first, second);
    // All their threads now share the last CPU, where a lock is too seldom found held to be delegated.
    set(parent.pid(), "none");
    assert_eq!(wait_until_delegated(child), second);
    succeeds(Command::new("kill").arg(child.to_string()));
    parent.finish();

    let mut unshare = Command::new("unshare");
    let outer = Program::start(
        unshare.args(["--pid", "--kill-child", FUTEXD, "run", "--managed"]).arg(named("client", ledger())),
    );
    let inner = child_of(outer.pid());
    assert_eq!([wait_until_delegated(inner).to_string()], *narrowed(inner));
    daemon.stop();
}

fn a_process_without_its_first_thread_is_served_until_taskset_moves_it() {
    let program = Program::start(futexd("run --managed --").arg(named("headless", ledger())).arg("headless"));
    let process = procfs::process::Process::new(program.pid() as i32).unwrap();
    wait_until("its first thread has ended", || process.stat().unwrap().state == 'Z');
    let daemon =
        Daemon::start("servers = { cpus = 2, idle = 600 }\n[[rule]]\nexe = '*/headless'\npolicy = 'rcl'");
    assert_eq!(wait_until_delegated(program.pid()), 2);

    succeeds(Command::new("taskset").args(["-apc", "0,1", &program.pid().to_string()]));
    wait_for_reason(program.pid(), "no server core is both online and in its affinity");
    daemon.stop();
    assert_eq!(program.narrowed(), ["0-1"; 6]);
    program.finish();
}
