//! The state that a process's threads share, and that the child of a fork must not inherit.

use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize};

use futexd_link::{MAX_SERVERS, Page};
use futexd_rcl_core::protocol::{LockWord, Restriction, SpinState};
use futexd_rcl_core::{ClientIds, Padded, RoutingTable};
use rustix::mm::{Advice, madvise};

use crate::state::activity::Activity;
use crate::state::mode::{self, DELEGATING};
use crate::state::server::Server;
use crate::sys::cpu;

// SAFETY: the struct is made of integers, and zeros are the state in which nothing has started.
pub static PROCESS: Process = unsafe { std::mem::zeroed() };

/// Everything that depends on the process's other threads. The kernel zeroes it in the child of any kind of
/// fork.
#[repr(C, align(4096))]
pub struct Process {
    /// The process's ID, or zero in a child that glibc's `fork` did not make.
    pub pid: AtomicU32,
    /// A managed process's page, from its second thread on. The page starts as zeros and is made of atomics,
    /// so the pointer needs no ordering.
    pub managed_page: AtomicPtr<Page>,
    /// How many of `servers` take requests.
    pub serving: AtomicUsize,
    /// Whether there has been an attempt to start the servers.
    pub has_started: AtomicBool,
    /// The number of threads that are in the middle of such an attempt.
    pub starting: Activity,
    /// The number of threads that are passing a change of a signal action straight to glibc.
    pub unwrapped_calls: Activity,
    /// The lock that guards the signal actions.
    pub actions: Padded<LockWord>,
    /// The lock that guards the first `pthread_cancel`.
    pub cancelling: LockWord,
    /// The client IDs that are in use.
    pub client_ids: ClientIds,
    /// The server, if any, of each mutex.
    pub routes: RoutingTable,
    /// MUTEXEE's state, indexed by a hash of the mutex's address.
    pub spin_states: [Padded<SpinState>; 256],
    /// The state of concurrency restriction, indexed by a hash of the lock's address.
    pub restrictions: [Padded<Restriction>; 64],
    pub servers: [Server; MAX_SERVERS],
}

/// Asks the kernel to zero [`PROCESS`] in the child of a fork, and returns whether it will.
pub fn wipe_on_fork() -> bool {
    let start = ptr::from_ref(&PROCESS).cast_mut().cast();
    // SAFETY: the range is whole pages of the interposer's own, for which zeros are valid.
    unsafe { madvise(start, size_of::<Process>(), Advice::LinuxWipeOnFork) }.is_ok()
}

/// The server that is running the caller. A fault can return the caller to its client at any instruction, so
/// the answer may be out of date, and the switch back checks again.
#[inline(always)]
pub fn current_server() -> Option<&'static Server> {
    if mode::flags() & DELEGATING == 0 { None } else { server_of_this_thread() }
}

/// The same as [`current_server`], for a caller that knows that the CPU can read the GS base.
#[inline(always)]
pub fn server_of_this_thread() -> Option<&'static Server> {
    // A program that uses GS itself points it elsewhere.
    let offset = cpu::gs_base().wrapping_sub(PROCESS.servers.as_ptr().addr());
    // SAFETY: only a server's own start-up points GS into this array, and at an element.
    (offset < size_of_val(&PROCESS.servers)).then(|| unsafe { &*PROCESS.servers.as_ptr().byte_add(offset) })
}
