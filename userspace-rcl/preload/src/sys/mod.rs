//! The lowest layer: wrappers for glibc, the kernel and the CPU. Nothing here knows of a lock policy.

pub mod backtrace;
pub mod caller;
pub mod condvar;
pub mod controls;
pub mod cpu;
pub mod deadline;
pub mod glibc;
pub mod kernel;
pub mod miss_counter;
pub mod modules;
pub mod mutex;
pub mod originals;
pub mod probe;
pub mod signal_frame;
