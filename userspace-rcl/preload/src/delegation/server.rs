//! A server's side of a delegation. Its loop runs with a client's thread pointer at times, so it takes
//! its own back before it uses anything thread-local.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use futexd_link::Event;
use futexd_rcl_core::protocol::Turn;
use futexd_rcl_core::{Board, Executor, Outcome, Padded, Payload, Waiter, sys};

use super::client::{Reply, Request};
use super::controls::Controls;
use super::switch::{self, Post};
use super::{Reason, trap};
use crate::process::{self, DELEGATING, LIVE};

#[repr(C)]
pub struct Server {
    /// It comes first, so the GS base is the server's address too.
    pub(super) post: Padded<Post>,
    /// These two are set before the board opens.
    pub(super) tid: AtomicU32,
    pub(super) thread: AtomicU64,
    /// Whether an eviction is on its way, so that many waiting clients send only one.
    pub(super) is_evicting: AtomicBool,
    pub(super) board: Board<true>,
}

/// The server that is running the caller. A fault can end that at any time, so [`switch::go_home`] looks again.
#[inline(always)]
pub fn current() -> Option<&'static Server> {
    if process::gate() & DELEGATING == 0 { None } else { of_this_thread() }
}

/// As [`current`], once it is known that the CPU can read the GS base.
#[inline(always)]
pub fn of_this_thread() -> Option<&'static Server> {
    // A program that uses GS itself points it elsewhere.
    let offset: usize = switch::gs_base().wrapping_sub(LIVE.servers.as_ptr().addr());
    // SAFETY: only a server's own start-up points GS into this array, and at an element.
    (offset < size_of_val(&LIVE.servers)).then(|| unsafe { &*LIVE.servers.as_ptr().byte_add(offset) })
}

impl Server {
    #[inline(always)]
    pub fn is_overdue(&self) -> bool {
        self.post.overdue.load(Relaxed)
    }

    /// Serves until the board is closed.
    pub(super) fn serve(&self) {
        let mut host =
            Host { server: self, controls: Controls::read(), reason: Reason::Finished, thread_pointer: 0 };
        self.board.serve(&LIVE.roster, &mut host);
    }
}

struct Host<'a> {
    server: &'a Server,
    /// What the last section left in the CPU, and why it went.
    controls: Controls,
    reason: Reason,
    thread_pointer: usize,
}

impl Host<'_> {
    /// Writing the register takes as long as a near cache line does to arrive, so the last client's value
    /// stays until another is needed.
    ///
    /// # Safety
    /// As for [`switch::set_thread_pointer`].
    #[inline(always)]
    unsafe fn assume(&mut self, thread_pointer: usize) {
        if std::mem::replace(&mut self.thread_pointer, thread_pointer) != thread_pointer {
            // SAFETY: as the caller promises.
            unsafe { switch::set_thread_pointer(thread_pointer) };
        }
    }

    /// Counting reads the thread's descriptor, and the last client may have ended and been unmapped by now.
    #[cold]
    fn count(&mut self, event: Event) {
        self.idles();
        process::count(event);
    }
}

impl Executor for Host<'_> {
    #[inline(always)]
    unsafe fn run(&mut self, request: *mut Payload, reply: *mut Payload, _: Turn) -> usize {
        let post: &Post = &self.server.post;
        // SAFETY: only `client::travel` posts here. Its thread keeps off the payloads, the stack and its
        // thread-local storage until the reply.
        unsafe {
            let request: Request = request.cast::<Request>().read();
            switch::prefetch(request.stack);
            post.client.store(request.client.expose_provenance(), Relaxed);
            post.overdue.store(false, Relaxed);
            request.controls.replace(&self.controls);
            self.assume(request.thread_pointer);

            let (stack, reason) = switch::host(request.mutex, request.stack);

            (self.controls, self.reason) = (Controls::read(), reason);
            reply.cast::<Reply>().write(Reply { stack, controls: self.controls, reason });
            request.mutex.addr()
        }
    }

    fn idles(&mut self) {
        // SAFETY: it is this thread's own.
        unsafe { self.assume(self.server.post.thread_pointer.load(Relaxed)) };
    }

    #[inline(always)]
    fn answered(&mut self, mutex: usize, falsely_serialised: bool) {
        let outcome: Outcome = match self.reason {
            Reason::Finished => Outcome::Finished,
            Reason::Ineligible => Outcome::Ineligible,
            Reason::Busy | Reason::Wait | Reason::Syscall => Outcome::Left,
            Reason::Overdue | Reason::TrappedSyscall | Reason::Fault | Reason::Evicted => Outcome::Stopped,
        };
        if LIVE.routes.ended(mutex, outcome, sys::cycles) {
            self.count(Event::LockReturned);
        } else if falsely_serialised {
            let index: usize = LIVE.servers.element_offset(self.server).unwrap_or(0);
            if LIVE.routes.dislodge(mutex, index, LIVE.serving.load(Relaxed), sys::cycles()) {
                self.count(Event::LockMoved);
            }
        }
    }
}

impl Waiter for &Server {
    #[inline(always)]
    fn posted(&mut self) {
        process::count(Event::Requested);
    }

    /// The section may be spinning for something that its own signal handler, or a client behind it, would do.
    fn stalled(&mut self, _: Turn, _: bool) {
        if !self.is_evicting.swap(true, Relaxed) && !trap::evict(self) {
            self.is_evicting.store(false, Relaxed);
        }
    }
}
