//! Decides where a thread runs when another thread wakes it.
//!
//! The *lock-hot CPU* is the one whose cache holds the data that the lock guards. The rules are those of FAST
//! (Sridharan et al., 2006, section 2.3): the wakee moves to the lock-hot CPU; it stays there until it
//! releases the lock; and load balancing overrides both. [`Mode::Always`] applies the rules to every wake.
//! [`Mode::Adaptive`] applies them where the futex's history predicts a gain.

use futexd_syscall::{Call, Registers};

use crate::US;
#[doc(hidden)]
pub use crate::compat::wake::*;
use crate::counters::Counter;
use crate::futex::Futex;

/// How long a wakee is held in the lock-hot CPU's queue before an idle CPU may steal it.
pub const HOLD_TIME: u64 = 500 * US;

/// The choice of which wakees are moved to the lock-hot CPU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// A wakee is moved if its futex's history predicts a gain.
    Adaptive,
    /// A wakee is moved whatever its futex's history is.
    Always,
}

/// What wakes a thread.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// A time-out, a signal or a device.
    Other,
    /// A call that passes data through a pipe, a socket or an eventfd.
    Data,
    /// A futex call that wakes one thread.
    Futex,
    /// A futex call that may wake several.
    Broadcast,
}

impl Cause {
    /// Tells the cause from the saved registers of the current task and of the wakee, which are both still in
    /// their system calls.
    ///
    /// A wake whose interrupt arrives during such a call of another task is mistaken for part of that call.
    /// That is rare, and costs only one poor placement.
    #[inline(always)]
    pub fn detect(current: &Registers, wakee: &Registers) -> Self {
        match wakee.futex_call() {
            Some(Call::Wait { .. }) => match current.wakes_many() {
                Some(true) => Self::Broadcast,
                Some(false) => Self::Futex,
                None => Self::Other,
            },
            None if current.passes_data() && wakee.waits_for_data() => Self::Data,
            _ => Self::Other,
        }
    }
}

/// The facts about one wake.
#[derive(Debug, Clone, Copy)]
pub struct Wake<'a> {
    /// The time of the wake.
    pub now: u64,
    /// The futex's history, if it has a slot in the table.
    pub futex: Option<&'a Futex>,
    /// Whether the call may wake several threads.
    pub broadcast: bool,
    /// How long the wakee may queue behind its waker; see
    /// [`IdleLatency::budget`](crate::handoff::IdleLatency::budget).
    pub budget: u64,
}

/// The facts about the lock-hot CPU.
#[derive(Debug, Clone, Copy)]
pub struct HotCpu {
    /// Whether the wakee's affinity includes the CPU.
    pub allowed: bool,
    /// Whether a real-time task or an RCL server has the CPU, or another cluster is gathered on it.
    pub taken: bool,
    /// Whether tasks are already waiting for this particular CPU.
    pub crowded: bool,
    /// Whether tasks are waiting in the queue that the CPU shares with its cache domain.
    pub backlog: bool,
}

/// The decision on where a wakee runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// The wakee runs next on the lock-hot CPU, ahead of all queues. No CPU can steal it from there, so a
    /// waker that keeps running for [`HOLD_TIME`] is preempted, and an idle CPU takes the waker instead.
    Next,
    /// The wakee joins the lock-hot CPU's own queue.
    LockHot {
        /// The time before which no other CPU may steal the wakee.
        until: u64,
    },
    /// The wakee goes to an idle CPU that shares a cache with the lock-hot CPU. The counter says why the
    /// lock-hot CPU was declined.
    Nearby(Counter),
    /// The wakee is placed like any other task. The counter says why the lock-hot CPU was declined.
    Default(Counter),
}

impl Wake<'_> {
    /// Decides where the wakee runs. `lease_end` is the time until which it is gathered, or zero.
    /// `inspect_hot_cpu` is called only if the lease or the futex's history favours the lock-hot CPU, because
    /// a waker that keeps running pays for every step here.
    #[inline(always)]
    pub fn decide(&self, mode: Mode, lease_end: u64, inspect_hot_cpu: impl FnOnce() -> HotCpu) -> Placement {
        let is_handoff = mode == Mode::Adaptive && lease_end <= self.now;
        if is_handoff {
            match self.futex.and_then(|futex| futex.handoff.waker_blocks_soon(self.budget)) {
                None => return self.decline(Counter::DeclinedNoHistory),
                Some(false) => return self.decline(Counter::DeclinedWakerBusy),
                Some(true) => {}
            }
        }
        match inspect_hot_cpu() {
            HotCpu { allowed: false, .. } => self.decline(Counter::DeclinedAffinity),
            HotCpu { taken: true, .. } => self.decline(Counter::DeclinedCpuBusy),
            HotCpu { crowded: true, .. } if self.broadcast => self.decline(Counter::DeclinedBroadcast),
            HotCpu { crowded: true, .. } if is_handoff => self.decline(Counter::DeclinedCpuBusy),
            // With a backlog, a wakee must not jump ahead of the tasks that wait their turn.
            HotCpu { crowded: false, backlog: false, .. } if mode == Mode::Adaptive => Placement::Next,
            _ => Placement::LockHot { until: lease_end.max(self.now + HOLD_TIME) },
        }
    }

    /// Chooses the placement of a wakee that does not go to the lock-hot CPU, for the reason `why`.
    #[inline(always)]
    fn decline(&self, why: Counter) -> Placement {
        if !self.broadcast && self.futex.is_some_and(|futex| futex.handoff.wakee_sleeps_soon()) {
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

    const NOW: u64 = 1000 * MS;
    const BUDGET: u64 = 20 * US;
    const FREE: HotCpu = HotCpu { allowed: true, taken: false, crowded: false, backlog: false };
    const CROWDED: HotCpu = HotCpu { crowded: true, ..FREE };
    const HELD: Placement = Placement::LockHot { until: NOW + HOLD_TIME };

    fn futex(waker_runtime: u64, wakee_runtime: u64) -> Futex {
        let futex = Futex::default();
        futex.handoff.observe_waker_runtime(waker_runtime, BUDGET);
        futex.handoff.observe_wakee_runtime(wakee_runtime);
        futex
    }

    fn wake(futex: &Futex) -> Wake<'_> {
        Wake { now: NOW, futex: Some(futex), broadcast: false, budget: BUDGET }
    }

    #[test]
    fn a_wake_has_a_cause_only_if_the_two_calls_belong_together() {
        let call = |number, operation| Registers { number, compat: false, ip: 0, args: [64, operation, 1] };
        let [write, epoll_wait, nanosleep, interrupted] =
            [1, 232, 35, u64::MAX].map(|number| call(number, 0));
        let (futex_wait, futex_wake) = (call(202, 0), call(202, 1));
        assert_eq!(Cause::detect(&futex_wake, &futex_wait), Cause::Futex);
        assert_eq!(Cause::detect(&write, &epoll_wait), Cause::Data);
        for (current, wakee) in [(write, futex_wait), (write, nanosleep), (interrupted, epoll_wait)] {
            assert_eq!(Cause::detect(&current, &wakee), Cause::Other);
        }
    }

    #[test]
    fn a_handoff_goes_to_the_wakers_cpu_unless_others_queue_there() {
        let futex = futex(US, US);
        assert_eq!(wake(&futex).decide(Mode::Adaptive, 0, || FREE), Placement::Next);
        assert_eq!(wake(&futex).decide(Mode::Adaptive, 0, || HotCpu { backlog: true, ..FREE }), HELD);
        assert_eq!(
            wake(&futex).decide(Mode::Adaptive, 0, || CROWDED),
            Placement::Nearby(Counter::DeclinedCpuBusy)
        );
    }

    #[test]
    fn a_busy_waker_keeps_its_cpu_except_in_always_mode() {
        let (brief, long) = (futex(MS, US), futex(MS, 5 * MS));
        assert_eq!(
            wake(&brief).decide(Mode::Adaptive, 0, || FREE),
            Placement::Nearby(Counter::DeclinedWakerBusy)
        );
        assert_eq!(
            wake(&long).decide(Mode::Adaptive, 0, || FREE),
            Placement::Default(Counter::DeclinedWakerBusy)
        );
        assert_eq!(wake(&long).decide(Mode::Always, 0, || CROWDED), HELD);
    }

    #[test]
    fn no_mode_piles_up_a_broadcast_or_overrides_affinity() {
        let futex = futex(US, US);
        for mode in [Mode::Adaptive, Mode::Always] {
            let broadcast = Wake { broadcast: true, ..wake(&futex) };
            assert_eq!(broadcast.decide(mode, 0, || HotCpu { backlog: true, ..FREE }), HELD);
            assert_eq!(broadcast.decide(mode, 0, || CROWDED), Placement::Default(Counter::DeclinedBroadcast));
            let forbidden = HotCpu { allowed: false, ..FREE };
            assert_eq!(
                wake(&futex).decide(mode, 0, || forbidden),
                Placement::Nearby(Counter::DeclinedAffinity)
            );
        }
    }

    #[test]
    fn a_gathered_thread_waits_for_its_cpu_until_the_lease_ends() {
        let (futex, until) = (futex(MS, US), NOW + 100 * MS);
        assert_eq!(wake(&futex).decide(Mode::Adaptive, until, || FREE), Placement::Next);
        assert_eq!(wake(&futex).decide(Mode::Adaptive, until, || CROWDED), Placement::LockHot { until });
        assert_eq!(
            Wake { now: until, ..wake(&futex) }.decide(Mode::Adaptive, until, || FREE),
            Placement::Nearby(Counter::DeclinedWakerBusy)
        );
    }
}
