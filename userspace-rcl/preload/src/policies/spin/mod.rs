//! Spinning before sleeping, in every kind of wait but a mutex's, for which `mutexee.rs` does it.
//!
//! A semaphore, a read-write lock and a bare futex are polled before the real call is made. To the program that is no
//! different from a thread that was preempted on its way to the call. A condition waiter or a barrier waiter has to be in
//! the queue while it polls, so those two take glibc's own steps.

pub mod condvar;
pub mod futex;
pub mod poll;
