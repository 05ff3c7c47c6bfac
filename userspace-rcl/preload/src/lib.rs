//! The interposer: a library that futexd preloads to give unmodified programs Remote Core Locking, spinning before
//! sleeping, concurrency restriction, a lock profiler and the lock counts that the tuner reads.
//!
//! Three rules keep it correct.
//!
//! 1. A mutex stays glibc's, and so does every other object. Whoever runs a critical section takes the real lock word as glibc would, and the
//!    interposer stores only hints about a mutex. So calls that bypass the interposer still exclude those
//!    that use it.
//! 2. A delegated section can return to its client at any instruction, and finish on its own thread. It does
//!    so for a system call, a fault or a wait, and when it takes too long.
//! 3. No lock path touches `errno`. None allocates, except to start the servers from a point at which the
//!    stack shows that to be safe.
//!
//! The code has four layers. A file imports only from its own layer and those below it, and no files import
//! each other in a circle. `futexd/tests/layers.rs` checks both.
//!
//! | Layer | Contents |
//! |---|---|
//! | `exports/` | The functions that the program and the loader call |
//! | `policies/` | MUTEXEE, spinning, restriction, delegation, signal deferral, sampling, profiling and hidden affinity overrides |
//! | `state/` | The data kept for the process and for each thread |
//! | `sys/` | Wrappers for glibc, the kernel and the CPU |
//!
//! To follow one lock call, read `exports/mutex.rs`, `policies/lock.rs` and `sys/mutex.rs`. A contended call
//! goes on in `policies/mutexee.rs` or `policies/delegation/to_server.rs`.

#![cfg(all(target_arch = "x86_64", target_env = "gnu", not(test)))]

mod exports;
mod policies;
mod state;
mod sys;
