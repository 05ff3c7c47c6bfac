//! The condition waits. Unless the thread is to spin, glibc does the waiting, and it releases and retakes the mutex
//! without calling the interposer.
//!
//! A delegated section would return to its client at the wait's system call anyway. Returning first saves the
//! trap.

use std::arch::global_asm;
use std::ffi::{c_int, c_void};

use futexd_link::{LockPolicy, WaitPolicy};
use libc::{clockid_t, timespec};

use crate::policies::delegation::to_client::return_to_client;
use crate::policies::profile::timing;
use crate::policies::spin::condvar::{self, Timeout};
use crate::policies::{mutexee, sampler};
use crate::state::client::Reason;
use crate::state::mode::{self, PROFILING};
use crate::state::thread;
use crate::sys::caller::{Caller, with_caller};
use crate::sys::mutex::Mutex;
use crate::sys::originals;

global_asm!(
    ".symver futexd_wait, pthread_cond_wait@@GLIBC_2.3.2",
    ".symver futexd_timedwait, pthread_cond_timedwait@@GLIBC_2.3.2",
    ".symver futexd_old_wait, pthread_cond_wait@GLIBC_2.2.5",
    ".symver futexd_old_timedwait, pthread_cond_timedwait@GLIBC_2.2.5",
    // A reference without a version gets the oldest, as it does from glibc.
    ".symver futexd_old_wait, pthread_cond_wait@FUTEXD_BASE",
    ".symver futexd_old_timedwait, pthread_cond_timedwait@FUTEXD_BASE",
);

/// Defines the body of each wait. It calls glibc's function of the same version, or else the next
/// interposer's. `$timeout` is `None` for the old versions, whose variables have another layout and never spin.
macro_rules! waits {
    ($($name:ident($($argument:ident: $kind:ty),*) => $original:ident or $next:ident, $timeout:expr;)*) => {$(
        unsafe extern "C" fn $name(condition: *mut c_void, mutex: &Mutex $(, $argument: $kind)*, caller: Caller) -> c_int {
            sampler::count(mutex.address(), caller, || true);
            let wait = if originals::has_other_condvar_interposer() { originals::$next.get() } else { originals::$original.get() };
            // SAFETY: it is the program's own call.
            unsafe {
                let spin = || condvar::wait(&*condition.cast(), mutex, $timeout?);
                run_wait(mutex, spin, || wait(condition, mutex $(, $argument)*))
            }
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
    wait() => WAIT or NEXT_WAIT, Some(Timeout::Never);
    timedwait(deadline: *const timespec) => TIMEDWAIT or NEXT_TIMEDWAIT, Some(Timeout::At(None, deadline));
    old_wait() => OLD_WAIT or NEXT_WAIT, None;
    old_timedwait(deadline: *const timespec) => OLD_TIMEDWAIT or NEXT_TIMEDWAIT, None;
    clockwait(clock: clockid_t, deadline: *const timespec) => CLOCKWAIT or CLOCKWAIT, Some(Timeout::At(Some(clock), deadline));
}

/// Runs `spin`, or `wait` if that declines, on the caller's own thread. Cancellation unwinds through here, so nothing in this frame may
/// need dropping.
#[inline(always)]
fn run_wait(mutex: &Mutex, spin: impl FnOnce() -> Option<c_int>, wait: impl FnOnce() -> c_int) -> c_int {
    return_to_client(Reason::Wait);
    let may_spin = thread::wait_policy() == WaitPolicy::Spin && mode::flags() & PROFILING == 0;
    if let Some(result) = may_spin.then(spin).flatten() {
        return result;
    }
    if thread::lock_policy() == LockPolicy::Mutexee {
        mutexee::before_glibc_unlock(mutex);
    }
    if mode::flags() & PROFILING == 0 { wait() } else { timing::time_wait(mutex, wait) }
}
