//! The data that futexd exchanges with the interposer in a program.
//!
//! futexd passes [`Settings`] in the environment, so they reach every child and outlive futexd. The
//! interposer reports in a [`Page`] of shared memory. A process that cannot open the page still runs, but is
//! not counted.
//!
//! A process that the daemon manages creates a page of its own instead, which any later daemon can find.

mod affinity;
pub mod batch;
mod compat;
mod events;
mod granted_cpus;
mod page;
pub mod profile;
mod server_pin;
mod settings;
mod shared_mask;
pub mod slots;
mod wait_policy;

pub use affinity::AffinityOverride;
#[doc(hidden)]
pub use compat::*;
pub use events::{Counters, Event};
pub use granted_cpus::GrantedCpus;
pub use page::{Link, Page, SharedPage};
pub use server_pin::ServerPin;
pub use settings::{LockPolicy, MAX_SERVERS, Settings};
pub use wait_policy::{SharedWaitPolicy, WaitPolicy};

/// The environment variable that holds the [`Settings`].
pub const SETTINGS_VAR: &std::ffi::CStr = c"FUTEXD_RUNTIME";
/// The environment variable that holds the [`Link::address`].
pub const LINK_VAR: &std::ffi::CStr = c"FUTEXD_LINK";
