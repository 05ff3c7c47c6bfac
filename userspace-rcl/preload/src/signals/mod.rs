//! Keeps the program's signal handlers off a context that is on a server.
//!
//! Once there are servers, the kernel has [`dispatch`] in place of each handler, with the program's own
//! mask and flags. It also has it for SIGSYS whatever the program wants, since trapped system calls raise that.

mod api;
mod backlog;

use std::ffi::c_int;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use futexd_link::Event;
use libc::{SIG_DFL, SIG_IGN, SIGSYS, siginfo_t};

pub use api::resolve;
pub use backlog::Backlog;

use crate::delegation::{self, Client};
use crate::kernel::{self, Action, Context, LAST_SIGNAL, SIGSETXID};
use crate::process::{self, LIVE};
use crate::thread::{self, Thread};

const SIGINFO: u64 = libc::SA_SIGINFO as u64;
const ONSTACK: u64 = libc::SA_ONSTACK as u64;
const RESTART: u64 = libc::SA_RESTART as u64;
const NODEFER: u64 = libc::SA_NODEFER as u64;
const RESETHAND: u64 = libc::SA_RESETHAND as u32 as u64;
const RESTORER: u64 = 0x0400_0000;

/// What the program asked for. An entry is written before the kernel is told, and stays after its handler
/// is removed, for a signal that is already on its way.
struct Entry {
    handler: AtomicUsize,
    flags: AtomicU64,
}

static ENTRIES: [Entry; LAST_SIGNAL as usize] =
    [const { Entry { handler: AtomicUsize::new(SIG_DFL), flags: AtomicU64::new(0) } }; _];
/// glibc's way back from a handler, which unwinders know. It is zero until handlers are wrapped.
static GLIBC_RESTORER: AtomicUsize = AtomicUsize::new(0);

fn entry(signal: c_int) -> &'static Entry {
    &ENTRIES[(signal as usize).wrapping_sub(1) % ENTRIES.len()]
}

fn wrapper() -> usize {
    dispatch as *const () as usize
}

pub fn are_wrapped() -> bool {
    GLIBC_RESTORER.load(Relaxed) != 0
}

pub fn is_wrapped(signal: c_int) -> bool {
    kernel::action(signal).handler == wrapper()
}

fn exclusively<R>(work: impl FnOnce() -> R) -> R {
    let mask: u64 = kernel::set_mask(!0);
    LIVE.actions.lock();
    let result: R = work();
    LIVE.actions.unlock();
    kernel::set_mask(mask);
    result
}

/// Wraps the handlers that are in place. glibc must have made a thread, so that it has one of its own.
pub fn wrap_existing() {
    exclusively(|| {
        GLIBC_RESTORER.store(kernel::action(SIGSETXID).restorer, Relaxed);
        for signal in 1..=LAST_SIGNAL {
            let action: Action = kernel::action(signal);
            if action.handler != wrapper() && (action.is_handled() || signal == SIGSYS) {
                // SAFETY: the program has installed this very action.
                let _ = unsafe { kernel::exchange_action(signal, Some(&wrap(signal, action))) };
            }
        }
    });
}

/// `rt_sigaction`, as the program would see it with no wrapper.
///
/// # Safety
/// The new handler and its restorer must be fit to run.
pub unsafe fn exchange(signal: c_int, new: Option<Action>) -> kernel::Result<Action> {
    if !(1..=LAST_SIGNAL).contains(&signal) {
        return Err(libc::EINVAL);
    }
    exclusively(|| {
        let (handler, flags) = (entry(signal).handler.load(Relaxed), entry(signal).flags.load(Relaxed));
        // The child of a `vfork` has actions of its own, but its parent's entries.
        let is_ours: bool = LIVE.pid.load(Relaxed) == kernel::pid();
        let new: Option<Action> = new.map(|new| if is_ours { wrap(signal, new) } else { new });
        // SAFETY: as the caller promises.
        let old: Action = unsafe { kernel::exchange_action(signal, new.as_ref()) }?;
        Ok(if old.handler == wrapper() { Action { handler, flags, ..old } } else { old })
    })
}

/// Notes `action`, and returns what to give the kernel instead.
fn wrap(signal: c_int, action: Action) -> Action {
    if action.handler == wrapper() || !action.is_handled() && signal != SIGSYS {
        return action;
    }
    entry(signal).flags.store(action.flags, Relaxed);
    // Release passes on what the program prepared for the handler, as the system call would.
    entry(signal).handler.store(action.handler, Release);
    let mut ours = Action { handler: wrapper(), flags: action.flags | SIGINFO, ..action };
    // These two come to a server at any depth of a section's stack, which may be small.
    if signal == SIGSYS || signal == SIGSETXID {
        ours.flags = ours.flags & !RESETHAND | ONSTACK;
    }
    if !action.is_handled() {
        (ours.flags, ours.restorer) = (ours.flags | RESTART | RESTORER, GLIBC_RESTORER.load(Relaxed));
    }
    ours
}

/// Puts back a one-shot handler that the kernel has spent on a delivery which the program never saw.
pub fn rearm(signal: c_int) {
    if entry(signal).flags.load(Relaxed) & RESETHAND != 0 {
        exclusively(|| {
            let action: Action = kernel::action(signal);
            if action.handler == SIG_DFL && action.flags & RESETHAND != 0 {
                // SAFETY: it is the action that was in place a moment ago.
                let _ = unsafe {
                    kernel::exchange_action(signal, Some(&Action { handler: wrapper(), ..action }))
                };
            }
        });
    }
}

/// Has a signal that is being handled come again, with its default action.
pub fn take_default(info: &siginfo_t) {
    // SAFETY: the default action runs no code.
    let _ = unsafe { kernel::exchange_action(info.si_signo, Some(&Action::default())) };
    let _ = kernel::queue(kernel::tid(), info);
}

/// The program's handler may unwind through here, or never return.
unsafe extern "C" fn dispatch(signal: c_int, info: *mut siginfo_t, context: *mut Context) {
    let entry: &Entry = entry(signal);
    let handler: usize = entry.handler.load(Acquire);
    let flags: u64 = entry.flags.load(Relaxed);
    // SAFETY: the program gave it as a handler. On x86-64 the kernel passes all three arguments to each.
    let run = move || unsafe {
        std::mem::transmute::<usize, unsafe extern "C" fn(c_int, *mut siginfo_t, *mut Context)>(handler)(
            signal, info, context,
        )
    };
    // SAFETY: the kernel has made both for this call, and the program's handler has not seen them yet.
    unsafe {
        delegation::on_server_signal(&*info, context, run);
        // glibc's handler for this one leaves the context alone, and every thread has to answer it.
        if signal != SIGSETXID && !admit(&mut *info, &mut *context, flags) {
            return rearm(signal);
        }
        if handler == SIG_DFL || handler == SIG_IGN {
            // Only SIGSYS gets here. The kernel does not let a program ignore one from seccomp.
            if handler == SIG_DFL || (*info).si_code > 0 {
                take_default(&*info);
            }
            return;
        }
    }
    if signal == SIGSYS && flags & RESETHAND != 0 {
        entry.handler.store(SIG_DFL, Relaxed);
    }
    run();
}

/// Whether a handler may run now, on one of the program's threads.
fn admit(info: &mut siginfo_t, context: &mut Context, flags: u64) -> bool {
    let thread: &Thread = thread::current();
    thread.altstack.set((context.altstack.ss_sp.addr(), context.altstack.ss_size));
    let Some(client): Option<&Client> = thread.client.get() else { return true };
    if client.is_away() {
        client.backlog.defer(info, context, flags & NODEFER == 0);
        process::count(Event::SignalDeferred);
        return false;
    }
    client.backlog.next_in_order(info)
}
