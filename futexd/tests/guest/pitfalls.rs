//! Tests for the failures that other sched_ext schedulers have had.

use std::fs;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::Duration;

use libbpf_rs::query::MapInfoIter;
use libbpf_rs::{MapCore, MapHandle, ObjectBuilder};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, pidfd_open};

use crate::common::*;
use crate::futex::{self, SleepingThread};
use crate::sched::{self, Sched, workload};
use crate::threads::{LoopingThread, assert_shares, pin, real_time, set_affinity, shares, spin_for};

crate::tests![
    a_wakee_that_is_pinned_at_any_moment_runs_where_it_may,
    the_shared_queue_drains_while_the_cpus_own_are_busy,
    a_cpu_is_kicked_for_a_task_that_can_run_nowhere_else,
    a_task_that_is_preempted_again_and_again_does_not_starve_the_others,
    a_real_time_hog_drives_off_the_tasks_that_can_leave,
    a_watchdog_ejection_is_explained_and_reloaded_with_back_off,
    hotplug_is_followed_by_a_reload,
    a_task_without_storage_gets_the_default_placement,
    a_lock_holders_boost_is_bounded_and_charged,
    another_scheduler_is_named,
];

/// A short watchdog time-out, so that a stall shows as an ejection.
const WATCHDOG: &str = "--watchdog 5";
const MS: Duration = Duration::from_millis(1);

fn a_wakee_that_is_pinned_at_any_moment_runs_where_it_may() {
    let sched = Sched::start(&format!("--always {WATCHDOG}"));
    let word = futex::word(0);
    pin(&[1]);
    let sleeper = SleepingThread::start(move || futex::wait(word, 0));
    pin(&[0]);
    assert_eq!(sched.increase("declined/affinity", || assert_eq!(futex::wake(word, 1), 1)), 1);
    assert_eq!(sleeper.join(), 1);

    // Now the masks change between a wake and its dispatch.
    pin(&[0, 1]);
    let mut child = workload("handoff --threads 4 --operations 20000")
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let process = procfs::process::Process::new(child.id() as i32).unwrap();
    let mut masks = [&[0][..], &[1], &[0, 1]].into_iter().cycle();
    while child.try_wait().unwrap().is_none() {
        for task in process.tasks().into_iter().flatten().flatten() {
            let _ = set_affinity(Pid::from_raw(task.tid), masks.next().unwrap());
        }
    }
    assert!(child.wait().unwrap().success());
    assert!(sched.stop().get("declined/affinity") > 10);
}

fn the_shared_queue_drains_while_the_cpus_own_are_busy() {
    let sched = Sched::start(WATCHDOG);
    let hogs = [0, 0, 1, 1].map(|cpu| LoopingThread::hog(move || pin(&[cpu])));
    let all: Vec<LoopingThread> = hogs.into_iter().chain([LoopingThread::hog(|| {})]).collect();
    assert_shares(&all, &[1.0; 5]);
    drop(all);
    sched.stop();
}

fn a_cpu_is_kicked_for_a_task_that_can_run_nowhere_else() {
    let sched = Sched::start(WATCHDOG);
    // Everything else, futexd too, stays off CPU 1, so that only a kick can wake it.
    set_affinity(Pid::from_raw(sched.child.id() as i32), &[0]).unwrap();
    pin(&[0]);
    let _busy = LoopingThread::hog(|| {});
    for _ in 0..30 {
        let word = futex::word(0);
        let sleeper = SleepingThread::start(move || futex::wait(word, 0));
        set_affinity(sleeper.id, &[1]).unwrap();
        futex::wake(word, 1);
        assert_eq!(sleeper.join(), 1);
    }
    sched.stop();
}

fn a_task_that_is_preempted_again_and_again_does_not_starve_the_others() {
    let sched = Sched::start(WATCHDOG);
    let _preempter = LoopingThread::start(|| (pin(&[1]), real_time()).1, || sleep(MS));
    assert_shares(&[1, 1, 1].map(|cpu| LoopingThread::hog(move || pin(&[cpu]))), &[1.0; 3]);
    sched.stop();
}

/// Starts a real-time thread that uses all of CPU 1. Recent kernels reserve a little time for sched_ext, so
/// this first turns that off.
fn real_time_hog() -> LoopingThread {
    let _ = fs::write("/sys/kernel/debug/sched/ext_server/cpu1/runtime", "0");
    fs::write("/proc/sys/kernel/sched_rt_runtime_us", "-1").unwrap();
    LoopingThread::hog(|| (pin(&[1]), real_time()).1)
}

fn a_real_time_hog_drives_off_the_tasks_that_can_leave() {
    let sched = Sched::start("--always");
    let hogs = [(); 4].map(|()| LoopingThread::hog(|| {}));
    let real_time = real_time_hog();
    for hog in &hogs {
        hog.wait_for_progress();
        assert_eq!(hog.cpu(), 0);
    }
    drop(real_time);
    sched.stop();
}

fn a_watchdog_ejection_is_explained_and_reloaded_with_back_off() {
    // Linux 7.0 still reserves 50 ms of each second for sched_ext's tasks, which is too little for this many.
    let victims = [(); 48].map(|()| LoopingThread::hog(|| pin(&[1])));
    pin(&[0]);
    let sched = Sched::start("--watchdog 1");
    for times in [1, 2] {
        let real_time = real_time_hog();
        wait_until("the watchdog fires", || sched::state() != "enabled");
        // The kernel may need CPU 1 to finish unloading, and gives its reason only then.
        drop(real_time);
        sched.wait_for("the kernel stopped the scheduler: runnable task stall", times);
        sched.wait_for("is reloaded", times);
    }
    victims[0].wait_for_progress();
    let (counters, log) = sched.interrupt();
    assert!(
        log.contains("failed to run for")
            && log.contains("reloading in 1s")
            && log.contains("reloading in 2s"),
        "{log}"
    );
    assert!(counters.get("reloads") >= 2);
}

fn hotplug_is_followed_by_a_reload() {
    let sched = Sched::start(&format!("--pid {}", std::process::id()));
    let handles_wakes = || {
        wait_until("the scheduler is back", || sched::state() == "enabled");
        sched.increase("to_lock_hot_cpu", || {
            drop(succeeds(&mut workload("handoff --threads 2 --operations 2000")))
        }) > 0
    };
    for (times, online) in [(1, false), (2, true)] {
        hotplug::set_online(1, online);
        sched.wait_for("is reloaded", times);
        assert!(handles_wakes());
    }
    // The wait above has made hotplug safe, and these changes must follow each other at once.
    for online in ["0", "1"].repeat(5) {
        fs::write("/sys/devices/system/cpu/cpu1/online", online).unwrap();
    }
    sched.wait_for("is reloaded", 3);
    assert!(handles_wakes());
    let (_, log) = sched.interrupt();
    assert!(log.contains("cpu 1 going offline") && log.contains("cpu 1 going online"), "{log}");
}

fn a_task_without_storage_gets_the_default_placement() {
    let sched = Sched::start(WATCHDOG);
    let mut child =
        Command::new("sh").args(["-c", "for i in $(seq 20); do sleep 0.05; done"]).spawn().unwrap();
    let storage = MapInfoIter::default().filter(|map| map.name == "tasks").map(|map| map.id).max().unwrap();
    let process = pidfd_open(rustix::process::Pid::from_child(&child), PidfdFlags::empty()).unwrap();
    MapHandle::from_map_id(storage).unwrap().delete(&process.as_raw_fd().to_ne_bytes()).unwrap();
    assert!(child.wait().unwrap().success());
    assert!(sched.stop().get("stateless") > 0);
}

fn a_lock_holders_boost_is_bounded_and_charged() {
    let sched = Sched::start(WATCHDOG);
    let lock = Arc::new(Mutex::new(()));
    // One of the two holders nearly always has the lock, and only one of them can run at a time. A critical
    // section outlasts a slice, because otherwise they could alternate without ever contending.
    let holder = || {
        let lock = lock.clone();
        LoopingThread::start(
            || pin(&[1]),
            move || {
                let held = lock.lock().unwrap();
                spin_for(20 * MS);
                drop(held);
                std::thread::yield_now();
            },
        )
    };
    let all = [holder(), holder(), LoopingThread::hog(|| pin(&[1]))];
    let shares = shares(&all);
    drop(all);
    assert!(shares[2] > 0.3, "{shares:?}");
    assert!(sched.stop().get("slice_extensions") > 5);
}

fn another_scheduler_is_named() {
    let clang = if which::which("clang-22").is_ok() { "clang-22" } else { "clang" };
    let file = compile(clang, "-target bpf -O2 -g -c", "guest/programs/rival.c");
    let mut object = ObjectBuilder::default().open_file(&file).unwrap().load().unwrap();
    let _link = object.maps_mut().find(|map| map.name() == "rival").unwrap().attach_struct_ops().unwrap();
    refuses(
        &mut futexd("run --policy migrate -- echo started"),
        125,
        "the sched_ext scheduler \"rival\" is loaded",
    );
    refuses(
        &mut futexd("sched"),
        1,
        "takes only one; stop it first, with `scxctl stop` or `systemctl stop scx`",
    );
    assert!(text(&succeeds(&mut futexd("doctor")).stdout).contains("NO  the sched_ext scheduler \"rival\""));
}
