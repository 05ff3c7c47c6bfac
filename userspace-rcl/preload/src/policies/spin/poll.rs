//! Decides whether a wait spins, and for how long.
//!
//! A spin cannot pay if the other thread is not running, because it sleeps or because every CPU is busy. Either shows as
//! spins that run out. So a thread keeps a record for each address that it waits on, and after repeated failures it sleeps
//! at once for exponentially many waits.

use std::sync::atomic::Ordering::Relaxed;

use futexd_link::Event;
use futexd_rcl_core::{bucket, sys};

use crate::policies::delegation::to_client::return_to_client;
use crate::state::client::Reason;
use crate::state::{config, thread};
use crate::sys::glibc;

/// A spin lasts for this many wake-up latencies. It must outlast the wake-up of the other thread, or two threads that
/// have both begun to sleep would never stop.
const WAKE_LATENCIES: u64 = 2;
/// A failed spin adds this to the record and a successful one takes one off, so two spins in three must succeed.
const FAILURE_WEIGHT: u8 = 2;
/// The record's limit. From the second figure on, each step of the record doubles the waits that are skipped.
const MAX_FAILURES: u8 = 14;
const TOLERATED_FAILURES: u8 = 5;
/// A record is dropped if it has gone unused for longer than this, which is about 20 ms. Each trial then starts afresh.
const MAX_AGE: u8 = 3;

/// Polls `is_over` for a wait on `address` if that is likely to pay, and returns whether it came true.
#[inline(always)]
pub fn until(address: usize, is_over: impl FnMut() -> bool) -> bool {
    return_to_client(Reason::Wait);
    let records = &thread::current().spin_records;
    let record = &records[bucket(address, records.len())];
    let start = sys::cycles();
    let now = (start >> 24) as u8;
    if now.wrapping_sub(record.used_at.replace(now)) > MAX_AGE {
        record.failures.set(0);
        record.skips.set(0);
    }
    if let Some(left) = record.skips.get().checked_sub(1) {
        record.skips.set(left);
        return false;
    }
    let has_succeeded = sys::spin(WAKE_LATENCIES * config::wake_latency(), is_over);
    if has_succeeded {
        record.failures.set(record.failures.get().saturating_sub(1));
    } else {
        let failures = MAX_FAILURES.min(record.failures.get() + FAILURE_WEIGHT);
        record.failures.set(failures);
        record.skips.set((1 << failures) >> TOLERATED_FAILURES);
    }
    report(start, has_succeeded);
    has_succeeded
}

/// Counts a spin that began at `start`. The tuner takes its cycles off the CPU time that counts as work.
fn report(start: u64, has_succeeded: bool) {
    config::count(if has_succeeded { Event::Spun } else { Event::Slept });
    let slots = config::page().filter(|_| config::settings().sample).map(|page| &page.slots);
    if let Some(slot) = slots.zip(glibc::tid()).and_then(|(slots, tid)| slots.of_thread(tid)) {
        // Only this thread writes the two counts.
        let cycles = sys::cycles().wrapping_sub(start);
        slot.spin_cycles.store(slot.spin_cycles.load(Relaxed).wrapping_add(cycles), Relaxed);
        slot.spin_wins.store(slot.spin_wins.load(Relaxed).wrapping_add(has_succeeded.into()), Relaxed);
    }
}
