//! The profiler of the RCL paper, section 2: it times every section, and the taking and releasing of its lock.

mod clock;
mod misses;
mod site;

use std::ffi::c_int;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::profile::{Profile, Row};
use futexd_rcl_core::sys::cycles;

pub use clock::Clock;

use crate::layout::Mutex;
use crate::process::{self, LIVE, PROFILING};
use crate::thread;

/// Entries that a search of a table looks at, before it takes the table for full.
const PROBES: usize = 32;

/// A counter belongs to a kernel thread, so misses cannot be counted where sections change threads.
pub fn start(counts_misses: bool) {
    site::resolve();
    misses::enable(counts_misses);
    process::open_gate(PROFILING);
    thread::current().clock.start();
}

/// The tables, and this process's ID in them. The child of a fork that ran no handlers is not profiled.
fn tables() -> Option<(&'static Profile, u32)> {
    let pid: u32 = LIVE.pid.load(Relaxed);
    (pid != 0 && process::gate() & PROFILING != 0).then_some((&process::page()?.profile, pid))
}

/// The entry of `table` for a key that is not zero. If `claims`, a free one is taken, and true returned with it.
fn find<T>(table: &[T], key_of: fn(&T) -> &AtomicU64, key: u64, claims: bool) -> Option<(usize, bool)> {
    let first: usize = futexd_rcl_core::bucket(key as usize, table.len());
    (first..first + PROBES).map(|index| index % table.len()).find_map(|index| {
        let slot: &AtomicU64 = key_of(&table[index]);
        let is_new: bool =
            claims && slot.load(Relaxed) == 0 && slot.compare_exchange(0, key, Relaxed, Relaxed).is_ok();
        (slot.load(Relaxed) == key).then_some((index, is_new))
    })
}

/// The row of `mutex`. It gets one when it is first taken, from `caller`.
fn row(mutex: &Mutex, caller: Option<usize>) -> Option<&'static Row> {
    let (profile, pid) = tables()?;
    let key: u64 = (mutex.address() as u64 ^ u64::from(pid).wrapping_mul(0xD6E8_FEB8_6659_FD93)).max(1);
    let Some((index, is_new)) = find(&profile.locks, |row| &row.key, key, caller.is_some()) else {
        profile.dropped.fetch_add(u64::from(caller.is_some()), Relaxed);
        return None;
    };
    let row: &Row = &profile.locks[index];
    if is_new {
        row.pid.store(pid, Relaxed);
        row.address.store(mutex.address() as u64, Relaxed);
        site::describe(profile, &row.variable, mutex.address());
        site::describe(profile, &row.caller, caller?);
    }
    Some(row)
}

/// Times `take`, and starts a section if that gets the mutex.
pub fn taking(mutex: &Mutex, caller: usize, take: impl FnOnce() -> c_int) -> c_int {
    thread::current().clock.start();
    let before: u64 = cycles();
    let result: c_int = take();
    let waited: u64 = cycles().saturating_sub(before);
    if let Some(row) = row(mutex, Some(caller)) {
        row.waited.fetch_add(waited, Relaxed);
        if [0, libc::EOWNERDEAD].contains(&result) && !mutex.is_held_twice() {
            begin(row);
        }
    }
    result
}

/// Ends the section, and times `release`.
pub fn releasing(mutex: &Mutex, release: impl FnOnce() -> c_int) -> c_int {
    let Some(row) = row(mutex, None).filter(|_| !mutex.is_held_twice()) else { return release() };
    let before: u64 = end(row);
    let result: c_int = release();
    let now: u64 = cycles();
    row.waited.fetch_add(now.saturating_sub(before), Relaxed);
    thread::current().clock.tick(now);
    result
}

/// A condition wait ends one section and starts another. The time between is not the lock's.
pub fn waiting(mutex: &Mutex, wait: impl FnOnce() -> c_int) -> c_int {
    let Some(row) = row(mutex, None) else { return wait() };
    end(row);
    let result: c_int = wait();
    begin(row);
    result
}

fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

fn begin(row: &Row) {
    let clock: &Clock = &thread::current().clock;
    let users: &AtomicU64 = &row.users[clock.index() / 64];
    if users.load(Relaxed) & 1 << (clock.index() % 64) == 0 {
        add(users, 1 << (clock.index() % 64));
    }
    add(&row.acquisitions, 1);
    row.misses_before.store(clock.misses(), Relaxed);
    row.since.store(cycles(), Relaxed);
}

/// Returns the time.
fn end(row: &Row) -> u64 {
    let (now, since) = (cycles(), row.since.load(Relaxed));
    // It is zero if the mutex was taken behind this library's back.
    if since != 0 {
        row.since.store(0, Relaxed);
        add(&row.held, now.saturating_sub(since));
        add(&row.misses, thread::current().clock.misses().saturating_sub(row.misses_before.load(Relaxed)));
    }
    now
}
