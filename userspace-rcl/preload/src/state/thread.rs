//! The interposer's thread-local state. It follows a delegated section to the server, with the thread
//! pointer.

use std::arch::{asm, global_asm};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::slots::ThreadSlot;
use futexd_link::{LockPolicy, WaitPolicy};

use crate::state::client::Client;
use crate::state::config;
use crate::state::mode::{self, SAMPLING};
use crate::state::process::PROCESS;
use crate::sys::glibc;
use crate::sys::miss_counter::MissCounter;

/// One thread's state, which starts as zeros. A server reads it too, so delegating writes only `sampler`,
/// which has its own cache line.
#[repr(C, align(64))]
pub struct Thread {
    /// Whether the thread has made its one attempt to become a client.
    pub has_tried_to_register: Cell<bool>,
    pub client: Cell<Option<&'static Client>>,
    /// The start and the length in bytes of the thread's alternate signal stack, as of its latest signal.
    pub altstack: Cell<(usize, usize)>,
    pub clock: Clock,
    pub origin: Cell<Origin>,
    /// The number of contended lock calls to let pass before the thread next tries to start the servers.
    pub start_delay: Cell<u32>,
    /// A bit for each signal that the interposer has blocked for the duration of a `fork`.
    pub blocked_for_fork: Cell<u64>,
    /// The thread's ID while it has suspended its affinity override. A child's copy names its parent.
    pub suspended_tid: Cell<u32>,
    /// The return address of a call that can have no stack frame of the interposer, or zero. A child that
    /// shares the thread's memory may use it too, so it is atomic.
    pub return_address: AtomicUsize,
    pub sampler: Sampler,
    /// How the thread's latest spins have gone, indexed by a hash of the address that it waited on.
    pub spin_records: [SpinRecord; 16],
}

/// How the interposer started a thread. It is all zeros for the main thread, and for glibc's own threads.
#[derive(Clone, Copy)]
pub struct Origin {
    /// The address of the interposer's function at the bottom of the thread's stack.
    pub entry: usize,
    /// The size of the thread's stack in bytes.
    pub stack_size: usize,
}

/// Whether spinning has paid for one thread's waits on one address.
pub struct SpinRecord {
    /// This rises with each spin that ends in a sleep, and falls with each that does not.
    pub failures: Cell<u8>,
    /// The number of waits that are to sleep at once before the next spin.
    pub skips: Cell<u16>,
    /// When the record was last used, in units of 2^24 cycles.
    pub used_at: Cell<u8>,
}

/// The profiler's state for one thread.
pub struct Clock {
    /// The thread's number among all profiled threads.
    pub index: Cell<usize>,
    /// The time in cycles up to which the thread's life has been reported, or zero before the clock starts.
    pub reported: Cell<u64>,
    pub counter: Cell<Option<MissCounter>>,
}

/// The sampler's state for one thread.
#[repr(C, align(64))]
pub struct Sampler {
    /// The number of acquisitions to skip before the next sample.
    pub countdown: Cell<u32>,
    /// The number of acquisitions that the next sample stands for.
    pub period: Cell<u32>,
    /// futexd's epoch at the latest sample.
    pub epoch: Cell<u32>,
    /// The estimated number of acquisitions in that epoch.
    pub in_epoch: Cell<u32>,
    /// The number of samples that the thread has taken.
    pub samples: Cell<usize>,
    pub slot: Cell<Option<&'static ThreadSlot>>,
    /// The policies that the thread's slot held at the latest sample.
    pub policy: Cell<LockPolicy>,
    pub wait_policy: Cell<WaitPolicy>,
}

impl Sampler {
    /// Takes the next sample `period` acquisitions from now.
    pub fn skip(&self, period: u32) {
        self.period.set(period);
        self.countdown.set(period - 1);
    }
}

// The storage is declared in assembly, because stable Rust has no initial-exec TLS model, and
// `__tls_get_addr` is slow and may allocate.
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

/// The state of the program's thread whose code is running, whether on its own kernel thread or on a server.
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

/// How the calling thread is to take a contended mutex.
#[inline(always)]
pub fn lock_policy() -> LockPolicy {
    if mode::flags() & SAMPLING != 0 { current().sampler.policy.get() } else { config::settings().policy }
}

/// What the calling thread is to do before it sleeps.
#[inline(always)]
pub fn wait_policy() -> WaitPolicy {
    if mode::flags() & SAMPLING == 0 {
        return config::wait_policy();
    }
    config::page().zip(glibc::tid()).map_or(WaitPolicy::None, |(page, tid)| page.slots.wait_policy_of(tid))
}

/// The same as of the thread's latest sample, for a call that may not have to wait.
#[inline(always)]
pub fn sampled_wait_policy() -> WaitPolicy {
    if mode::flags() & SAMPLING != 0 { current().sampler.wait_policy.get() } else { config::wait_policy() }
}

impl Thread {
    /// Whether the thread may hold resources of the process. Either the interposer will see the thread end, or
    /// it is the main thread, of which there is only one.
    pub fn may_hold_resources(&self) -> bool {
        self.origin.get().entry != 0 || glibc::tid() == Some(PROCESS.pid.load(Relaxed))
    }

    /// Drops the client ID that the thread had in the parent of a fork.
    pub fn forget_client(&self) {
        self.client.set(None);
        self.has_tried_to_register.set(false);
    }
}
