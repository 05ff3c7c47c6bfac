//! Bounded lists of sampled stacks and threads. When a list is full, the item with the least time is dropped. All
//! times are nanoseconds.

use std::rc::Rc;

use crate::named_stacks::NamedStack;
use crate::profile::{Thread, Waker};

const MAX_STACKS: usize = 64;
/// The most threads in a list, and the most pairs of a waker and a wakee.
const MAX_THREADS: usize = 256;

/// A set of threads, with one bit for each thread ID modulo 64. It may seem to have a thread that it has not.
#[derive(Debug, Clone, Copy, Default)]
pub struct ThreadSet(u64);

impl ThreadSet {
    pub const ALL: Self = Self(u64::MAX);

    pub fn of(tid: u32) -> Self {
        Self(1 << (tid % 64))
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// A stack, with the time that its samples represent on one lock.
#[derive(Debug, Clone)]
pub struct WeightedStack {
    pub stack: Rc<NamedStack>,
    /// The time in waits that were woken or are still in progress. For a holder, it is the wait time that the
    /// holder caused. For a stall, it is CPU time.
    pub time: u64,
    /// The time in waits that ended without a wake-up.
    pub cut_short: u64,
    /// The threads that waited in this stack or, for a holder, that it woke.
    pub waiters: ThreadSet,
    /// The index of the object that the futex belonged to, among those that have had its address.
    pub object: usize,
}

/// Adds the times of `weighted` to the item with the same stack, or else appends it to the list.
pub fn add_stack(stacks: &mut Vec<WeightedStack>, weighted: WeightedStack) {
    let is_same = |known: &&mut WeightedStack| {
        Rc::ptr_eq(&known.stack, &weighted.stack) && known.object == weighted.object
    };
    if let Some(known) = stacks.iter_mut().find(is_same) {
        known.time += weighted.time;
        known.cut_short += weighted.cut_short;
        known.waiters = known.waiters.union(weighted.waiters);
    } else {
        push_bounded(stacks, weighted, MAX_STACKS, |weighted| weighted.time + weighted.cut_short);
    }
}

/// Adds the times of `thread` to the item with the same thread ID, or else appends it to the list.
pub fn add_thread(threads: &mut Vec<Thread>, thread: Thread) {
    if let Some(known) = threads.iter_mut().find(|known| known.tid == thread.tid) {
        *known = Thread {
            wait_ns: known.wait_ns + thread.wait_ns,
            caused_ns: known.caused_ns + thread.caused_ns,
            ..thread
        };
    } else {
        push_bounded(threads, thread, MAX_THREADS, |thread| thread.wait_ns + thread.caused_ns);
    }
}

/// Adds the time of `waker` to the item with the same two threads, or else appends it to the list.
pub fn add_waker(wakers: &mut Vec<Waker>, waker: Waker) {
    if let Some(known) =
        wakers.iter_mut().find(|known| (known.tid, known.wakee_tid) == (waker.tid, waker.wakee_tid))
    {
        *known = Waker { wait_ns: known.wait_ns + waker.wait_ns, ..waker };
    } else {
        push_bounded(wakers, waker, MAX_THREADS, |waker| waker.wait_ns);
    }
}

/// Appends `item`. If the list already has `limit` items, `item` replaces the lightest, provided that it is
/// heavier.
fn push_bounded<T>(list: &mut Vec<T>, item: T, limit: usize, weight: fn(&T) -> u64) {
    if list.len() < limit {
        // Most lists never get a second item.
        list.reserve_exact(list.is_empty().into());
        list.push(item);
    } else if let Some(lightest) =
        list.iter_mut().min_by_key(|known| weight(known)).filter(|lightest| weight(lightest) < weight(&item))
    {
        *lightest = item;
    }
}
