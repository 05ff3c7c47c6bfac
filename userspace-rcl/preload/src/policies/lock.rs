//! Takes and releases a mutex by the calling thread's lock policy.
//!
//! The slower paths are `extern "C"` and never inlined, so that each is reached by a jump. A section then
//! moves to a server with no frame of the interposer on its stack, and so with no return for either CPU to
//! mispredict.

use std::ffi::c_int;

use futexd_link::{LockPolicy, WaitPolicy};

use crate::policies::delegation::to_client::{is_on_server, return_to_client};
use crate::policies::delegation::{lifecycle, registration, routing, section, to_server};
use crate::policies::{mutexee, restrict};
use crate::state::client::Reason;
use crate::state::mode::{self, DELEGATING};
use crate::state::{process, thread};
use crate::sys::mutex::{Mutex, Unlock};
use crate::sys::{glibc, originals};

/// Takes `mutex`, and delegates the section only if the thread's policy is RCL.
#[inline(always)]
pub fn lock_by_policy(mutex: &Mutex) -> c_int {
    let delegates = mode::flags() & DELEGATING != 0 && thread::lock_policy() == LockPolicy::Rcl;
    if delegates { lock_routed(mutex) } else { lock_locally(mutex) }
}

/// Takes `mutex` on its server if it has one, and otherwise locally.
#[inline(always)]
pub fn lock_routed(mutex: &Mutex) -> c_int {
    if routing::may_have_server(mutex) { lock_remotely(mutex) } else { lock_locally(mutex) }
}

/// Takes `mutex` on its server, if it has one and the calling thread can delegate now.
#[inline(never)]
extern "C" fn lock_remotely(mutex: &Mutex) -> c_int {
    if let Some(client) = registration::ready_client()
        && let Some(server) = routing::server_of(mutex)
    {
        // SAFETY: the client is this thread's, and is not delegating.
        return unsafe { to_server::switch_to_server(mutex, server, client) };
    }
    lock_without_switching(mutex)
}

/// Takes a routed mutex for a caller that cannot switch to a server: a thread that is not yet a client, or a
/// section that is already on a server.
#[inline(never)]
extern "C" fn lock_without_switching(mutex: &Mutex) -> c_int {
    match process::current_server() {
        Some(server) if server.is_overdue() => return_to_client(Reason::Overdue),
        None if registration::register_once() => return lock_remotely(mutex),
        _ => {}
    }
    lock_locally(mutex)
}

/// Takes `mutex` on the CPU that is running the caller. A delegated section returns to its client if it has
/// to wait.
#[inline(always)]
pub fn lock_locally(mutex: &Mutex) -> c_int {
    if mutex.try_lock() { 0 } else { lock_contended(mutex) }
}

/// Takes a mutex that is held or is not eligible.
#[cold]
#[inline(never)]
extern "C" fn lock_contended(mutex: &Mutex) -> c_int {
    let contender = glibc::tid().filter(|tid| mutex.is_eligible() && !mutex.is_held_by(*tid));
    match (thread::lock_policy(), contender) {
        (LockPolicy::Mutexee, Some(tid)) => {
            let try_lock = || mutex.word.is_free() && mutex.try_lock();
            if thread::sampled_wait_policy() != WaitPolicy::Restrict
                || !restrict::acquire(mutex.address(), try_lock)
            {
                mutexee::lock(mutex, tid);
            }
            return 0;
        }
        (LockPolicy::Rcl, Some(_)) if !is_on_server() => {
            lifecycle::start_on_demand();
            routing::record_contention(mutex);
        }
        (LockPolicy::Rcl, Some(_)) if section::spin_to_lock(mutex) => return 0,
        _ => return_to_client(Reason::Wait),
    }
    originals::glibc_lock(mutex)
}

/// Releases `mutex`. If the mutex was taken on a server, this returns on the client.
#[inline(always)]
pub fn unlock(mutex: &Mutex) -> c_int {
    match mutex.prepare_unlock() {
        Unlock::Release if mutex.is_delegated() => section::unlock_delegated(mutex),
        Unlock::Release if glibc::is_single_threaded() => {
            mutex.word.unlock_single_threaded();
            0
        }
        Unlock::Release if !mutex.word.try_release() => release_contended(mutex),
        Unlock::Release | Unlock::Done => 0,
        Unlock::Other => originals::glibc_unlock(mutex),
    }
}

/// Releases a lock word on which threads may be sleeping.
#[cold]
#[inline(never)]
extern "C" fn release_contended(mutex: &Mutex) -> c_int {
    if thread::lock_policy() == LockPolicy::Mutexee {
        mutexee::unlock(mutex);
    } else if mutex.word.release() {
        return_to_client(Reason::Syscall);
        mutex.word.wake();
    }
    0
}
