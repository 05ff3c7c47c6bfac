//! Tests how the scheduler is loaded and unloaded, and what futexd says when it cannot be loaded.

use std::fs;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;

use crate::common::*;
use crate::sched::{self, Sched, workload};

crate::tests![
    a_kill_ends_the_command_but_not_a_process_that_was_attached_to,
    a_second_run_says_why_it_cannot_start,
    without_privilege_it_says_so,
    without_sched_ext_it_says_so,
    sysrq_turns_it_off_for_good,
    it_runs_under_scx_service_and_scx_loader_and_the_next_one_says_so,
];

fn a_kill_ends_the_command_but_not_a_process_that_was_attached_to() {
    let kill = |mut futexd: Child| {
        wait_until("the scheduler is loaded", || sched::state() == "enabled");
        signal(&futexd, Signal::SIGKILL);
        assert_eq!(futexd.wait().unwrap().code(), None);
        wait_until("the scheduler is gone", || sched::state() == "disabled");
    };
    // As under `taskset`, the signal is meant for the command. Its output ends only when it does.
    let mut command = futexd("run --policy migrate -- sh -c");
    let mut parent = command.arg("echo; exec sleep 1000").stdout(Stdio::piped()).spawn().unwrap();
    let mut output = parent.stdout.take().unwrap();
    output.read_exact(&mut [0]).unwrap();
    kill(parent);
    assert_eq!(output.read(&mut [0]).unwrap(), 0);

    // The workload is repeated until SIGTERM, so that it outlasts the scheduler however fast the machine is.
    let script = r#"trap 'exit 0' TERM; for _ in $(seq 300); do "$@" || exit 1; done; exit 2"#;
    let once = workload("producer-consumer --threads 8 --operations 150000");
    let mut command = Command::new("sh");
    command.args(["-c", script, "sh"]).arg(once.get_program()).args(once.get_args());
    let running = command.stdout(Stdio::piped()).spawn().unwrap();
    kill(futexd(&format!("run --policy migrate --pid {}", running.id())).spawn().unwrap());
    signal(&running, Signal::SIGTERM);
    let output = running.wait_with_output().unwrap();
    assert!(output.status.success() && text(&output.stdout).starts_with("result ok"), "{output:?}");
}

fn a_second_run_says_why_it_cannot_start() {
    // The two start together, so the loser may find out at any step. The winner's command runs until its
    // input is closed, which happens only after the loser has exited.
    let start = || {
        futexd("run --quiet --policy migrate -- cat")
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let mut children = [start(), start()];
    wait_until("one of the two gives up", || {
        children.iter_mut().any(|child| child.try_wait().unwrap().is_some())
    });
    let mut outputs = children.map(|child| child.wait_with_output().unwrap());
    outputs.sort_by_key(|output| output.status.code());
    assert_eq!(outputs.each_ref().map(|output| output.status.code()), [Some(0), Some(125)]);
    let error = text(&outputs[1].stderr);
    assert!(
        error.contains("another futexd has its scheduler loaded") && error.lines().count() == 1,
        "{error}"
    );
}

fn without_privilege_it_says_so() {
    // The binary is copied, because `nobody` may have no access to the checkout.
    let copy = "/dev/shm/futexd";
    fs::copy(FUTEXD, copy).unwrap();
    let as_nobody = |arguments: &str| {
        let mut command = Command::new(copy);
        command.args(arguments.split(' ')).uid(NOBODY).gid(NOBODY).current_dir("/").env("PATH", "/usr/bin");
        command
    };
    refuses(&mut as_nobody("run --backend scx -- echo started"), 125, "needs root; use sudo");
    refuses(&mut as_nobody("sched"), 1, "needs root; use sudo");
    // Root in a user namespace has the capabilities, and the kernel still refuses.
    refuses(
        Command::new("unshare").args(["--map-root-user", copy, "sched"]).current_dir("/"),
        1,
        "needs root",
    );
}

fn without_sched_ext_it_says_so() {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(Some("none"), "/sys/kernel", Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
    refuses(
        &mut futexd("run --policy migrate --backend scx -- echo started"),
        125,
        "this kernel has no sched_ext; boot Linux 6.12",
    );
    // No back end is named, so futexd chooses one that works.
    let output = succeeds(&mut futexd("run --policy migrate --stats /dev/stdout -- true"));
    assert_ne!(serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()["backend"], "scx");
}

fn sysrq_turns_it_off_for_good() {
    let mut sched = Sched::start("");
    fs::write("/proc/sysrq-trigger", "S").unwrap();
    assert_eq!(sched.child.wait().unwrap().code(), Some(1));
    assert!(sched.log().contains("sysrq-S; it stays off"), "{}", sched.log());
}

fn it_runs_under_scx_service_and_scx_loader_and_the_next_one_says_so() {
    let dir = tempfile::tempdir().unwrap();
    let [scheduler, loader] = [(FUTEXD, "scx_futexd"), ("/bin/bash", "scx_loader")].map(|(target, name)| {
        std::os::unix::fs::symlink(target, dir.path().join(name)).unwrap();
        dir.path().join(name)
    });
    let start = |shell: &std::path::Path, script: &str| {
        let mut command = Command::new(shell);
        command.args(["-c", script]).env("SCX_SCHEDULER", &scheduler).env("SCX_FLAGS", "--stats 10");
        let child = command.process_group(0).stdout(Stdio::null()).spawn().unwrap();
        wait_until("the scheduler is loaded", || sched::state() == "enabled");
        child
    };

    // After the move to the unit's cgroup, this is how the unit starts its scheduler.
    fs::create_dir_all("/sys/fs/cgroup/system.slice/scx.service").unwrap();
    let script =
        "echo 0 >/sys/fs/cgroup/system.slice/scx.service/cgroup.procs; exec $SCX_SCHEDULER $SCX_FLAGS";
    let mut service = start("bash".as_ref(), script);
    refuses(&mut futexd("sched"), 1, "stop it with `systemctl stop scx.service`");
    signal(&service, Signal::SIGTERM);
    assert!(service.wait().unwrap().success());

    let mut loader = start(&loader, "trap : TERM; $SCX_SCHEDULER; exit");
    refuses(&mut futexd("run --policy migrate -- echo started"), 125, "stop it with `scxctl stop`");
    nix::sys::signal::killpg(nix::unistd::Pid::from_raw(loader.id() as i32), Signal::SIGTERM).unwrap();
    assert!(loader.wait().unwrap().success());
}
