//! What the scheduler remembers about a task.

use crate::Word;
use crate::futex::{Futex, Key, Table};
use crate::handoff::Handoff;
use crate::membership::{Membership, Site};
use crate::slice::Turn;

/// A task's state. All zeros is a valid start.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Task {
    /// Set for the root of the target process tree by the loader, and inherited from there.
    pub in_tree: Word,
    /// The [`Group`](crate::state::Group) of its process, when that was last looked up.
    pub group: Word,
    /// Its virtual time, on the clock of `queue`.
    pub vtime: Word,
    /// The [`QueueId`](crate::state::QueueId) that it joined last.
    pub queue: Word,
    /// While it runs, the time up to which it has been charged.
    pub charged_to: Word,
    /// Its slice.
    pub turn: Turn,
    /// While it queues on a lock-hot CPU, that CPU plus one.
    pub held_on: Word,
    /// Under the paper's rule, set from a wake until the task releases the lock or sleeps.
    pub owns_lock: Word,
    /// When it was woken on an idle CPU, until it runs there.
    pub sent_to_idle_at: Word,
    /// The lock that it contends for.
    pub membership: Membership,
    /// The futex that it was last woken from, and its CPU time since then plus one, until it sleeps.
    woken_from: Word,
    burst: Word,
    /// The first futex that it has woken since it last blocked, and when.
    woke: Word,
    woke_at: Word,
}

impl Task {
    /// Records that this task wakes `wakee`, which waited on the futex at `site`.
    #[inline(always)]
    pub fn wakes(&self, wakee: &Self, futex: &Futex, key: Key, site: Site, now: u64) {
        if !self.woke.is_set() {
            self.woke.set(key.0);
            self.woke_at.set(now);
        }
        if self.woken_from.get() == key.0 {
            futex.is_lock.set(1);
        }
        if futex.is_lock.is_set() {
            self.membership.vote(key, site);
            wakee.membership.vote(key, site);
            futex.convoy.observe_wake(now);
        }
        wakee.woken_from.set(key.0);
        wakee.burst.set(1);
    }

    /// Records `time` on a CPU.
    #[inline(always)]
    pub fn ran(&self, time: u64) {
        self.membership.spend(time);
        if self.burst.is_set() {
            self.burst.add(time);
        }
    }

    /// Records that the task still runs, which its last wake may have to answer for.
    #[inline(always)]
    pub fn keeps_running(&self, futexes: &Table, budget: u64, now: u64) {
        if self.woke.is_set() && Handoff::is_overdue(self.woke_at.age(now), budget) {
            self.end_tail(futexes, budget, now);
        }
    }

    /// Records that the task goes to sleep.
    #[inline(always)]
    pub fn blocks(&self, futexes: &Table, budget: u64, now: u64) {
        self.owns_lock.set(0);
        if self.woke.is_set() {
            self.end_tail(futexes, budget, now);
        }
        let burst: u64 = self.burst.take();
        if burst != 0
            && let Some(futex) = futexes.find(Key(self.woken_from.get()))
        {
            futex.handoff.observe_burst(burst);
        }
    }

    #[inline(always)]
    fn end_tail(&self, futexes: &Table, budget: u64, now: u64) {
        if let Some(futex) = futexes.find(Key(self.woke.take())) {
            futex.handoff.observe_tail(self.woke_at.age(now), budget);
        }
    }
}
