//! Checks that this glibc's condition variables and barriers work as [`Waiter`] and [`Barrier`] assume. Their layouts are
//! not part of glibc's ABI. Each check runs glibc's own code on a private object, and where it fails, those waits stay
//! glibc's.

use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use futexd_rcl_core::protocol::Barrier;

use crate::sys::condvar::{Condvar, Variant, Waiter};
use crate::sys::originals;

/// Returns the result of `check`, which is below 255. Every thread finds the same, so a race does no harm.
#[inline]
fn cached(cache: &AtomicU8, check: fn() -> u8) -> u8 {
    cache.load(Relaxed).checked_sub(1).unwrap_or_else(|| {
        let result = check();
        cache.store(result + 1, Relaxed);
        result
    })
}

/// The variant of glibc's condition variable, if it is a known one.
#[inline]
pub fn condvar_variant() -> Option<Variant> {
    static CACHE: AtomicU8 = AtomicU8::new(0);
    const VARIANTS: [Variant; 2] = [Variant::Quiescing, Variant::Relative];
    let check = || {
        let matches = |variant: &Variant| has_layout(*variant) && has_protocol(*variant);
        let found = (!originals::has_other_condvar_interposer()).then(|| VARIANTS.iter().position(matches));
        found.flatten().unwrap_or(VARIANTS.len()) as u8
    };
    VARIANTS.get(usize::from(cached(&CACHE, check))).copied()
}

/// Whether glibc puts the flag for the monotonic clock where `variant` has it.
fn has_layout(variant: Variant) -> bool {
    let (mut condvar, mut attributes) = (Condvar::default(), MaybeUninit::uninit());
    // SAFETY: a `Condvar` has the size and the alignment of a `pthread_cond_t`, and neither object owns memory.
    unsafe {
        libc::pthread_condattr_init(attributes.as_mut_ptr());
        libc::pthread_condattr_setclock(attributes.as_mut_ptr(), libc::CLOCK_MONOTONIC);
        libc::pthread_cond_init((&raw mut condvar).cast(), attributes.as_ptr());
    }
    condvar.private_clock(variant) == Some(libc::CLOCK_MONOTONIC)
}

/// Whether glibc's signals reach exactly the right waiters, through several swaps of the groups.
fn has_protocol(variant: Variant) -> bool {
    let condvar = Condvar::default();
    // SAFETY: zeros are a valid condition variable.
    let signal = || unsafe { originals::COND_SIGNAL.get()(ptr::from_ref(&condvar).cast()) };
    (0..3).all(|round| {
        let [first, second] = [(); 2].map(|()| Waiter::join(&condvar, variant));
        let was_waiting = !first.try_finish();
        signal();
        let third = Waiter::join(&condvar, variant);
        let expected = if variant == Variant::Quiescing { 2 } else { 3 * round + 1 };
        if !(was_waiting && first.signal_word() == expected && !third.try_finish() && first.try_finish()) {
            return false;
        }
        first.leave();
        let is_still_waiting = !second.try_finish();
        second.give_up();
        signal();
        let has_finished = third.try_finish();
        third.leave();
        is_still_waiting && has_finished
    })
}

/// Whether glibc's barrier has the known layout, and resets its counts at the known limit.
#[inline]
pub fn has_known_barrier() -> bool {
    static CACHE: AtomicU8 = AtomicU8::new(0);
    let check = || {
        let mut barrier = Barrier::default();
        // SAFETY: a `Barrier` has the size and the alignment of a `pthread_barrier_t`, and owns no memory.
        unsafe { libc::pthread_barrier_init((&raw mut barrier).cast(), ptr::null(), 1) };
        let barrier_is_new = barrier.words() == [0, 0, 1, 0, 0];
        barrier.prepare(1, 1);
        // SAFETY: this is called only if the layout is the known one, and a barrier for one thread never waits.
        let pass = || unsafe { originals::BARRIER_WAIT.get()(ptr::from_ref(&barrier).cast()) } == libc::PTHREAD_BARRIER_SERIAL_THREAD;
        u8::from(
            barrier_is_new
                && pass()
                && barrier.words() == [0, 0, 1, 0, 0]
                && pass()
                && barrier.words() == [1, 1, 1, 0, 1],
        )
    };
    cached(&CACHE, check) != 0
}
