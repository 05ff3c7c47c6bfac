//! Read-write locks and semaphores. They stay glibc's, and are only counted.

use std::ffi::c_int;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::glibc::originals;
use crate::process::{self, Caller, SAMPLING, with_caller};
use crate::sampler;

/// Each starts with a word: a semaphore's value, or a lock's readers above these two flags.
type Take = unsafe extern "C" fn(*const AtomicU32) -> c_int;
const WRITER: u32 = 2;
const WRITE_PHASE: u32 = 1;

originals! {
    READ: Take = c"pthread_rwlock_rdlock";
    WRITE: Take = c"pthread_rwlock_wrlock";
    DOWN: Take = c"sem_wait";
}

with_caller! {
    pthread_rwlock_rdlock => read, "rsi";
    pthread_rwlock_wrlock => write, "rsi";
    sem_wait => down, "rsi";
}

macro_rules! counted {
    ($($name:ident => $original:ident, $must_wait:expr;)*) => {$(
        unsafe extern "C" fn $name(lock: *const AtomicU32, caller: Caller) -> c_int {
            #[cold]
            #[inline(never)]
            unsafe extern "C" fn sampled(lock: *const AtomicU32, caller: Caller) -> c_int {
                // SAFETY: it is the program's own call, in which glibc reads that word too.
                unsafe {
                    sampler::sample(lock.addr(), caller, $must_wait((*lock).load(Relaxed)));
                    $original.get()(lock)
                }
            }
            let is_due: bool = process::gate() & SAMPLING != 0 && sampler::is_due();
            // SAFETY: it is the program's own call.
            unsafe { if is_due { sampled(lock, caller) } else { $original.get()(lock) } }
        }
    )*};
}

counted! {
    read => READ, |word: u32| word & WRITER != 0;
    write => WRITE, |word: u32| word & !WRITE_PHASE != 0;
    down => DOWN, |word: u32| word == 0;
}
