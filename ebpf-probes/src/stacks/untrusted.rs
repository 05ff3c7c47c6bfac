//! Files that a traced user controls. futexd is root, and they can be anything and change at any time.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::libc::{O_NONBLOCK, O_PATH};

/// The memory that all such files together may take.
const MAX_BYTES: u64 = 2 << 30;

/// It publishes nothing.
static CHARGED: AtomicU64 = AtomicU64::new(0);

/// A part of that memory, until this is dropped.
#[derive(Debug)]
pub struct Charge(u64);

impl Charge {
    /// For reading `bytes` of `file`. That is free if no other user can change it.
    pub fn for_reading(file: &File, bytes: u64) -> Option<Self> {
        let bytes: u64 = if is_trusted(file) { 0 } else { bytes };
        let add = |total: u64| total.checked_add(bytes).filter(|sum| *sum <= MAX_BYTES);
        CHARGED.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Self(bytes))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        CHARGED.fetch_sub(self.0, Relaxed);
    }
}

/// Whether no other user can change it.
pub fn is_trusted(file: &File) -> bool {
    let owners: [u32; 2] = [0, nix::unistd::geteuid().as_raw()];
    file.metadata().is_ok_and(|file| owners.contains(&file.uid()) && file.mode() & 0o022 == 0)
}

/// A path that opens this very file again.
pub fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Opens a regular file. A FIFO or a device in its place is never opened, since that alone can have effects.
pub fn open_regular(path: &Path) -> Option<File> {
    let open = |path: &Path, flags: i32| File::options().read(true).custom_flags(flags).open(path).ok();
    let place: File = open(path, O_PATH)?;
    // Without the flag, its owner's lease would hold the call up.
    place.metadata().ok()?.is_file().then(|| open(&path_of(&place), O_NONBLOCK))?
}
