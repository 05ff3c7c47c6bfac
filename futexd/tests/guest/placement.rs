//! Tests where the scheduler places woken threads.

use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use crate::common::*;
use crate::futex::{self, SleepingThread};
use crate::sched::{self, Sched, run_workload};
use crate::threads;

crate::tests![
    a_handoff_goes_to_the_lock_hot_cpu,
    the_threads_themselves_see_the_placement,
    a_busy_waker_keeps_its_cpu_unless_told_otherwise,
    a_contended_mutex_is_gathered_and_a_light_one_is_not,
    an_idle_cpu_steals_a_wakee_that_queues_too_long,
    a_waker_that_stops_handing_off_makes_way,
    a_broadcast_is_not_piled_on_one_cpu,
    programs_give_right_results,
];

/// The scheduler's time slice.
const SLICE: Duration = Duration::from_millis(3);
/// How long the scheduler lets a wakee wait on the lock-hot CPU.
const HOLD_TIME: Duration = Duration::from_micros(500);

/// Gives the turn to the thread that waits for it in [`await_turn`].
pub fn signal_turn(turn: futex::Word) {
    turn.store(1, SeqCst);
    futex::wake(turn, 1);
}

/// Sleeps until another thread gives this one the turn.
pub fn await_turn(turn: futex::Word) {
    while turn.swap(0, SeqCst) == 0 {
        futex::wait(turn, 0);
    }
}

fn a_handoff_goes_to_the_lock_hot_cpu() {
    let (mut stats, _) = sched::run("", &sched::workload("handoff --threads 2 --operations 10000"));
    has_fields_of(&stats, &serde_json::from_str(include_str!("../samples/run-stats-v1.json")).unwrap());
    let counters = sched::Counters(stats["migrate"].take());
    assert!(counters.get("futex_wakes") > 5000 && counters.hot_percent() >= 90, "{counters:?}");
}

/// Runs a hand-off between two threads, and returns the percentage of its steps that ran on the same CPU as
/// the step before.
pub fn stayed_on_the_wakers_cpu() -> u32 {
    const STEPS: u32 = 4000;
    let (turns, last_cpu) = ([futex::word(1), futex::word(0)], futex::word(0));
    let partner = |me: usize| {
        thread::spawn(move || {
            let stayed = (0..STEPS / 2).filter(|_| {
                await_turn(turns[me]);
                let cpu = threads::cpu() as u32;
                let stayed = last_cpu.swap(cpu, SeqCst) == cpu;
                signal_turn(turns[1 - me]);
                stayed
            });
            stayed.count() as u32
        })
    };
    let stayed: u32 = [partner(0), partner(1)].into_iter().map(|thread| thread.join().unwrap()).sum();
    100 * stayed / STEPS
}

fn the_threads_themselves_see_the_placement() {
    let sched = Sched::start("");
    let stayed = stayed_on_the_wakers_cpu();
    assert!(stayed >= 90, "{stayed}%: {:?}", sched.stop());
    sched.stop();
}

fn a_busy_waker_keeps_its_cpu_unless_told_otherwise() {
    let workload = "busy-waker --threads 2 --operations 300 --work 500000";
    let adaptive = run_workload("", workload);
    assert!(adaptive.hot_percent() <= 10 && adaptive.get("declined/waker_busy") > 30, "{adaptive:?}");
    let always = run_workload("--always", workload);
    assert!(always.hot_percent() >= 90, "{always:?}");
}

fn a_contended_mutex_is_gathered_and_a_light_one_is_not() {
    let sched = Sched::start("");
    let gathered = |workload| sched.increase("gathered", || drop(succeeds(&mut sched::workload(workload))));
    assert_eq!(gathered("single-counter --threads 8 --operations 20000 --work 30000"), 0);
    assert!(gathered("single-counter --threads 8 --operations 4000000 --work 0") > 0);
    sched.stop();
}

fn an_idle_cpu_steals_a_wakee_that_queues_too_long() {
    let sched = Sched::start("--always");
    // At this priority the waker would keep its CPU for a good while.
    threads::nice(-20);
    let stolen = (0..20).filter(|_| {
        let word = futex::word(0);
        threads::pin(&[0, 1]);
        let sleeper = SleepingThread::start(move || {
            futex::wait(word, 0);
            word.store(1, SeqCst);
        });
        threads::pin(&[0]);
        futex::wake(word, 1);
        let started = Instant::now();
        while word.load(SeqCst) == 0 && started.elapsed() < PATIENCE {}
        sleeper.join() == 1
    });
    let (stolen, counters) = (stolen.count() as u64, sched.stop());
    assert!(
        stolen >= 10 && counters.get("stolen") >= stolen && counters.hot_percent() >= 90,
        "{stolen}: {counters:?}"
    );
}

/// Two threads hand off for `steps` rounds. Then the caller wakes its partner once more, and keeps running.
///
/// If the partner had to wait for the caller's CPU, this returns an upper bound on how much of its slice the
/// caller had used when the partner got to run.
fn stop_handing_off(ping: futex::Word, pong: futex::Word, steps: usize) -> Option<Duration> {
    let partner = thread::spawn(move || {
        for _ in 0..steps {
            await_turn(ping);
            signal_turn(pong);
        }
        await_turn(ping);
        (Instant::now(), threads::cpu())
    });
    // The caller gets a new slice whenever it is woken, which is once in each round.
    let mut before_slice = Instant::now();
    for _ in 0..steps {
        before_slice = Instant::now();
        signal_turn(ping);
        await_turn(pong);
    }
    let (woke_at, waker_cpu) = (Instant::now(), threads::cpu());
    signal_turn(ping);
    while !partner.is_finished() {
        assert!(woke_at.elapsed() < PATIENCE);
    }
    let (ran_at, wakee_cpu) = partner.join().unwrap();
    (wakee_cpu == waker_cpu && ran_at - woke_at >= HOLD_TIME).then(|| ran_at - before_slice)
}

/// Any waker loses its CPU at the end of its slice, so this requires that it often does so earlier. It should
/// whenever a tick falls between the end of the hold and the end of the slice: about half the time at `HZ=250`.
fn a_waker_that_stops_handing_off_makes_way() {
    const WANTED: usize = 20;
    const MAX_TRIALS: usize = 200;
    let sched = Sched::start("");
    let (ping, pong) = (futex::word(0), futex::word(0));
    // The number of steps varies, so that the last wake falls anywhere between two ticks.
    let trials = (0..5 * MAX_TRIALS).filter_map(|trial| stop_handing_off(ping, pong, 30 + trial % 41));
    let early = trials.take(MAX_TRIALS).filter(|used| *used < SLICE).take(WANTED).count();
    let counters = sched.stop();
    assert!(early == WANTED, "the waker was preempted within its slice only {early} times: {counters:?}");
    assert!(counters.get("to_lock_hot_cpu") > 500);
}

fn a_broadcast_is_not_piled_on_one_cpu() {
    let sched = Sched::start("--always");
    for _ in 0..5 {
        let word = futex::word(0);
        let sleepers: Vec<_> = (0..8).map(|_| SleepingThread::start(move || futex::wait(word, 0))).collect();
        assert_eq!(futex::wake(word, i32::MAX), 8);
        sleepers.into_iter().for_each(|sleeper| _ = sleeper.join());
    }
    let counters = sched.stop();
    // A wakee that leaves the queue during the call, by running or by being stolen, makes room for another.
    assert!(counters.get("declined/broadcast") + counters.get("stolen") >= 5 * 5, "{counters:?}");
}

fn programs_give_right_results() {
    for mode in ["", "--always"] {
        let sched = Sched::start(mode);
        for name in [
            "single-counter",
            "multiple-counter",
            "doubly-list",
            "producer-consumer",
            "affinity",
            "multiple-locks",
            "multiple-fifo",
        ] {
            succeeds(&mut sched::workload(&format!("{name} --threads 16 --operations 20000 --lines 4")));
        }
        succeeds(Command::new("sh").args(["-c", "pigz -p4 -c /bin/bash | pigz -d | cmp - /bin/bash"]));
        succeeds(
            Command::new("sysbench")
                .args("mutex --threads=8 --mutex-num=1 --mutex-locks=20000 --mutex-loops=50 run".split(' ')),
        );
        succeeds(Command::new("hackbench").args(["--groups", "1", "--loops", "10"]));
        assert!(sched.stop().get("futex_wakes") > 100);
    }
}
