//! Refers to processes and threads in ways that are safe against the reuse of their IDs.

use std::os::fd::{AsFd, OwnedFd, RawFd};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// Opens a pidfd for process `pid`. A pidfd refers to the process from any PID namespace, and never to a
/// later process with the same ID.
pub fn open_process(pid: u32) -> Result<OwnedFd> {
    let id: Option<Pid> = i32::try_from(pid).ok().and_then(Pid::from_raw);
    id.and_then(|id| pidfd_open(id, PidfdFlags::empty()).ok()).with_context(|| {
        format!("there is no process {pid}; give the ID of a running process, not of a thread")
    })
}

/// Opens a pidfd for thread `tid` of process `pid`, if there is such a thread. This needs Linux 6.9.
pub fn open_thread(pid: u32, tid: u32) -> Option<OwnedFd> {
    const PIDFD_THREAD: u32 = 0o200;
    let thread =
        pidfd_open(Pid::from_raw(tid.try_into().ok()?)?, PidfdFlags::from_bits_retain(PIDFD_THREAD)).ok()?;
    is_thread_of(pid, tid).then_some(thread)
}

/// Whether the process behind a pidfd has ended.
pub fn has_exited(process: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(process.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
}

/// Whether `tid` is a living thread of process `pid`.
pub fn is_thread_of(pid: u32, tid: u32) -> bool {
    // SAFETY: `tgkill` touches no memory, and signal zero only checks that the thread exists.
    Errno::result(unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, 0) })
        .err()
        .is_none_or(|error| error == Errno::EPERM)
}

/// Whether `/proc` shows this process's own PID namespace, so that the IDs in it mean what system calls take them to.
pub fn proc_shows_own_namespace() -> bool {
    std::fs::read_link("/proc/self").is_ok_and(|link| link.as_os_str() == &*std::process::id().to_string())
}

/// The numeric names in a folder of `/proc`. There are none if the folder has gone.
fn ids_in(folder: &str) -> Vec<u32> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// The IDs of all processes.
pub fn all() -> Vec<u32> {
    ids_in("/proc")
}

/// The IDs of the threads of process `pid`.
pub fn threads(pid: u32) -> Vec<u32> {
    ids_in(&format!("/proc/{pid}/task"))
}

/// The IDs of the children of process `pid`. There are none on a kernel without `CONFIG_PROC_CHILDREN`.
pub fn children(pid: u32) -> Vec<u32> {
    let list = |tid: u32| std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/children")).ok();
    let parse =
        |list: String| Vec::from_iter(list.split_whitespace().filter_map(|id| id.parse::<u32>().ok()));
    threads(pid).into_iter().filter_map(list).flat_map(parse).collect()
}

/// Raises this process's limit on open files as far as it may.
pub fn raise_file_limit() -> nix::Result<()> {
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit)
}

/// Closes every file descriptor of this process but those in `kept`.
///
/// # Safety
/// The caller must never use or drop a value that owns one of the closed descriptors.
pub unsafe fn close_all_except(kept: &[RawFd]) {
    let mut kept: Vec<u32> = kept.iter().map(|fd| *fd as u32).collect();
    kept.sort_unstable();
    let mut first = 0;
    for end in kept.into_iter().chain([u32::MAX]) {
        if first < end {
            // SAFETY: the caller has given these descriptors up.
            unsafe { libc::syscall(libc::SYS_close_range, first, end - 1, 0) };
        }
        first = end.saturating_add(1);
    }
}
