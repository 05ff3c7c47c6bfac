//! Reads the memory of a traced process.

use std::io::IoSliceMut;

use bytemuck::Pod;
use futexd_probe_abi::Sample;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

/// The memory of one process. It is reached through a sampled thread or, if that has exited, through the main thread.
#[derive(Debug, Clone, Copy)]
pub struct Memory([u32; 2]);

impl Memory {
    pub fn of(sample: &Sample) -> Self {
        Self([sample.tid, sample.image.pid])
    }

    #[cfg(test)]
    pub fn own() -> Self {
        Self([std::process::id(); 2])
    }

    /// Fills `buffer` from `address`, as far as that is mapped. Returns the number of bytes read.
    pub fn fill(self, address: u64, buffer: &mut [u8]) -> usize {
        let remote = [RemoteIoVec { base: address as usize, len: buffer.len() }];
        let read = |id: u32| {
            process_vm_readv(Pid::from_raw(id as i32), &mut [IoSliceMut::new(buffer)], &remote).ok()
        };
        self.0.into_iter().find_map(read).unwrap_or(0)
    }

    /// Returns the `length` bytes at `address`, if all are mapped.
    pub fn bytes(self, address: u64, length: usize) -> Option<Vec<u8>> {
        let mut bytes: Vec<u8> = vec![0; length];
        (self.fill(address, &mut bytes) == length).then_some(bytes)
    }

    /// Returns the value at byte `offset` of the object at `address`.
    pub fn field<T: Pod>(self, address: u64, offset: u64) -> Option<T> {
        let mut value = T::zeroed();
        (self.fill(address.wrapping_add(offset), bytemuck::bytes_of_mut(&mut value)) == size_of::<T>())
            .then_some(value)
    }

    /// Returns the pointer at byte `offset` of the object at `address`, unless it is null.
    pub fn pointer(self, address: u64, offset: u64) -> Option<u64> {
        self.field(address, offset).filter(|pointer| *pointer != 0)
    }

    /// Returns the ID of the thread that holds the glibc mutex at `address`. The ID is in that thread's own PID
    /// namespace.
    pub fn mutex_owner(self, address: u64) -> Option<u32> {
        // `__owner` is the third word of a `pthread_mutex_t`.
        self.field(address, 8).filter(|id| *id != 0)
    }
}
