//! `pthread_create` and `pthread_cancel`.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use libc::{pthread_attr_t, pthread_t};

use crate::glibc::{self, originals};
use crate::kernel::SIGCANCEL;
use crate::process::{self, LIVE, PROFILING, SAMPLING};
use crate::{delegation, masks, signals, thread};

/// The program's default may be too small for a server, which keeps its signal stack there.
const MIN_STACK: usize = 8 << 20;

pub type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;
type Create = unsafe extern "C" fn(*mut pthread_t, *const pthread_attr_t, Routine, *mut c_void) -> c_int;

originals! {
    CREATE: Create = c"pthread_create";
    CANCEL: unsafe extern "C" fn(pthread_t) -> c_int = c"pthread_cancel";
}

/// Starts a thread of this library's own.
///
/// # Safety
/// As for `pthread_create`.
pub unsafe fn spawn(routine: Routine, argument: *mut c_void) -> Option<pthread_t> {
    let (mut thread, mut default_size): (pthread_t, usize) = (0, 0);
    let mut attributes = MaybeUninit::<pthread_attr_t>::uninit();
    let attributes: *mut pthread_attr_t = attributes.as_mut_ptr();
    // SAFETY: as the caller promises. The first call fills the attributes, and none of these makes them own memory.
    let error: c_int = unsafe {
        libc::pthread_attr_init(attributes);
        libc::pthread_attr_getstacksize(attributes, &mut default_size);
        libc::pthread_attr_setstacksize(attributes, default_size.max(MIN_STACK));
        CREATE.get()(&mut thread, attributes, routine, argument)
    };
    (error == 0).then_some(thread)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    argument: *mut c_void,
) -> c_int {
    process::init();
    process::make_own_page();
    if process::settings().sample {
        process::open_gate(SAMPLING);
    }
    delegation::start();
    // SAFETY: the program's own arguments are passed on. The box goes to the new thread, if there is one.
    masks::holding(0, || unsafe {
        if process::gate() & PROFILING == 0 {
            return CREATE.get()(thread, attributes, routine, argument);
        }
        let start: *mut (Routine, *mut c_void) = Box::into_raw(Box::new((routine, argument)));
        let error: c_int = CREATE.get()(thread, attributes, timed, start.cast());
        if error != 0 {
            drop(Box::from_raw(start));
        }
        error
    })
}

unsafe extern "C" fn timed(start: *mut c_void) -> *mut c_void {
    thread::current().clock.start();
    // SAFETY: `pthread_create` made the box. It is gone before `pthread_exit` can unwind this frame.
    unsafe {
        let (routine, argument) = *Box::from_raw(start.cast::<(Routine, *mut c_void)>());
        routine(argument)
    }
}

/// glibc installs its handler during the first call, and it must be wrapped before it can reach a thread
/// whose section is away. So the first call is made on a server, which has cancellation disabled.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_cancel(thread: pthread_t) -> c_int {
    glibc::note_threads();
    if let Some(server) = delegation::any_server_thread()
        && !signals::is_wrapped(SIGCANCEL)
    {
        LIVE.cancelling.lock();
        // SAFETY: a server outlives every other thread, or is stopped by the only one.
        unsafe { CANCEL.get()(server) };
        signals::wrap_existing();
        LIVE.cancelling.unlock();
    }
    // SAFETY: it is the program's own call.
    unsafe { CANCEL.get()(thread) }
}
