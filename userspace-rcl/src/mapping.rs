//! The memory of a board.

use std::io;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::ptr::NonNull;

use futexd_rcl_core::Board;
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap_anonymous, munmap};

const SIZE: NonZeroUsize = NonZeroUsize::new(size_of::<Board>()).expect("a board has slots");

/// A board that is zero, and so closed, in the child of a `fork`, where its server does not exist.
pub struct Mapping(NonNull<Board>);

// SAFETY: it owns a `Board`, which is `Sync` and has no tie to a thread.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new() -> io::Result<Self> {
        let access: ProtFlags = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let this = Self(unsafe { mmap_anonymous(None, SIZE, access, MapFlags::MAP_PRIVATE) }?.cast());
        // SAFETY: the range is our own, and zeros are a valid board.
        unsafe { madvise(this.0.cast(), SIZE.get(), MmapAdvise::MADV_WIPEONFORK) }?;
        Ok(this)
    }
}

impl Deref for Mapping {
    type Target = Board;

    #[inline(always)]
    fn deref(&self) -> &Board {
        // SAFETY: it is mapped until `drop`, and zeros are a valid board.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no reference to it is left.
        let _ = unsafe { munmap(self.0.cast(), SIZE.get()) };
    }
}
