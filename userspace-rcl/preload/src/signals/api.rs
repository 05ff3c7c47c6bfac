//! The C functions that install a handler. Inside glibc they call one another directly, so each needs
//! standing in for.

use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use libc::{SIG_ERR, SIG_IGN, sighandler_t};

use super::{GLIBC_RESTORER, NODEFER, RESETHAND, RESTART, RESTORER, are_wrapped, exchange};
use crate::glibc::{self, originals};
use crate::kernel::{self, Action, SIGCANCEL, SIGSETXID, bit};

type Sigaction = unsafe extern "C" fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> c_int;
type Signal = unsafe extern "C" fn(c_int, sighandler_t) -> sighandler_t;

const SIG_HOLD: sighandler_t = 2;

originals! {
    SIGACTION: Sigaction = c"sigaction";
    SIGNAL: Signal = c"signal";
    SYSV_SIGNAL: Signal = c"sysv_signal";
    SIGSET: Signal = c"sigset";
    SIGINTERRUPT: unsafe extern "C" fn(c_int, c_int) -> c_int = c"siginterrupt";
}

/// The signals for which `signal` is not to restart system calls. glibc keeps its own copy to itself.
static INTERRUPTING: AtomicU64 = AtomicU64::new(0);

/// As glibc's `sigaction`, on the kernel's structure. It sets `errno` if it fails.
///
/// # Safety
/// The new handler must be fit to run.
unsafe fn install(signal: c_int, new: Option<Action>) -> Option<Action> {
    let restorer: usize = GLIBC_RESTORER.load(Relaxed);
    let result: kernel::Result<Action> = match signal {
        SIGCANCEL | SIGSETXID => Err(libc::EINVAL),
        // SAFETY: as the caller promises.
        _ => unsafe {
            exchange(signal, new.map(|new| Action { flags: new.flags | RESTORER, restorer, ..new }))
        },
    };
    result.inspect_err(|error| glibc::set_errno(*error)).ok()
}

/// # Safety
/// As for [`install`].
unsafe fn install_simply(signal: c_int, handler: sighandler_t, flags: u64, mask: u64) -> sighandler_t {
    if handler == SIG_ERR {
        glibc::set_errno(libc::EINVAL);
        return SIG_ERR;
    }
    // SAFETY: as the caller promises.
    unsafe { install(signal, Some(Action { handler, flags, restorer: 0, mask })) }
        .map_or(SIG_ERR, |old| old.handler)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaction(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    // SAFETY: it is the program's own call. A `sigset_t` begins with the kernel's mask.
    unsafe {
        if !are_wrapped() {
            return SIGACTION.get()(signal, new, old);
        }
        let new: Option<Action> = new.as_ref().map(|new| Action {
            handler: new.sa_sigaction,
            flags: u64::from(new.sa_flags as u32),
            restorer: 0,
            mask: ptr::from_ref(&new.sa_mask).cast::<u64>().read(),
        });
        let Some(action) = install(signal, new) else { return -1 };
        if !old.is_null() {
            old.write(std::mem::zeroed());
            ((*old).sa_sigaction, (*old).sa_flags) = (action.handler, action.flags as c_int);
            (&raw mut (*old).sa_mask).cast::<u64>().write(action.mask);
            (&raw mut (*old).sa_restorer).cast::<usize>().write(action.restorer);
        }
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn signal(signal: c_int, handler: sighandler_t) -> sighandler_t {
    let flags: u64 = if INTERRUPTING.load(Relaxed) & bit(signal) == 0 { RESTART } else { 0 };
    // SAFETY: it is the program's own call.
    unsafe {
        if are_wrapped() {
            install_simply(signal, handler, flags, bit(signal))
        } else {
            SIGNAL.get()(signal, handler)
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sysv_signal(signal: c_int, handler: sighandler_t) -> sighandler_t {
    // SAFETY: it is the program's own call.
    unsafe {
        if are_wrapped() {
            install_simply(signal, handler, RESETHAND | NODEFER, 0)
        } else {
            SYSV_SIGNAL.get()(signal, handler)
        }
    }
}

// Libraries have variables of this name, which must stay their own; see exports.map.
std::arch::global_asm!(".symver futexd_sigset, sigset@GLIBC_2.2.5");

#[unsafe(no_mangle)]
unsafe extern "C" fn futexd_sigset(signal: c_int, handler: sighandler_t) -> sighandler_t {
    // SAFETY: it is the program's own call.
    unsafe {
        if !are_wrapped() {
            return SIGSET.get()(signal, handler);
        }
        let new: Option<Action> = (handler != SIG_HOLD).then_some(Action { handler, ..Action::default() });
        let Some(old) = install(signal, new) else { return SIG_ERR };
        let mask: u64 = kernel::set_mask(!0);
        kernel::set_mask(if new.is_some() { mask & !bit(signal) } else { mask | bit(signal) });
        if mask & bit(signal) == 0 { old.handler } else { SIG_HOLD }
    }
}

#[unsafe(no_mangle)]
extern "C" fn sigignore(signal: c_int) -> c_int {
    // SAFETY: it is made of integers, and ignoring a signal runs no code.
    unsafe {
        sigaction(signal, &libc::sigaction { sa_sigaction: SIG_IGN, ..std::mem::zeroed() }, ptr::null_mut())
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn siginterrupt(signal: c_int, interrupts: c_int) -> c_int {
    // SAFETY: it is the program's own call, which keeps whichever handler the kernel has.
    let result: c_int = unsafe { SIGINTERRUPT.get()(signal, interrupts) };
    if result == 0 && interrupts == 0 {
        INTERRUPTING.fetch_and(!bit(signal), Relaxed);
        super::entry(signal).flags.fetch_or(RESTART, Relaxed);
    } else if result == 0 {
        INTERRUPTING.fetch_or(bit(signal), Relaxed);
        super::entry(signal).flags.fetch_and(!RESTART, Relaxed);
    }
    result
}

macro_rules! aliases {
    ($($alias:ident => $function:ident;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $alias(number: c_int, handler: sighandler_t) -> sighandler_t {
            // SAFETY: it is the program's own call.
            unsafe { $function(number, handler) }
        }
    )*};
}

aliases! {
    bsd_signal => signal;
    ssignal => signal;
    __sysv_signal => sysv_signal;
}
