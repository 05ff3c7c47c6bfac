//! What the interposer does with the calls that it intercepts.

pub mod delegation;
pub mod lock;
pub mod masks;
pub mod mutexee;
pub mod profile;
pub mod restrict;
pub mod sampler;
pub mod spin;
