//! A condition wait that polls before it sleeps, and takes the mutex back with MUTEXEE.

use std::ffi::c_int;
use std::ptr;

use libc::{clockid_t, timespec};

use crate::policies::mutexee;
use crate::policies::spin::poll;
use crate::sys::condvar::{Condvar, Waiter};
use crate::sys::deadline::Deadline;
use crate::sys::mutex::Mutex;
use crate::sys::{glibc, probe};

/// When a wait is to end without a signal.
#[derive(Clone, Copy)]
pub enum Timeout {
    Never,
    /// At this time on the given clock, or else on the variable's own.
    At(Option<clockid_t>, *const timespec),
}

/// A wait in progress.
struct Wait<'a> {
    waiter: Waiter<'a>,
    mutex: &'a Mutex,
    tid: u32,
}

/// Does the whole wait and returns its result, or returns `None` without having done anything if glibc has to.
/// Cancellation unwinds through here, so nothing in this frame may need dropping.
///
/// # Safety
/// The time in `timeout` must be readable.
#[inline(never)]
pub unsafe fn wait(condvar: &Condvar, mutex: &Mutex, timeout: Timeout) -> Option<c_int> {
    let tid = glibc::tid().filter(|tid| mutex.is_held_once_by(*tid))?;
    let variant = probe::condvar_variant()?;
    let own_clock = condvar.private_clock(variant)?;
    let deadline = match timeout {
        Timeout::Never => None,
        // SAFETY: as the caller promises.
        Timeout::At(clock, time) => Some(unsafe { Deadline::if_distant(clock.unwrap_or(own_clock), time) }?),
    };

    let wait = Wait { waiter: Waiter::join(condvar, variant), mutex, tid };
    mutex.add_users(1);
    mutex.prepare_unlock();
    if !mutex.word.try_release() {
        mutexee::unlock(mutex);
    }
    let result = glibc::on_cancellation(cancel, &wait, || {
        let mut result = poll::until(ptr::from_ref(condvar).addr(), || wait.waiter.try_finish()).then_some(0);
        while result.is_none() {
            result = wait.waiter.sleep(deadline.as_ref());
        }
        result
    });
    wait.finish();
    result
}

/// A cancelled thread must hold the mutex again by the time that the program's clean-up handlers run.
extern "C" fn cancel(wait: &Wait<'_>) {
    wait.waiter.cancel();
    wait.finish();
}

impl Wait<'_> {
    /// The waiter leaves before it takes the mutex, whose holder may be waiting to destroy the variable.
    fn finish(&self) {
        self.waiter.leave();
        if !self.mutex.try_lock() {
            mutexee::lock(self.mutex, self.tid);
        }
        self.mutex.add_users(-1);
    }
}
