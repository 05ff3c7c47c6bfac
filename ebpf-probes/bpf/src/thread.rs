// SPDX-License-Identifier: GPL-2.0-only
//! Who a thread is, and whether it is traced.

use futexd_probe_abi::{Image, Key};

use crate::kernel::{Task, TaskAddress};
use crate::maps::{self, config};

/// What is kept for each thread that has used a futex.
#[repr(C)]
pub struct Thread {
    /// Its process. The PID is zero if it is not traced.
    pub image: Image,
    pub tid: u32,
    pub own_tid: u32,
    /// Its cgroups when the fields above were filled in.
    cgroups: u64,
    /// While it waits: since when, and on what.
    pub since: u64,
    pub address: u64,
    /// The `since` of the last wait that was woken, and when that was.
    pub woken_since: u64,
    pub woken_at: u64,
    /// Once it is woken by a futex call, that call's CPU plus one.
    pub waker_cpu: u32,
    /// Whether this wait is among the futex's `waiters`.
    pub counted: u16,
    /// Whether the loader has been told of this image.
    pub announced: u16,
    /// If not zero, the futex of a `futex_waitv` list that was woken.
    pub source: u64,
    // The rest is for `switch`.
    /// The result that the last wake-up implies.
    pub ending: i64,
    /// Whether this wait was seen at a context switch, and whether its stack has been offered.
    pub switched: u16,
    pub sampled: u16,
    /// The last wait whose stack was not offered.
    pub owed_role: u32,
    pub owed_address: u64,
    pub owed_time: u64,
}

impl Thread {
    /// The record of `task`, brought up to date. `None` means that memory was short.
    #[inline(always)]
    pub fn of(task: Task) -> Option<&'static mut Self> {
        let thread: &mut Self = maps::thread(task, true)?;
        let (stamp, cgroups) = (task.stamp(), task.cgroups());
        if thread.image.stamp != stamp || thread.cgroups != cgroups {
            thread.image.stamp = stamp;
            thread.cgroups = cgroups;
            thread.identify(task.address());
        }
        Some(thread)
    }

    #[inline(always)]
    pub fn is_traced(&self) -> bool {
        self.image.pid != 0
    }

    #[inline(always)]
    pub fn key(&self) -> Key {
        Key { image: self.image, address: self.address }
    }

    /// The futex that has ended the wait.
    #[inline(always)]
    pub fn woken_key(&self) -> Key {
        Key { image: self.image, address: if self.source != 0 { self.source } else { self.address } }
    }

    #[inline(never)]
    fn identify(&mut self, task: TaskAddress) {
        self.image.pid = 0;
        self.announced = 0;
        let Some(level) = task.level_of_our_namespace() else { return };
        let (pid, root, cgroup) = (task.leader().id(level), config!(root_pid), config!(cgroup));
        if pid != config!(own_pid)
            && (root == 0 || task.descends_from(root, level))
            && (cgroup == 0 || task.is_in_cgroup(cgroup))
        {
            self.image.pid = pid;
            self.tid = task.id(level);
            self.own_tid = task.own_id();
        }
    }
}
