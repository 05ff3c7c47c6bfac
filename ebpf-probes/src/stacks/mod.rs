//! From a copy of a stack to named frames.
//!
//! Unwinding needs the process's memory map, so it happens at once, on a thread of its own. Naming can
//! take seconds for a large binary, so it happens later, from files that are held open.

mod collector;
mod module;
mod names;
mod process;
mod reader;
mod symbols;
mod tables;
mod untrusted;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use futexd_probe_abi::Sample;

pub use collector::Collector;
pub use module::Module;
pub use names::Names;
pub use symbols::{Symbol, Symbols};

use crate::Text;

/// An address as the linker gave it in a module, or as it was in memory if it is in none.
#[derive(Debug, Clone)]
pub struct Address {
    pub module: Option<Arc<Module>>,
    pub value: u64,
}

impl Address {
    fn identity(&self) -> (Option<*const Module>, u64) {
        (self.module.as_ref().map(Arc::as_ptr), self.value)
    }
}

impl PartialEq for Address {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Address {}

impl Hash for Address {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

/// A byte of a file, or of shared memory. It is the same in every process that maps it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileOffset {
    pub device: (i32, i32),
    pub inode: u64,
    pub offset: u64,
}

/// Where a futex word lies.
#[derive(Debug, Clone, Default)]
pub enum Place {
    /// On a heap or a stack, or nobody knows.
    #[default]
    Private,
    /// In a module's data.
    Static(Address),
    /// In memory that other processes may map.
    Shared(FileOffset),
}

/// A sample, unwound.
#[derive(Debug)]
pub struct Unwound {
    pub sample: Sample,
    /// The innermost first. Each is inside its call instruction, and not after it.
    pub calls: Vec<Address>,
    pub place: Place,
    pub process: Text,
}
