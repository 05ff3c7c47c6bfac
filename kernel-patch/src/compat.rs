//! The released paths of items that have since been renamed or moved.
//!
//! The crate's root re-exports this file's public items. Each `pub(crate)` module here is re-exported by
//! the module of the same name.

use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::Result;
use futexd_os::process;

use crate::scx::support::Unsupported;
use crate::scx::{Group, Scheduler};
use crate::{Backend, Mode, Stats};

#[doc(hidden)]
#[deprecated(note = "use futexd_os::cgroup")]
pub mod cgroup {
    pub use futexd_os::cgroup::*;
}

#[doc(hidden)]
#[deprecated(note = "use futexd_os::process::open_process")]
pub fn open_process(pid: u32) -> Result<OwnedFd> {
    process::open_process(pid)
}

#[doc(hidden)]
#[deprecated(note = "use futexd_os::process::has_exited")]
pub fn has_exited(pidfd: &OwnedFd) -> bool {
    process::has_exited(pidfd)
}

#[doc(hidden)]
#[deprecated(note = "use futexd_os::process::is_thread_of")]
pub fn is_thread_of(pid: u32, tid: u32) -> bool {
    process::is_thread_of(pid, tid)
}

#[doc(hidden)]
impl Backend {
    #[deprecated(note = "use best_without_scx")]
    pub fn after_scx() -> Self {
        Self::best_without_scx()
    }
}

#[doc(hidden)]
impl Scheduler {
    #[deprecated(note = "use POLL_INTERVAL")]
    pub const POLL: Duration = Self::POLL_INTERVAL;

    #[deprecated(note = "use new_group")]
    pub fn open_group(&mut self, mode: Mode) -> Result<Group> {
        self.new_group(mode)
    }

    #[deprecated(note = "use set_group")]
    pub fn enrol(&mut self, pidfd: &OwnedFd, group: Option<&Group>) -> Result<()> {
        self.set_group(pidfd, group)
    }

    #[deprecated(note = "use group_stats")]
    pub fn stats_of(&self, group: &Group) -> Stats {
        self.group_stats(group)
    }
}

#[doc(hidden)]
impl Unsupported {
    #[deprecated(note = "use advice")]
    pub fn remedy(&self) -> &'static str {
        self.advice()
    }
}

#[doc(hidden)]
pub(crate) mod patch {
    #[deprecated(note = "use ADVICE")]
    pub const REMEDY: &str = crate::patch::ADVICE;
}

#[doc(hidden)]
pub(crate) mod support {
    use crate::scx::support::{self, Unsupported};

    #[deprecated(note = "use Unsupported")]
    pub type Obstacle = Unsupported;

    #[deprecated(note = "use check_kernel")]
    pub fn kernel() -> Result<(), Unsupported> {
        support::check_kernel()
    }

    #[deprecated(note = "use check_privilege")]
    pub fn privilege() -> Result<(), Unsupported> {
        support::check_privilege()
    }

    #[deprecated(note = "use check_none_loaded")]
    pub fn vacancy() -> Result<(), Unsupported> {
        support::check_none_loaded()
    }

    #[deprecated(note = "use breaks_no_cpu_limit")]
    pub fn is_harmless() -> bool {
        support::breaks_no_cpu_limit()
    }

    #[deprecated(note = "use may_load_unasked")]
    pub fn is_free_and_harmless() -> bool {
        support::may_load_unasked()
    }
}

/// A thread, as its thread slot describes it.
#[doc(hidden)]
#[deprecated(note = "pass an `affinity::Request` for each group to `Gatherer::gather`")]
#[derive(Debug, Clone)]
pub struct Thread {
    pub tid: u32,
    pub peers: Vec<usize>,
    pub is_hot: bool,
}

#[allow(deprecated, reason = "the old names refer to one another")]
impl crate::affinity::Gatherer {
    #[doc(hidden)]
    #[deprecated(note = "use `with_mask_restorer`")]
    pub fn guarded(self) -> std::io::Result<Self> {
        self.with_mask_restorer()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `gather`")]
    pub fn tend(
        &mut self,
        pid: u32,
        threads: &[Thread],
        level: futexd_topology::Level,
        may_move: impl Fn(u32) -> bool,
    ) -> bool {
        let index = |thread: &Thread| futexd_link::slots::ThreadSlots::index_of(thread.tid);
        let is_movable = |tid: u32| self.domain_of(pid, tid).is_some() || may_move(tid);
        let hot: Vec<&Thread> =
            threads.iter().filter(|thread| thread.is_hot && is_movable(thread.tid)).collect();
        let cpus = self.machine.domains(level).iter().map(Vec::len).max().unwrap_or(1);
        let request = |group: Vec<usize>| {
            let tids =
                hot.iter().filter(|thread| group.contains(&index(thread))).map(|thread| thread.tid).collect();
            crate::affinity::Request { tids, cpus, preferred_cpu: None, is_hidden: true, is_batched: false }
        };
        let groups = crate::affinity::groups(hot.iter().map(|thread| (index(thread), &thread.peers[..])));
        self.gather(pid, &Vec::from_iter(groups.into_iter().map(request)))
    }
}
