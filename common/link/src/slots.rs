//! Thread slots, in which each thread reports its lock activity to the tuner and reads its lock policy.
//!
//! Only a slot's own thread writes its counts, which wrap and are never reset. They publish no other data,
//! so they need no ordering.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use crate::{AffinityOverride, LockPolicy, SharedWaitPolicy, WaitPolicy};

/// The number of slots. A thread uses the slot at its ID modulo this, or none if a living thread has that
/// one.
pub const SLOTS: usize = 4096;
/// The number of buckets that a thread's call sites are hashed into.
pub const SITES: usize = 64;
/// The number of recent peers kept for a thread. A peer is another thread that takes the same lock.
pub const PEERS: usize = 8;

/// The table of all thread slots.
#[derive(Debug)]
#[repr(C, align(128))]
pub struct ThreadSlots {
    /// The number of times that futexd has read the counts. Threads restart their sampling when it changes.
    pub epoch: AtomicU32,
    /// The policies that a new thread starts with.
    policy: AtomicU8,
    wait_policy: SharedWaitPolicy,
    /// A bit for each slot that futexd should read.
    in_use: [AtomicU64; SLOTS / 64],
    /// The slot that was last seen to take each lock, indexed by the top bits of the lock's hash. An entry
    /// holds the slot's index in its low bits, and the hash in the rest.
    last_users: [AtomicU64; SLOTS],
    slots: [ThreadSlot; SLOTS],
}

/// The counters and settings of one thread.
#[derive(Debug)]
#[repr(C, align(128))]
pub struct ThreadSlot {
    /// The thread's ID, or zero if the slot is free.
    pub tid: AtomicU32,
    /// The process ID of the thread that last claimed the slot.
    pub pid: AtomicU32,
    policy: AtomicU8,
    /// What the thread does before it sleeps.
    pub wait_policy: SharedWaitPolicy,
    /// The estimated number of acquisitions that had to wait.
    pub waits: AtomicU32,
    /// The indices of the slots that took this thread's locks just before it did. Its own index means no
    /// peer.
    pub peers: [AtomicU16; PEERS],
    /// For each bucket of call sites, the estimated acquisitions and the number of samples behind the
    /// estimate.
    pub sites: [[AtomicU32; 2]; SITES],
    /// futexd's override of the thread's affinity mask.
    pub affinity: AffinityOverride,
    /// The cycles that the thread has spent spinning in waits.
    pub spin_cycles: AtomicU64,
    /// The number of waits that have ended during a spin.
    pub spin_wins: AtomicU32,
}

impl ThreadSlot {
    /// How the thread is to take a contended mutex.
    #[inline]
    pub fn policy(&self) -> LockPolicy {
        [LockPolicy::Mutexee, LockPolicy::Rcl]
            .into_iter()
            .find(|policy| *policy as u8 == self.policy.load(Relaxed))
            .unwrap_or_default()
    }

    /// Sets the thread's policy. The thread notices at its next sample.
    pub fn set_policy(&self, policy: LockPolicy) {
        self.policy.store(policy as u8, Relaxed);
    }
}

impl ThreadSlots {
    /// The index of the slot that thread `tid` would use.
    pub fn index_of(tid: u32) -> usize {
        tid as usize % SLOTS
    }

    /// The slot at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> &ThreadSlot {
        &self.slots[index % SLOTS]
    }

    /// Claims a thread's slot, if the slot is free or was the thread's own before an `exec`.
    pub fn claim(&self, pid: u32, tid: u32) -> Option<&ThreadSlot> {
        let index = Self::index_of(tid);
        let slot = self.get(index);
        // The two SeqCst operations pair with those in `unlist`: either `unlist` sees the thread's ID, or the
        // bit is set here after `unlist` has cleared it.
        if slot.tid.compare_exchange(0, tid, SeqCst, Relaxed).is_err_and(|owner| owner != tid) {
            return None;
        }
        slot.pid.store(pid, Relaxed);
        slot.policy.store(self.policy.load(Relaxed), Relaxed);
        slot.wait_policy.set(self.wait_policy.get());
        slot.peers.iter().for_each(|peer| peer.store(index as u16, Relaxed));
        self.in_use[index / 64].fetch_or(1 << (index % 64), SeqCst);
        Some(slot)
    }

    /// Sets the policy of every thread, present and future. A thread that is just claiming its slot may be
    /// missed.
    pub fn set_policy(&self, policy: LockPolicy) {
        self.policy.store(policy as u8, Relaxed);
        let slots = self.listed().map(|index| self.get(index));
        slots.filter(|slot| slot.policy() != policy).for_each(|slot| slot.set_policy(policy));
    }

    /// Sets the wait policy of every thread, present and future. A thread that is just claiming its slot may be missed.
    pub fn set_wait_policy(&self, policy: WaitPolicy) {
        self.wait_policy.set(policy);
        self.listed().for_each(|index| self.get(index).wait_policy.set(policy));
    }

    /// The slot of thread `tid`, if it has one.
    #[inline]
    pub fn of_thread(&self, tid: u32) -> Option<&ThreadSlot> {
        Some(self.get(Self::index_of(tid))).filter(|slot| slot.tid.load(Relaxed) == tid)
    }

    /// The wait policy of thread `tid`, which need not have a slot.
    #[inline]
    pub fn wait_policy_of(&self, tid: u32) -> WaitPolicy {
        self.of_thread(tid).map_or(&self.wait_policy, |slot| &slot.wait_policy).get()
    }

    /// Frees the slot of a thread that died without doing so.
    pub fn reclaim(&self, tid: u32) {
        let slot = self.get(Self::index_of(tid));
        if slot.tid.load(Relaxed) == tid {
            slot.affinity.reset();
            slot.tid.store(0, SeqCst);
        }
    }

    /// Leaves a slot out of [`listed`](Self::listed), if it is free.
    pub fn unlist(&self, index: usize) {
        self.in_use[index / 64].fetch_and(!(1 << (index % 64)), SeqCst);
        if self.get(index).tid.load(SeqCst) != 0 {
            self.in_use[index / 64].fetch_or(1 << (index % 64), SeqCst);
        }
    }

    /// The indices of the slots that are in use, or have been recently.
    pub fn listed(&self) -> impl Iterator<Item = usize> {
        // SeqCst includes Acquire, so a listed slot's `pid` is visible too.
        let words =
            self.in_use.iter().map(|word| word.load(SeqCst)).enumerate().filter(|(_, bits)| *bits != 0);
        words.flat_map(|(word, bits)| {
            (0..64).filter(move |bit| bits >> bit & 1 != 0).map(move |bit| 64 * word + bit)
        })
    }

    /// Records that the slot at `index` takes the lock with this hash. Returns the previous slot to take it,
    /// or `index` if none is known.
    pub fn exchange_user(&self, hash: u64, index: usize) -> usize {
        const INDEX_MASK: u64 = SLOTS as u64 - 1;
        let entry = &self.last_users[(hash >> (64 - SLOTS.ilog2())) as usize];
        let (old, new) = (entry.load(Relaxed), hash & !INDEX_MASK | index as u64);
        if old != new {
            entry.store(new, Relaxed);
        }
        if (old ^ new) & !INDEX_MASK == 0 { (old & INDEX_MASK) as usize } else { index }
    }
}
