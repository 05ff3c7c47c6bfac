//! Makes a thread a client, by giving it a client ID and a side stack, and undoes that.

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::Event;
use futexd_rcl_core::{ClientId, MAX_CLIENTS};
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect};

use crate::state::client::Client;
use crate::state::config;
use crate::state::process::PROCESS;
use crate::state::thread::{self, Thread};
use crate::sys::{cpu, kernel};

/// The size in bytes of a side stack, with the guard page at its bottom. It has room for the wait, and for
/// the frames of all signals that can come at once.
const SIDE_STACK: usize = 256 << 10;
const PAGE: usize = 4096;

/// The memory for each client ID, which is kept for the ID's next owner. Freeing and allocating the ID orders
/// the owners' accesses.
static CLIENTS: [AtomicPtr<Client>; MAX_CLIENTS] = [const { AtomicPtr::new(ptr::null_mut()) }; _];

/// The calling thread's client, if the thread can switch to a server now.
#[inline(always)]
pub fn ready_client() -> Option<&'static Client> {
    let thread = thread::current();
    let client = thread.client.get().filter(|_| cpu::gs_base() == 0)?;
    // A handler must not leave the alternate signal stack: the kernel would treat that stack as free, and put
    // the next frame on it.
    let (start, length) = thread.altstack.get();
    (cpu::stack_pointer().wrapping_sub(start) >= length
        && !client.is_delegating()
        && client.deferred_signals.is_empty())
    .then_some(client)
}

/// Makes the calling thread a client, if it has not tried before. Returns whether it just became one.
#[inline(always)]
pub fn register_once() -> bool {
    let thread = thread::current();
    !thread.has_tried_to_register.get() && register(thread)
}

#[cold]
fn register(thread: &Thread) -> bool {
    if PROCESS.serving.load(Relaxed) == 0 {
        return false;
    }
    thread.has_tried_to_register.set(true);
    if !thread.may_hold_resources() {
        return false;
    }
    if has_rseq() || is_real_time() {
        config::count(Event::Unsupported);
        return false;
    }
    let Some(id) = PROCESS.client_ids.allocate() else { return false };
    let Some(client) = client_for(&id) else {
        PROCESS.client_ids.free(id);
        return false;
    };
    // SAFETY: the ID makes this client ours, and the thread does not use it yet.
    unsafe { *client.id.get() = Some(id) };
    // In the child of a fork, the ID's last owner may have been in the middle of a delegation.
    client.is_delegating.store(false, Relaxed);
    client.deferred_signals.clear();
    let altstack = kernel::altstack();
    thread.altstack.set((altstack.ss_sp.addr(), altstack.ss_size));
    thread.client.set(Some(client));
    true
}

/// Whether the calling thread has an rseq area. The kernel restarts a sequence only on the thread that
/// registered it.
fn has_rseq() -> bool {
    /// An aligned address outside user space. Registering it gives EFAULT, or EINVAL if an area is registered
    /// already.
    const NO_AREA: usize = usize::MAX << 12;
    // SAFETY: the call always fails.
    unsafe { kernel::call(libc::SYS_rseq, [NO_AREA, 32]) == Err(libc::EINVAL) }
}

/// Whether the calling thread has a real-time policy. A server would run its sections at a lower priority.
pub fn is_real_time() -> bool {
    // SAFETY: it touches no memory.
    let policy = unsafe { kernel::call(libc::SYS_sched_getscheduler, [0]) }.unwrap_or(0);
    [libc::SCHED_FIFO, libc::SCHED_RR, libc::SCHED_DEADLINE]
        .contains(&(policy as i32 & !libc::SCHED_RESET_ON_FORK))
}

/// Returns the client for `id`, and maps it with its side stack on first use.
fn client_for(id: &ClientId) -> Option<&'static Client> {
    let entry = &CLIENTS[id.index()];
    // SAFETY: the mapping is new and never unmapped, and zeros are a valid client.
    unsafe {
        if entry.load(Relaxed).is_null() {
            let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::STACK);
            let start =
                mmap_anonymous(ptr::null_mut(), SIDE_STACK + size_of::<Client>(), access, flags).ok()?;
            let _ = mprotect(start, PAGE, MprotectFlags::empty());
            // The busy end of the stack and of the client share one page.
            entry.store(start.byte_add(SIDE_STACK - PAGE / 4).cast(), Relaxed);
        }
        entry.load(Relaxed).as_ref()
    }
}

/// Ends delegation for the calling thread, which must not be on a server.
pub fn unregister() {
    let thread = thread::current();
    thread.has_tried_to_register.set(true);
    // SAFETY: the client is this thread's, and no longer within reach of its signal handlers.
    if let Some(id) = thread.client.take().and_then(|client| unsafe { (*client.id.get()).take() }) {
        PROCESS.client_ids.free(id);
    }
}
