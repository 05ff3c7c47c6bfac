//! The atomic protocols, each small enough for loom to check in `tests/loom.rs`. All zeros is the initial
//! state of each.

mod barrier;
mod lock_word;
mod mailbox;
mod parker;
mod restriction;
mod scan_token;
mod spin_state;

pub use barrier::{Arrival, Barrier};
pub use lock_word::LockWord;
pub use mailbox::{Mailbox, PostedParity, TakenParity};
pub use parker::ServerParker;
pub use restriction::Restriction;
pub use scan_token::{ScanToken, SectionId};
pub use spin_state::{Acquired, SpinState};

// `tests/loom.rs` compiles this module into a crate that has no `compat`.
#[cfg(not(test))]
#[doc(hidden)]
pub use crate::compat::protocol_aliases::*;
