//! Semaphores. glibc takes them. The interposer counts the calls, and may poll for a while before it makes one.

use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::WaitPolicy;
use libc::{clockid_t, timespec};

use crate::policies::sampler;
use crate::policies::spin::poll;
use crate::state::thread;
use crate::sys::caller::{Caller, with_caller};
use crate::sys::deadline::Deadline;
use crate::sys::originals;

with_caller! {
    sem_wait => wait, "rsi";
}

/// Polls an empty semaphore, whose first word is its value, if the thread is to spin and `has_time`. The value is only a
/// hint, so the loads need no ordering.
#[inline(always)]
fn spin(value: &AtomicU32, has_time: impl FnOnce() -> bool) {
    let is_posted = || value.load(Relaxed) != 0;
    if !is_posted() && thread::wait_policy() == WaitPolicy::Spin && has_time() {
        poll::until(ptr::from_ref(value).addr(), is_posted);
    }
}

unsafe extern "C" fn wait(semaphore: &AtomicU32, caller: Caller) -> c_int {
    sampler::count(ptr::from_ref(semaphore).addr(), caller, || semaphore.load(Relaxed) == 0);
    spin(semaphore, || true);
    // SAFETY: it is the program's own call.
    unsafe { originals::SEM_WAIT.get()(semaphore) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sem_timedwait(semaphore: &AtomicU32, deadline: *const timespec) -> c_int {
    // SAFETY: it is the program's own call, in which glibc reads the deadline too.
    unsafe {
        spin(semaphore, || Deadline::if_distant(libc::CLOCK_REALTIME, deadline).is_some());
        originals::SEM_TIMEDWAIT.get()(semaphore, deadline)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sem_clockwait(
    semaphore: &AtomicU32,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: it is the program's own call, in which glibc reads the deadline too.
    unsafe {
        spin(semaphore, || Deadline::if_distant(clock, deadline).is_some());
        originals::SEM_CLOCKWAIT.get()(semaphore, clock, deadline)
    }
}
