//! The released paths of items that have since been renamed or moved.
//!
//! The crate's root re-exports this file's public items. Each `pub(crate)` module here is re-exported by
//! the module of the same name.

use crate::Word;
use crate::balance::HoldTimer;
use crate::fair::Clock;
use crate::futex::{Futex, Key, Table};
use crate::gather::Gathering;
use crate::handoff::Handoff;
use crate::membership::{Membership, WaitSite};
use crate::state::Cpu;
use crate::task::Task;
use crate::wake::{HOLD_TIME, HotCpu, Mode, Placement, Wake};

#[doc(hidden)]
pub mod convoy {
    #[deprecated(note = "use gather::FIRST_LEASE")]
    pub const FIRST_LEASE: u64 = crate::gather::FIRST_LEASE;

    #[deprecated(note = "use gather::Gathering")]
    pub type Convoy = crate::gather::Gathering;
}

#[doc(hidden)]
pub(crate) mod balance {
    #[deprecated(note = "use HoldTimer")]
    pub type Hold = crate::balance::HoldTimer;
}

#[doc(hidden)]
pub(crate) mod fair {
    #[deprecated(note = "use NICE_0_WEIGHT")]
    pub const NICE_0: u64 = crate::fair::NICE_0_WEIGHT;

    #[deprecated(note = "use STARVATION_LIMIT")]
    pub const NEGLECT: u64 = crate::fair::STARVATION_LIMIT;

    #[deprecated(note = "use Candidate")]
    pub type Offer<'a> = crate::fair::Candidate<'a>;

    #[deprecated(note = "use vtime_to_continue")]
    pub fn claim_to_continue(vtime: u64, weight: u64) -> u64 {
        crate::fair::vtime_to_continue(vtime, weight)
    }
}

#[doc(hidden)]
pub(crate) mod membership {
    #[deprecated(note = "use WaitSite")]
    pub type Site = crate::membership::WaitSite;
}

#[doc(hidden)]
pub(crate) mod slice {
    #[deprecated(note = "use should_preempt")]
    pub fn preempts(has_full_credit: bool, ran: u64) -> bool {
        crate::slice::should_preempt(has_full_credit, ran)
    }
}

#[doc(hidden)]
pub(crate) mod wake {
    #[deprecated(note = "use HOLD_TIME")]
    pub const PATIENCE: u64 = crate::wake::HOLD_TIME;
}

#[doc(hidden)]
impl Wake<'_> {
    #[deprecated(note = "use Gathering::lease on the wakee's cluster")]
    pub fn lease(&self) -> Option<u64> {
        self.futex?.gathering().lease(self.now)
    }

    #[deprecated(note = "use Gathering::cpu on the wakee's cluster")]
    pub fn hot_cpu(&self, waker_cpu: u32) -> u32 {
        let gathering = self.futex.map(Futex::gathering).filter(|found| found.lease(self.now).is_some());
        gathering.and_then(Gathering::cpu).unwrap_or(waker_cpu)
    }

    #[deprecated(note = "use decide")]
    pub fn place(&self, mode: Mode, inspect_hot_cpu: impl FnOnce() -> HotCpu) -> Placement {
        let lease_end = self.futex.map_or(0, |futex| futex.gathering().lease_end());
        match self.decide(mode, lease_end, inspect_hot_cpu) {
            Placement::Next if lease_end > self.now => {
                Placement::LockHot { until: lease_end.max(self.now + HOLD_TIME) }
            }
            placement => placement,
        }
    }
}

#[doc(hidden)]
impl HoldTimer {
    #[deprecated(note = "use start")]
    pub fn join(&self, time: u64) {
        self.start(time);
    }

    #[deprecated(note = "use has_expired")]
    pub fn is_over(&self, now: u64) -> bool {
        self.has_expired(now)
    }
}

#[doc(hidden)]
impl Gathering {
    #[deprecated(note = "use cpu")]
    pub fn home(&self) -> Option<u32> {
        self.cpu()
    }

    #[deprecated(note = "use set_cpu")]
    pub fn settle(&self, cpu: u32) {
        self.set_cpu(cpu);
    }
}

#[doc(hidden)]
impl Clock {
    #[deprecated(note = "use has_full_credit")]
    pub fn is_rested(&self, vtime: u64) -> bool {
        self.has_full_credit(vtime)
    }
}

#[doc(hidden)]
impl Handoff {
    #[deprecated(note = "use observe_waker_runtime")]
    pub fn observe_tail(&self, runtime: u64, budget: u64) {
        self.observe_waker_runtime(runtime, budget);
    }

    #[deprecated(note = "use observe_wakee_runtime")]
    pub fn observe_burst(&self, runtime: u64) {
        self.observe_wakee_runtime(runtime);
    }

    #[deprecated(note = "use wakee_sleeps_soon")]
    pub fn wakee_is_brief(&self) -> bool {
        self.wakee_sleeps_soon()
    }
}

#[doc(hidden)]
impl Membership {
    #[deprecated(note = "use charge")]
    pub fn spend(&self, time: u64) {
        self.charge(time);
    }
}

#[doc(hidden)]
impl Cpu {
    #[deprecated(note = "use is_leased_to_other")]
    pub fn is_let_to_another(&self, key: Key, now: u64) -> bool {
        self.is_leased_to_other(key, now)
    }

    #[deprecated(note = "use lease_to")]
    pub fn let_to(&self, key: Key, until: u64) {
        self.lease_to(key, until);
    }
}

#[doc(hidden)]
impl Task {
    #[deprecated(note = "use record_wake")]
    pub fn wakes(&self, wakee: &Self, futex: &Futex, key: Key, site: WaitSite, now: u64) {
        self.record_wake(wakee, futex, key, site, now);
    }

    #[deprecated(note = "use record_runtime")]
    pub fn ran(&self, time: u64) {
        self.record_runtime(time);
    }

    #[deprecated(note = "use record_still_running")]
    pub fn keeps_running(&self, futexes: &Table, budget: u64, now: u64) {
        self.record_still_running(futexes, budget, now);
    }

    #[deprecated(note = "use record_block")]
    pub fn blocks(&self, futexes: &Table, budget: u64, now: u64) {
        self.record_block(futexes, budget, now);
    }
}

#[doc(hidden)]
impl Word {
    #[deprecated(note = "use update_mean")]
    pub fn blend(&self, sample: u64) {
        self.update_mean(sample);
    }
}
