//! Opens and checks files whose paths another user controls.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::libc::{O_NONBLOCK, O_PATH};

/// Whether the file belongs to root or to the effective user.
pub fn has_trusted_owner(file: &Metadata) -> bool {
    [0, nix::unistd::geteuid().as_raw()].contains(&file.uid())
}

/// Whether no user but root and the effective user can change the file.
pub fn is_trusted(file: &Metadata) -> bool {
    has_trusted_owner(file) && file.mode() & 0o022 == 0
}

/// Returns a path that opens this same file again, even if its name has since been given to another file.
pub fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// A file that has been looked up with `O_PATH` but not yet opened. Opening a FIFO or a device can have effects
/// of its own, so a file is checked in this state first.
#[derive(Debug)]
pub struct Unopened(File);

impl Unopened {
    /// Looks `path` up, following links.
    pub fn find(path: &Path) -> io::Result<Self> {
        File::options().read(true).custom_flags(O_PATH).open(path).map(Self)
    }

    /// Returns the path that the kernel has for the file.
    pub fn name(&self) -> io::Result<PathBuf> {
        std::fs::read_link(path_of(&self.0))
    }

    /// Opens the file for reading, and for writing too if `writable`. Anything but a regular file is refused.
    pub fn open_regular(&self, writable: bool) -> io::Result<File> {
        if !self.0.metadata()?.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
        }
        // Without `O_NONBLOCK`, the file's owner could hold this call up with a lease.
        File::options().read(true).write(writable).custom_flags(O_NONBLOCK).open(path_of(&self.0))
    }
}

/// Looks `path` up as a process whose root folder is `root` would. No link leads out of that folder.
pub fn find_in_root(root: &File, path: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
    openat2(root, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::IN_ROOT)
        .ok()
        .map(File::from)
}

/// Opens `path` below `root` for reading, as [`find_in_root`] finds it, if it is a regular file.
pub fn open_in_root(root: &File, path: &Path) -> Option<File> {
    Unopened(find_in_root(root, path)?).open_regular(false).ok()
}

/// Opens `path` for reading, if it is a regular file.
pub fn open_regular(path: &Path) -> Option<File> {
    Unopened::find(path).and_then(|file| file.open_regular(false)).ok()
}
