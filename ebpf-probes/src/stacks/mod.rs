//! Unwinds the probes' samples into lists of calls.
//!
//! Unwinding needs the process's memory map, and an interpreter's frames need its memory. So it happens at once, on a
//! thread of its own.

mod collector;
mod instructions;
mod memory_map;
mod module;
mod process;
mod unwind;
mod unwind_tables;

use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use futexd_probe_abi::Sample;
use futexd_text::Text;

use crate::profile::Frame;
use crate::runtimes::perf_map::PerfMapFile;
pub use collector::Collector;
pub use module::Module;

/// A shared value that is equal only to itself.
#[derive(Debug)]
pub struct Shared<T>(pub Arc<T>);

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(value))
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> PartialEq for Shared<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T> Eq for Shared<T> {}

impl<T> Hash for Shared<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

/// An address within a module, as the linker assigned it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Address {
    pub module: Shared<Module>,
    pub value: u64,
}

/// One call in a stack. An address is inside its call instruction, and not after it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Call {
    Native(Address),
    /// The call is in no module. It has the address in the process, and the perf map that may name it.
    Generated(Option<Shared<PerfMapFile>>, u64),
    /// The call is an interpreter's, and was named from the interpreter's memory.
    Interpreted(Frame),
}

/// The position of a byte in a file or in shared memory. It is the same in every process that maps the byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileOffset {
    pub device: (i32, i32),
    pub inode: u64,
    pub offset: u64,
}

/// The kind of memory that a lock's word lies in.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Location {
    /// The word is on a heap or a stack, or its mapping is unknown.
    #[default]
    Private,
    /// The word is in a module's static data.
    Static(Address),
    /// The word is in memory that other processes may map.
    Shared(FileOffset),
}

/// A sample whose stack has been unwound.
#[derive(Debug)]
pub struct UnwoundSample {
    /// The sample. For a stall, its key has the address of the atomic instruction's operand, or zero in a spin loop.
    pub sample: Sample,
    /// The calls, with the innermost first.
    pub calls: Vec<Call>,
    /// The memory that the key's address lies in.
    pub location: Location,
    pub process: ProcessInfo,
}

/// What a sample says of its thread's process.
#[derive(Debug, Clone)]
pub struct ProcessInfo {
    pub name: Text,
    pub perf_map: Option<Shared<PerfMapFile>>,
}
