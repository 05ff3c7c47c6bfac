//! What the probes and their loader share. Times are nanoseconds on the monotonic clock.

#![cfg_attr(not(test), no_std)]

pub mod histogram;
pub mod sampling;

/// Futexes that the kernel's table holds at a time. The loader moves cold ones out.
pub const MAX_LOCKS: u32 = 20_480;
/// The size of the ring that samples travel in.
pub const RING_BYTES: u32 = 8 << 20;
/// How much of a stack a sample copies.
pub const STACK_BYTES: usize = 32 << 10;
/// CPUs whose cache domain is known. It is a power of two, so that a mask bounds an index.
pub const MAX_CPUS: usize = 4096;

macro_rules! plain {
    ($($item:item)*) => {$(
        #[derive(Debug, Clone, Copy)]
        #[cfg_attr(feature = "user", derive(bytemuck::Pod, bytemuck::Zeroable))]
        #[repr(C)]
        $item
    )*};
}

plain! {
    /// What the loader sets before loading.
    pub struct Config {
        /// If not zero, only this process and its descendants are traced.
        pub root_pid: u32,
        /// futexd itself, which is never traced.
        pub own_pid: u32,
        /// If not zero, only tasks in and below the cgroup with this ID are traced.
        pub cgroup: u64,
        /// The inode of futexd's PID namespace, in which all IDs here are given.
        pub pid_namespace: u64,
        /// Where the running kernel keeps things.
        pub offsets: Offsets,
    }

    /// Offsets into the kernel's structures, from its BTF. Rust has no CO-RE to find them.
    #[allow(missing_docs, reason = "each field is named after its structure and its member")]
    pub struct Offsets {
        pub task_state: u32,
        pub task_mm: u32,
        pub task_real_parent: u32,
        pub task_group_leader: u32,
        pub task_thread_pid: u32,
        pub task_cgroups: u32,
        pub task_comm: u32,
        pub task_signal: u32,
        pub task_pending: u32,
        pub task_blocked: u32,
        pub signal_shared_pending: u32,
        pub mm_start_stack: u32,
        pub pid_level: u32,
        pub pid_numbers: u32,
        pub pid_namespace_inum: u32,
        pub pid_namespace_level: u32,
        pub css_set_dfl_cgrp: u32,
        pub cgroup_parent: u32,
        pub cgroup_kn: u32,
        pub kernfs_node_id: u32,
    }

    /// One program in one process. `exec` starts a new image.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    pub struct Image {
        /// The process.
        pub pid: u32,
        /// See [`Image::stamp`].
        pub stamp: u32,
    }

    /// A futex, as one process sees it.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    pub struct Key {
        /// The waiters' process.
        pub image: Image,
        /// The futex word.
        pub address: u64,
    }

    /// What the kernel adds up for one futex.
    pub struct Stats {
        /// Threads that are inside a wait call.
        pub waiters: u64,
        /// The most that there have been.
        pub peak_waiters: u64,
        /// Waits that ended with a wake-up.
        pub waits: u64,
        /// Their total time.
        pub wait_ns: u64,
        /// The longest of them.
        pub max_ns: u64,
        /// Calls that did not sleep, because the futex had changed.
        pub retries: u64,
        /// Waits that timed out.
        pub timeouts: u64,
        /// Waits that a signal ended.
        pub interrupts: u64,
        /// The total time of those two kinds.
        pub cut_short_ns: u64,
        /// Waits that another thread's futex call was seen to end.
        pub wakes: u64,
        /// Those after which the waiter ran on another CPU than its waker.
        pub cross_cpu: u64,
        /// Those after which it ran under another last-level cache.
        pub cross_llc: u64,
        /// The CPU that most wakes come from, by Boyer and Moore's majority vote.
        pub hot_cpu: u64,
        /// Its lead in that vote.
        pub hot_votes: u64,
        /// When a waiter was last woken.
        pub woken_at: u64,
        /// Chooses the waits whose stacks are sampled.
        pub waiter_sampler: sampling::Sampler,
        /// Chooses the wakes whose stacks are sampled.
        pub holder_sampler: sampling::Sampler,
        /// `waits`, by length.
        pub histogram: [u64; histogram::BUCKETS],
    }

    /// What the probes lost, and what they cost, on one CPU.
    pub struct Totals {
        /// Wait calls that found no room in the table or no memory for their thread, or that the kernel hid.
        pub dropped_waits: u64,
        /// Stack samples that found no room in the ring.
        pub dropped_samples: u64,
        /// System calls other than futex calls that passed the tracepoint hook.
        pub other_calls: u64,
    }

    /// A thread at one moment. In the ring a [`WAITER`](Sample::WAITER), a
    /// [`CUT_SHORT`](Sample::CUT_SHORT) or a [`HOLDER`](Sample::HOLDER) is followed by its stack.
    pub struct Sample {
        /// The futex.
        pub key: Key,
        /// The thread's process, which for a holder may be another than the futex's.
        pub image: Image,
        /// The thread.
        pub tid: u32,
        /// Its ID in its own PID namespace, as a mutex names its owner.
        pub own_tid: u32,
        /// Its name.
        pub comm: [u8; 16],
        /// One of the constants.
        pub role: u32,
        /// How much of the stack could be read, from the start of the 4 KiB page that `sp` is in.
        pub stack_len: u32,
        /// The wait time that it stands for. For [`BLOCKED`](Sample::BLOCKED), the start of the wait,
        /// or zero if that was before the probes were attached.
        pub time: u64,
        /// The operation of `futex(2)`, or `u32::MAX` in another system call.
        pub operation: u32,
        /// The value that it expected.
        pub value: u32,
        /// The user-space instruction pointer.
        pub ip: u64,
        /// The stack pointer.
        pub sp: u64,
        /// The frame pointer.
        pub bp: u64,
    }
}

impl Image {
    /// Tells images apart by where their stack starts, which is random and shows in `/proc/PID/stat`.
    #[inline(always)]
    pub fn stamp(start_stack: u64) -> u32 {
        (start_stack >> 4) as u32
    }
}

impl Sample {
    /// A thread waits for the first time. Its process should be looked at while it still exists.
    pub const ARRIVAL: u32 = 0;
    /// A wait has ended with a wake-up.
    pub const WAITER: u32 = 1;
    /// A wait has ended in another way.
    pub const CUT_SHORT: u32 = 2;
    /// The thread is waking a waiter.
    pub const HOLDER: u32 = 3;
    /// The thread is asleep in a wait.
    pub const BLOCKED: u32 = 4;
}
