//! When one CPU takes work from another.

use crate::Word;
use crate::fair::NEGLECT;

/// The time from which other CPUs may take tasks from a CPU's own queue.
///
/// It also spares an idle CPU from locking each neighbour's queue to find it empty. A lost update is
/// mended at the owner's next tick.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Hold(Word);

impl Hold {
    /// A task has joined that may be taken from `time` on. Tasks ahead of it keep their time.
    #[inline(always)]
    pub fn join(&self, time: u64) {
        if !self.0.is_set() {
            self.0.set(time);
        }
    }

    /// The whole queue may be taken from `time` on, and not before.
    #[inline(always)]
    pub fn reset(&self, time: u64) {
        self.0.set(time);
    }

    /// The queue is empty.
    #[inline(always)]
    pub fn clear(&self) {
        self.0.take();
    }

    /// Whether there is a task that has queued for long enough.
    #[inline(always)]
    pub fn is_over(&self, now: u64) -> bool {
        (1..=now).contains(&self.0.get())
    }
}

/// The length of a queue, and how many CPUs serve it.
#[derive(Debug, Clone, Copy)]
pub struct Load {
    /// Waiting tasks.
    pub queued: u64,
    /// CPUs.
    pub cpus: u64,
}

/// Whether a busy CPU with `mine` waiting should take a task from a queue that was last served
/// `unserved` ago. It does if the move narrows the gap without reversing it, or if that queue's
/// CPUs seem lost to real-time tasks.
#[inline(always)]
pub fn should_pull(mine: Load, theirs: Load, unserved: u64) -> bool {
    theirs.queued > 0
        && (unserved > NEGLECT / 2 || (theirs.queued - 1) * mine.cpus >= (mine.queued + 1) * theirs.cpus)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_waiter_sets_the_time_for_stealing() {
        let hold = Hold::default();
        assert!(!hold.is_over(100));
        hold.join(50);
        hold.join(80);
        assert!(!hold.is_over(49));
        assert!(hold.is_over(50));
        hold.clear();
        assert!(!hold.is_over(100));
    }

    #[test]
    fn a_pull_is_never_pulled_back() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut pulls = 0;
        for _ in 0..10_000 {
            let mut load = || Load { queued: random.u64(..40), cpus: random.u64(1..9) };
            let (mine, theirs) = (load(), load());
            if should_pull(mine, theirs, 0) {
                pulls += 1;
                let (mine, theirs) =
                    (Load { queued: mine.queued + 1, ..mine }, Load { queued: theirs.queued - 1, ..theirs });
                assert!(!should_pull(theirs, mine, 0));
            }
        }
        assert!(pulls > 3000);
    }

    #[test]
    fn a_neglected_queue_is_helped_however_short() {
        let (mine, theirs) = (Load { queued: 30, cpus: 1 }, Load { queued: 1, cpus: 1 });
        assert!(!should_pull(mine, theirs, 0));
        assert!(should_pull(mine, theirs, NEGLECT));
    }
}
