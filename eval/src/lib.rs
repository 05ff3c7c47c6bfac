//! The harness of `futexd ab`: interleaved runs of workloads under policies, and what they show.
//!
//! 1. `suite` reads the workloads, and `plan` crosses them with thread counts and policies.
//! 2. `runner` takes the turns. `stage` puts a policy in force, and `trial` makes and checks one run.
//! 3. `journal` saves each run as it comes.
//! 4. `report` works from the journal alone, with `stats`, and `render` shows that.

#![allow(missing_docs, reason = "only the futexd binary uses it, and plain names need no comment")]

pub mod journal;
mod machine;
pub mod plan;
pub mod policy;
pub mod render;
pub mod report;
pub mod runner;
mod stage;
mod stats;
pub mod suite;
mod trial;

pub use trial::process::{Interrupted, catch_interrupts};
