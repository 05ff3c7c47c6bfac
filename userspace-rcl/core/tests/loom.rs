//! Checks the protocols under every interleaving, and every reordering that their orderings allow. A lost
//! wake-up shows as a deadlock, and a missing ordering as a race on a cell.

#[allow(dead_code, unused_imports, reason = "some parts have nothing to interleave with")]
#[path = "../src/protocol/mod.rs"]
mod protocol;

use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::thread;
use protocol::{Barrier, LockWord, Mailbox, Restriction, ScanToken, ServerParker, SpinState, TakenParity};

/// A model of the crate's `sys` module: loom's atomics, with a futex queue on each.
mod sys {
    use std::sync::atomic::Ordering::Relaxed;

    pub use loom::sync::atomic::{AtomicU64, fence};
    use loom::sync::{Condvar, Mutex};

    #[derive(Debug, Default)]
    pub struct AtomicU32(loom::sync::atomic::AtomicU32, Mutex<()>, Condvar);

    impl std::ops::Deref for AtomicU32 {
        type Target = loom::sync::atomic::AtomicU32;
        fn deref(&self) -> &Self::Target {
            &self.0
        }
    }

    pub fn wait(word: &AtomicU32, expected: u32, _: Option<std::time::Duration>) -> bool {
        let queue = word.1.lock().unwrap();
        // The kernel reads the latest value, as only a read-modify-write does in loom.
        if word.fetch_add(0, Relaxed) == expected {
            drop(word.2.wait(queue));
        }
        true
    }

    /// A clock so fast that every waiter starves at once. No wait ever times out, so the protocols cannot
    /// rely on that.
    pub fn cycles() -> u64 {
        static NOW: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        NOW.fetch_add(1 << 30, Relaxed)
    }

    pub fn sleep(_: std::time::Duration) {}

    pub fn spin(_: u64, mut done: impl FnMut() -> bool) -> bool {
        done()
    }

    pub fn wake(word: &AtomicU32, count: u32) -> bool {
        let _queue = word.1.lock().unwrap();
        if count == 1 {
            word.2.notify_one()
        } else {
            word.2.notify_all()
        }
        true
    }
}

#[derive(Default)]
struct Cell(UnsafeCell<u32>);

impl Cell {
    fn add(&self, amount: u32) -> u32 {
        // SAFETY: loom fails the test if this races.
        self.0.with_mut(|value| unsafe {
            *value += amount;
            *value
        })
    }
}

#[derive(Default)]
struct Slot {
    words: [sys::AtomicU32; 2],
    taken: TakenParity,
    payload: Cell,
}

impl Slot {
    fn parts(&self) -> (Mailbox<'_>, &TakenParity, &Cell) {
        (Mailbox { request: &self.words[0], reply: &self.words[1] }, &self.taken, &self.payload)
    }
}

/// The state that the threads of one test share.
#[derive(Default)]
struct Shared {
    slots: [Slot; 2],
    parkers: [ServerParker; 2],
    scan_token: ScanToken,
    word: LockWord,
    spin_state: SpinState,
    restriction: Restriction,
    barrier: Barrier,
    data: Cell,
}

impl Shared {
    fn call(&self, slot: usize, server: usize) {
        let mailbox = self.slots[slot].parts().0;
        let posted = mailbox.post();
        self.parkers[server].unpark();
        while !mailbox.is_answered(posted) {
            mailbox.park(posted, None);
            thread::yield_now();
        }
    }

    fn serve_one(&self, slot: usize, server: usize, run: impl FnOnce(&Cell)) {
        let (mailbox, taken, payload) = self.slots[slot].parts();
        while !mailbox.take(taken) {
            self.parkers[server].park(|| mailbox.is_waiting(taken));
            thread::yield_now();
        }
        run(payload);
        mailbox.reply(taken);
    }

    fn run_locally(&self) {
        if !self.word.try_lock() {
            self.word.lock();
        }
        self.data.add(1);
        self.word.unlock();
    }

    fn run_spinning_first(&self) {
        if !self.word.try_lock() {
            self.spin_state.lock(&self.word, 1);
        }
        self.data.add(1);
        if !self.word.try_release() {
            self.spin_state.unlock(&self.word);
        }
    }

    /// Acts as a server: runs the critical section if the lock is free, and records that in the payload.
    fn run_or_decline(&self, payload: &Cell) {
        if self.word.try_lock() {
            self.data.add(1);
            self.word.unlock();
            payload.add(1);
        }
    }

    fn run_remotely(&self, slot: usize) {
        self.call(slot, slot);
        if self.slots[slot].payload.add(0) == 0 {
            self.run_locally();
        }
    }
}

/// Runs `threads` in every interleaving with at most `preemptions` preemptions, and calls `finally` after
/// each.
fn check(preemptions: usize, threads: &'static [fn(&Shared)], finally: fn(&Shared)) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(preemptions);
    model.check(move || {
        let shared = Arc::new(Shared::default());
        let spawn = |body: &'static fn(&Shared)| {
            let shared = shared.clone();
            thread::spawn(move || body(&shared))
        };
        let others: Vec<_> = threads[1..].iter().map(spawn).collect();
        threads[0](&shared);
        others.into_iter().for_each(|thread| thread.join().unwrap());
        finally(&shared);
    });
}

#[test]
fn each_request_is_answered_once_though_both_sides_sleep() {
    fn client(shared: &Shared) {
        for round in 0..2 {
            shared.slots[0].payload.add(1);
            shared.call(0, 0);
            assert_eq!(shared.slots[0].payload.add(0), 11 * (round + 1));
        }
    }
    fn server(shared: &Shared) {
        (0..2).for_each(|_| shared.serve_one(0, 0, |payload| _ = payload.add(10)));
    }
    check(3, &[client, server], |shared| {
        assert!(!shared.slots[0].parts().0.is_waiting(&shared.slots[0].taken))
    });
}

#[test]
fn a_server_thread_and_its_replacement_never_both_scan() {
    // `data` stands for the state that only the token's holder may touch.
    fn first(shared: &Shared) {
        let (mailbox, taken, payload) = shared.slots[0].parts();
        mailbox.post();
        assert!(mailbox.take(taken));
        shared.data.add(1);
        let section = shared.scan_token.release();
        payload.add(1);
        mailbox.reply(taken);
        if shared.scan_token.try_acquire(section) {
            shared.data.add(1);
        }
    }
    fn successor(shared: &Shared) {
        if shared.scan_token.running_section().is_some_and(|section| shared.scan_token.try_acquire(section)) {
            shared.data.add(1);
            assert!(!shared.slots[0].parts().0.take(&shared.slots[0].taken));
        }
    }
    check(4, &[first, successor, successor], |shared| assert_eq!(shared.data.add(0), 2));
}

#[test]
fn sections_exclude_each_other_while_the_lock_goes_local() {
    fn old_client(shared: &Shared) {
        shared.run_remotely(0);
    }
    fn server(shared: &Shared) {
        shared.serve_one(0, 0, |payload| {
            shared.run_or_decline(payload);
        });
    }
    fn new_client(shared: &Shared) {
        shared.run_locally();
    }
    check(2, &[old_client, server, new_client], |shared| assert_eq!(shared.data.add(0), 2));
}

#[test]
fn sections_exclude_each_other_while_the_lock_changes_server() {
    check(
        1,
        &[
            |shared| shared.run_remotely(0),
            |shared| shared.run_remotely(1),
            |shared| shared.serve_one(0, 0, |payload| shared.run_or_decline(payload)),
            |shared| shared.serve_one(1, 1, |payload| shared.run_or_decline(payload)),
        ],
        |shared| assert_eq!(shared.data.add(0), 2),
    );
}

#[test]
fn a_barrier_orders_each_round_before_the_next_and_then_starts_anew() {
    fn pass(shared: &Shared, own: usize) {
        shared.slots[own].payload.add(1);
        for round in 0..2 {
            let arrival = shared.barrier.arrive().unwrap();
            arrival.is_released();
            if arrival.leave() {
                shared.data.add(1);
            }
            assert_eq!(shared.slots[(own + 1 + round) % 2].payload.add(1), 2 + round as u32);
        }
    }
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(|| {
        let shared = Arc::new(Shared::default());
        shared.barrier.prepare(2, 2);
        let other = thread::spawn({
            let shared = shared.clone();
            move || pass(&shared, 1)
        });
        pass(&shared, 0);
        other.join().unwrap();
        assert_eq!((shared.data.add(0), shared.barrier.words()), (2, [0, 0, 2, 0, 0]));
    });
}

#[test]
fn restricted_threads_mix_with_plain_ones_and_each_gets_the_lock() {
    fn restricted(shared: &Shared) {
        if !shared.restriction.acquire(1, 1, || shared.word.try_lock()) {
            shared.word.lock();
        }
        shared.data.add(1);
        shared.word.unlock();
    }
    check(2, &[restricted, restricted, Shared::run_locally], |shared| {
        assert_eq!(shared.data.add(0), 3);
        // A thread that finds room to compete tries three times before it first sleeps, so no count has leaked.
        let mut tries = 0;
        assert!(!shared.restriction.acquire(1, 1, || (tries += 1, false).1) && tries == 16);
    });
}

#[test]
fn a_spinner_that_inherits_the_sleepers_wakes_them() {
    check(3, &[Shared::run_spinning_first as fn(&Shared); 3], |shared| assert_eq!(shared.data.add(0), 3));
}

#[test]
fn a_starving_waiter_is_handed_the_lock_or_finds_it_free() {
    fn greedy(shared: &Shared) {
        (0..3).for_each(|_| shared.run_spinning_first());
    }
    check(5, &[greedy, Shared::run_spinning_first], |shared| assert_eq!(shared.data.add(0), 4));
}
