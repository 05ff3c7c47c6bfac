//! The decisions of futexd's scheduler.
//!
//! This crate runs in the kernel as BPF, and on the host in unit tests. It calls nothing: the
//! callbacks gather the facts, ask here, and carry out the answer. Times are nanoseconds, and the
//! clocks of two CPUs may differ slightly.
//!
//! To follow a futex wake, read [`futexd_syscall`] (is it one?), [`wake`] (where does the thread go?), and
//! then [`handoff`] and [`convoy`] (what has this futex taught us?). [`fair`] and [`balance`]
//! schedule everything else.

#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

pub mod balance;
pub mod convoy;
pub mod counters;
pub mod fair;
pub mod futex;
pub mod handoff;
pub mod membership;
pub mod slice;
pub mod state;
pub mod task;
pub mod wake;
mod word;

pub use word::Word;

/// A microsecond.
pub const US: u64 = 1_000;
/// A millisecond.
pub const MS: u64 = 1_000_000;
