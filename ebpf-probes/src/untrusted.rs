//! Limits the memory spent on files that a traced user controls. futexd runs as root, and such a file can
//! hold anything and change at any time.

use std::fs::File;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The user and the group `nobody`, whose rights stand in where a file's owner is not to be trusted with root's.
pub const NOBODY: u32 = 65534;
/// The most memory that all untrusted files together may take.
const MAX_BYTES: u64 = 2 << 30;

/// The bytes that are reserved now. Relaxed ordering is enough, because the count publishes no other data.
static RESERVED_BYTES: AtomicU64 = AtomicU64::new(0);

/// A reservation of bytes out of `MAX_BYTES`, which is released when it is dropped.
#[derive(Debug)]
pub struct MemoryReservation(u64);

impl MemoryReservation {
    /// Reserves memory for reading `bytes` of `file`, or returns `None` if too little is left. A file that no
    /// other user can change needs no reservation.
    pub fn for_reading(file: &File, bytes: u64) -> Option<Self> {
        let bytes = if is_trusted(file) { 0 } else { bytes };
        let add = |total: u64| total.checked_add(bytes).filter(|sum| *sum <= MAX_BYTES);
        RESERVED_BYTES.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Self(bytes))
    }
}

impl Drop for MemoryReservation {
    fn drop(&mut self) {
        RESERVED_BYTES.fetch_sub(self.0, Relaxed);
    }
}

/// Returns whether no other user can change the file.
pub fn is_trusted(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| futexd_os::file::is_trusted(&metadata))
}
