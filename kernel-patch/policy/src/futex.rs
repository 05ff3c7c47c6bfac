//! The table that holds each futex's history. A [cluster](crate::cluster) has a slot in it too, and so has a
//! thread that is woken by other means than a futex.

use crate::gather::Gathering;
use crate::handoff::Handoff;
use crate::{MS, Word};

/// The number of slots in the table. Only futexes that are busy at the same moment compete for them.
const SLOTS: usize = 4096;
/// A futex that has woken no thread for this long may lose its slot to another futex.
const STALE_AFTER: u64 = 200 * MS;

/// A hash that identifies one futex of one process. It is never zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key(pub u64);

impl Key {
    /// The key of the futex at `address` in `process`. The two words of an aligned pair share a key,
    /// because glibc's condition variables alternate between them.
    #[inline(always)]
    pub fn new(process: u32, address: u64) -> Self {
        // A single multiplication clusters an array of locks at some strides, so the hash is folded and
        // multiplied again.
        const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;
        let hash = ((address >> 3) ^ (u64::from(process) << 42)).wrapping_mul(GOLDEN);
        Self((hash ^ (hash >> 32)).wrapping_mul(GOLDEN) | 1)
    }

    /// The key for the wakes of `thread` by a pipe, a socket or an eventfd. No futex has the address zero.
    #[inline(always)]
    pub fn of_thread(thread: u32) -> Self {
        Self::new(thread, 0)
    }

    /// The key of a cluster that `thread` starts at `now`.
    #[inline(always)]
    pub fn of_cluster(thread: u32, now: u64) -> Self {
        Self::new(thread, now << 3)
    }

    #[inline(always)]
    fn slot(self) -> usize {
        (self.0 >> (u64::BITS - SLOTS.ilog2())) as usize
    }
}

/// The history of one futex.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Futex {
    key: Word,
    /// The time of the futex's latest wake.
    used_at: Word,
    /// Set once a thread that waited on the futex has gone on to wake it, as the users of a lock do.
    pub is_lock: Word,
    /// How long the futex's wakers and wakees run after a wake.
    pub handoff: Handoff,
    /// The field behind [`gathering`](Self::gathering). A field cannot have an alias, so it keeps its
    /// released name.
    #[doc(hidden)]
    #[deprecated(note = "use gathering()")]
    pub convoy: Gathering,
}

impl Futex {
    /// The state that decides whether the threads are gathered on one CPU, if this is a cluster's slot.
    #[inline(always)]
    #[allow(deprecated, reason = "this method replaces the field")]
    pub fn gathering(&self) -> &Gathering {
        &self.convoy
    }
}

/// A direct-mapped table of futexes. It never allocates, so it cannot fill up or fail.
#[derive(Debug)]
#[repr(C)]
pub struct Table([Futex; SLOTS]);

impl Table {
    /// The history of the futex with this key, if that futex has a slot.
    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<&Futex> {
        let futex = &self.0[key.slot()];
        (key.0 != 0 && futex.key.get() == key.0).then_some(futex)
    }

    /// Like [`find`](Self::find), but gives the futex its slot, with an empty history, unless another busy
    /// futex has that slot.
    #[inline(always)]
    pub fn claim(&self, key: Key, now: u64) -> Option<&Futex> {
        let futex = &self.0[key.slot()];
        if futex.key.get() != key.0 {
            if futex.key.is_set() && futex.used_at.age(now) < STALE_AFTER {
                return None;
            }
            futex.key.set(key.0);
            futex.is_lock.set(0);
            futex.handoff.reset();
            futex.gathering().reset();
        }
        futex.used_at.set(now);
        Some(futex)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_futex_keeps_its_slot_and_a_stale_one_leaves_nothing_behind() {
        // The table is too large for a test thread's stack.
        std::thread::Builder::new().stack_size(16 << 20).spawn(compete_for_a_slot).unwrap().join().unwrap();
    }

    fn compete_for_a_slot() {
        let table = Table(core::array::from_fn(|_| Futex::default()));
        let first = Key::new(1, 0x1000);
        let second =
            (2..).map(|process| Key::new(process, 0x1000)).find(|key| key.slot() == first.slot()).unwrap();
        table.claim(first, MS).unwrap().is_lock.set(1);

        assert!(table.claim(second, 2 * MS).is_none());
        assert!(table.find(first).unwrap().is_lock.is_set());
        assert!(!table.claim(second, MS + STALE_AFTER).unwrap().is_lock.is_set());
        assert!(table.find(first).is_none());
    }

    #[test]
    fn an_array_of_locks_spreads_over_the_table() {
        for stride in [40, 64, 128, 4096] {
            let slots: std::collections::HashSet<_> =
                (0..512).map(|lock| Key::new(77, 0x7f00_0000_0000 + lock * stride).slot()).collect();
            // A random choice would fill 481.
            assert!(slots.len() > 460, "stride {stride}: {}", slots.len());
        }
    }
}
