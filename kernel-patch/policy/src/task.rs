//! The state that the scheduler keeps for each task, and the events that update it.

use crate::Word;
use crate::cgroup::Account;
use crate::cluster::Member;
use crate::futex::{Futex, Key, Table};
use crate::handoff::Handoff;
use crate::membership::{Membership, WaitSite};
use crate::slice::Turn;

/// The scheduler's state for one task, held in BPF task storage. All zeros is a valid initial state.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Task {
    /// Set if the task is in the target process tree. The loader sets it for the root, and descendants
    /// inherit it.
    pub in_tree: Word,
    /// The [`Group`](crate::state::Group) of the task's process, as of the latest lookup.
    pub group: Word,
    /// The task's virtual time, on the clock of `queue`.
    pub vtime: Word,
    /// The [`QueueId`](crate::state::QueueId) of the queue that the task joined last.
    pub queue: Word,
    /// The time up to which the task has been charged; zero while it is not running.
    pub charged_to: Word,
    /// The state of the task's current slice.
    pub turn: Turn,
    /// The lock-hot CPU that the task is queued on, plus one; zero if it is not held on any.
    pub held_on: Word,
    /// Under [`Mode::Always`](crate::wake::Mode::Always), set from a wake until the task releases the lock or
    /// sleeps.
    pub owns_lock: Word,
    /// The time at which the task was woken on an idle CPU; zero once it has started running.
    pub sent_to_idle_at: Word,
    /// The lock that the task contends for.
    pub membership: Membership,
    /// The task's place among the threads that it interacts with.
    pub member: Member,
    /// The [`Cause`](crate::wake::Cause) of the task's latest wake.
    pub wake_cause: Word,
    /// The [`Key`] of that wake's history; zero for none.
    pub wake_key: Word,
    /// Set if the task should queue behind its latest waker, unless a CPU is idle.
    pub follows_waker: Word,
    /// Set if the task was gathered when it was last placed.
    pub is_gathered: Word,
    /// The task's weight and quota in its cgroup.
    pub account: Account,
    /// The [`Key`] of the futex that the task was last woken from.
    woken_from: Word,
    /// The task's CPU time since that wake, plus one; zero once the task has gone back to sleep.
    runtime_since_wake: Word,
    /// The [`Key`] of the first futex that the task has woken since it last blocked; zero for none.
    woke: Word,
    /// The time of that wake.
    woke_at: Word,
}

impl Task {
    /// Records that this task wakes `wakee`, which waited on the futex at `site`.
    #[inline(always)]
    pub fn record_wake(&self, wakee: &Self, futex: &Futex, key: Key, site: WaitSite, now: u64) {
        if self.woken_from.get() == key.0 {
            futex.is_lock.set(1);
        }
        if futex.is_lock.is_set() {
            self.membership.vote(key, site);
            wakee.membership.vote(key, site);
        }
        self.record_handoff(wakee, key, now);
    }

    /// Starts to time this task and `wakee`, which it wakes, for the history with this `key`.
    #[inline(always)]
    pub fn record_handoff(&self, wakee: &Self, key: Key, now: u64) {
        if !self.woke.is_set() {
            self.woke.set(key.0);
            self.woke_at.set(now);
        }
        wakee.woken_from.set(key.0);
        wakee.runtime_since_wake.set(1);
    }

    /// Records that the task has run for `time` nanoseconds.
    #[inline(always)]
    pub fn record_runtime(&self, time: u64) {
        self.membership.charge(time);
        if self.runtime_since_wake.is_set() {
            self.runtime_since_wake.add(time);
        }
    }

    /// Records that the task is still running. If it woke a futex long ago, that futex learns that the wake
    /// was not a hand-off.
    #[inline(always)]
    pub fn record_still_running(&self, futexes: &Table, budget: u64, now: u64) {
        if self.woke.is_set() && Handoff::is_overdue(self.woke_at.age(now), budget) {
            self.report_waker_runtime(futexes, budget, now);
        }
    }

    /// Records that the task goes to sleep, and tells the futexes that it woke and was woken from how long it
    /// ran.
    #[inline(always)]
    pub fn record_block(&self, futexes: &Table, budget: u64, now: u64) {
        self.owns_lock.set(0);
        if self.woke.is_set() {
            self.report_waker_runtime(futexes, budget, now);
        }
        let runtime_since_wake = self.runtime_since_wake.take();
        if runtime_since_wake != 0
            && let Some(futex) = futexes.find(Key(self.woken_from.get()))
        {
            futex.handoff.observe_wakee_runtime(runtime_since_wake);
        }
    }

    #[inline(always)]
    fn report_waker_runtime(&self, futexes: &Table, budget: u64, now: u64) {
        if let Some(futex) = futexes.find(Key(self.woke.take())) {
            futex.handoff.observe_waker_runtime(self.woke_at.age(now), budget);
        }
    }
}
