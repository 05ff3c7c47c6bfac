//! Waits once on each primitive of Rust's std and of parking_lot.

use std::sync::{Barrier, Condvar, Mutex, RwLock};
use std::thread;
use std::time::Duration;

static STD_MUTEX: Mutex<bool> = Mutex::new(false);
static STD_RWLOCK: RwLock<()> = RwLock::new(());
static STD_CONDVAR: Condvar = Condvar::new();
static STD_BARRIER: Barrier = Barrier::new(2);
static LOT_MUTEX: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
static LOT_RWLOCK: parking_lot::RwLock<()> = parking_lot::RwLock::new(());
static LOT_CONDVAR: parking_lot::Condvar = parking_lot::Condvar::new();

fn pause() {
    thread::sleep(Duration::from_millis(100));
}

/// Lets another thread run `wait`, and ends that with `release`.
fn contend(wait: fn(), release: impl FnOnce(&thread::Thread)) {
    let waiter = thread::spawn(wait);
    pause();
    release(waiter.thread());
    waiter.join().unwrap();
}

#[inline(never)]
fn lock_lot_mutex() {
    drop(LOT_MUTEX.lock());
    pause();
}

#[inline(never)]
fn read_lot_rwlock() {
    drop(LOT_RWLOCK.read());
    pause();
}

fn main() {
    let held = STD_MUTEX.lock();
    contend(|| drop(STD_MUTEX.lock()), |_| drop(held));
    let held = STD_RWLOCK.write();
    contend(|| drop(STD_RWLOCK.read()), |_| drop(held));
    contend(|| drop(STD_CONDVAR.wait(STD_MUTEX.lock().unwrap())), |_| STD_CONDVAR.notify_one());
    contend(|| _ = STD_BARRIER.wait(), |_| _ = STD_BARRIER.wait());
    contend(thread::park, thread::Thread::unpark);

    let held = LOT_MUTEX.lock();
    contend(lock_lot_mutex, |_| drop(held));
    let held = LOT_RWLOCK.write();
    contend(read_lot_rwlock, |_| drop(held));
    contend(|| LOT_CONDVAR.wait(&mut LOT_MUTEX.lock()), |_| _ = LOT_CONDVAR.notify_one());
}
