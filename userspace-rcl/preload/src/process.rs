//! Start-up, and what the whole process shares.

use std::ffi::CStr;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicUsize};

use futexd_link::{Event, LINK_VAR, MAX_SERVERS, Page, Policy, SETTINGS_VAR, Settings};
use futexd_rcl_core::protocol::{Lobby, Word};
use futexd_rcl_core::{Padded, Roster, Routes};
use rustix::mm::{Advice, madvise};

use crate::delegation::{self, Server};
use crate::{condvar, glibc, kernel, masks, mutex, others, profile, signals, syscalls, thread, threads};

/// Bits of the gate. Sections may be on servers; locks are being timed; they are being counted; another
/// library interposes on them too, and gets every call.
pub const DELEGATING: u8 = 1;
pub const PROFILING: u8 = 2;
pub const SAMPLING: u8 = 4;
pub const YIELDING: u8 = 8;

/// While it is zero, a lock call has nothing to look up. Bits are only ever added. A thread that sees one
/// late stays at home a little longer, and a server has seen it through the request, so no ordering is needed.
static GATE: Padded<AtomicU8> = Padded(AtomicU8::new(0));
static CONFIG: OnceLock<Config> = OnceLock::new();

// SAFETY: it is made of integers, and zeros are the state in which nothing has started.
pub static LIVE: Live = unsafe { std::mem::zeroed() };

struct Config {
    settings: Settings,
    page: Option<&'static Page>,
}

/// All that depends on other threads being there. The kernel zeroes it in the child of any kind of fork.
#[repr(C, align(4096))]
pub struct Live {
    /// Zero in a child that glibc's `fork` did not make.
    pub pid: AtomicU32,
    /// A managed process's page, from its second thread on. Its contents start as zeros and are atomic, so
    /// the pointer publishes nothing.
    own_page: AtomicPtr<Page>,
    /// How many of `servers` take requests.
    pub serving: AtomicUsize,
    /// Whether there has been an attempt to start them.
    pub has_started: AtomicBool,
    /// Guards the signal actions.
    pub actions: Padded<Word>,
    /// Guards the first `pthread_cancel`.
    pub cancelling: Word,
    pub roster: Roster,
    pub routes: Routes,
    pub lobbies: [Padded<Lobby>; 256],
    pub servers: [Server; MAX_SERVERS],
}

/// Where the program's call has left its return address.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Caller(*const usize);

impl Caller {
    pub fn address(self) -> usize {
        // SAFETY: only `with_caller` makes one, and it is used during that call.
        unsafe { *self.0 }
    }

    pub fn stack(self) -> usize {
        self.0.addr()
    }
}

/// Exports `$name`, which jumps to `$body` with a [`Caller`] in one more argument register.
macro_rules! with_caller {
    ($($name:ident => $body:ident, $register:literal;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(".cfi_startproc", concat!("mov ", $register, ", rsp"), "jmp {}", ".cfi_endproc", sym $body)
        }
    )*};
}

pub(crate) use with_caller;

#[inline(always)]
pub fn gate() -> u8 {
    GATE.load(Relaxed)
}

pub fn open_gate(bit: u8) {
    if gate() & bit == 0 {
        GATE.fetch_or(bit, Relaxed);
    }
}

/// Until [`init`] has run, they say to behave as glibc does.
#[inline(always)]
pub fn settings() -> Settings {
    CONFIG.get().map(|config| config.settings).unwrap_or_default()
}

/// What the calling thread is to do about a contended mutex.
#[inline(always)]
pub fn policy() -> Policy {
    if gate() & SAMPLING != 0 { thread::current().sampler.policy.get() } else { settings().policy }
}

#[inline(always)]
pub fn page() -> Option<&'static Page> {
    // SAFETY: a page is never unmapped.
    CONFIG.get()?.page.or_else(|| unsafe { LIVE.own_page.load(Relaxed).as_ref() })
}

/// Gives a managed process its page, if it has none. The caller is about to start a thread.
pub fn make_own_page() {
    // A process that has barred its servers may have a seccomp filter.
    if settings().managed && page().is_none() && !delegation::is_barred() {
        let page: *const Page = Page::own(kernel::pid()).map_or(ptr::null(), ptr::from_ref);
        let _ = LIVE.own_page.compare_exchange(ptr::null_mut(), page.cast_mut(), Relaxed, Relaxed);
    }
}

#[inline(always)]
pub fn count(event: Event) {
    if let Some(page) = page() {
        page.stripe(glibc::tid().unwrap_or(0)).add(event);
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn construct() {
        init();
        // Otherwise they start with the first thread. A lock call could not do it, as it allocates.
        if settings().all_locks {
            delegation::start();
        }
    }
    construct
};

/// Reads the settings, once. Another library's constructor may need them before ours has run.
pub fn init() {
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    if HAS_RUN.swap(true, Relaxed) {
        return;
    }
    glibc::keeping_errno(|| {
        for resolve in [
            condvar::resolve,
            delegation::resolve,
            masks::resolve,
            mutex::resolve,
            others::resolve,
            signals::resolve,
            syscalls::resolve,
            threads::resolve,
        ] {
            resolve();
        }
        let mut settings =
            Settings::parse(variable(SETTINGS_VAR).and_then(|text| text.to_str().ok()).unwrap_or(""));
        let page: Option<&Page> = variable(LINK_VAR).filter(|_| !settings.managed).and_then(Page::open);
        if mutex::has_other_interposer() {
            open_gate(YIELDING);
        }
        // SAFETY: the range is whole pages of our own, for which zeros are valid.
        let is_wiped: bool = unsafe {
            madvise(ptr::from_ref(&LIVE).cast_mut().cast(), size_of::<Live>(), Advice::LinuxWipeOnFork)
        }
        .is_ok();
        let is_fit: bool = is_wiped && gate() & YIELDING == 0 && glibc::find_tid() && thread::watch_exits();
        if !is_fit {
            settings = Settings::default();
        }
        // SAFETY: the handlers are async-signal-safe, and this library is never unloaded.
        unsafe { libc::pthread_atfork(Some(masks::before_fork), Some(masks::after_fork), Some(forked)) };
        LIVE.pid.store(kernel::pid(), Relaxed);
        let _ = CONFIG.set(Config { settings, page });

        count(Event::Entered);
        if !is_fit {
            count(Event::Unfit);
        }
        if settings.profile && page.is_some() {
            profile::start(settings.policy != Policy::Rcl);
        }
    });
}

extern "C" fn forked() {
    LIVE.pid.store(kernel::pid(), Relaxed);
    thread::current().forked();
}

fn variable(name: &CStr) -> Option<&'static CStr> {
    // SAFETY: the process has one thread, and the value is used before the program can change it.
    unsafe { libc::getenv(name.as_ptr()).as_ref().map(|value| CStr::from_ptr(value)) }
}
