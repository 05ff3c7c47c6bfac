//! Checks that code written against the released paths of this crate still compiles.

#![allow(deprecated, reason = "the deprecated paths are what is tested")]

use futexd_policy::balance::Hold;
use futexd_policy::convoy::{self, Convoy};
use futexd_policy::fair::{self, Clock, Offer};
use futexd_policy::futex::Futex;
use futexd_policy::handoff::Handoff;
use futexd_policy::membership::{Membership, Site};
use futexd_policy::state::Cpu;
use futexd_policy::task::Task;
use futexd_policy::{Word, slice, wake};

#[test]
fn the_released_names_reach_the_same_state() {
    let futex = Futex::default();
    Convoy::settle(&futex.convoy, 3);
    assert_eq!((futex.convoy.home(), futex.gathering().cpu()), (Some(3), Some(3)));

    let hold = Hold::default();
    hold.join(wake::PATIENCE);
    assert!(hold.is_over(wake::HOLD_TIME) && !hold.is_over(wake::HOLD_TIME - 1));

    let _ = (Offer { clock: &Clock::default(), vtime: 0 }, Site { word: 0, code: 0 });
    let _ = (convoy::FIRST_LEASE, fair::NICE_0, fair::NEGLECT, fair::claim_to_continue, slice::preempts);
    let _ = (Handoff::observe_tail, Handoff::observe_burst, Handoff::wakee_is_brief, Membership::spend);
    let _ = (Clock::is_rested, Cpu::is_let_to_another, Cpu::let_to, Word::blend);
    let woken = wake::Wake { now: 1, futex: Some(&futex), broadcast: false, budget: 1 };
    let free = wake::HotCpu { allowed: true, taken: false, crowded: false, backlog: false };
    assert_eq!((woken.lease(), woken.hot_cpu(7)), (None, 7));
    assert_eq!(
        woken.place(wake::Mode::Always, || free),
        wake::Placement::LockHot { until: 1 + wake::HOLD_TIME }
    );

    let _ = (Task::wakes, Task::ran, Task::keeps_running, Task::blocks);
}
