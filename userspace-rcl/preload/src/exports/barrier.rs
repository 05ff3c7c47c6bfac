//! `pthread_barrier_wait`, which may poll before it sleeps.

use std::ffi::c_int;
use std::ptr;

use futexd_link::WaitPolicy;
use futexd_rcl_core::protocol::Barrier;

use crate::policies::delegation::to_client::return_to_client;
use crate::policies::spin::poll;
use crate::state::client::Reason;
use crate::state::thread;
use crate::sys::{originals, probe};

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_barrier_wait(barrier: &Barrier) -> c_int {
    return_to_client(Reason::Wait);
    let may_spin = thread::wait_policy() == WaitPolicy::Spin && probe::has_known_barrier();
    let Some(arrival) = may_spin.then(|| barrier.arrive()).flatten() else {
        // SAFETY: it is the program's own call.
        return unsafe { originals::BARRIER_WAIT.get()(ptr::from_ref(barrier).cast()) };
    };
    if !arrival.is_released() {
        poll::until(ptr::from_ref(barrier).addr(), || arrival.is_released());
    }
    if arrival.leave() { libc::PTHREAD_BARRIER_SERIAL_THREAD } else { 0 }
}
