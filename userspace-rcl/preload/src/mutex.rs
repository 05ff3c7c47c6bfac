//! `pthread_mutex_lock` and its kin. A reference here is a pointer that glibc would follow too.

use std::arch::naked_asm;
use std::ffi::c_int;

use futexd_link::{Event, Policy};
use futexd_rcl_core::protocol::{Lobby, Won};
use futexd_rcl_core::{bucket, sys};
use libc::{clockid_t, timespec};

use crate::delegation::{self, Reason};
use crate::glibc::{self, originals};
use crate::layout::{Mutex, Unlock};
use crate::process::{self, DELEGATING, LIVE, PROFILING};
use crate::profile;

/// Cycles that a server spins for a held mutex, before it sends the section home to wait.
const PATIENCE: u64 = 2_000;

originals! {
    TIMEDLOCK: unsafe extern "C" fn(&Mutex, *const timespec) -> c_int = c"pthread_mutex_timedlock";
    CLOCKLOCK: unsafe extern "C" fn(&Mutex, clockid_t, *const timespec) -> c_int = c"pthread_mutex_clocklock";
}

/// Exports `$name`, which calls `$body` with its own return address in one more argument register.
macro_rules! with_caller {
    ($($name:ident => $body:ident, $register:literal;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            naked_asm!(".cfi_startproc", concat!("mov ", $register, ", [rsp]"), "jmp {}", ".cfi_endproc", sym $body)
        }
    )*};
}

with_caller! {
    pthread_mutex_lock => lock, "rsi";
    pthread_mutex_trylock => trylock, "rsi";
    pthread_mutex_timedlock => timedlock, "rdx";
    pthread_mutex_clocklock => clocklock, "rcx";
}

// The slower paths are `extern "C"` and never inlined, so that each is reached by a jump. A section then
// travels with no frame of ours on its stack, and so with no return for either CPU to mispredict.

extern "C" fn lock(mutex: &Mutex, caller: usize) -> c_int {
    match process::gate() {
        0 => lock_here(mutex),
        DELEGATING => lock_anywhere(mutex),
        _ => lock_timed(mutex, caller),
    }
}

#[inline(never)]
extern "C" fn lock_timed(mutex: &Mutex, caller: usize) -> c_int {
    profile::taking(mutex, caller, || {
        if process::gate() & DELEGATING == 0 { lock_here(mutex) } else { lock_anywhere(mutex) }
    })
}

#[inline(always)]
fn lock_anywhere(mutex: &Mutex) -> c_int {
    if delegation::may_have_server(mutex) { delegation::lock(mutex) } else { lock_here(mutex) }
}

/// Takes `mutex` on whichever CPU this is, or at home if it has to wait.
#[inline(always)]
pub fn lock_here(mutex: &Mutex) -> c_int {
    if mutex.take() { 0 } else { lock_slowly(mutex) }
}

/// Takes an eligible mutex, if it comes free in the time that a server can afford to wait.
pub fn take_patiently(mutex: &Mutex) -> bool {
    sys::spin(PATIENCE, || mutex.word.is_free() && mutex.take())
}

#[cold]
#[inline(never)]
extern "C" fn lock_slowly(mutex: &Mutex) -> c_int {
    let contender: Option<u32> = glibc::tid().filter(|tid| mutex.is_eligible() && !mutex.is_held_by(*tid));
    match (process::settings().policy, contender) {
        (Policy::Mutexee, Some(tid)) => {
            let event: Event = match lobby(mutex).lock(&mutex.word) {
                Won::Spinning => Event::Spun,
                Won::AfterSleep => Event::Slept,
                Won::ByHandOver => Event::HandedOver,
            };
            mutex.own(tid);
            process::count(event);
            return 0;
        }
        (Policy::Rcl, Some(_)) if !delegation::is_on_server() => delegation::note_contention(mutex),
        (Policy::Rcl, Some(_)) if take_patiently(mutex) => return 0,
        _ => delegation::come_home(Reason::Wait),
    }
    glibc::lock(mutex)
}

pub fn lobby(mutex: &Mutex) -> &'static Lobby {
    &LIVE.lobbies[bucket(mutex.address(), LIVE.lobbies.len())]
}

/// The calls that may give up are glibc's own, and never leave their CPU.
#[inline(always)]
fn attempt(mutex: &Mutex, caller: usize, call: impl FnOnce() -> c_int) -> c_int {
    if process::gate() == 0 {
        return call();
    }
    if !mutex.is_eligible() {
        delegation::come_home(Reason::Wait);
    }
    if process::gate() & PROFILING == 0 { call() } else { profile::taking(mutex, caller, call) }
}

extern "C" fn trylock(mutex: &Mutex, caller: usize) -> c_int {
    attempt(mutex, caller, || glibc::trylock(mutex))
}

unsafe extern "C" fn timedlock(mutex: &Mutex, deadline: *const timespec, caller: usize) -> c_int {
    // SAFETY: it is the program's own call.
    attempt(mutex, caller, || unsafe { TIMEDLOCK.get()(mutex, deadline) })
}

unsafe extern "C" fn clocklock(
    mutex: &Mutex,
    clock: clockid_t,
    deadline: *const timespec,
    caller: usize,
) -> c_int {
    // SAFETY: it is the program's own call.
    attempt(mutex, caller, || unsafe { CLOCKLOCK.get()(mutex, clock, deadline) })
}

#[unsafe(no_mangle)]
extern "C" fn pthread_mutex_unlock(mutex: &Mutex) -> c_int {
    if process::gate() & PROFILING == 0 { unlock(mutex) } else { unlock_timed(mutex) }
}

#[inline(never)]
extern "C" fn unlock_timed(mutex: &Mutex) -> c_int {
    profile::releasing(mutex, || unlock(mutex))
}

#[inline(always)]
fn unlock(mutex: &Mutex) -> c_int {
    match mutex.let_go() {
        Unlock::Release if mutex.is_delegated() => delegation::finish(mutex),
        Unlock::Release if glibc::is_single_threaded() => {
            mutex.word.unlock_alone();
            0
        }
        Unlock::Release if !mutex.word.try_release() => release_contended(mutex),
        Unlock::Release | Unlock::Done => 0,
        Unlock::Other => glibc::unlock(mutex),
    }
}

#[cold]
#[inline(never)]
extern "C" fn release_contended(mutex: &Mutex) -> c_int {
    if process::settings().policy == Policy::Mutexee {
        lobby(mutex).unlock(&mutex.word);
    } else if mutex.word.release() {
        delegation::come_home(Reason::Syscall);
        mutex.word.wake();
    }
    0
}
