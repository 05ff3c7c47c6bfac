//! Tests of the ways to say what is traced, and of when a trace ends.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use crate::common::*;
use crate::record::*;

crate::tests![
    a_daemon_is_traced_until_it_ends,
    a_running_process_that_becomes_a_daemon_is_too,
    a_descendant_is_not_lost_while_it_runs_one_program_after_another,
    stopping_ends_the_whole_tree,
    the_environment_is_left_alone_on_request,
];

fn ledger() -> tempfile::TempPath {
    compile("cc", "-O2 -g -pthread", "probes/programs/ledger.c")
}

fn a_daemon_is_traced_until_it_ends() {
    let (program, file) = (ledger(), tempfile::NamedTempFile::new().unwrap().into_temp_path());
    let output = futexd("record -o")
        .arg(&file)
        .args(["--", "sh", "-c", "\"$0\" 30 daemon; exit 3"])
        .arg(&program)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(3));
    assert_eq!(Recording::open(file).first()["name"], "ledger_lock");
}

fn a_running_process_that_becomes_a_daemon_is_too() {
    let (program, file) = (ledger(), tempfile::NamedTempFile::new().unwrap().into_temp_path());
    let mut shell = Command::new("sh");
    let mut target = shell
        .args(["-c", "read go; exec \"$0\" 30 daemon"])
        .arg(&program)
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    let mut recorder =
        futexd(&format!("record -p {} -o", target.id())).arg(&file).stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(recorder.stderr.take().unwrap());
    said.read_line(&mut String::new()).unwrap();
    writeln!(target.stdin.take().unwrap()).unwrap();
    assert!(target.wait().unwrap().success() && recorder.wait().unwrap().success());
    assert_eq!(Recording::open(file).first()["name"], "ledger_lock");
}

fn a_descendant_is_not_lost_while_it_runs_one_program_after_another() {
    // The tree is listed whenever one of the orphans ends, and the only other process is then often inside `exec`.
    let script =
        format!("for i in $(seq 40); do sleep 0.0$((i + 10)) & done; {} echo done &", "env ".repeat(300));
    assert_eq!(text(&succeeds(futexd("record -o /dev/null -- sh -c").arg(script)).stdout), "done\n");
}

fn stopping_ends_the_whole_tree() {
    let script = "setsid sleep 100 >/dev/null 2>&1 & echo $!; (sleep 100 >/dev/null 2>&1 & echo $!); wait";
    let output = succeeds(futexd("record -o /dev/null --duration 0.3 -- sh -c").arg(script));
    let pids = text(&output.stdout);
    let has_ended = |pid: &str| fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty();
    assert!(pids.lines().count() == 2 && pids.lines().all(has_ended), "{pids}");
}

fn the_environment_is_left_alone_on_request() {
    let options = |flags: &str| {
        let mut command = futexd(&format!("record -o /dev/null {flags} -- printenv NODE_OPTIONS"));
        text(&succeeds(command.env("NODE_OPTIONS", "--own")).stdout)
    };
    assert!(options("").starts_with("--perf-basic-prof") && options("").ends_with(" --own\n"));
    assert_eq!(options("--keep-env"), "--own\n");
}

/// These look through all processes or cgroups of the machine.
pub mod in_a_guest {
    use super::*;

    crate::tests![a_process_is_found_by_its_name, a_container_is_found_by_its_id_or_its_name];

    fn assert_traces(options: &str, target: &Started, subject: &str) {
        let recording = Recording::of_running(&format!("--hook scheduler --duration 0.3 {options}"));
        assert_eq!(
            (&recording.json["subject"], &recording.first()["pid"]),
            (&subject.into(), &target.id().into())
        );
    }

    fn a_process_is_found_by_its_name() {
        let start = || Started::new(Command::new(known()).args(["ledger", "9000"]));
        let target = start();
        assert_traces("known", &target, &format!("process {}", target.id()));
        let other = start();
        refuses(&mut futexd("top -p known"), 1, &format!("({}, {}); choose one", target.id(), other.id()));
        refuses(&mut futexd("top -p unknown"), 1, "no process is called");
        refuses(&mut futexd("top -- known"), 127, "command not found");
    }

    fn a_container_is_found_by_its_id_or_its_name() {
        let id = "4f1c".repeat(16);
        let group = format!("/sys/fs/cgroup/system.slice/docker-{id}.scope");
        fs::create_dir_all(&group).unwrap();
        let script = "echo 0 >\"$0\"/cgroup.procs; exec \"$1\" ledger 9000";
        let target = Started::new(Command::new("sh").args(["-c", script, &group]).arg(known()));
        assert_traces("--container 4f1c4f1c4f1c", &target, "container 4f1c4f1c4f1c");

        // This script answers as an engine does that has one container.
        let dir = tempfile::tempdir().unwrap();
        let engine = dir.path().join("podman");
        fs::write(&engine, format!("#!/bin/sh\n[ \"$5\" = web ] && echo {id} {}\n", target.id())).unwrap();
        fs::set_permissions(&engine, fs::Permissions::from_mode(0o755)).unwrap();
        let output = succeeds(
            futexd("top --json --hook scheduler --duration 0.3 --container web").env("PATH", dir.path()),
        );
        assert!(text(&output.stdout).contains("ledger_lock"));
        refuses(futexd("top --container shop").env("PATH", dir.path()), 1, "no running container is called");
    }
}
