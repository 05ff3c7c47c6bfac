//! The shared page: its layout, and how futexd and the interposer create and map it.

use std::ffi::CStr;
use std::io;
use std::io::Write;
use std::ops::Deref;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use rustix::fs::{self, MemfdFlags, Mode, OFlags, SealFlags};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::profile::Profile;
use crate::slots::ThreadSlots;
use crate::{Counters, Event, GrantedCpus, ServerPin};

/// The number of sets of counters. Writers spread over them, so that they seldom share a cache line.
pub(crate) const STRIPES: usize = 64;

/// What this release's interposer understands. Revision 0 hides only affinity masks, and revision 1 also hides batching and
/// follows a wait policy.
const REVISION: u32 = 1;

/// A managed process's page has this name, with its PID after it. The number changes with the layout, since
/// a process may outlive many daemons.
const MANAGED_NAME: &str = "futexd-page-1-";

/// The memory that futexd shares with the interposer. Every process of the command can write all of it, so
/// futexd trusts no value.
#[derive(Debug)]
#[repr(C)]
pub struct Page {
    stripes: [Counters; STRIPES],
    /// The typical number of cycles for a cache line to cross the command's CPUs and come back, or zero until
    /// that is known.
    pub round_trip: AtomicU64,
    /// The pinning state of the server. Only a managed process uses it.
    pub server_pin: ServerPin,
    /// The CPUs for servers. They are set only when `futexd run` has been granted some by a daemon.
    pub granted_cpus: GrantedCpus,
    /// The revision of the interposer. A managed process keeps its interposer while futexd is upgraded.
    pub revision: AtomicU32,
    /// The cycles from a wake-up call until the sleeping thread runs on another CPU, or zero until that is known.
    pub wake_latency: AtomicU32,
    /// The thread slots. Unless the interposer samples, they are never touched and take no memory.
    pub slots: ThreadSlots,
    /// The profiler's tables. Unless the interposer profiles, they are never touched and take no memory.
    pub profile: Profile,
}

// SAFETY: a page is made of integers.
unsafe impl bytemuck::Zeroable for Page {}

impl Page {
    /// Whether the interposer takes batching back before the program can notice it. The revision publishes no other data.
    pub fn hides_batching(&self) -> bool {
        self.revision.load(Relaxed) >= 1
    }

    /// Whether the interposer follows a [`WaitPolicy`](crate::WaitPolicy).
    pub fn has_wait_policies(&self) -> bool {
        self.revision.load(Relaxed) >= 1
    }

    /// The counters for a writer with this number, such as its thread ID.
    #[inline(always)]
    pub fn stripe(&self, writer: u32) -> &Counters {
        &self.stripes[writer as usize % STRIPES]
    }

    /// How often `event` has happened.
    pub fn total(&self, event: Event) -> u64 {
        self.stripes.iter().fold(0, |sum, stripe| sum.wrapping_add(stripe.get(event)))
    }

    /// Creates the page of the calling process, which the daemon manages. The page is never unmapped, and no
    /// file stays open.
    pub fn create_managed(pid: u32) -> Option<&'static Self> {
        let mut name = [0_u8; 32];
        write!(&mut name[..], "{MANAGED_NAME}{pid}").ok()?;
        let page = map(&create(CStr::from_bytes_until_nul(&name).ok()?).ok()?).ok()?;
        page.revision.store(REVISION, Relaxed);
        Some(page)
    }

    /// The name in `/proc/PID/maps` of the page that [`create_managed`](Self::create_managed) makes.
    pub fn managed_path(pid: u32) -> String {
        format!("/memfd:{MANAGED_NAME}{pid} (deleted)")
    }

    /// Maps the page at a [`Link::address`], and never unmaps it. It allocates nothing, and leaves no file
    /// open.
    pub fn open(address: &CStr) -> Option<&'static Self> {
        let (name, path) =
            address.to_bytes_with_nul().split_at(address.to_bytes().iter().position(|byte| *byte == b'/')?);
        let path = CStr::from_bytes_with_nul(path).ok()?;
        // If futexd has gone, its PID may be another process's, whose files must not even be opened.
        let mut target = [0_u8; 64];
        let length = fs::readlinkat_raw(fs::CWD, path, &mut target).ok()?;
        target[..length].strip_prefix(b"/memfd:")?.strip_prefix(name).filter(|rest| rest == b" (deleted)")?;
        map(&fs::open(path, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty()).ok()?).ok()
    }
}

/// Creates a memory file that is sealed at the size of a page.
fn create(name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    let file = fs::memfd_create(name, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
    fs::ftruncate(&file, size_of::<Page>() as u64)?;
    fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

/// Maps `file` as a page, if no access to the mapping can fault.
fn map(file: &OwnedFd) -> io::Result<&'static Page> {
    // A file that shrinks, or whose huge pages run out, would raise SIGBUS.
    const TMPFS_MAGIC: fs::FsWord = 0x0102_1994;
    let is_sound = fs::fcntl_get_seals(file)?.contains(SealFlags::SHRINK)
        && fs::fstatfs(file)?.f_type == TMPFS_MAGIC
        && fs::fstat(file)?.st_size as usize == size_of::<Page>();
    if !is_sound {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks the address. The file is sealed at this size, only a `Mapping` unmaps it, and
    // a page is made of atomics, for which any bytes are valid whoever else writes them.
    unsafe { Ok(&*mmap(ptr::null_mut(), size_of::<Page>(), access, MapFlags::SHARED, file, 0)?.cast()) }
}

/// A page that is unmapped with its last clone.
#[derive(Debug, Clone)]
pub struct SharedPage(Arc<Mapping>);

#[derive(Debug)]
struct Mapping(ptr::NonNull<Page>);

// SAFETY: a mapping stands for a `&Page`, and a page is made of atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl SharedPage {
    /// Maps `file`, which may come from anyone.
    pub fn map(file: &OwnedFd) -> io::Result<Self> {
        Ok(Self(Arc::new(Mapping(map(file)?.into()))))
    }
}

impl Deref for SharedPage {
    type Target = Page;
    fn deref(&self) -> &Page {
        // SAFETY: the page stays mapped for as long as `self` lives.
        unsafe { self.0.0.as_ref() }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and every reference to it has borrowed a `SharedPage`.
        let _ = unsafe { munmap(self.0.as_ptr().cast(), size_of::<Page>()) };
    }
}

/// A page that futexd has created for a command. Programs open it through `/proc`, so they inherit no
/// descriptor.
#[derive(Debug)]
pub struct Link {
    file: OwnedFd,
    name: String,
    /// futexd's mapping of the page.
    pub page: SharedPage,
}

impl Link {
    /// Makes an empty page, for this release's interposer.
    pub fn create() -> io::Result<Self> {
        let mut random = [0_u8; 8];
        getrandom(&mut random, GetRandomFlags::INSECURE)?;
        let name = format!("futexd-{:016x}", u64::from_ne_bytes(random));
        let file = create(&name)?;
        let page = SharedPage::map(&file)?;
        page.revision.store(REVISION, Relaxed);
        Ok(Self { page, file, name })
    }

    /// The page's name followed by its path, for [`Page::open`].
    pub fn address(&self) -> String {
        // In a PID namespace without a /proc of its own, this is not what `getpid` says.
        let pid = std::fs::read_link("/proc/self").unwrap_or_default();
        self.address_in(pid.display())
    }

    /// The same, for the copy of the link that a fork of this process holds.
    pub fn address_in(&self, pid: impl std::fmt::Display) -> String {
        format!("{}/proc/{pid}/fd/{}", self.name, self.file.as_raw_fd())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_could_shrink_is_refused() {
        let file = fs::memfd_create("loose", MemfdFlags::ALLOW_SEALING).unwrap();
        fs::ftruncate(&file, size_of::<Page>() as u64).unwrap();
        assert!(SharedPage::map(&file).is_err());
    }

    #[test]
    fn only_the_page_of_that_name_is_opened() {
        let (link, other) = (Link::create().unwrap(), Link::create().unwrap());
        let open = |address: String| Page::open(&std::ffi::CString::new(address).unwrap());
        open(link.address()).unwrap().stripe(70).add(Event::Slept);
        assert_eq!((link.page.total(Event::Slept), link.page.total(Event::Spun)), (1, 0));
        assert!(open(link.address().replace(&link.name, &other.name)).is_none());
        assert!(open("/proc/self/fd/0".to_owned()).is_none() && open(String::new()).is_none());
    }
}
