//! Checks what a seat claims. Any process of the command can write any seat, and one in a PID namespace of
//! its own writes numbers that mean other processes here.

use std::sync::LazyLock;

use procfs::FromRead;
use procfs::process::Stat;

/// The processes that a pilot may steer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kin {
    /// Those of `futexd run`.
    Descendants,
    /// One of the daemon's.
    Only(u32),
}

impl Kin {
    pub fn has(self, pid: u32) -> bool {
        match self {
            Self::Descendants => is_descendant(pid),
            Self::Only(only) => pid == only,
        }
    }

    /// Whether `tid` is a thread of `pid`, and has no seccomp filter but one that it has from futexd. Another could
    /// kill it for taking its own mask back.
    pub fn may_move(self, pid: u32, tid: u32) -> bool {
        static OWN: LazyLock<Option<String>> = LazyLock::new(|| seccomp("/proc/self/status"));
        seccomp(&format!("/proc/{pid}/task/{tid}/status")).is_some_and(|theirs| match self {
            Self::Descendants => Some(theirs) == *OWN,
            Self::Only(_) => !theirs.contains(|c: char| matches!(c, '1'..='9')),
        })
    }
}

/// Whether `pid` descends from this process.
fn is_descendant(pid: u32) -> bool {
    let parent = |pid: &u32| Some(Stat::from_file(format!("/proc/{pid}/stat")).ok()?.ppid as u32);
    // This fails too if /proc belongs to another PID namespace.
    std::fs::read_link("/proc/self").is_ok_and(|link| link.as_os_str() == &*std::process::id().to_string())
        && std::iter::successors(parent(&pid), parent)
            .take(4096)
            .any(|ancestor| ancestor == std::process::id())
}

fn seccomp(status: &str) -> Option<String> {
    let status: Vec<u8> = std::fs::read(status).ok()?;
    Some(String::from_utf8_lossy(&status).lines().filter(|line| line.starts_with("Seccomp")).collect())
}
