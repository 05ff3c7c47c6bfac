//! A thread's side of a delegation.

use std::cell::UnsafeCell;
use std::mem::offset_of;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr};

use futexd_link::Event;
use futexd_rcl_core::{ClientId, MAX_CLIENTS, Payload};
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect};

use super::controls::Controls;
use super::trap::Frame;
use super::{Reason, Server, switch};
use crate::kernel;
use crate::layout::Mutex;
use crate::process::{self, LIVE};
use crate::signals::Backlog;
use crate::thread::{self, Thread};

/// Room for the wait, and for the frames of all signals that can come at once. It has a guard page below.
const SIDE_STACK: usize = 256 << 10;
const PAGE: usize = 4096;

/// The memory of each number on the roster, kept for its next owner. The roster orders their turns.
static CLIENTS: [AtomicPtr<Client>; MAX_CLIENTS] = [const { AtomicPtr::new(ptr::null_mut()) }; _];

/// It lies at the top of its side stack, and starts as zeros. Apart from `frame`, only its own kernel
/// thread and that thread's signal handlers touch it, so program order is enough.
#[repr(C, align(128))]
pub struct Client {
    away: AtomicBool,
    id: UnsafeCell<Option<ClientId>>,
    pub backlog: Backlog,
    /// The server writes it before a reply that says so.
    pub(super) frame: UnsafeCell<Frame>,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Request {
    pub stack: usize,
    pub thread_pointer: usize,
    pub mutex: *const Mutex,
    pub client: *const Client,
    pub controls: Controls,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Reply {
    pub stack: usize,
    pub controls: Controls,
    pub reason: Reason,
}

const _: () =
    assert!(size_of::<Request>() <= size_of::<Payload>() && size_of::<Reply>() <= size_of::<Payload>());

impl Client {
    pub(super) const AWAY: usize = offset_of!(Self, away);
    pub(super) const HAS_DEFERRED: usize = offset_of!(Self, backlog) + Backlog::HAS_DEFERRED;

    /// Whether the kernel thread is waiting for its context. Only the kernel thread may ask.
    #[inline(always)]
    pub fn is_away(&self) -> bool {
        self.away.load(Relaxed)
    }
}

/// The calling thread's client, if it can depart now.
#[inline(always)]
pub fn ready() -> Option<&'static Client> {
    let thread: &Thread = thread::current();
    let client: &Client = thread.client.get().filter(|_| switch::gs_base() == 0)?;
    // If it left the alternate stack, the kernel would take that for free and put the next frame on it.
    let (start, length) = thread.altstack.get();
    let stack: usize;
    // SAFETY: it only reads a register.
    unsafe { std::arch::asm!("mov {}, rsp", out(reg) stack, options(nomem, nostack, preserves_flags)) };
    (stack.wrapping_sub(start) >= length && !client.is_away() && client.backlog.is_empty()).then_some(client)
}

/// Makes the calling thread a client, if it has not tried before. Returns whether it just became one.
#[inline(always)]
pub fn apply() -> bool {
    let thread: &Thread = thread::current();
    !thread.has_applied.get() && enrol(thread)
}

#[cold]
fn enrol(thread: &Thread) -> bool {
    if LIVE.serving.load(Relaxed) == 0 {
        return false;
    }
    thread.has_applied.set(true);
    if has_rseq() || is_real_time() {
        process::count(Event::Unfit);
        return false;
    }
    let Some(id) = LIVE.roster.join() else { return false };
    let Some(client) = memory(&id) else {
        LIVE.roster.leave(id);
        return false;
    };
    // SAFETY: the number makes this client ours, and the thread does not use it yet.
    unsafe { *client.id.get() = Some(id) };
    client.backlog.clear();
    let altstack: libc::stack_t = kernel::altstack();
    thread.altstack.set((altstack.ss_sp.addr(), altstack.ss_size));
    thread.watch_exit();
    thread.client.set(Some(client));
    true
}

/// The kernel restarts an rseq sequence only on the thread that registered it.
fn has_rseq() -> bool {
    /// It is aligned and not the user's, so it gives EFAULT unless another area is registered.
    const NO_AREA: usize = usize::MAX << 12;
    // SAFETY: the call always fails.
    unsafe { kernel::call(libc::SYS_rseq, [NO_AREA, 32]) == Err(libc::EINVAL) }
}

/// A server would run its sections at a lower priority.
fn is_real_time() -> bool {
    // SAFETY: it touches no memory.
    let policy: usize = unsafe { kernel::call(libc::SYS_sched_getscheduler, [0]) }.unwrap_or(0);
    [libc::SCHED_FIFO, libc::SCHED_RR, libc::SCHED_DEADLINE]
        .contains(&(policy as i32 & !libc::SCHED_RESET_ON_FORK))
}

fn memory(id: &ClientId) -> Option<&'static Client> {
    let entry: &AtomicPtr<Client> = &CLIENTS[id.index()];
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

/// The calling thread, which is at home, will delegate no more.
pub fn retire() {
    let thread: &Thread = thread::current();
    thread.has_applied.set(true);
    // SAFETY: the client is this thread's, and no longer within reach of its signal handlers.
    if let Some(id) = thread.client.take().and_then(|client| unsafe { (*client.id.get()).take() }) {
        LIVE.roster.leave(id);
    }
}

/// Runs on the side stack while the context on `stack` is away. Returns the stack that it comes back
/// with, or zero if it never left.
pub extern "C" fn travel(mutex: *const Mutex, server: &Server, client: &Client, stack: usize) -> usize {
    // SAFETY: only `enrol` and `retire` write it, on this thread.
    let id: Option<&ClientId> = unsafe { &*client.id.get() }.as_ref();
    // A signal handler may have forked since the caller looked. None can run from here on.
    let Some(id) = id.filter(|_| server.board.is_open()) else { return 0 };

    let controls = Controls::read();
    let [request, reply] = server.board.payloads(id);
    // SAFETY: the payloads are this client's, except during the call.
    let reply: Reply = unsafe {
        request.cast::<Request>().write(Request {
            stack,
            thread_pointer: thread::pointer(),
            mutex,
            client,
            controls,
        });
        server.board.call(id, &LIVE.roster, server);
        reply.cast::<Reply>().read()
    };
    switch::prefetch(reply.stack);
    if reply.reason != Reason::Finished {
        came_early(client, reply.reason);
    }
    reply.controls.replace(&controls);
    reply.stack
}

/// Does not return if the context is in a signal frame.
#[cold]
fn came_early(client: &Client, reason: Reason) {
    let event: Event = match reason {
        Reason::Finished => return,
        Reason::Busy | Reason::Ineligible => Event::Declined,
        Reason::Wait => Event::HomeToWait,
        Reason::Syscall | Reason::TrappedSyscall => Event::HomeForSyscall,
        Reason::Fault => Event::HomeForFault,
        Reason::Overdue | Reason::Evicted => Event::HomeTooLong,
    };
    process::count(event);
    if matches!(reason, Reason::TrappedSyscall | Reason::Fault | Reason::Evicted) {
        // With signals blocked until the frame is loaded, they then interrupt the section itself.
        let mask: u64 = kernel::set_mask(!0);
        client.away.store(false, Relaxed);
        // SAFETY: the server has filled the frame, and given it up with its reply.
        unsafe { (*client.frame.get()).resume(client.backlog.take_mask().unwrap_or(mask)) }
    }
}

/// Lets in the signals that came while the thread was away. Their handlers may unwind through here.
pub extern "C" fn catch_up(client: &Client) {
    if let Some(mask) = client.backlog.take_mask() {
        kernel::set_mask(mask);
    }
}
