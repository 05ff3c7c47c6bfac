//! Reads processes from `/proc`, without mistaking a process for a later one with the same PID.

use std::ffi::OsStr;
use std::fs;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result};
use futexd_os::process::{children, has_exited, open_process, threads};
use procfs::FromRead;
use procfs::process::{Stat, StatFlags};

/// Identifies a process for as long as the machine is up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    pub pid: u32,
    /// The process's start time, in clock ticks since the boot.
    pub start: u64,
}

/// A process, as it was when it was opened.
#[derive(Debug)]
pub struct Process {
    pub id: Identity,
    /// The process's pidfd.
    pub pidfd: OwnedFd,
    pub comm: String,
    pub parent: u32,
    pub threads: u64,
    /// The address at which the stack starts. It changes with `exec`, and so tells one program from the next.
    pub stack_start: u64,
    /// The real, effective and saved user IDs.
    uids: [u32; 3],
    /// The process's ID in its own PID namespace, if that namespace is not the daemon's.
    pub inner_pid: Option<u32>,
}

impl Process {
    /// Opens process `pid`. This fails for a thread, a kernel thread and a process that has ended.
    pub fn open(pid: u32) -> Result<Self> {
        let read = |pidfd: OwnedFd| {
            let stat = stat_in(&format!("/proc/{pid}"))?;
            let status = text(format!("/proc/{pid}/status"))?;
            let this = Self {
                id: Identity { pid, start: stat.starttime },
                pidfd,
                parent: stat.ppid as u32,
                threads: stat.num_threads as u64,
                stack_start: match stat.state {
                    'Z' => memory_folders(pid)
                        .find_map(|dir| Some(stat_in(&dir)?.startstack).filter(|at| *at != 0))?,
                    _ => stat.startstack,
                },
                uids: *numbers(&status, "Uid:").first_chunk()?,
                inner_pid: inner_id(&status),
                comm: stat.comm,
            };
            // If the process is still alive, its PID was not reused while `/proc` was read.
            (this.is_alive() && stat.flags & StatFlags::PF_KTHREAD.bits() == 0).then_some(this)
        };
        read(open_process(pid)?).with_context(|| format!("process {pid} has ended, or is a kernel thread"))
    }

    pub fn is_alive(&self) -> bool {
        !has_exited(&self.pidfd)
    }

    /// The process's effective user ID.
    pub fn uid(&self) -> u32 {
        self.uids[1]
    }

    /// Whether `user` may see and change the process. Root always may. A set-user-ID program belongs to
    /// neither of its users.
    pub fn is_accessible_to(&self, user: u32) -> bool {
        user == 0 || self.uids == [user; 3]
    }

    /// The process's start time on `CLOCK_BOOTTIME`, rounded down.
    pub fn started(&self) -> Duration {
        Duration::from_millis(self.id.start * 1000 / procfs::ticks_per_second())
    }

    /// The path of the process's program, even if that file has since been replaced.
    pub fn exe(&self) -> Option<PathBuf> {
        let link = memory_folders(self.id.pid).find_map(|dir| fs::read_link(dir + "/exe").ok())?;
        let bytes = link.as_os_str().as_bytes();
        Some(OsStr::from_bytes(bytes.strip_suffix(b" (deleted)").unwrap_or(bytes)).into())
    }

    /// The process's cgroup in the unified hierarchy.
    pub fn cgroup(&self) -> Option<PathBuf> {
        let lines = text(format!("/proc/{}/cgroup", self.id.pid))?;
        lines.lines().find_map(|line| line.strip_prefix("0::")).map(PathBuf::from)
    }

    /// Translates a thread's ID from the process's PID namespace to the daemon's. Returns `None` if the
    /// process has no such thread.
    pub fn thread(&self, tid: u32) -> Option<u32> {
        if self.inner_pid.is_none() {
            return futexd_os::process::is_thread_of(self.id.pid, tid).then_some(tid);
        }
        threads(self.id.pid).into_iter().find(|id| {
            text(format!("/proc/{}/task/{id}/status", self.id.pid))
                .is_some_and(|status| inner_id(&status) == Some(tid))
        })
    }
}

/// The folders in `/proc` that may show the memory of process `pid`. The process's own folder does not, once
/// its first thread has ended.
pub fn memory_folders(pid: u32) -> impl Iterator<Item = String> {
    let others = [pid].into_iter().flat_map(|pid| threads(pid).into_iter().skip(1).take(3));
    [pid].into_iter().chain(others).map(|id| format!("/proc/{id}"))
}

fn stat_in(dir: &str) -> Option<Stat> {
    Stat::from_read(text(format!("{dir}/stat"))?.as_bytes()).ok()
}

/// The IDs of all processes.
pub fn all() -> impl Iterator<Item = u32> {
    futexd_os::process::all().into_iter()
}

/// The IDs of process `root` and its descendants. The kernel may leave out a child while its siblings come
/// and go.
pub fn tree(root: u32) -> Vec<u32> {
    let mut found = vec![root];
    let mut next: usize = 0;
    while let Some(pid) = found.get(next) {
        found.extend(children(*pid));
        next += 1;
    }
    found
}

/// Reads a file in `/proc`. The names in it need not be UTF-8.
pub fn text(path: impl AsRef<Path>) -> Option<String> {
    // Such a file has no size, so `fs::read` would start with many small reads.
    let mut bytes: Vec<u8> = Vec::with_capacity(4096);
    fs::File::open(path).ok()?.take(u64::MAX).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// The numbers on one line of `status`. Parsing the whole file would take most of the time that a new process
/// costs.
fn numbers(status: &str, label: &str) -> Vec<u32> {
    let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap_or("");
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

fn inner_id(status: &str) -> Option<u32> {
    numbers(status, "NSpid:").get(1..)?.last().copied()
}

impl Identity {
    /// The process, if it still runs.
    pub fn open(self) -> Option<Process> {
        Process::open(self.pid).ok().filter(|process| process.id == self)
    }
}

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.pid, self.start)
    }
}

impl FromStr for Identity {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (pid, start) = text.split_once('-').context("no start time")?;
        Ok(Self { pid: pid.parse()?, start: start.parse()? })
    }
}
