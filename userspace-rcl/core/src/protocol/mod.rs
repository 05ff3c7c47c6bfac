//! The atomic protocols, each small enough for loom to check; see `tests/loom.rs`. All start as zeros.

mod baton;
mod doorbell;
mod lobby;
mod mailbox;
mod word;

pub use baton::{Baton, Turn};
pub use doorbell::Doorbell;
pub use lobby::{Lobby, Won};
pub use mailbox::{Mailbox, Posted, Receipt};
pub use word::Word;
