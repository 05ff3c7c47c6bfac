//! Read-write locks. glibc takes them. The interposer counts the calls, and may try for a while before it lets one sleep.

use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::WaitPolicy;

use crate::policies::spin::poll;
use crate::policies::{restrict, sampler};
use crate::state::mode::{self, SAMPLING};
use crate::state::thread;
use crate::sys::caller::{Caller, with_caller};
use crate::sys::originals;

/// Two flags in the first word of glibc's read-write lock. The count of readers is in the bits above them.
const WRITER: u32 = 2;
const WRITE_PHASE: u32 = 1;

with_caller! {
    pthread_rwlock_rdlock => read, "rsi";
    pthread_rwlock_wrlock => write, "rsi";
}

/// Defines the body of each call. A caller has to wait if the lock's first word has any of the bits `$busy`. That is only a
/// hint, so the load needs no ordering.
macro_rules! locks {
    ($($name:ident => $original:ident or $try:ident, $busy:expr;)*) => {$(
        unsafe extern "C" fn $name(lock: &AtomicU32, caller: Caller) -> c_int {
            #[inline(never)]
            unsafe extern "C" fn instrumented(lock: &AtomicU32, caller: Caller, is_due: bool) -> c_int {
                let must_wait = || lock.load(Relaxed) & $busy != 0;
                if is_due {
                    sampler::sample(ptr::from_ref(lock).addr(), caller, must_wait());
                }
                // SAFETY: it is the program's own call.
                unsafe {
                    let try_lock = || originals::$try.get()(lock) == 0;
                    if take_without_sleeping(lock, must_wait, try_lock) { 0 } else { originals::$original.get()(lock) }
                }
            }
            let is_due = mode::flags() & SAMPLING != 0 && sampler::is_due();
            let is_plain = !is_due && thread::sampled_wait_policy() == WaitPolicy::None;
            // SAFETY: it is the program's own call.
            unsafe { if is_plain { originals::$original.get()(lock) } else { instrumented(lock, caller, is_due) } }
        }
    )*};
}

locks! {
    read => RDLOCK or TRYRDLOCK, WRITER;
    write => WRLOCK or TRYWRLOCK, !WRITE_PHASE;
}

/// Tries for the lock as the thread's wait policy says, and returns whether it has it.
#[inline(always)]
fn take_without_sleeping(
    lock: &AtomicU32,
    must_wait: impl Fn() -> bool,
    try_lock: impl Fn() -> bool,
) -> bool {
    let (address, retry) = (ptr::from_ref(lock).addr(), || !must_wait() && try_lock());
    match thread::sampled_wait_policy() {
        WaitPolicy::Spin => try_lock() || poll::until(address, retry),
        WaitPolicy::Restrict => try_lock() || restrict::acquire(address, retry),
        _ => false,
    }
}
