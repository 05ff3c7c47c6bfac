//! Files that a traced user controls. futexd is root, and they can be anything and change at any time.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use flate2::bufread::ZlibDecoder;
use nix::libc::{O_NONBLOCK, O_PATH};
use nix::sys::memfd::{MFdFlags, memfd_create};
use object::{CompressionFormat, Object, ObjectSection, ReadCache};

/// The memory that all such files together may take.
const MAX_BYTES: u64 = 2 << 30;

/// It publishes nothing.
static CHARGED: AtomicU64 = AtomicU64::new(0);

/// A part of that memory, until this is dropped.
#[derive(Debug)]
pub struct Charge(u64);

impl Charge {
    fn new(bytes: u64) -> Option<Self> {
        let add = |total: u64| total.checked_add(bytes).filter(|sum| *sum <= MAX_BYTES);
        CHARGED.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Self(bytes))
    }

    /// For reading `bytes` of `file`. That is free if no other user can change it.
    pub fn for_reading(file: &File, bytes: u64) -> Option<Self> {
        Self::new(if is_trusted(file) { 0 } else { bytes })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        CHARGED.fetch_sub(self.0, Relaxed);
    }
}

fn is_trusted(file: &File) -> bool {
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

/// An ELF file that is safe to map and to unpack. A mapped file that shrinks would raise SIGBUS.
#[derive(Debug)]
pub struct Snapshot {
    pub file: File,
    _charges: Vec<Charge>,
}

impl Snapshot {
    /// The file itself if no other user can change it, and else a copy. `None` if there is no room for that.
    pub fn of(file: &File) -> Option<Self> {
        if is_trusted(file) {
            return Some(Self { file: file.try_clone().ok()?, _charges: Vec::new() });
        }
        let size = Charge::new(file.metadata().ok()?.len())?;
        let mut copy = File::from(memfd_create(c"futexd-symbols", MFdFlags::MFD_CLOEXEC).ok()?);
        io::copy(&mut open_regular(&path_of(file))?.take(size.0), &mut copy).ok()?;
        let unpacked = Charge::new(unpacked_size(&copy)?)?;
        Some(Self { file: copy, _charges: vec![size, unpacked] })
    }
}

/// What its compressed sections come to. `None` if one is larger than it claims, which blazesym would not notice.
fn unpacked_size(file: &File) -> Option<u64> {
    let cache = ReadCache::new(file);
    let mut total: u64 = 0;
    for section in object::File::parse(&cache).ok()?.sections() {
        let range = section.compressed_file_range().ok()?;
        if range.format != CompressionFormat::Zlib {
            continue;
        }
        let claimed: u64 = range.uncompressed_size;
        total =
            total.checked_add(claimed)?.checked_add(range.compressed_size).filter(|sum| *sum <= MAX_BYTES)?;
        let mut stream = ZlibDecoder::new(range.data(&cache).ok()?.data).take(claimed + 1);
        io::copy(&mut stream, &mut io::sink()).ok().filter(|real| *real <= claimed)?;
    }
    Some(total)
}
