//! The events that the scheduler counts.

use crate::Word;

/// An event to count. Each futex wake counts as [`ToLockHotCpu`](Self::ToLockHotCpu) or as exactly one of the
/// `Declined` events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counter {
    /// The wakee was queued on the lock-hot CPU.
    ToLockHotCpu,
    /// The futex's wakers keep running.
    DeclinedWakerBusy,
    /// Other tasks have the lock-hot CPU, or wait for it.
    DeclinedCpuBusy,
    /// The call wakes many threads.
    DeclinedBroadcast,
    /// The wakee may not use the lock-hot CPU.
    DeclinedAffinity,
    /// Nothing is known about the futex yet.
    DeclinedNoHistory,
    /// A wakee went to the lock-hot CPU because its cluster was gathered there.
    Gathered,
    /// Another CPU took a task that was queued on a lock-hot CPU.
    Stolen,
    /// A lock holder's slice was extended.
    SliceExtensions,
    /// A task had no storage, and was scheduled without it.
    Stateless,
    /// A thread was woken by a call that passes data, such as a write to a pipe, a socket or an eventfd.
    DataWakes,
    /// Such a wakee was queued on the lock-hot CPU.
    DataToLockHotCpu,
    /// A task had to wait because its cgroup had used up its quota.
    Throttled,
}

/// One count for each [`Counter`]. A CPU's own counts are exact, because only that CPU writes them, with
/// interrupts off.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Counters([Word; 16]);

impl Counters {
    /// Sets every count to zero.
    pub fn clear(&self) {
        self.0.iter().for_each(|count| count.set(0));
    }

    /// The count of `counter`.
    #[inline(always)]
    pub fn of(&self, counter: Counter) -> &Word {
        &self.0[counter as usize]
    }
}
