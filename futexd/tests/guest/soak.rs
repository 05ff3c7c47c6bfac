//! Ten minutes of stress, with CPUs coming and going.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::common::*;
use crate::sched::{self, Sched};

crate::tests![stress_and_hotplug_bring_no_stall];

fn stress_and_hotplug_bring_no_stall() {
    let sched = Sched::start("");
    // No --verify: the affinity stressor reads back a mask that its other processes may have changed.
    let mut command = Command::new("stress-ng");
    command.args("--futex 4 --affinity 4 --fork 4 --quiet --temp-path /tmp --timeout 600".split(' '));
    let mut stress = command.stdin(Stdio::null()).spawn().unwrap();

    let mut changes = 0;
    for (cpu, online) in (1..8).flat_map(|cpu| [(cpu, "0"), (cpu, "1")]).cycle() {
        if online == "0" && stress.try_wait().unwrap().is_some() {
            break;
        }
        wait_until("the scheduler is back", || sched::state() == "enabled");
        // Longer than the watchdog's 30 seconds now and then, so that it has time to find a stall.
        std::thread::sleep(Duration::from_secs(if changes % 8 == 7 { 50 } else { 3 }));
        fs::write(format!("/sys/devices/system/cpu/cpu{cpu}/online"), online).unwrap();
        changes += 1;
    }
    assert!(stress.wait().unwrap().success());

    let (counters, log) = sched.interrupt();
    println!("{changes} hotplug events: {counters:?}");
    let kernel_log = text(&succeeds(&mut Command::new("dmesg")).stdout);
    assert!(
        log.lines().filter(|line| line.contains("stopped")).all(|line| line.contains("going o")),
        "{log}\n{kernel_log}"
    );
    assert!(counters.get("reloads") >= 20 && counters.get("futex_wakes") > 10_000);
    for trouble in ["stall", "lockup", "blocked for more than", "WARNING:"] {
        assert!(!kernel_log.contains(trouble), "{kernel_log}");
    }
}
