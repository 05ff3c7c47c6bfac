//! Which lock a thread contends for, and whether it is busy with that lock right now.

use futexd_syscall::Registers;

use crate::futex::Key;
use crate::{MS, Word};

/// A thread belongs to a lock for this much CPU time after it was last seen at it.
const MEMBERSHIP: u64 = 50 * MS;
/// The most wakes on other futexes that it takes to change a thread's lock.
const MAX_VOTES: u64 = 8;
/// How far a lock's functions may lie from its futex call. In glibc they are within 32 KiB.
const LOCK_CODE_SPAN: u64 = 64 << 10;

/// Where a thread waits for a futex.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Site {
    /// The address of the futex word.
    pub word: u64,
    /// The address of the system call.
    pub code: u64,
}

/// The lock that a thread mostly contends for, by Boyer and Moore's majority vote.
///
/// A thread that moves among many locks belongs to none. Its time would otherwise be split among
/// them, and each would look as if one CPU were enough.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Membership {
    key: Word,
    word: Word,
    code: Word,
    votes: Word,
    /// CPU time left before the membership lapses.
    credit: Word,
}

impl Membership {
    /// Records that the thread woke the lock at `site`, or was woken from it.
    #[inline(always)]
    pub fn vote(&self, key: Key, site: Site) {
        let votes: u64 = self.votes.get();
        if self.key.get() == key.0 {
            self.votes.set((votes + 1).min(MAX_VOTES));
            self.credit.set(MEMBERSHIP);
        } else if votes > 1 {
            self.votes.set(votes - 1);
        } else {
            self.key.set(key.0);
            self.word.set(site.word);
            self.code.set(site.code);
            // A thread that has met no other lock is taken at its word.
            self.votes.set(if votes == 0 { 2 } else { 1 });
            self.credit.set(MEMBERSHIP);
        }
    }

    /// Records that the thread ran for `time`.
    #[inline(always)]
    pub fn spend(&self, time: u64) {
        self.credit.set(self.credit.get().saturating_sub(time));
    }

    /// Whether a tick that found the thread with these registers found it locking or unlocking.
    ///
    /// Much of a contended lock's cost is in user space, waiting for its cache line. There are no
    /// symbols here, but a lock function lies near its futex call and has the lock as its first
    /// argument. An inlined lock is missed, which errs towards leaving its threads alone.
    #[inline(always)]
    pub fn observe(&self, registers: &Registers) -> bool {
        let at_lock: bool =
            registers.args[0] == self.word.get() && registers.ip.abs_diff(self.code.get()) < LOCK_CODE_SPAN;
        if at_lock {
            self.credit.set(MEMBERSHIP);
        }
        at_lock || registers.futex_call().is_some()
    }

    /// The thread's lock, and the address of its futex word.
    #[inline(always)]
    pub fn lock(&self) -> Option<(Key, u64)> {
        (self.votes.get() >= 2 && self.credit.is_set()).then(|| (Key(self.key.get()), self.word.get()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITE: Site = Site { word: 4096, code: 0x7f00_0008_6000 };

    #[test]
    fn a_thread_belongs_to_the_lock_that_it_mostly_meets_until_it_stops() {
        let member = Membership::default();
        (1..100).for_each(|lock| member.vote(Key::new(1, lock % 5 * 64), SITE));
        assert_eq!(member.lock(), None);

        let key = Key::new(1, SITE.word);
        (0..10).for_each(|_| member.vote(key, SITE));
        member.vote(Key::new(1, 64), Site { word: 64, ..SITE });
        assert_eq!(member.lock(), Some((key, SITE.word)));
        member.spend(MEMBERSHIP);
        assert_eq!(member.lock(), None);
    }

    #[test]
    fn locking_takes_both_the_code_and_the_argument() {
        let member = Membership::default();
        member.vote(Key::new(1, SITE.word), SITE);
        let interrupted = |ip, first| Registers { number: u64::MAX, compat: false, ip, args: [first, 0, 0] };
        assert!(member.observe(&interrupted(SITE.code + 0x6000, SITE.word)));
        // `malloc`, next door in libc; and the program's own code, with the register left over.
        assert!(!member.observe(&interrupted(SITE.code + 0x6000, 24)));
        assert!(!member.observe(&interrupted(0x5500_0000_1000, SITE.word)));
    }
}
