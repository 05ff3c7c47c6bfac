//! The pthread interposer: Remote Core Locking, MUTEXEE, the profiler and the eyes of `auto`, for unmodified programs.
//!
//! Three rules keep it correct.
//!
//! 1. A mutex stays glibc's. Whoever runs a section takes the real lock word in glibc's way, and nothing is
//!    stored in or for a mutex but hints. So calls that bypass this library still exclude those that do not.
//! 2. A section can go home at any instruction, and finish on its own thread. That is the answer to every
//!    difficulty: a system call, a fault, a wait, or taking too long.
//! 3. No lock path allocates, or touches `errno`.
//!
//! To follow one call, read `mutex.rs` and `layout.rs`, then `mod.rs`, `switch.rs`, `client.rs` and `server.rs` in `delegation/`.

#![cfg(all(target_arch = "x86_64", target_env = "gnu", not(test)))]

mod condvar;
mod delegation;
mod glibc;
mod kernel;
mod layout;
mod masks;
mod mutex;
mod others;
mod process;
mod profile;
mod sampler;
mod signals;
mod syscalls;
mod thread;
mod threads;
