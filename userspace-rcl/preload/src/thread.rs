//! What this library keeps for each thread. It goes to a server with the thread pointer.

use std::arch::{asm, global_asm};
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::delegation::{self, Client, Reason};
use crate::profile::Clock;
use crate::sampler::Sampler;

/// A server reads it too, so only the sampler is written on the way there or back. It starts as zeros.
#[repr(C, align(64))]
pub struct Thread {
    /// Whether it has had its one chance to become a client.
    pub has_applied: Cell<bool>,
    pub client: Cell<Option<&'static Client>>,
    /// The start and the length of the alternate stack, when a signal last came.
    pub altstack: Cell<(usize, usize)>,
    pub clock: Clock,
    pub sampler: Sampler,
}

// Stable Rust has no initial-exec model, and `__tls_get_addr` is slow and may allocate.
global_asm!(
    ".pushsection .tbss, \"awT\", @nobits",
    ".balign {align}",
    ".globl futexd_thread",
    ".hidden futexd_thread",
    "futexd_thread: .zero {size}",
    ".popsection",
    align = const align_of::<Thread>(),
    size = const size_of::<Thread>(),
);

/// The key whose destructor reports a thread's end. It is set before there is a second thread.
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// The program's thread whose code is running, wherever that is.
#[inline(always)]
pub fn current() -> &'static Thread {
    let thread: *const Thread;
    // SAFETY: this is the ABI's sequence for initial-exec storage. `Thread` is not `Sync`, so the reference
    // cannot outlive its thread.
    unsafe {
        asm!("mov {0}, fs:0", "add {0}, [rip + futexd_thread@GOTTPOFF]", out(reg) thread, options(pure, nomem, nostack));
        &*thread
    }
}

/// The thread pointer, which is also `pthread_self()`.
#[inline(always)]
pub fn pointer() -> usize {
    let pointer: usize;
    // SAFETY: the ABI keeps a copy of the thread pointer at its own address.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(readonly, nostack, preserves_flags)) };
    pointer
}

impl Thread {
    /// Has its number, its clock and its seat given back when it ends.
    pub fn watch_exit(&self) {
        // SAFETY: the key exists, and its value is never used as a pointer.
        unsafe { libc::pthread_setspecific(EXIT_KEY.load(Relaxed), std::ptr::dangling()) };
    }

    /// It is now the only thread of a new process.
    pub fn forked(&self) {
        self.forget_client();
        self.clock.forked();
        self.sampler.forked();
    }

    /// Drops a number from the parent's roster.
    pub fn forget_client(&self) {
        self.client.set(None);
        self.has_applied.set(false);
    }
}

/// Makes [`Thread::watch_exit`] work, and returns whether it can.
pub fn watch_exits() -> bool {
    /// glibc allocates room for later keys, which a lock path must not do.
    const STATIC_KEYS: u32 = 32;

    extern "C" fn exits(_: *mut c_void) {
        delegation::come_home(Reason::Wait);
        delegation::retire();
        current().clock.stop();
        current().sampler.leave();
    }
    let mut key: libc::pthread_key_t = STATIC_KEYS;
    // SAFETY: this library is never unloaded.
    unsafe { libc::pthread_key_create(&mut key, Some(exits)) };
    EXIT_KEY.store(key, Relaxed);
    key < STATIC_KEYS
}
