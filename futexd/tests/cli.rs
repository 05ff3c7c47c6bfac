//! The tests of the command line that need no scheduler, and so run on the host.

mod common;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};

use common::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

/// The options that make `futexd run` become the command, become it with a detached tuner beside it, and stay as its
/// parent.
const MODES: [&str; 3] = ["--policy none", "--quiet", "--quiet --stats /dev/null"];

/// Returns a command that runs `script` under futexd, for each of the modes.
fn run_script(script: &str) -> [Command; 3] {
    MODES.map(|mode| {
        let mut command = futexd(&format!("run {mode} -- sh -c"));
        command.arg(script);
        command
    })
}

/// Starts `command`, and returns once it has printed a line.
fn start_and_read_line(command: &mut Command) -> (Child, String) {
    let (mut child, mut line) = (command.stdout(Stdio::piped()).spawn().unwrap(), String::new());
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    (child, line.trim().to_owned())
}

#[test]
fn run_passes_on_the_streams_and_the_exit_status() {
    for mut command in run_script("cat; echo aside >&2; exit 42") {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(b"\xff\0bytes").unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), &output.stdout[..], &output.stderr[..]),
            (Some(42), &b"\xff\0bytes"[..], &b"aside\n"[..])
        );
    }
}

#[test]
fn futexd_dies_of_the_signal_that_killed_the_command() {
    for number in [libc::SIGTERM, libc::SIGSEGV, libc::SIGPIPE, libc::SIGKILL, libc::SIGRTMIN() + 2] {
        for mut command in run_script(&format!("ulimit -c 0; kill -{number} $$")) {
            assert_eq!(command.status().unwrap().signal(), Some(number));
        }
    }
}

#[test]
fn a_signal_to_futexd_reaches_the_command() {
    for sent in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1] {
        let script =
            format!("trap 'exit 7' {}; echo ready; for i in $(seq 600); do sleep 0.05; done", sent as i32);
        for mut command in run_script(&script) {
            heed(&mut command, sent);
            let (mut child, _) = start_and_read_line(&mut command);
            signal(&child, sent);
            assert_eq!(child.wait().unwrap().code(), Some(7), "{sent}");
        }
    }
}

#[test]
fn the_command_has_the_callers_process_and_no_child_of_futexds() {
    let [_, mut command, _] = run_script("read children </proc/$$/task/$$/children; echo $$ $children");
    let (mut child, line) = start_and_read_line(&mut command);
    assert_eq!(line, child.id().to_string());
    assert!(child.wait().unwrap().success());
}

#[test]
fn sigkill_to_futexd_ends_the_command() {
    for mut command in run_script("echo $$; exec sleep 100") {
        let (mut child, pid) = start_and_read_line(&mut command);
        let sleeper = futexd_os::process::open_process(pid.parse().unwrap()).unwrap();
        child.kill().and_then(|()| child.wait()).unwrap();
        wait_until("the command has ended", || futexd_os::process::has_exited(&sleeper));
    }
}

/// A real-time signal is queued, so a second one could not merge with the first.
#[test]
fn a_signal_to_the_process_group_arrives_once() {
    let count = "import os, signal, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGRTMIN, signal.SIGRTMAX])
time.sleep(0.2); print(flush=True); signal.sigwait([signal.SIGRTMAX])
os._exit(len(list(iter(lambda: signal.sigtimedwait([signal.SIGRTMIN], 0), None))))";
    for mode in MODES {
        let mut command = futexd(&format!("run {mode} -- /usr/bin/python3 -c"));
        let (mut child, _) = start_and_read_line(command.arg(count).process_group(0));
        let pid = child.id() as i32;
        // SAFETY: the calls touch no memory, and the child is not reaped yet.
        unsafe {
            assert_eq!([libc::kill(-pid, libc::SIGRTMIN()), libc::kill(pid, libc::SIGRTMAX())], [0, 0])
        };
        assert_eq!(child.wait().unwrap().code(), Some(1), "{mode}");
    }
}

#[test]
fn the_command_inherits_what_it_would_have_without_futexd() {
    let probe = ["grep", "-E", "^(Sig(Blk|Ign)|Umask|Cpus_allowed)", "/proc/self/status"];
    for setup in ["--default-signal", "--ignore-signal=PIPE,CHLD,HUP --block-signal=USR2"] {
        let under = |wrapper: &[&str]| {
            text(&succeeds(Command::new("env").args(setup.split(' ')).args(wrapper).args(probe)).stdout)
        };
        for mode in MODES {
            let wrapper: Vec<&str> =
                [FUTEXD, "run"].into_iter().chain(mode.split(' ')).chain(["--"]).collect();
            assert_eq!(under(&wrapper), under(&[]), "{mode}");
        }
    }
}

#[test]
fn futexd_restores_its_own_affinity_once_the_command_runs() {
    // By the time that futexd relays a signal, it has finished starting the command.
    let script = "trap 'grep -h Cpus_allowed: /proc/$PPID/status /proc/$$/status; exit' USR1
        env kill -USR1 $PPID; for i in $(seq 600); do sleep 0.05; done";
    let [.., mut command] = run_script(script);
    heed(&mut command, Signal::SIGUSR1);
    let output = text(&succeeds(&mut command).stdout);
    let (futexd_mask, command_mask) = output.trim().split_once('\n').unwrap();
    assert_eq!(futexd_mask, command_mask);
}

#[test]
fn a_usage_error_prints_one_line_and_starts_nothing() {
    refuses(
        &mut futexd("run --policy migrate -- no-such-program"),
        127,
        "command not found: \"no-such-program\"",
    );
    refuses(&mut futexd("run --policy none -- /etc/passwd"), 126, "cannot run \"/etc/passwd\"");
    refuses(futexd("run --policy none -- passwd").env("PATH", "/etc"), 126, "cannot run \"passwd\"");
    refuses(&mut futexd("run -- /etc/passwd"), 126, "cannot run \"/etc/passwd\"");
    refuses(&mut futexd("run"), 125, "no command was given");
    refuses(&mut futexd("vm --"), 125, "no command was given");
    refuses(&mut futexd("run --policy none --always -- echo started"), 125, "drop --backend and --always");
    refuses(
        &mut futexd("run --policy none --stats /no/such/file -- echo started"),
        125,
        "cannot write \"/no/such/file\"",
    );
    refuses(&mut futexd("vm --kernel 6.1 -- true"), 125, "Linux 6.1 has no sched_ext");
    refuses(&mut futexd("vm --kernel latest -- true"), 125, "neither a kernel series nor a file");
    refuses(&mut futexd("vm-init"), 1, "use `futexd vm -- CMD`");
}

#[test]
fn earlier_statistics_stay_until_the_new_ones_are_complete() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("stats.json");
    fs::write(&file, "earlier").unwrap();
    let output = succeeds(futexd("run --policy NONE --stats").arg(&file).args(["--", "cat"]).arg(&file));
    assert_eq!(text(&output.stdout), "earlier");
    let stats: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    assert_eq!(
        (&stats["version"], &stats["policy"], &stats["backend"]),
        (&1.into(), &"none".into(), &Value::Null)
    );
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);

    let link = dir.path().join("link");
    std::os::unix::fs::symlink("/dev/stdout", &link).unwrap();
    assert!(succeeds(futexd("run --policy none --stats").arg(&link).arg("true")).stdout.starts_with(b"{"));
}

#[test]
fn doctor_has_a_remedy_for_each_failed_check() {
    let report: Value =
        serde_json::from_slice(&succeeds(futexd("doctor --json").env("PATH", "")).stdout).unwrap();
    assert_eq!(report["version"], 1);
    let checks = report["checks"].as_array().unwrap();
    let ok = |name: &str| checks.iter().find(|check| check["name"] == name).unwrap()["ok"] == true;
    assert_eq!(ok("sched_ext"), fs::exists("/sys/kernel/sched_ext").unwrap());
    assert!(!ok("qemu"));
    assert!(checks.iter().all(|check| check["remedy"].is_string() != (check["ok"] == true)));
    assert!(text(&succeeds(futexd("doctor").env("PATH", "")).stdout).contains("remedy: install QEMU"));
}

#[test]
fn topo_measures_every_pair_and_places_within_the_affinity() {
    let report: Value =
        serde_json::from_slice(&succeeds(&mut futexd("topo --measure --json")).stdout).unwrap();
    let mut sample: Value = serde_json::from_str(include_str!("samples/topo-v1.json")).unwrap();
    // A quiet machine with real CPUs has nothing to warn about.
    if report["measured"]["warnings"] == json!([]) {
        sample["measured"]["warnings"] = json!([]);
    }
    has_fields_of(&report, &sample);
    let (measured, last) =
        (&report["measured"], report["measured"]["levels"].as_array().unwrap().last().unwrap());
    assert!(measured["round_trip_ns"][0][1].as_u64().unwrap() > 0 && last["groups"][0] == measured["cpus"]);

    let cpu = measured["cpus"][1].to_string();
    let confined = |arguments: &str| {
        let mut command = Command::new("taskset");
        command.args(["-c", &cpu, FUTEXD]).args(arguments.split(' '));
        command
    };
    assert!(
        text(&succeeds(&mut confined("topo --threads 2")).stdout)
            .contains(&format!("Compact      {cpu} {cpu}\n"))
    );
    refuses(&mut confined("topo --measure"), 1, "needs two CPUs");
    refuses(&mut confined("topo --calibrate"), 1, "needs two CPUs");
}

#[test]
fn topo_calibrates_each_distance_and_saves_what_it_prints() {
    let cache = tempfile::tempdir().unwrap();
    let output = succeeds(futexd("topo --calibrate --json").env("FUTEXD_CACHE", cache.path()));
    assert_eq!(output.stdout, std::fs::read(cache.path().join("calibration.json")).unwrap());
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let sample = include_str!("../../common/calibration/samples/calibration-v1.json");
    has_fields_of(&report, &serde_json::from_str(sample).unwrap());
    let [own, other] = [0, 1].map(|index| &report["distances"][index]);
    assert!(own["level"] == "cpu" && other["cpus"][0] != other["cpus"][1], "{report}");
    assert!(other["round_trip_ns"] != 0 && other["futex"]["wake_latency_ns"] != 0, "{report}");
}

#[test]
#[should_panic(expected = "document.locks[0] is missing")]
fn the_schema_check_rejects_an_empty_array() {
    has_fields_of(&json!({"locks": []}), &json!({"locks": [{"name": ""}]}));
}
