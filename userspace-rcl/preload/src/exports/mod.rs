//! The top layer: the functions that the program and the loader call. `exports.map` gives their symbols
//! versions.

mod affinity;
mod barrier;
mod condvar;
mod hooks;
mod mutex;
mod rwlock;
mod semaphore;
mod signals;
mod syscalls;
mod threads;
