//! `pthread_mutex_lock` and its kin. A reference here is a pointer that glibc would follow too.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::{Event, Policy};
use futexd_rcl_core::bucket;
use futexd_rcl_core::protocol::{Lobby, Won};
use libc::{clockid_t, timespec};

use crate::delegation::{self, Reason};
use crate::glibc::{self, originals};
use crate::layout::{Mutex, Unlock};
use crate::process::{self, Caller, DELEGATING, LIVE, PROFILING, SAMPLING, YIELDING, with_caller};
use crate::{profile, sampler};

/// The round trip of a cache line, until futexd has said.
const ROUND_TRIP: u64 = 300;

originals! {
    LOCK: extern "C" fn(&Mutex) -> c_int = c"pthread_mutex_lock";
    GLIBC_LOCK: extern "C" fn(&Mutex) -> c_int = c"__pthread_mutex_lock" @ c"GLIBC_2.2.5";
    TRYLOCK: extern "C" fn(&Mutex) -> c_int = c"pthread_mutex_trylock";
    UNLOCK: extern "C" fn(&Mutex) -> c_int = c"pthread_mutex_unlock";
    TIMEDLOCK: unsafe extern "C" fn(&Mutex, *const timespec) -> c_int = c"pthread_mutex_timedlock";
    CLOCKLOCK: unsafe extern "C" fn(&Mutex, clockid_t, *const timespec) -> c_int = c"pthread_mutex_clocklock";
}

with_caller! {
    pthread_mutex_lock => lock, "rsi";
    pthread_mutex_trylock => trylock, "rsi";
    pthread_mutex_timedlock => timedlock, "rdx";
    pthread_mutex_clocklock => clocklock, "rcx";
}

/// Whether a library after this one, such as a sanitizer's, expects to see the calls.
pub fn has_other_interposer() -> bool {
    !std::ptr::fn_addr_eq(LOCK.get(), GLIBC_LOCK.get())
}

// The slower paths are `extern "C"` and never inlined, so that each is reached by a jump. A section then
// travels with no frame of ours on its stack, and so with no return for either CPU to mispredict.

extern "C" fn lock(mutex: &Mutex, caller: Caller) -> c_int {
    match process::gate() {
        0 => lock_here(mutex),
        SAMPLING if !sampler::is_due() => lock_here(mutex),
        DELEGATING => lock_anywhere(mutex),
        _ => lock_watched(mutex, caller),
    }
}

#[inline(never)]
extern "C" fn lock_watched(mutex: &Mutex, caller: Caller) -> c_int {
    sampler::count(mutex.address(), caller, || !mutex.word.is_free());
    match process::gate() {
        gate if gate & YIELDING != 0 => LOCK.get()(mutex),
        gate if gate & PROFILING != 0 => lock_timed(mutex, caller),
        _ => lock_by_policy(mutex),
    }
}

#[inline(never)]
extern "C" fn lock_timed(mutex: &Mutex, caller: Caller) -> c_int {
    profile::taking(mutex, caller.address(), || lock_by_policy(mutex))
}

#[inline(always)]
fn lock_by_policy(mutex: &Mutex) -> c_int {
    let delegates: bool = process::gate() & DELEGATING != 0 && process::policy() == Policy::Rcl;
    if delegates { lock_anywhere(mutex) } else { lock_here(mutex) }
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

#[cold]
#[inline(never)]
extern "C" fn lock_slowly(mutex: &Mutex) -> c_int {
    let contender: Option<u32> = glibc::tid().filter(|tid| mutex.is_eligible() && !mutex.is_held_by(*tid));
    match (process::policy(), contender) {
        (Policy::Mutexee, Some(tid)) => {
            let known: Option<u64> = process::page().map(|page| page.round_trip.load(Relaxed));
            let round_trip: u64 = known.filter(|cycles| *cycles != 0).unwrap_or(ROUND_TRIP);
            let event: Event = match lobby(mutex).lock(&mutex.word, round_trip) {
                Won::Spinning => Event::Spun,
                Won::AfterSleep => Event::Slept,
                Won::ByHandOver => Event::HandedOver,
            };
            mutex.own(tid);
            process::count(event);
            return 0;
        }
        (Policy::Rcl, Some(_)) if !delegation::is_on_server() => delegation::note_contention(mutex),
        (Policy::Rcl, Some(_)) if delegation::take_patiently(mutex) => return 0,
        _ => delegation::come_home(Reason::Wait),
    }
    glibc::lock(mutex)
}

pub fn lobby(mutex: &Mutex) -> &'static Lobby {
    &LIVE.lobbies[bucket(mutex.address(), LIVE.lobbies.len())]
}

/// The calls that may give up are glibc's own, and never leave their CPU.
#[inline(always)]
fn attempt(mutex: &Mutex, caller: Caller, call: impl FnOnce() -> c_int) -> c_int {
    if process::gate() == 0 {
        return call();
    }
    if !mutex.is_eligible() {
        delegation::come_home(Reason::Wait);
    }
    let error: c_int = if process::gate() & PROFILING == 0 {
        call()
    } else {
        profile::taking(mutex, caller.address(), call)
    };
    // A try that fails is no progress.
    if error == 0 {
        sampler::count(mutex.address(), caller, || false);
    }
    error
}

extern "C" fn trylock(mutex: &Mutex, caller: Caller) -> c_int {
    attempt(mutex, caller, || {
        if process::gate() & YIELDING == 0 { glibc::trylock(mutex) } else { TRYLOCK.get()(mutex) }
    })
}

unsafe extern "C" fn timedlock(mutex: &Mutex, deadline: *const timespec, caller: Caller) -> c_int {
    // SAFETY: it is the program's own call.
    attempt(mutex, caller, || unsafe { TIMEDLOCK.get()(mutex, deadline) })
}

unsafe extern "C" fn clocklock(
    mutex: &Mutex,
    clock: clockid_t,
    deadline: *const timespec,
    caller: Caller,
) -> c_int {
    // SAFETY: it is the program's own call.
    attempt(mutex, caller, || unsafe { CLOCKLOCK.get()(mutex, clock, deadline) })
}

#[unsafe(no_mangle)]
extern "C" fn pthread_mutex_unlock(mutex: &Mutex) -> c_int {
    if process::gate() & (PROFILING | YIELDING) == 0 { unlock(mutex) } else { unlock_watched(mutex) }
}

#[inline(never)]
extern "C" fn unlock_watched(mutex: &Mutex) -> c_int {
    if process::gate() & YIELDING == 0 {
        profile::releasing(mutex, || unlock(mutex))
    } else {
        UNLOCK.get()(mutex)
    }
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
    if process::policy() == Policy::Mutexee {
        lobby(mutex).unlock(&mutex.word);
    } else if mutex.word.release() {
        delegation::come_home(Reason::Syscall);
        mutex.word.wake();
    }
    0
}
