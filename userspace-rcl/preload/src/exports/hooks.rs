//! The functions that the loader and glibc call: at start-up, around a fork, and when a thread or the process
//! ends.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::{Event, LINK_VAR, LockPolicy, Page, SETTINGS_VAR, Settings, WaitPolicy};
use futexd_rcl_core::sys::cycles;

use crate::policies::delegation::to_client::return_to_client;
use crate::policies::delegation::{fork, lifecycle, registration};
use crate::policies::profile::{clock, timing};
use crate::policies::{masks, sampler};
use crate::state::client::Reason;
use crate::state::mode::{self, PASSTHROUGH};
use crate::state::process::{self, PROCESS};
use crate::state::{config, thread};
use crate::sys::{glibc, kernel, modules, originals};

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = on_load;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = on_process_exit;

extern "C" fn on_load() {
    init();
    // Servers otherwise start with the first thread. With `all_locks`, a program of one thread delegates too.
    if config::settings().all_locks {
        fork::set_has_only_servers(glibc::is_single_threaded());
        lifecycle::start();
    }
}

/// Looks up the original functions and reads the settings, once. `pthread_create` calls this too, since
/// another library's constructor may start a thread before the interposer's has run.
pub fn init() {
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    if HAS_RUN.swap(true, Relaxed) {
        return;
    }
    glibc::preserving_errno(|| {
        originals::resolve();
        modules::resolve();
        glibc::thread_count();
        let words = glibc::variable(SETTINGS_VAR).and_then(|text| text.to_str().ok()).unwrap_or("");
        let (mut settings, mut wait_policy) = (Settings::parse(words), WaitPolicy::parse(words));
        let page = glibc::variable(LINK_VAR).filter(|_| !settings.managed).and_then(Page::open);
        if originals::has_other_mutex_interposer() {
            mode::enable(PASSTHROUGH);
        }
        let is_supported = process::wipe_on_fork() && mode::flags() & PASSTHROUGH == 0 && glibc::find_tid();
        if !is_supported {
            (settings, wait_policy) = Default::default();
        }
        // SAFETY: the handlers are async-signal-safe, and the interposer is never unloaded.
        unsafe {
            libc::pthread_atfork(Some(before_fork), Some(after_fork_in_parent), Some(after_fork_in_child))
        };
        PROCESS.pid.store(kernel::pid(), Relaxed);
        config::set(settings, wait_policy, page);
        masks::resume();

        config::count(Event::Loaded);
        if !is_supported {
            config::count(Event::Unsupported);
        }
        if settings.profile && page.is_some() {
            timing::start(settings.policy != LockPolicy::Rcl);
        }
    });
}

extern "C" fn before_fork() {
    masks::before_fork();
    fork::block_signals();
}

extern "C" fn after_fork_in_parent() {
    masks::after_fork();
    fork::unblock_signals();
}

/// Runs in the child of a `fork`, whose only thread is the caller.
extern "C" fn after_fork_in_child() {
    PROCESS.pid.store(kernel::pid(), Relaxed);
    thread::current().forget_client();
    clock::on_fork();
    sampler::on_fork();
    masks::resume();
    fork::unblock_signals();
}

/// Gives back the client ID, the clock and the slot of a thread that is ending.
pub extern "C" fn on_thread_exit() {
    return_to_client(Reason::Wait);
    registration::unregister();
    clock::stop();
    sampler::on_thread_exit();
}

/// Reports the life of the thread that calls `exit`, which runs no thread's destructors.
extern "C" fn on_process_exit() {
    clock::report(cycles());
}
