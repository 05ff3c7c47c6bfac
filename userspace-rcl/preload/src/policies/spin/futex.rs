//! Spinning before a futex wait that the program makes through `syscall()`, as Rust's standard library and GLib do.

use std::ffi::c_int;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::WaitPolicy;
use libc::{FUTEX_CLOCK_REALTIME, FUTEX_CMP_REQUEUE, FUTEX_PRIVATE_FLAG, FUTEX_WAIT, FUTEX_WAIT_BITSET};

use crate::policies::masks;
use crate::policies::spin::poll;
use crate::state::thread;
use crate::sys::kernel;

/// Polls the futex word at `address` while it is `expected`, if `operation` is a private wait and the thread is to spin.
/// The caller then makes the system call as usual, which returns at once if the word has changed.
#[inline(always)]
pub fn before_call(address: usize, operation: c_int, expected: u32) {
    let is_wait =
        [FUTEX_WAIT, FUTEX_WAIT_BITSET].contains(&((operation & !FUTEX_CLOCK_REALTIME) ^ FUTEX_PRIVATE_FLAG));
    if is_wait && thread::wait_policy() == WaitPolicy::Spin && !masks::has_filter() {
        spin(address, expected);
    }
}

#[inline(never)]
fn spin(address: usize, expected: u32) {
    let mut word: Option<&AtomicU32> = None;
    poll::until(address, || {
        word = word.or_else(|| checked(address, expected));
        // The system call that follows orders the program's own accesses.
        word.is_none_or(|word| word.load(Relaxed) != expected)
    });
}

/// Returns the word if it is readable and still `expected`. A bad address must give the program an error and not a fault,
/// so the kernel reads the word first, in a requeue of no threads.
fn checked<'a>(address: usize, expected: u32) -> Option<&'a AtomicU32> {
    let operation = (FUTEX_CMP_REQUEUE | FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the call changes nothing, and once it has succeeded the address is aligned and mapped. The program keeps a
    // word mapped while a thread is on its way into a wait for it.
    unsafe {
        kernel::call(libc::SYS_futex, [address, operation, 0, 0, address, expected as usize]).ok()?;
        (address as *const AtomicU32).as_ref()
    }
}
