//! Where a thread goes when a futex wakes it.
//!
//! The rules are those of FAST (Sridharan et al., 2006, section 2.3): a woken thread moves to the
//! lock-hot CPU; it stays there until it releases the lock; and load balancing overrides both.
//! [`Mode::Always`] applies them to every wake. [`Mode::Adaptive`] applies them where the futex's
//! history says that they pay.

use crate::US;
use crate::counters::Counter;
use crate::futex::Futex;

/// How long a wakee queues on the lock-hot CPU before an idle CPU may take it.
pub const PATIENCE: u64 = 500 * US;

/// Which wakes are moved.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Those that gain from it.
    Adaptive,
    /// All of them.
    Always,
}

/// The facts of one wake.
#[derive(Debug, Clone, Copy)]
pub struct Wake<'a> {
    /// The time.
    pub now: u64,
    /// The futex's history, if it has a slot in the table.
    pub futex: Option<&'a Futex>,
    /// Whether the call may wake several threads.
    pub broadcast: bool,
    /// See [`IdleLatency::budget`](crate::handoff::IdleLatency::budget).
    pub budget: u64,
}

/// The facts about the lock-hot CPU.
#[derive(Debug, Clone, Copy)]
pub struct HotCpu {
    /// The wakee's affinity includes it.
    pub allowed: bool,
    /// A real-time task or a server has it, or another lock is gathered on it.
    pub taken: bool,
    /// Tasks are already queued for it alone.
    pub crowded: bool,
    /// Tasks are queued for any CPU of its domain.
    pub backlog: bool,
}

/// The answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// Run next on the lock-hot CPU, past all queues. Nothing can steal the thread from there, so if
    /// the waker outlasts [`PATIENCE`] it is preempted, and an idle CPU takes the waker instead.
    Next,
    /// Queue on the lock-hot CPU. No other CPU may take the thread before `until`.
    LockHot {
        /// The end of the hold.
        until: u64,
    },
    /// An idle CPU that shares a cache with the lock-hot one. The counter says why not that one.
    Nearby(Counter),
    /// Wherever any other task would go.
    Default(Counter),
}

impl Wake<'_> {
    /// The end of the futex's lease, while it is gathered.
    #[inline(always)]
    pub fn lease(&self) -> Option<u64> {
        self.futex?.convoy.lease(self.now)
    }

    /// The CPU whose cache holds the data: a gathered lock's home, else the waker's.
    #[inline(always)]
    pub fn hot_cpu(&self, waker_cpu: u32) -> u32 {
        self.lease().and_then(|_| self.futex?.convoy.home()).unwrap_or(waker_cpu)
    }

    /// Decides. The lock-hot CPU is looked at only if the futex's history leaves it a candidate, because
    /// a busy waker pays for every step here.
    #[inline(always)]
    pub fn place(&self, mode: Mode, describe: impl FnOnce() -> HotCpu) -> Placement {
        // Not an `Option`: the verifier objects when LLVM moves the undefined payload of a `None`.
        let lease_end: u64 = self.futex.map_or(0, |futex| futex.convoy.lease_end());
        let is_handoff: bool = mode == Mode::Adaptive && lease_end <= self.now;
        if is_handoff {
            match self.futex.and_then(|futex| futex.handoff.waker_blocks_soon(self.budget)) {
                None => return self.decline(Counter::DeclinedNoHistory),
                Some(false) => return self.decline(Counter::DeclinedWakerBusy),
                Some(true) => {}
            }
        }
        match describe() {
            HotCpu { allowed: false, .. } => self.decline(Counter::DeclinedAffinity),
            HotCpu { taken: true, .. } => self.decline(Counter::DeclinedCpuBusy),
            HotCpu { crowded: true, .. } if self.broadcast => self.decline(Counter::DeclinedBroadcast),
            HotCpu { crowded: true, .. } if is_handoff => self.decline(Counter::DeclinedCpuBusy),
            // With a backlog, a hand-off must not jump ahead of the tasks that wait their turn.
            HotCpu { backlog: false, .. } if is_handoff => Placement::Next,
            _ => Placement::LockHot { until: lease_end.max(self.now + PATIENCE) },
        }
    }

    #[inline(always)]
    fn decline(&self, why: Counter) -> Placement {
        if !self.broadcast && self.futex.is_some_and(|futex| futex.handoff.wakee_is_brief()) {
            Placement::Nearby(why)
        } else {
            Placement::Default(why)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MS;
    use crate::convoy::FIRST_LEASE;

    const NOW: u64 = 1000 * MS;
    const BUDGET: u64 = 20 * US;
    const FREE: HotCpu = HotCpu { allowed: true, taken: false, crowded: false, backlog: false };
    const CROWDED: HotCpu = HotCpu { crowded: true, ..FREE };
    const HELD: Placement = Placement::LockHot { until: NOW + PATIENCE };

    fn futex(tail: u64, burst: u64) -> Futex {
        let futex = Futex::default();
        futex.handoff.observe_tail(tail, BUDGET);
        futex.handoff.observe_burst(burst);
        futex
    }

    fn wake(futex: &Futex) -> Wake<'_> {
        Wake { now: NOW, futex: Some(futex), broadcast: false, budget: BUDGET }
    }

    #[test]
    fn a_handoff_goes_to_the_wakers_cpu_unless_others_queue_there() {
        let futex = futex(US, US);
        assert_eq!(wake(&futex).place(Mode::Adaptive, || FREE), Placement::Next);
        assert_eq!(wake(&futex).place(Mode::Adaptive, || HotCpu { backlog: true, ..FREE }), HELD);
        assert_eq!(
            wake(&futex).place(Mode::Adaptive, || CROWDED),
            Placement::Nearby(Counter::DeclinedCpuBusy)
        );
    }

    #[test]
    fn a_busy_waker_keeps_its_cpu_except_under_the_papers_rule() {
        let (brief, long) = (futex(MS, US), futex(MS, 5 * MS));
        assert_eq!(
            wake(&brief).place(Mode::Adaptive, || FREE),
            Placement::Nearby(Counter::DeclinedWakerBusy)
        );
        assert_eq!(
            wake(&long).place(Mode::Adaptive, || FREE),
            Placement::Default(Counter::DeclinedWakerBusy)
        );
        assert_eq!(wake(&long).place(Mode::Always, || CROWDED), HELD);
    }

    #[test]
    fn no_mode_piles_up_a_broadcast_or_overrides_affinity() {
        let futex = futex(US, US);
        for mode in [Mode::Adaptive, Mode::Always] {
            let broadcast = Wake { broadcast: true, ..wake(&futex) };
            assert_eq!(broadcast.place(mode, || HotCpu { backlog: true, ..FREE }), HELD);
            assert_eq!(broadcast.place(mode, || CROWDED), Placement::Default(Counter::DeclinedBroadcast));
            let forbidden = HotCpu { allowed: false, ..FREE };
            assert_eq!(wake(&futex).place(mode, || forbidden), Placement::Nearby(Counter::DeclinedAffinity));
        }
    }

    #[test]
    fn a_gathered_lock_draws_its_threads_home_until_the_lease_ends() {
        let futex = futex(MS, US);
        futex.convoy.observe_wake(NOW - 10 * MS);
        while futex.convoy.lease(NOW).is_none() {
            futex.convoy.observe_tick(true, 4 * MS, NOW);
        }
        assert_eq!(wake(&futex).hot_cpu(1), 1);
        futex.convoy.settle(3);
        assert_eq!(wake(&futex).hot_cpu(1), 3);
        assert_eq!(
            wake(&futex).place(Mode::Adaptive, || CROWDED),
            Placement::LockHot { until: NOW + FIRST_LEASE }
        );
        assert_eq!(Wake { now: NOW + FIRST_LEASE, ..wake(&futex) }.hot_cpu(1), 1);
    }
}
