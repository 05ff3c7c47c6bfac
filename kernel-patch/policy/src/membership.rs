//! Tracks which lock a thread contends for, and tells whether the thread is busy with that lock at a tick.

use futexd_syscall::Registers;

#[doc(hidden)]
pub use crate::compat::membership::*;
use crate::futex::Key;
use crate::{MS, Word};

/// A thread belongs to a lock for this much CPU time after it was last seen at it.
const MEMBERSHIP_TIME: u64 = 50 * MS;
/// The cap on a lock's votes, and so on the wakes of other locks that it takes to change a thread's lock.
const MAX_VOTES: u64 = 8;
/// How far a lock's functions may lie from its futex call, in bytes. In glibc they are within 32 KiB.
const LOCK_CODE_SPAN: u64 = 64 << 10;

/// The futex that a thread waits on, and the code that it waits in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WaitSite {
    /// The address of the futex word.
    pub word: u64,
    /// The address of the system call instruction.
    pub code: u64,
}

/// The lock that a thread mostly contends for, by Boyer and Moore's majority vote.
///
/// A thread that moves among many locks belongs to none.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Membership {
    /// The [`Key`] of the lock that leads the vote.
    key: Word,
    /// The address of that lock's futex word.
    word: Word,
    /// The address of that lock's futex call.
    code: Word,
    /// That lock's lead in the vote. The thread belongs to the lock from a lead of two.
    votes: Word,
    /// The CPU time that is left before the membership lapses.
    time_left: Word,
    /// The address and the expected value of the thread's latest wait, folded into one word.
    last_wait: Word,
    /// The address of the latest futex that has been found to be zero only while it is free.
    lock_word: Word,
}

impl Membership {
    /// Records that the thread woke the lock at `site`, or was woken from it.
    #[inline(always)]
    pub fn vote(&self, key: Key, site: WaitSite) {
        let votes = self.votes.get();
        if self.key.get() == key.0 {
            self.votes.set((votes + 1).min(MAX_VOTES));
            self.time_left.set(MEMBERSHIP_TIME);
        } else if votes > 1 {
            self.votes.set(votes - 1);
        } else {
            self.key.set(key.0);
            self.word.set(site.word);
            self.code.set(site.code);
            // The first lock that a thread uses becomes its lock at once.
            self.votes.set(if votes == 0 { 2 } else { 1 });
            self.time_left.set(MEMBERSHIP_TIME);
        }
    }

    /// Records that the thread has slept on the futex at `address` because that had `value`.
    ///
    /// A lock's waiters sleep on the same value, which is not zero, again and again. Those of a semaphore
    /// sleep on zero. Those of a condition variable sleep on zero or, as in Rust and glibc 2.41, on a count
    /// that has changed by their next wait.
    #[inline(always)]
    pub fn record_wait(&self, address: u64, value: u32) {
        let wait = address ^ u64::from(value).rotate_right(16);
        if value != 0 && self.last_wait.get() == wait {
            self.lock_word.set(address);
        }
        self.last_wait.set(wait);
    }

    /// The address of the futex word of the thread's lock, if any value but zero means that it is held.
    #[inline(always)]
    pub fn lock_word(&self) -> Option<u64> {
        self.lock().map(|(_, address)| address).filter(|address| *address == self.lock_word.get())
    }

    /// Deducts `time` on a CPU from the time that is left of the membership.
    #[inline(always)]
    pub fn charge(&self, time: u64) {
        self.time_left.set(self.time_left.get().saturating_sub(time));
    }

    /// Whether a tick that found the thread with these registers found it locking or unlocking.
    ///
    /// Much of a contended lock's cost is in user space, waiting for its cache line. The scheduler has no
    /// symbols, but a lock function lies near its futex call and has the lock as its first argument. An
    /// inlined lock is missed, which errs towards leaving its threads alone.
    #[inline(always)]
    pub fn observe(&self, registers: &Registers) -> bool {
        let at_lock =
            registers.args[0] == self.word.get() && registers.ip.abs_diff(self.code.get()) < LOCK_CODE_SPAN;
        if at_lock {
            self.time_left.set(MEMBERSHIP_TIME);
        }
        at_lock || registers.futex_call().is_some()
    }

    /// The key of the thread's lock and the address of its futex word, if the thread belongs to a lock.
    #[inline(always)]
    pub fn lock(&self) -> Option<(Key, u64)> {
        (self.votes.get() >= 2 && self.time_left.is_set()).then(|| (Key(self.key.get()), self.word.get()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITE: WaitSite = WaitSite { word: 4096, code: 0x7f00_0008_6000 };

    #[test]
    fn a_thread_belongs_to_the_lock_that_it_mostly_uses_until_it_stops() {
        let member = Membership::default();
        (1..100).for_each(|lock| member.vote(Key::new(1, lock % 5 * 64), SITE));
        assert_eq!(member.lock(), None);

        let key = Key::new(1, SITE.word);
        (0..10).for_each(|_| member.vote(key, SITE));
        member.vote(Key::new(1, 64), WaitSite { word: 64, ..SITE });
        assert_eq!(member.lock(), Some((key, SITE.word)));
        member.charge(MEMBERSHIP_TIME);
        assert_eq!(member.lock(), None);
    }

    #[test]
    fn only_a_word_that_is_waited_on_at_one_value_shows_a_holder() {
        let word_after = |values: [u32; 3]| {
            let member = Membership::default();
            member.vote(Key::new(1, SITE.word), SITE);
            values.into_iter().for_each(|value| member.record_wait(SITE.word, value));
            member.lock_word()
        };
        let [mutex, semaphore, condvar] = [[2, 2, 2], [0, 0, 0], [1, 3, 5]];
        assert_eq!([mutex, semaphore, condvar].map(word_after), [Some(SITE.word), None, None]);
    }

    #[test]
    fn locking_takes_both_the_code_and_the_argument() {
        let member = Membership::default();
        member.vote(Key::new(1, SITE.word), SITE);
        let interrupted = |ip, first| Registers { number: u64::MAX, compat: false, ip, args: [first, 0, 0] };
        assert!(member.observe(&interrupted(SITE.code + 0x6000, SITE.word)));
        // The first case is `malloc`, which is nearby in libc. The second is the program's own code, with the
        // lock's address left in the register.
        assert!(!member.observe(&interrupted(SITE.code + 0x6000, 24)));
        assert!(!member.observe(&interrupted(0x5500_0000_1000, SITE.word)));
    }
}
