// SPDX-License-Identifier: GPL-2.0-only
//! Reads the kernel's structures.
//!
//! Pointers that the verifier has typed are read directly, at offsets that it sees as constants. Walks
//! of unknown length go through a helper, and happen once for each thread.

use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use aya_ebpf::helpers::bpf_probe_read_user;
use aya_ebpf::helpers::generated::{self, bpf_probe_read_kernel};
use aya_ebpf::helpers::generated::{
    bpf_get_current_task_btf, bpf_get_smp_processor_id, bpf_ktime_get_ns, bpf_task_pt_regs,
};
use futexd_probe_abi::Image;
use futexd_syscall::{COMPAT_CODE_SEGMENT, Registers};

use crate::maps::config;

/// The most levels that a walk climbs in the process tree or the cgroup tree.
const MAX_DEPTH: u32 = 48;
/// The kernel's `MAX_PID_NS_LEVEL`, which is the deepest nesting of PID namespaces.
const MAX_PID_LEVEL: u32 = 32;
/// The size of a `struct upid`, which holds an ID and then a pointer to its namespace.
const UPID_BYTES: u64 = 16;
const TASK_INTERRUPTIBLE: u32 = 1;

/// A pointer to a `task_struct`, whose type the verifier knows.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Task(NonNull<c_void>);

/// A pointer to a task's saved user registers, a `pt_regs`. The layout is part of x86-64's ptrace ABI, so the
/// offsets are constants.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Regs(NonNull<c_void>);

/// Reads the field at byte `offset` of an object whose type the verifier knows.
#[inline(always)]
fn field<T: Copy>(object: NonNull<c_void>, offset: u32) -> T {
    // SAFETY: the verifier checks the offset against the object's type, and a fault reads as zero.
    unsafe { object.byte_add(offset as usize).cast::<T>().read() }
}

/// Reads kernel memory that the verifier knows nothing about. A bad address reads as zero.
#[inline(always)]
fn read_kernel<T: Copy>(base: u64, offset: u32) -> T {
    let mut value = MaybeUninit::<T>::uninit();
    // SAFETY: the helper survives any address and fills `value` either way, and `T` is always made of
    // integers. Not testing its result spares the verifier a branch at each step of a walk.
    unsafe {
        bpf_probe_read_kernel(
            value.as_mut_ptr().cast(),
            size_of::<T>() as u32,
            (base + u64::from(offset)) as *const c_void,
        );
        value.assume_init()
    }
}

/// Reads a word of the current task's user memory.
#[inline(always)]
pub fn read_user(address: u64) -> Option<u64> {
    // SAFETY: the helper survives any address.
    unsafe { bpf_probe_read_user(address as *const u64) }.ok()
}

/// Reads a word of the current task's user memory. A bad address reads as zero, which spares the verifier a branch.
#[inline(always)]
pub fn read_user_or_zero(address: u64) -> u64 {
    let mut word: u64 = 0;
    copy_user(&mut word, address);
    word
}

/// Fills `to` from `address` in the current task's user memory, and returns whether that is mapped. If it is not,
/// `to` is zeroed.
#[inline(always)]
pub fn copy_user<T: Copy>(to: &mut T, address: u64) -> bool {
    let to = core::ptr::from_mut(to).cast();
    // SAFETY: the helper survives any address, and `T` is always made of integers.
    unsafe { generated::bpf_probe_read_user(to, size_of::<T>() as u32, address as *const c_void) == 0 }
}

/// Returns the time on the monotonic clock, in nanoseconds.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}

#[inline(always)]
pub fn this_cpu() -> u32 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_get_smp_processor_id() }
}

impl Regs {
    /// Reads the registers that describe the task's system call.
    #[inline(always)]
    pub fn read(self) -> Registers {
        let compat = u64::from(field::<u16>(self.0, 136)) == COMPAT_CODE_SEGMENT;
        // A 32-bit call has its first two arguments in bx and cx, and a 64-bit call in di and si. The third
        // is in dx.
        let (first, second) = if compat {
            (field(self.0, 40), field(self.0, 88))
        } else {
            (field(self.0, 112), field(self.0, 104))
        };
        Registers {
            number: field(self.0, 120),
            compat,
            ip: field(self.0, 128),
            args: [first, second, field(self.0, 96)],
        }
    }

    /// Copies the general registers, from `r15` to `rdi`.
    #[inline(always)]
    pub fn copy_general(self, to: &mut [u64; 15]) {
        // SAFETY: `to` has room for the read, and the helper survives any address.
        unsafe { bpf_probe_read_kernel(to.as_mut_ptr().cast(), size_of_val(to) as u32, self.0.as_ptr()) };
    }

    #[inline(always)]
    pub fn sp(self) -> u64 {
        field(self.0, 152)
    }

    #[inline(always)]
    pub fn bp(self) -> u64 {
        field(self.0, 32)
    }
}

impl Task {
    #[inline(always)]
    pub fn current() -> Self {
        // SAFETY: the helper has no preconditions, and there is always a current task.
        Self(unsafe { NonNull::new_unchecked(bpf_get_current_task_btf().cast()) })
    }

    #[inline(always)]
    pub fn as_ptr(self) -> *mut c_void {
        self.0.as_ptr()
    }

    #[inline(always)]
    pub fn regs(self) -> Regs {
        // SAFETY: the helper takes any task, and returns a place on its kernel stack.
        Regs(unsafe { NonNull::new_unchecked(bpf_task_pt_regs(self.as_ptr().cast()) as *mut c_void) })
    }

    #[inline(always)]
    pub fn is_asleep(self) -> bool {
        field::<u32>(self.0, config!(offsets.task_state)) != 0
    }

    /// Returns whether the task sleeps as a futex wait does, and is not stopped or dying.
    #[inline(always)]
    pub fn sleeps_interruptibly(self) -> bool {
        field::<u32>(self.0, config!(offsets.task_state)) & TASK_INTERRUPTIBLE != 0
    }

    /// Returns whether a signal that the task does not block is pending, for the task or for its process.
    #[inline(always)]
    pub fn has_signal(self) -> bool {
        let task = self.as_ptr() as u64;
        let shared: u64 = read_kernel(
            read_kernel(task, config!(offsets.task_signal)),
            config!(offsets.signal_shared_pending),
        );
        let own: u64 = read_kernel(task, config!(offsets.task_pending));
        (own | shared) & !read_kernel::<u64>(task, config!(offsets.task_blocked)) != 0
    }

    /// Returns whether the task is neither a kernel thread nor past its exit. A task in the middle of `exec` has memory,
    /// but no stamp yet.
    #[inline(always)]
    pub fn has_memory(self) -> bool {
        field::<u64>(self.0, config!(offsets.task_mm)) != 0
    }

    #[inline(always)]
    pub fn shares_memory_with(self, other: Self) -> bool {
        field::<u64>(self.0, config!(offsets.task_mm)) == field::<u64>(other.0, config!(offsets.task_mm))
    }

    #[inline(always)]
    pub fn comm(self) -> [u8; 16] {
        read_kernel(self.as_ptr() as u64, config!(offsets.task_comm))
    }

    #[inline(always)]
    pub fn thread_pointer(self) -> u64 {
        field(self.0, config!(offsets.task_fsbase))
    }

    /// Returns the stamp of the task's process image, or zero for a kernel thread.
    #[inline(always)]
    pub fn stamp(self) -> u32 {
        let mm: Option<NonNull<c_void>> = field(self.0, config!(offsets.task_mm));
        mm.map_or(0, |mm| Image::stamp(field(mm, config!(offsets.mm_start_stack))))
    }

    /// Returns the address of the task's `css_set`, which changes when the task moves to another cgroup.
    #[inline(always)]
    pub fn cgroups(self) -> u64 {
        field(self.0, config!(offsets.task_cgroups))
    }

    #[inline(always)]
    pub fn address(self) -> TaskAddress {
        TaskAddress(self.as_ptr() as u64)
    }
}

/// The address of a `task_struct` as a plain number. It is read through a helper, so a loop can follow it.
#[derive(Clone, Copy)]
pub struct TaskAddress(u64);

impl TaskAddress {
    #[inline(always)]
    fn pid_struct(self) -> u64 {
        read_kernel(self.0, config!(offsets.task_thread_pid))
    }

    #[inline(always)]
    pub fn leader(self) -> Self {
        Self(read_kernel(self.0, config!(offsets.task_group_leader)))
    }

    /// Returns the nesting level of futexd's PID namespace, if the task is in or below that namespace.
    #[inline(always)]
    pub fn level_of_our_namespace(self) -> Option<u32> {
        let mut namespace: u64 = 0;
        let pid = self.pid_struct();
        let deepest: u32 = read_kernel(pid, config!(offsets.pid_level));
        (0..MAX_PID_LEVEL + 1).take_while(|level| *level <= deepest).find(|level| {
            namespace = read_kernel(pid + u64::from(*level) * UPID_BYTES + 8, config!(offsets.pid_numbers));
            u64::from(read_kernel::<u32>(namespace, config!(offsets.pid_namespace_inum)))
                == config!(pid_namespace)
        })?;
        // The level equals the loop's counter. It is read again because, given the counter, the verifier
        // would check the code that follows 33 times.
        Some(read_kernel(namespace, config!(offsets.pid_namespace_level)))
    }

    /// Returns the task's ID in the PID namespace at `level`, or zero if the task's namespace is not that
    /// deep.
    #[inline(always)]
    pub fn id(self, level: u32) -> u32 {
        let pid = self.pid_struct();
        let deepest: u32 = read_kernel(pid, config!(offsets.pid_level));
        if level > deepest {
            0
        } else {
            read_kernel(pid + u64::from(level) * UPID_BYTES, config!(offsets.pid_numbers))
        }
    }

    /// Returns the task's ID in its own PID namespace.
    #[inline(always)]
    pub fn own_id(self) -> u32 {
        self.id(read_kernel(self.pid_struct(), config!(offsets.pid_level)))
    }

    /// Returns whether the task's process has the PID `root` at namespace `level`, or descends from that
    /// process.
    #[inline(always)]
    pub fn descends_from(mut self, root: u32, level: u32) -> bool {
        for _ in 0..MAX_DEPTH {
            match self.leader().id(level) {
                0 => return false,
                id if id == root => return true,
                _ => self = Self(read_kernel(self.0, config!(offsets.task_real_parent))),
            }
        }
        false
    }

    /// Returns whether the task is in or below the cgroup `id`.
    #[inline(always)]
    pub fn is_in_cgroup(self, id: u64) -> bool {
        let mut group: u64 = read_kernel(
            read_kernel(self.0, config!(offsets.task_cgroups)),
            config!(offsets.css_set_dfl_cgrp),
        );
        for _ in 0..MAX_DEPTH {
            if group == 0
                || read_kernel::<u64>(
                    read_kernel(group, config!(offsets.cgroup_kn)),
                    config!(offsets.kernfs_node_id),
                ) == id
            {
                return group != 0;
            }
            // A cgroup begins with its own `cgroup_subsys_state`, so the address of the parent's state is
            // also the address of the parent cgroup.
            group = read_kernel(group, config!(offsets.cgroup_parent));
        }
        false
    }
}
