//! Loads for programs that keep running.

pub mod daemon;
pub mod memcached;
