//! Concurrency restriction for glibc's mutexes and read-write locks. [`Restriction`](futexd_rcl_core::protocol::Restriction)
//! has the algorithm.

use futexd_link::Event;
use futexd_rcl_core::bucket;

use crate::policies::delegation::to_client::return_to_client;
use crate::state::client::Reason;
use crate::state::config;
use crate::state::process::PROCESS;

/// One competitor is enough to take over a lock as soon as its holder has other work, and each further one only moves the
/// lock's cache line.
const MAX_COMPETITORS: u32 = 1;

/// Waits for the lock at `address`, and returns whether `try_lock` has taken it. If not, the caller must queue for it.
#[inline(always)]
pub fn acquire(address: usize, try_lock: impl FnMut() -> bool) -> bool {
    return_to_client(Reason::Wait);
    let restriction = &PROCESS.restrictions[bucket(address, PROCESS.restrictions.len())];
    let has_lock = restriction.acquire(MAX_COMPETITORS, config::round_trip(), try_lock);
    config::count(if has_lock { Event::Spun } else { Event::Slept });
    has_lock
}
