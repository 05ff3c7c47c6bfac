//! Condition waits. They stay glibc's, which releases and takes the mutex without calling this library.
//!
//! A section would go home at the wait's system call anyway. Going first saves the trap.

use std::arch::global_asm;
use std::ffi::{c_int, c_void};

use futexd_link::Policy;
use libc::{clockid_t, timespec};

use crate::delegation::{self, Reason};
use crate::glibc::originals;
use crate::layout::Mutex;
use crate::process::{self, Caller, PROFILING, with_caller};
use crate::{mutex, profile, sampler};

type Wait = unsafe extern "C" fn(*mut c_void, &Mutex) -> c_int;
type TimedWait = unsafe extern "C" fn(*mut c_void, &Mutex, *const timespec) -> c_int;
type ClockWait = unsafe extern "C" fn(*mut c_void, &Mutex, clockid_t, *const timespec) -> c_int;

// The old versions work on a condition variable of another layout.
originals! {
    WAIT: Wait = c"pthread_cond_wait" @ c"GLIBC_2.3.2";
    TIMEDWAIT: TimedWait = c"pthread_cond_timedwait" @ c"GLIBC_2.3.2";
    OLD_WAIT: Wait = c"pthread_cond_wait" @ c"GLIBC_2.2.5";
    OLD_TIMEDWAIT: TimedWait = c"pthread_cond_timedwait" @ c"GLIBC_2.2.5";
    NEXT_WAIT: Wait = c"pthread_cond_wait";
    NEXT_TIMEDWAIT: TimedWait = c"pthread_cond_timedwait";
    CLOCKWAIT: ClockWait = c"pthread_cond_clockwait";
}

/// Whether a library after this one, such as a sanitizer's, defines the waits. The program's references then have
/// no version, and say nothing about the layout.
fn has_other_interposer() -> bool {
    ![WAIT.get(), OLD_WAIT.get()].into_iter().any(|own| std::ptr::fn_addr_eq(own, NEXT_WAIT.get()))
}

global_asm!(
    ".symver futexd_wait, pthread_cond_wait@@GLIBC_2.3.2",
    ".symver futexd_timedwait, pthread_cond_timedwait@@GLIBC_2.3.2",
    ".symver futexd_old_wait, pthread_cond_wait@GLIBC_2.2.5",
    ".symver futexd_old_timedwait, pthread_cond_timedwait@GLIBC_2.2.5",
    // glibc too gives the oldest to a reference without a version.
    ".symver futexd_old_wait, pthread_cond_wait@FUTEXD_BASE",
    ".symver futexd_old_timedwait, pthread_cond_timedwait@FUTEXD_BASE",
);

macro_rules! waits {
    ($($name:ident($($argument:ident: $kind:ty),*) => $original:ident or $next:ident;)*) => {$(
        unsafe extern "C" fn $name(condition: *mut c_void, mutex: &Mutex $(, $argument: $kind)*, caller: Caller) -> c_int {
            sampler::count(mutex.address(), caller, || true);
            let wait = if has_other_interposer() { $next.get() } else { $original.get() };
            // SAFETY: it is the program's own call.
            around(mutex, || unsafe { wait(condition, mutex $(, $argument)*) })
        }
    )*};
}

with_caller! {
    futexd_wait => wait, "rdx";
    futexd_timedwait => timedwait, "rcx";
    futexd_old_wait => old_wait, "rdx";
    futexd_old_timedwait => old_timedwait, "rcx";
    pthread_cond_clockwait => clockwait, "r8";
}

waits! {
    wait() => WAIT or NEXT_WAIT;
    timedwait(deadline: *const timespec) => TIMEDWAIT or NEXT_TIMEDWAIT;
    old_wait() => OLD_WAIT or NEXT_WAIT;
    old_timedwait(deadline: *const timespec) => OLD_TIMEDWAIT or NEXT_TIMEDWAIT;
    clockwait(clock: clockid_t, deadline: *const timespec) => CLOCKWAIT or CLOCKWAIT;
}

/// Cancellation unwinds through here, so nothing in this frame may need dropping.
#[inline(always)]
fn around(mutex: &Mutex, wait: impl FnOnce() -> c_int) -> c_int {
    delegation::come_home(Reason::Wait);
    if process::policy() == Policy::Mutexee {
        mutex::lobby(mutex).dismiss_heir(&mutex.word);
    }
    if process::gate() & PROFILING == 0 { wait() } else { profile::waiting(mutex, wait) }
}
