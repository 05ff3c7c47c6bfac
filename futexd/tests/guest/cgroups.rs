//! Tests that the scheduler enforces the CPU settings of cgroups, or says that it cannot.

use std::fs;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::common::*;
use crate::sched::Sched;
use crate::threads::{LoopingThread, pin, shares, spin_for};

crate::tests![
    weights_set_the_shares_whatever_the_number_of_threads,
    nested_weights_and_later_changes_count,
    an_idle_cgroup_gets_only_what_is_left,
    a_quota_is_kept_or_else_named,
];

/// A threaded cgroup with the CPU controller, which is removed when this is dropped.
struct Cgroup(PathBuf);

impl Cgroup {
    fn new(name: &str, file: &str, value: &str) -> Self {
        let this = Self(PathBuf::from("/sys/fs/cgroup").join(name));
        fs::create_dir(&this.0).unwrap();
        this.set("cgroup.type", "threaded");
        this.set("../cgroup.subtree_control", "+cpu");
        this.set(file, value);
        this
    }

    fn set(&self, file: &str, value: &str) {
        fs::write(self.0.join(file), value).unwrap();
    }

    fn adopt(&self, thread: LoopingThread) -> LoopingThread {
        self.set("cgroup.threads", &thread.id().to_string());
        thread
    }

    fn hog(&self, cpus: &'static [usize]) -> LoopingThread {
        self.adopt(LoopingThread::hog(|| pin(cpus)))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // A thread leaves its cgroup a little after it has been joined.
        wait_until("the cgroup is empty", || fs::remove_dir(&self.0).is_ok());
    }
}

/// Asserts that the threads' shares, summed in runs of the given lengths, are within 10% of the given parts.
#[track_caller]
fn assert_parts(threads: &[LoopingThread], runs: &[(usize, f64)]) {
    sleep(Duration::from_millis(500));
    let mut shares = shares(threads).into_iter();
    let sums: Vec<f64> = runs.iter().map(|(count, _)| shares.by_ref().take(*count).sum()).collect();
    let is_near = |(sum, (_, part)): (&f64, &(usize, f64))| (sum / part - 1.0).abs() < 0.1;
    assert!(sums.iter().zip(runs).all(is_near), "{sums:?} are not {runs:?}");
}

fn weights_set_the_shares_whatever_the_number_of_threads() {
    // One cgroup is older than the scheduler, and the other is younger.
    let light = Cgroup::new("light", "cpu.weight", "100");
    let sched = Sched::start("");
    let heavy = Cgroup::new("heavy", "cpu.weight", "300");
    assert_parts(&[light.hog(&[1]), heavy.hog(&[1])], &[(1, 0.25), (1, 0.75)]);
    assert_parts(&[&light, &light, &light, &heavy].map(|cgroup| cgroup.hog(&[1])), &[(3, 0.25), (1, 0.75)]);
    assert!(!sched.log().contains("warning"), "{}", sched.log());
    sched.stop();
}

fn nested_weights_and_later_changes_count() {
    let (top, other) = (Cgroup::new("top", "cpu.weight", "200"), Cgroup::new("beside", "cpu.weight", "200"));
    let [small, large] = [("top/small", "100"), ("top/large", "200")]
        .map(|(name, weight)| Cgroup::new(name, "cpu.weight", weight));
    let sched = Sched::start("");
    let hogs = [&small, &large, &other].map(|cgroup| cgroup.hog(&[1]));
    assert_parts(&hogs, &[(1, 1.0 / 6.0), (1, 2.0 / 6.0), (1, 0.5)]);
    top.set("cpu.weight", "600");
    assert_parts(&hogs, &[(1, 0.25), (1, 0.5), (1, 0.25)]);
    drop(hogs);

    // The shared queue follows the weights too.
    let hogs = [&small, &small, &small, &other, &other, &other].map(|cgroup| cgroup.hog(&[0, 1]));
    assert_parts(&hogs, &[(3, 0.75), (3, 0.25)]);
    sched.stop();
}

fn an_idle_cgroup_gets_only_what_is_left() {
    let idle = Cgroup::new("idle", "cpu.idle", "1");
    let sched = Sched::start("");
    sched.counters();
    let hogs = [idle.hog(&[1]), LoopingThread::hog(|| pin(&[1]))];
    let shares = shares(&hogs);
    assert!(shares[0] < 0.05, "{shares:?}");
    hogs[0].wait_for_progress();
    sched.stop();
}

/// The number of CPUs that `threads` use together.
fn cpus_used(threads: &[LoopingThread]) -> f64 {
    let total = || threads.iter().map(LoopingThread::cpu_time).sum::<f64>();
    sleep(Duration::from_millis(700));
    let (before, started) = (total(), Instant::now());
    sleep(Duration::from_secs(2));
    (total() - before) / started.elapsed().as_secs_f64()
}

pub fn a_quota_is_kept_or_else_named() {
    let capped = Cgroup::new("capped", "cpu.max", "30000 100000");
    let inner = Cgroup::new("capped/inner", "cpu.weight", "500");
    let sched = Sched::start("--watchdog 10");
    let doctor = text(&succeeds(&mut futexd("doctor")).stdout);
    if procfs::KernelVersion::current().unwrap() < procfs::KernelVersion::new(6, 17, 0) {
        let words =
            "enforce cpu.max of cgroup \"/sys/fs/cgroup/capped\", because this kernel does not report quotas";
        sched.wait_for(words, 1);
        assert!(doctor.contains(words) && doctor.contains("boot Linux 6.17"), "{doctor}");
        return drop(sched.stop());
    }
    assert!(!doctor.contains("capped") && !sched.log().contains("warning"), "{doctor}");
    let assert_uses = |threads: &[LoopingThread], quota: f64| {
        let used = cpus_used(threads);
        assert!((used / quota - 1.0).abs() < 0.1, "{used} CPUs are not {quota}");
    };

    // Both CPUs are idle while these threads are throttled, so only a timer can release them.
    let napper = || {
        let step = || (spin_for(Duration::from_millis(1)), sleep(Duration::from_micros(100))).1;
        inner.adopt(LoopingThread::start(|| {}, step))
    };
    let threads = [capped.hog(&[1]), inner.hog(&[0, 1]), napper(), napper()];
    assert_uses(&threads, 0.3);
    threads.iter().for_each(LoopingThread::wait_for_progress);

    let _competitor = LoopingThread::hog(|| {});
    capped.set("cpu.max", "30000 50000");
    assert_uses(&threads, 0.6);
    assert!(sched.stop().get("throttled") > 100);
}
