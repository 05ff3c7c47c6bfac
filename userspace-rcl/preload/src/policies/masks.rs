//! Hides futexd's affinity overrides from the program. Every call that reads, sets or passes on an affinity
//! mask or a scheduling policy finds the thread's original ones in place.
//!
//! futexd may claim a thread's slot from outside at any time, so nothing here depends on the thread having
//! taken a lock, or on the slot being claimed yet.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::slots::{ThreadSlot, ThreadSlots};

use crate::policies::delegation::to_client::return_to_client;
use crate::state::client::Reason;
use crate::state::process::PROCESS;
use crate::state::{config, thread};
use crate::sys::{glibc, kernel};

/// Whether this process or an ancestor has installed a seccomp filter. A thread sets it before it installs one.
static HAS_FILTER: AtomicBool = AtomicBool::new(false);

/// Whether a system call that the program does not make itself could kill it.
pub fn has_filter() -> bool {
    HAS_FILTER.load(Relaxed)
}

/// The calling thread's ID. After a fork that ran no handlers, glibc may still have the parent's.
fn own_tid() -> Option<u32> {
    if PROCESS.pid.load(Relaxed) != 0 { glibc::tid() } else { (!HAS_FILTER.load(Relaxed)).then(kernel::tid) }
}

/// Returns the slot that thread `tid` would use and the thread's ID, if futexd may override affinities in
/// this process. A `tid` of 0 means the caller.
fn slot_of(tid: u32) -> Option<(&'static ThreadSlot, u32)> {
    let slots = &config::page().filter(|_| config::settings().sample)?.slots;
    let tid = if tid == 0 { own_tid()? } else { tid };
    Some((slots.get(ThreadSlots::index_of(tid)), tid))
}

/// Returns the caller's slot and ID, unless another thread has that slot.
fn own_or_free_slot() -> Option<(&'static ThreadSlot, u32)> {
    slot_of(0).filter(|(slot, tid)| [0, *tid].contains(&slot.tid.load(Relaxed)))
}

/// Gives thread `tid` its original mask, if `slot` is that thread's.
fn restore(slot: &ThreadSlot, tid: u32) {
    return_to_client(Reason::Syscall);
    if slot.tid.load(Relaxed) == tid {
        slot.affinity.restore(tid);
    }
}

/// Restores a thread's original mask, and keeps futexd from narrowing it again. Returns the slot to
/// uninhibit.
fn inhibit(tid: u32) -> Option<&'static ThreadSlot> {
    let (slot, tid) = slot_of(tid)?;
    slot.affinity.inhibit();
    restore(slot, tid);
    Some(slot)
}

/// Runs `call` while thread `tid` has its original mask. A `tid` of 0 means the caller.
pub fn with_original<T>(tid: u32, call: impl FnOnce() -> T) -> T {
    let inhibited = inhibit(tid);
    let result = call();
    inhibited.inspect(|slot| slot.affinity.uninhibit());
    result
}

/// Restores the caller's original mask, so that the child of a fork inherits it.
pub fn before_fork() {
    inhibit(0);
}

/// Undoes [`before_fork`], in the parent.
pub fn after_fork() {
    slot_of(0).inspect(|(slot, _)| slot.affinity.uninhibit());
}

/// Gives the caller its original mask for a call that may return twice, or never. Returns whether the caller
/// is to [`resume`] afterwards, which it is not if an outer call will.
pub fn suspend() -> bool {
    let Some((slot, tid)) = own_or_free_slot() else { return false };
    let is_outermost = thread::current().suspended_tid.replace(tid) != tid;
    slot.affinity.suspend();
    restore(slot, tid);
    is_outermost
}

/// Ends the suspension of the caller's slot. A new thread or program calls this too, since an `exec` that
/// succeeds leaves its slot suspended.
pub fn resume() {
    own_or_free_slot().inspect(|(slot, _)| slot.affinity.resume());
    thread::current().suspended_tid.set(0);
}

/// Runs `call`, which may start a process or a program, with the caller's original mask. If it returns in a
/// child too, the child resumes its own slot and not its parent's.
pub fn while_suspended<T>(call: impl FnOnce() -> T) -> T {
    let is_outermost = suspend();
    let result = call();
    if is_outermost {
        resume();
    }
    result
}

/// Frees the slot of the calling thread, which is ending, whether the thread or futexd has claimed it.
pub fn free_slot() {
    resume();
    if let Some((slot, tid)) = slot_of(0).filter(|(slot, tid)| slot.tid.load(Relaxed) == *tid) {
        let _ = with_original(tid, || slot.tid.compare_exchange(tid, 0, Relaxed, Relaxed));
    }
}

/// Ends affinity overrides for the present threads of this process. futexd itself leaves later threads alone.
pub fn disable_overrides() {
    HAS_FILTER.store(true, Relaxed);
    let Some(page) = config::page() else { return };
    for slot in page.slots.listed().map(|index| page.slots.get(index)) {
        if let tid @ 1.. = slot.tid.load(Relaxed)
            && slot.pid.load(Relaxed) == PROCESS.pid.load(Relaxed)
        {
            inhibit(tid);
        }
    }
}
