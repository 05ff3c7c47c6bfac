//! The MUTEXEE policy: a waiter spins before it sleeps. [`SpinState`] has the algorithm, and this file
//! applies it to glibc's mutexes.

use futexd_link::Event;
use futexd_rcl_core::bucket;
use futexd_rcl_core::protocol::{Acquired, SpinState};

use crate::state::config;
use crate::state::process::PROCESS;
use crate::sys::mutex::Mutex;

/// Waits for an eligible mutex, and takes it for the calling thread, whose ID is `tid`.
#[inline(always)]
pub fn lock(mutex: &Mutex, tid: u32) {
    let event = match spin_state(mutex).lock(&mutex.word, config::round_trip()) {
        Acquired::Spinning => Event::Spun,
        Acquired::AfterSleep => Event::Slept,
        Acquired::ByHandOff => Event::HandedOver,
    };
    mutex.record_acquisition(tid);
    config::count(event);
}

/// Releases a lock word that may have waiters.
#[inline(always)]
pub fn unlock(mutex: &Mutex) {
    spin_state(mutex).unlock(&mutex.word);
}

/// Prepares for a release of `mutex` inside glibc, which would not wake a waiter that expects a hand-off.
#[inline(always)]
pub fn before_glibc_unlock(mutex: &Mutex) {
    spin_state(mutex).wake_handoff_waiter(&mutex.word);
}

fn spin_state(mutex: &Mutex) -> &'static SpinState {
    &PROCESS.spin_states[bucket(mutex.address(), PROCESS.spin_states.len())]
}
