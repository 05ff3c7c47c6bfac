//! The types and constants that the probes share with their loader. All times are nanoseconds on the
//! monotonic clock.

#![cfg_attr(not(test), no_std)]

/// The number of futexes that the kernel's table can hold. The loader evicts the least busy ones.
pub const MAX_LOCKS: u32 = 20_480;
/// The size in bytes of the ring buffer that carries samples to the loader.
pub const RING_BYTES: u32 = 8 << 20;
/// The most bytes of a thread's stack that one sample copies.
pub const STACK_BYTES: usize = 32 << 10;
/// The most bytes of a thread's stack that a short sample copies, which is enough for the threading library and
/// its caller.
pub const SHORT_STACK_BYTES: usize = 1 << 10;
/// The most frame records that one sample follows.
pub const MAX_FRAME_RECORDS: usize = 48;
/// The number of bytes of machine code that a sample has, which is more than the longest instruction.
pub const CODE_BYTES: usize = 16;
/// The time between two samples of a CPU, which is no multiple of a usual timer's period. In a virtual machine, a timer
/// that is five times as fast slows a hand-off by 6 to 8%.
pub const CPU_SAMPLE_NS: u64 = 10_101_011;
/// The number of processes whose CPU time the probes keep. Those that ran longest ago are dropped first.
pub const MAX_PROCESSES: u32 = 4096;
/// The number of CPUs whose last-level cache the probes can look up. It is a power of two, so that a mask
/// bounds an index.
pub const MAX_CPUS: usize = 4096;

/// Gives each struct a C layout and, in the loader, the traits that let it be read from bytes.
macro_rules! shared_structs {
    ($($item:item)*) => {$(
        #[derive(Debug, Clone, Copy)]
        #[cfg_attr(feature = "user", derive(bytemuck::Pod, bytemuck::Zeroable))]
        #[repr(C)]
        $item
    )*};
}

pub mod chain;
pub mod histogram;
pub mod python;
pub mod sampling;

shared_structs! {
    /// The settings that the loader writes into the probes before it loads them.
    pub struct Config {
        /// If not zero, only this process and its descendants are traced.
        pub root_pid: u32,
        /// The PID of futexd, which is never traced.
        pub own_pid: u32,
        /// If not zero, only tasks in and below the cgroup with this ID are traced.
        pub cgroup: u64,
        /// The inode of futexd's PID namespace, in which all IDs here are given.
        pub pid_namespace: u64,
        /// The offsets of the kernel's fields that the probes read.
        pub offsets: Offsets,
    }

    /// Byte offsets into the kernel's structures. The loader reads them from BTF, because Rust has no CO-RE.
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
        pub task_fsbase: u32,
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
        pub padding: u32,
    }

    /// A process image, which is one program running in one process. `exec` starts a new image.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    pub struct Image {
        /// The process's ID.
        pub pid: u32,
        /// A number that tells apart the images of one PID; see [`Image::stamp`].
        pub stamp: u32,
    }

    /// The key of the kernel's table, which identifies a futex within one process image.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    pub struct Key {
        /// The process image that the waiters belong to.
        pub image: Image,
        /// The virtual address of the futex word.
        pub address: u64,
    }

    /// The counters that the probes keep for one futex.
    pub struct Stats {
        /// The number of threads that are inside a wait call now.
        pub waiters: u64,
        /// The highest value that `waiters` has had.
        pub peak_waiters: u64,
        /// The number of waits that ended with a wake-up.
        pub waits: u64,
        /// The total time of the waits that ended with a wake-up.
        pub wait_ns: u64,
        /// The time of the longest wait that ended with a wake-up.
        pub max_ns: u64,
        /// The number of wait calls that did not sleep, because the futex word had changed.
        pub retries: u64,
        /// The number of waits that timed out.
        pub timeouts: u64,
        /// The number of waits that a signal interrupted.
        pub interrupts: u64,
        /// The total time of the waits that timed out or were interrupted.
        pub cut_short_ns: u64,
        /// The number of waits that another thread's futex call was seen to end.
        pub wakes: u64,
        /// The number of `wakes` after which the wakee ran on another CPU than its waker.
        pub cross_cpu: u64,
        /// The number of `wakes` after which the wakee ran under another last-level cache than its waker.
        pub cross_llc: u64,
        /// The number of `wakes` that work was waiting for; see [`chain`].
        pub delaying_wakes: u64,
        /// The total time from those `wakes` until the wakee ran.
        pub wake_up_ns: u64,
        /// The part of `wake_up_ns` in which threads were waiting for each other in a cycle.
        pub cycle_ns: u64,
        /// The CPU time in the kernel of the calls on this futex, by CPU samples.
        pub call_ns: u64,
        /// The time at which a waiter was first woken.
        pub first_woken_at: u64,
        /// The CPU that most wakes come from, by Boyer and Moore's majority vote.
        pub hot_cpu: u64,
        /// The lead of `hot_cpu` in the majority vote.
        pub hot_votes: u64,
        /// The time at which a waiter was last woken.
        pub woken_at: u64,
        /// Chooses the waits whose stacks are sampled.
        pub waiter_sampler: sampling::Sampler,
        /// Chooses the wakes whose stacks are sampled.
        pub holder_sampler: sampling::Sampler,
        /// The number of `waits` in each bucket of the [`histogram`].
        pub histogram: [u64; histogram::BUCKETS],
    }

    /// One CPU's counts of the events that the probes dropped, and of the system calls that they slowed.
    pub struct Totals {
        /// The number of wait calls that were not recorded, because the table was full or there was no memory
        /// for the thread's state.
        pub dropped_waits: u64,
        /// The number of waits whose start was not seen, because the kernel skipped the probe.
        pub missed_waits: u64,
        /// The number of stack samples that were dropped because the ring buffer was full.
        pub dropped_samples: u64,
        /// The number of system calls that ran the tracepoint hook.
        pub calls: u64,
        /// The CPU time of the stall samples that the rate limit has held back since the last one was sent.
        pub unsent_stall_ns: u64,
    }

    /// A snapshot of a thread. In the ring buffer it stands alone, or is followed by [`SHORT_STACK_BYTES`] of the
    /// thread's stack, or by a [`Context`] and [`STACK_BYTES`] of the stack.
    pub struct Sample {
        /// The futex that the thread waits on or wakes.
        pub key: Key,
        /// The thread's process image. A holder may be in another process than the futex's waiters.
        pub image: Image,
        /// The thread's ID in futexd's PID namespace.
        pub tid: u32,
        /// The thread's ID in its own PID namespace, which is the ID that a mutex stores for its owner.
        pub own_tid: u32,
        /// The thread's name, as a C string.
        pub comm: [u8; 16],
        /// The reason for the sample, which is one of this type's constants, such as [`Sample::WAITER`].
        pub role: u32,
        /// The number of stack bytes that were copied.
        pub stack_len: u32,
        /// The address of the first byte that was copied.
        pub stack_base: u64,
        /// The time at which the sample was taken.
        pub taken_at: u64,
        /// The CPU on which the sample was taken.
        pub cpu: u32,
        /// For a [`HOLDER`](Sample::HOLDER), the ID of the thread that it wakes.
        pub wakee: u32,
        /// The name of `wakee`, as a C string.
        pub wakee_comm: [u8; 16],
        /// The thread pointer, which is the base of the FS segment.
        pub thread_pointer: u64,
        /// The wait time or the CPU time that the sample represents. For [`BLOCKED`](Sample::BLOCKED) it is the time at which
        /// the wait began, or zero if that was before the probes were attached.
        pub time: u64,
        /// The operation of `futex(2)`, or `u32::MAX` in another system call.
        pub operation: u32,
        /// The value that the call expected the futex word to have.
        pub value: u32,
        /// The user-space instruction pointer.
        pub ip: u64,
        /// The stack pointer.
        pub sp: u64,
        /// The frame pointer.
        pub bp: u64,
    }

    /// The two words that a frame pointer points at.
    pub struct FrameRecord {
        /// The frame pointer of the caller.
        pub caller_bp: u64,
        /// The address that the function returns to.
        pub return_address: u64,
    }

    /// What a full sample has besides the copy of the stack.
    pub struct Context {
        /// The general registers, in the order of the kernel's `pt_regs`, from `r15` to `rdi`.
        pub registers: [u64; 15],
        /// The machine code that ends at the instruction pointer.
        pub code: [u8; CODE_BYTES],
        /// The number of valid `frame_records`.
        pub frame_record_count: u32,
        /// The number of valid `python_frames`.
        pub python_frame_count: u32,
        /// The list of records that starts at the frame pointer. It may lead to another stack, as it does in Go.
        pub frame_records: [FrameRecord; MAX_FRAME_RECORDS],
        /// The thread's Python frames, with the innermost first.
        pub python_frames: [python::Frame; python::MAX_FRAMES],
    }
}

impl Image {
    /// Derives an image's stamp from the address at which its stack starts. That address is random, and the
    /// loader can read it in `/proc/PID/stat`.
    #[inline(always)]
    pub fn stamp(start_stack: u64) -> u32 {
        (start_stack >> 4) as u32
    }
}

impl Sample {
    /// The thread waits for the first time. The loader should read its process's memory map while the process
    /// exists.
    pub const ARRIVAL: u32 = 0;
    /// A wait has ended with a wake-up.
    pub const WAITER: u32 = 1;
    /// A wait has ended without a wake-up: it timed out, was interrupted or never slept.
    pub const CUT_SHORT: u32 = 2;
    /// The thread is waking a waiter.
    pub const HOLDER: u32 = 3;
    /// The thread is asleep in a wait.
    pub const BLOCKED: u32 = 4;
    /// A CPU sample found the thread in user space, after what may be an atomic instruction or a `pause`.
    pub const STALL: u32 = 5;
    /// A CPU sample found the thread in `sched_yield`.
    pub const YIELD: u32 = 6;
}
