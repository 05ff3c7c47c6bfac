//! The decisions of futexd's scheduler.
//!
//! This crate runs in the kernel as BPF, and on the host in unit tests. It makes no kernel call: the
//! callbacks collect the facts, ask this crate for a decision, and carry the decision out. All times are in
//! nanoseconds, and the clocks of two CPUs may differ slightly.
//!
//! To follow a futex wake, read [`wake`], which decides where the woken thread (the wakee) runs. It relies on
//! [`handoff`], which keeps each futex's history, and on [`cluster`] and [`gather`], which find the threads
//! that belong on one CPU. [`fair`], [`cgroup`] and [`balance`] schedule all other tasks.

#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

pub mod balance;
pub mod cgroup;
pub mod cluster;
mod compat;
pub mod counters;
pub mod fair;
pub mod futex;
pub mod gather;
pub mod handoff;
pub mod membership;
pub mod slice;
pub mod state;
pub mod task;
pub mod turns;
pub mod wake;
mod word;

#[doc(hidden)]
pub use compat::*;
pub use word::Word;

/// One microsecond, in nanoseconds.
pub const US: u64 = 1_000;
/// One millisecond, in nanoseconds.
pub const MS: u64 = 1_000_000;
