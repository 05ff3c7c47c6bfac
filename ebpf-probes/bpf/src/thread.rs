// SPDX-License-Identifier: GPL-2.0-only
//! The state that the probes keep for each thread: its IDs, whether it is traced, and its current wait.

use futexd_probe_abi::chain::Link;
use futexd_probe_abi::{Image, Key};

use crate::kernel::{Task, TaskAddress};
use crate::maps::{self, config};

/// The state of a thread. Times are nanoseconds on the monotonic clock.
#[repr(C)]
pub struct Thread {
    /// The thread's process image. The PID is zero if the thread is not traced.
    pub image: Image,
    /// The thread's ID in futexd's PID namespace.
    pub tid: u32,
    /// The thread's ID in its own PID namespace.
    pub own_tid: u32,
    /// The address that the thread's `css_set` had when the fields above were filled in.
    cgroups: u64,
    /// The time at which the current wait began, or zero if the thread is not waiting.
    pub wait_start: u64,
    /// The address of the futex that the thread waits on.
    pub address: u64,
    /// The `wait_start` of the last wait that was woken.
    pub woken_wait_start: u64,
    /// The time at which that wait was woken.
    pub woken_at: u64,
    /// The waker's CPU plus one, or zero if no futex call has woken the thread.
    pub waker_cpu: u32,
    /// Whether the current wait is counted in the futex's `waiters`.
    pub counted: u16,
    /// Whether the loader has been told of this image.
    pub announced: u16,
    /// The address of the futex in a `futex_waitv` list that was woken, or zero for any other wait.
    pub woken_address: u64,
    /// The thread's last wake-up, whatever it was waiting for.
    pub link: Link,
    /// The ID and the name of the last thread that this one woke while its stack was sampled.
    pub wakee: u32,
    pub wakee_comm: [u8; 16],
    /// Whether the thread is known to be in the traced tree. It stays so if its parent exits.
    pub is_in_tree: u32,
    // Only the scheduler hook needs the remaining fields.
    /// The result of the system call that the last wake-up implies.
    pub implied_result: i64,
    /// Whether the start of the current wait was seen at a context switch.
    pub switched: u16,
    /// Whether the waker has offered the current wait's stack for sampling.
    pub sampled: u16,
    /// The role, the futex and the time of the last wait whose stack was not offered. The stack is offered
    /// when the thread next sleeps on that futex.
    pub deferred_role: u32,
    pub deferred_address: u64,
    pub deferred_time: u64,
}

impl Thread {
    /// Returns the state of `task`, brought up to date. `None` means that the kernel could not allocate it.
    #[inline(always)]
    pub fn of(task: Task) -> Option<&'static mut Self> {
        let thread = maps::thread(task, true)?;
        thread.update(task);
        Some(thread)
    }

    /// Identifies the thread again if it has run another program or moved to another cgroup.
    #[inline(always)]
    pub fn update(&mut self, task: Task) {
        let (stamp, cgroups) = (task.stamp(), task.cgroups());
        if self.image.stamp != stamp || self.cgroups != cgroups {
            self.image.stamp = stamp;
            self.cgroups = cgroups;
            self.identify(task.address());
        }
    }

    #[inline(always)]
    pub fn is_traced(&self) -> bool {
        self.image.pid != 0
    }

    /// Returns the key of the futex that the thread waits on.
    #[inline(always)]
    pub fn key(&self) -> Key {
        Key { image: self.image, address: self.address }
    }

    /// Returns the key of the futex that ended the wait, which differs from `key` only for `futex_waitv`.
    #[inline(always)]
    pub fn woken_key(&self) -> Key {
        Key {
            image: self.image,
            address: if self.woken_address != 0 { self.woken_address } else { self.address },
        }
    }

    /// Decides whether the thread is traced, and fills in its IDs if it is.
    #[inline(never)]
    fn identify(&mut self, task: TaskAddress) {
        self.image.pid = 0;
        self.announced = 0;
        let Some(level) = task.level_of_our_namespace() else { return };
        let (pid, root, cgroup) = (task.leader().id(level), config!(root_pid), config!(cgroup));
        if pid != config!(own_pid)
            && (root == 0 || self.is_in_tree != 0 || task.descends_from(root, level))
            && (cgroup == 0 || task.is_in_cgroup(cgroup))
        {
            self.image.pid = pid;
            self.is_in_tree = 1;
            self.tid = task.id(level);
            self.own_tid = task.own_id();
        }
    }
}
