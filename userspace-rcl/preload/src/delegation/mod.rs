//! Transparent delegation: a lock call moves its caller's context to a server, and the unlock moves it back.
//!
//! The context is the stack pointer, the callee-saved registers, the thread pointer and the floating-point
//! controls. Meanwhile the caller's kernel thread waits on a side stack, and is said to be *away*.

mod client;
mod controls;
mod server;
mod staff;
mod switch;
mod trap;

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use futexd_rcl_core::{Route, bucket, sys};

pub use client::{Client, retire};
pub use server::Server;
pub use staff::{any_server_thread, bar, is_barred, resolve, start, stop_if_alone};
pub use trap::on_server_signal;

use crate::layout::Mutex;
use crate::process::{self, DELEGATING, LIVE};
use crate::{glibc, mutex};

/// Cycles that a server spins for a held mutex, before it sends the section home to wait.
const PATIENCE: u64 = 2_000;

/// Why a context comes home.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Reason {
    /// Its section is over.
    Finished,
    /// The mutex was held elsewhere, so its section has not begun.
    Busy,
    /// The same, since the mutex is of a kind that stays with glibc.
    Ineligible,
    /// It is about to wait for a condition or another mutex.
    Wait,
    /// It is about to make a system call.
    Syscall,
    /// It has been asked to leave, and has seen that.
    Overdue,
    /// The last three were stopped by a signal, and come in a signal frame.
    TrappedSyscall,
    Fault,
    Evicted,
}

/// A quick look, which may err towards yes.
#[inline(always)]
pub fn may_have_server(mutex: &Mutex) -> bool {
    LIVE.routes.may_have_server(mutex.address())
}

/// Takes `mutex` on its server, if it has one and this thread can go there.
#[inline(never)]
pub extern "C" fn lock(mutex: &Mutex) -> c_int {
    if let Some(client) = client::ready()
        && let Some(server) = server_of(mutex)
    {
        // SAFETY: the client is this thread's, and is at home.
        return unsafe { switch::depart(mutex, server, client) };
    }
    lock_in_place(mutex)
}

/// A thread's first routed lock comes here, and every lock inside a delegated section.
#[inline(never)]
extern "C" fn lock_in_place(mutex: &Mutex) -> c_int {
    match server::current() {
        Some(server) if server.is_overdue() => come_home(Reason::Overdue),
        None if client::apply() => return lock(mutex),
        _ => {}
    }
    mutex::lock_here(mutex)
}

#[inline(always)]
fn server_of(mutex: &Mutex) -> Option<&'static Server> {
    let serving: &[Server] = LIVE.servers.get(..LIVE.serving.load(Relaxed))?;
    match LIVE.routes.get(mutex.address(), sys::cycles, || mutex.is_eligible()) {
        Route::Server(index) => serving.get(index),
        Route::Any => serving.get((bucket(mutex.address(), 1 << 16) * serving.len()) >> 16),
        Route::Local => None,
    }
}

/// Runs on the server, in the caller's context, so that a bad pointer faults as the caller's.
extern "C" fn arrive(mutex: &Mutex) -> c_int {
    if !mutex.take() {
        return arrive_slowly(mutex);
    }
    mutex.set_delegated(true);
    0
}

#[inline(never)]
extern "C" fn arrive_slowly(mutex: &Mutex) -> c_int {
    if !mutex.is_eligible() {
        come_home(Reason::Ineligible);
    } else if take_patiently(mutex) {
        mutex.set_delegated(true);
        return 0;
    } else {
        come_home(Reason::Busy);
    }
    glibc::lock(mutex)
}

/// Takes an eligible mutex, if it comes free in the time that a server can afford to wait.
pub fn take_patiently(mutex: &Mutex) -> bool {
    sys::spin(PATIENCE, || mutex.word.is_free() && mutex.take())
}

/// Releases the word of a mutex that was taken on a server, and returns at home.
#[inline(never)]
pub extern "C" fn finish(mutex: &Mutex) -> c_int {
    mutex.set_delegated(false);
    if mutex.word.release() {
        return finish_and_wake(mutex);
    }
    if process::gate() & DELEGATING == 0 { 0 } else { switch::go_home(Reason::Finished) }
}

#[inline(never)]
extern "C" fn finish_and_wake(mutex: &Mutex) -> c_int {
    come_home(Reason::Finished);
    mutex.word.wake();
    0
}

#[inline(always)]
pub fn is_on_server() -> bool {
    server::current().is_some()
}

/// Returns on the caller's own thread.
#[inline(always)]
pub fn come_home(reason: Reason) {
    if is_on_server() {
        switch::go_home(reason);
    }
}

/// Notes that the caller has found `mutex` held. If that happens often, it gets a server.
pub fn note_contention(mutex: &Mutex) {
    if LIVE.routes.contended(mutex.address(), sys::cycles(), LIVE.serving.load(Relaxed)) {
        process::open_gate(DELEGATING);
    }
}
