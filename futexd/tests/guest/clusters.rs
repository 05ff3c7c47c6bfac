//! Tests which threads the scheduler keeps on one CPU, by itself or as the tuner directs.

use std::io::{Read, Write, pipe};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use futexd_migrate::scx::{Options, Scheduler};
use futexd_migrate::{Mode, Target};
use futexd_os::process::{open_process, open_thread};
use futexd_topology::Mask;

use crate::common::*;
use crate::futex;
use crate::placement::{await_turn, signal_turn};
use crate::sched::Sched;
use crate::threads::{self, LoopingThread, pin, spin_for};

crate::tests![
    handoffs_through_pipes_and_sockets_stay_on_one_cpu,
    threads_that_take_turns_are_gathered_and_a_compute_thread_is_not,
    the_loader_can_direct_which_threads_are_gathered,
    a_condition_variable_earns_no_slice_extension,
];

const MS: Duration = Duration::from_millis(1);

/// Passes a byte back and forth, and returns the percentage of replies that came from the CPU of the request.
fn replies_from_the_same_cpu(
    (mut inbox, mut outbox): (impl Read, impl Write),
    (mut requests, mut replies): (impl Read + Send, impl Write + Send),
) -> usize {
    const STEPS: usize = 2000;
    let mut byte = [0];
    thread::scope(|scope| {
        scope.spawn(move || {
            for _ in 0..STEPS {
                requests.read_exact(&mut [0]).unwrap();
                replies.write_all(&[threads::cpu() as u8]).unwrap();
            }
        });
        let same = (0..STEPS).filter(|_| {
            let cpu = threads::cpu();
            outbox.write_all(&[0]).and_then(|()| inbox.read_exact(&mut byte)).unwrap();
            usize::from(byte[0]) == cpu
        });
        100 * same.count() / STEPS
    })
}

pub fn handoffs_through_pipes_and_sockets_stay_on_one_cpu() {
    let sched = Sched::start("");
    let [(requests, outbox), (inbox, replies)] = [(); 2].map(|()| pipe().unwrap());
    let by_pipe = replies_from_the_same_cpu((inbox, outbox), (requests, replies));
    let (ours, theirs) = UnixStream::pair().unwrap();
    let by_socket = replies_from_the_same_cpu((&ours, &ours), (&theirs, &theirs));
    let counters = sched.stop();
    assert!(by_pipe >= 85 && by_socket >= 85, "{by_pipe}% and {by_socket}%: {counters:?}");
    assert!(counters.get("data_to_lock_hot_cpu") > 2000, "{counters:?}");
}

fn threads_that_take_turns_are_gathered_and_a_compute_thread_is_not() {
    let sched = Sched::start("");
    let compute = LoopingThread::hog(|| {});
    let ([request, is_done], served_on) = ([futex::word(0), futex::word(0)], futex::word(0));
    // As in an event loop with a pool, the requests go by a futex and the replies by a pipe.
    let (mut inbox, mut replies) = pipe().unwrap();
    let server = thread::spawn(move || {
        while is_done.load(SeqCst) == 0 {
            await_turn(request);
            served_on.store(threads::cpu() as u32, SeqCst);
            replies.write_all(&[0]).unwrap();
        }
    });
    let apart_from_compute = (0..6000).filter(|_| {
        signal_turn(request);
        inbox.read_exact(&mut [0]).unwrap();
        served_on.load(SeqCst) as usize != compute.cpu()
    });
    let apart_from_compute = apart_from_compute.count();
    is_done.store(1, SeqCst);
    signal_turn(request);
    server.join().unwrap();
    let counters = sched.stop();
    assert!(apart_from_compute > 4000, "{apart_from_compute}: {counters:?}");
    assert!(2 * counters.get("gathered") > counters.get("futex_wakes"), "{counters:?}");
}

fn the_loader_can_direct_which_threads_are_gathered() {
    let (pid, mut scheduler) =
        (std::process::id(), Scheduler::start(&Options::new(Target::Groups, Mode::Adaptive)).unwrap());
    let group = scheduler.new_group(Mode::Adaptive).unwrap();
    scheduler.set_group(&open_process(pid).unwrap(), Some(&group)).unwrap();
    scheduler.set_directed(&group, true);
    // The scheduler itself would never gather these two, which neither sleep nor spin.
    let hogs = [(); 2].map(|()| LoopingThread::hog(|| {}));
    let ids = hogs.each_ref().map(|hog| hog.id().as_raw() as u32);
    let mut direct = |cpu| {
        ids.iter().for_each(|id| scheduler.gather_thread(&open_thread(pid, *id).unwrap(), cpu).unwrap());
    };
    for cpu in [0, 1] {
        direct(Some(cpu as u32));
        wait_until("both threads are on that CPU", || hogs.iter().all(|hog| hog.cpu() == cpu));
        let together = (0..50).filter(|_| (thread::sleep(5 * MS), hogs.iter().all(|hog| hog.cpu() == cpu)).1);
        assert!(together.count() >= 40);
        assert_eq!(ids.map(|id| Mask::of(id).unwrap().count()), [2; 2]);
    }
    direct(None);
    wait_until("each thread has a CPU again", || hogs[0].cpu() != hogs[1].cpu());
    assert!(scheduler.stop().1.is_none());
}

/// The futex of a condition variable in Rust or in glibc 2.41 is a count of signals, which is never zero.
fn a_condition_variable_earns_no_slice_extension() {
    let sched = Sched::start(&format!("--pid {}", std::process::id()));
    let _waiter_for_the_cpu = LoopingThread::hog(|| pin(&[1]));
    let count = futex::word(2);
    let partner = |parity: u32| {
        move || {
            pin(&[1]);
            for _ in 0..25 {
                while let Some(seen) = Some(count.load(SeqCst)).filter(|seen| seen % 2 != parity) {
                    futex::wait(count, seen);
                }
                spin_for(15 * MS);
                count.fetch_add(1, SeqCst);
                futex::wake(count, 1);
            }
        }
    };
    [partner(0), partner(1)].map(thread::spawn).into_iter().for_each(|thread| thread.join().unwrap());
    let counters = sched.stop();
    assert!(counters.get("futex_wakes") > 30 && counters.get("slice_extensions") == 0, "{counters:?}");
}
