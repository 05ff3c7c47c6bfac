//! Finds *clusters*: sets of threads that wake each other often, by a futex, a pipe, a socket or an eventfd.
//!
//! Each thread carries the key of its cluster, and a wakee takes over the key that most of its wakers have.
//! A thread is a *member* only while it spends a good part of its time on wakes or on locks. So a thread
//! that mostly computes stays free, even if a member wakes it now and then.

use crate::futex::Key;
use crate::{MS, Word};

/// A thread stays a member if it takes part in a wake at least once in this many queueing budgets of CPU
/// time; see [`IdleLatency::budget`](crate::handoff::IdleLatency::budget).
const BUDGETS_PER_WAKE: u64 = 16;
/// It also stays one if a tick in this many finds it waiting for a lock.
const TICKS_PER_STALL: u64 = 4;
/// A thread becomes a member when it has the unspent credit of this many wakes.
const WAKES_TO_JOIN: u64 = 4;
/// The most CPU time for which a thread stays a member without interacting.
const MAX_CREDIT: u64 = 50 * MS;
/// The cap on a cluster's lead in a thread's vote, and so on the wakes that it takes to change clusters.
const MAX_VOTES: u64 = 4;

/// A thread's place in a cluster.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Member {
    /// The [`Key`] of the cluster that leads the vote, by Boyer and Moore's method.
    key: Word,
    /// That cluster's lead.
    votes: Word,
    /// The CPU time that is left before the membership lapses. It is frozen while the thread is gathered,
    /// because gathering silences the very waits that earn it.
    credit: Word,
    /// The CPU time that the thread has used while gathered, since it last interacted.
    quiet_time: Word,
    /// The time at which the thread became a member of this cluster; zero if it is no member.
    joined_at: Word,
}

impl Member {
    /// The key of the thread's cluster, if the thread is a member.
    #[inline(always)]
    pub fn cluster(&self) -> Option<Key> {
        self.joined_at.is_set().then(|| Key(self.key.get()))
    }

    /// Whether the thread has been a member since `time`. A lease covers only the threads that were measured
    /// for it, or else a small cluster could draw a large pool onto its CPU.
    #[inline(always)]
    pub fn has_been_since(&self, time: u64) -> bool {
        (1..=time).contains(&self.joined_at.get())
    }

    /// Records that this thread wakes `wakee`. If the two start a cluster, it gets the key `unused`.
    #[inline(always)]
    pub fn record_wake(&self, wakee: &Self, unused: Key, now: u64) {
        let (key, votes) = (self.key.get(), wakee.votes.get());
        if key != 0 && key == wakee.key.get() {
            wakee.votes.set((votes + 1).min(MAX_VOTES));
        } else if !self.joined_at.is_set() {
            // A thread that seldom interacts must not pass one key on to threads that have nothing in common.
            if !wakee.joined_at.is_set() {
                wakee.move_to(unused.0, now);
            }
            self.move_to(wakee.key.get(), now);
        } else if votes > 1 && wakee.joined_at.is_set() {
            wakee.votes.set(votes - 1);
        } else {
            wakee.move_to(key, now);
        }
    }

    /// Credits the thread with its part in a wake.
    #[inline(always)]
    pub fn credit_wake(&self, is_gathered: bool, budget: u64, now: u64) {
        self.earn(if is_gathered { 0 } else { BUDGETS_PER_WAKE * budget }, budget, now);
    }

    /// Credits the thread with a tick, of period `tick`, that found it waiting for a lock.
    #[inline(always)]
    pub fn credit_stall(&self, is_gathered: bool, tick: u64, budget: u64, now: u64) {
        self.earn(if is_gathered { 0 } else { TICKS_PER_STALL * tick }, budget, now);
    }

    /// Deducts `time` on a CPU, and ends the membership if nothing is left.
    #[inline(always)]
    pub fn charge(&self, is_gathered: bool, time: u64) {
        if !is_gathered {
            self.credit.set(self.credit.get().saturating_sub(time));
        }
        if !self.credit.is_set() || is_gathered && self.quiet_time.add(time) > MAX_CREDIT {
            self.leave();
        }
    }

    /// Ends the membership.
    #[inline(always)]
    pub fn leave(&self) {
        self.credit.set(0);
        self.joined_at.set(0);
    }

    #[inline(always)]
    fn earn(&self, time: u64, budget: u64, now: u64) {
        let credit = (self.credit.get() + time).min(MAX_CREDIT);
        self.credit.set(credit);
        self.quiet_time.set(0);
        if !self.joined_at.is_set()
            && self.key.is_set()
            && credit >= WAKES_TO_JOIN * BUDGETS_PER_WAKE * budget
        {
            self.joined_at.set(now);
        }
    }

    #[inline(always)]
    fn move_to(&self, key: u64, now: u64) {
        self.key.set(key);
        self.votes.set(1);
        if self.joined_at.is_set() {
            self.joined_at.set(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::US;

    const BUDGET: u64 = 20 * US;

    /// Has `waker` wake `wakee`, which then runs for `runtime`.
    fn wake(waker: &Member, wakee: &Member, runtime: u64, now: u64) {
        waker.record_wake(wakee, Key::of_cluster(1, now), now);
        [waker, wakee].iter().for_each(|member| member.credit_wake(false, BUDGET, now));
        wakee.charge(false, runtime);
    }

    #[test]
    fn pools_that_one_thread_has_started_form_a_cluster_each_and_leave_out_a_compute_thread() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (pools, [main, compute]) = <([[Member; 4]; 2], [Member; 2])>::default();
            for (thread, now) in pools.iter().flatten().zip(1..) {
                wake(&main, thread, 0, now * US);
                main.charge(false, MS);
            }
            for now in 10..2000 {
                let (pool, waker) = (&pools[random.usize(..2)], random.usize(..4));
                wake(&pool[waker], &pool[(waker + random.usize(1..4)) % 4], 30 * US, now * US);
                if now % 100 == 0 {
                    wake(&pool[0], &compute, 5 * MS, now * US + 1);
                }
            }
            let keys = pools.each_ref().map(|pool| pool.each_ref().map(|thread| thread.cluster().unwrap()));
            assert_eq!(keys, keys.map(|pool| [pool[0]; 4]));
            assert_ne!(keys[0], keys[1]);
            assert_eq!(compute.cluster(), None);
        }
    }

    #[test]
    fn a_gathered_thread_stays_while_it_interacts_now_and_then() {
        let [first, second] = <[Member; 2]>::default();
        (1..10).for_each(|now| wake(&first, &second, US, now));
        assert!(second.has_been_since(10) && !second.has_been_since(1));
        for now in 10..20 {
            second.charge(true, MAX_CREDIT / 2);
            second.credit_wake(true, BUDGET, now);
        }
        assert_eq!(second.cluster(), first.cluster());
        second.charge(true, MAX_CREDIT + 1);
        assert_eq!(second.cluster(), None);
    }
}
