// SPDX-License-Identifier: GPL-2.0-only
//! Safe wrappers for the kernel functions and fields that `shim.c` exposes.
//!
//! Most of the shim's functions are declared `safe`: the verifier proves that each pointer is valid where it
//! is used, and that each call is allowed in its callback, or it refuses to load the program.

use core::ffi::{c_char, c_void};
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use futexd_policy::Word;
use futexd_policy::cgroup::Cgroup as CgroupState;
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;
use futexd_syscall::{COMPAT_CODE_SEGMENT, Registers};

/// The kernel's `SCX_ENQ_WAKEUP` and `SCX_ENQ_LAST`.
pub const ENQUEUE_WAKEUP: u64 = 1;
pub const ENQUEUE_LAST: u64 = 1 << 41;
/// The kernel's `SCX_DSQ_GLOBAL` and `SCX_DSQ_LOCAL`.
const DSQ_GLOBAL: u64 = 1 << 63 | 1;
const DSQ_LOCAL: u64 = 1 << 63 | 2;
/// The kernel's `SCX_KICK_IDLE` and `SCX_KICK_PREEMPT`.
const KICK_IDLE: u64 = 1;
const KICK_PREEMPT: u64 = 2;

/// A pointer to a `task_struct`, which is valid until the callback returns.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Task(NonNull<c_void>);

/// A pointer to a `cpumask`.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Mask(*const c_void);

/// A pointer to a `cgroup`.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Cgroup(NonNull<c_void>);

/// A pointer to a `pt_regs`.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Regs(*const c_void);

/// The storage for a `bpf_iter_scx_dsq`.
type Iter = MaybeUninit<[u64; 6]>;
/// The storage for a `bpf_iter_num`.
type Range = MaybeUninit<u64>;

unsafe extern "C" {
    #[link_name = "fx_now"]
    pub safe fn now() -> u64;
    #[link_name = "fx_this_cpu"]
    pub safe fn this_cpu() -> u32;
    #[link_name = "fx_current"]
    pub safe fn current() -> Task;
    /// Prepares the timer of `cpu`.
    #[link_name = "fx_timer_create"]
    pub safe fn create_timer(cpu: u32);
    /// Has the timer of `cpu` fire after `delay` nanoseconds, and not at any time that was set before.
    #[link_name = "fx_timer_start"]
    pub safe fn start_timer(cpu: u32, delay: u64);
    /// The scheduler's state for the cgroup with this ID.
    #[link_name = "fx_cgroup_state"]
    pub safe fn cgroup_state(id: u64) -> Option<&'static CgroupState>;
    #[link_name = "fx_cgroup_state_create"]
    pub safe fn create_cgroup_state(id: u64);
    #[link_name = "fx_cgroup_state_delete"]
    pub safe fn delete_cgroup_state(id: u64);
    #[link_name = "fx_queue_create"]
    pub safe fn create_queue(id: u64) -> i32;

    safe fn fx_read_user(to: &mut u32, from: u64) -> i64;
    fn fx_copy_string(to: *const Word, size: u32, from: *const c_char);

    safe fn fx_range_new(range: &mut Range, end: u32);
    safe fn fx_range_next(range: &mut Range) -> Option<&u32>;
    safe fn fx_range_destroy(range: &mut Range);

    safe fn fx_task_state(task: Task, create: u64) -> Option<&'static TaskState>;
    safe fn fx_task_group(task: Task) -> Option<&'static Word>;
    safe fn fx_task_direction(task: Task) -> Option<&'static Word>;
    safe fn fx_task_tid(task: Task) -> u32;
    safe fn fx_task_tgid(task: Task) -> u32;
    safe fn fx_task_cpu(task: Task) -> u32;
    safe fn fx_task_cpu_count(task: Task) -> u32;
    safe fn fx_task_cpus(task: Task) -> Mask;
    safe fn fx_task_weight(task: Task) -> u32;
    safe fn fx_task_cpu_time(task: Task) -> u64;
    safe fn fx_task_slice(task: Task) -> u64;
    safe fn fx_task_set_slice(task: Task, slice: u64);
    safe fn fx_task_vtime(task: Task) -> u64;
    safe fn fx_task_parent(task: Task) -> Option<Task>;
    safe fn fx_task_leader(task: Task) -> Option<Task>;
    safe fn fx_task_cgroup(task: Task) -> Option<Cgroup>;
    safe fn fx_cgroup_id(group: Cgroup) -> u64;
    safe fn fx_cgroup_parent(group: Cgroup) -> Option<Cgroup>;

    safe fn fx_task_regs(task: Task) -> Regs;
    safe fn fx_regs_orig_ax(regs: Regs) -> u64;
    safe fn fx_regs_ip(regs: Regs) -> u64;
    safe fn fx_regs_cs(regs: Regs) -> u64;
    safe fn fx_regs_bx(regs: Regs) -> u64;
    safe fn fx_regs_cx(regs: Regs) -> u64;
    safe fn fx_regs_dx(regs: Regs) -> u64;
    safe fn fx_regs_si(regs: Regs) -> u64;
    safe fn fx_regs_di(regs: Regs) -> u64;

    safe fn fx_mask_has(mask: Mask, cpu: u32) -> u32;
    safe fn fx_mask_meets(a: Mask, b: Mask) -> u32;
    safe fn fx_idle_cpus() -> Mask;
    safe fn fx_idle_cores() -> Mask;
    safe fn fx_idle_put(mask: Mask);
    safe fn fx_claim_idle(cpu: u32) -> u32;
    safe fn fx_pick_idle(allowed: Mask) -> i32;
    safe fn fx_pick_any(allowed: Mask) -> i32;
    safe fn fx_kick(cpu: u32, flags: u64);

    safe fn fx_queue_len(id: u64) -> i32;
    safe fn fx_insert(task: Task, id: u64, slice: u64, flags: u64);
    safe fn fx_immediate_flag() -> u64;
    safe fn fx_can_requeue_anywhere() -> u32;
    safe fn fx_requeue(id: u64);
    safe fn fx_insert_vtime(task: Task, id: u64, slice: u64, vtime: u64);
    safe fn fx_move_to_local(id: u64) -> u32;
    safe fn fx_iter_new(iter: &mut Iter, id: u64);
    safe fn fx_iter_next(iter: &mut Iter) -> Option<Task>;
    safe fn fx_iter_destroy(iter: &mut Iter);
}

impl Task {
    /// The scheduler's state for the task. The lookup can fail, so every caller can go on without it.
    pub fn state(self) -> Option<&'static TaskState> {
        fx_task_state(self, 0)
    }

    /// Like [`state`](Self::state), but allocates the state if the task has none.
    pub fn create_state(self) -> Option<&'static TaskState> {
        fx_task_state(self, 1)
    }

    /// The group of the task's process, or zero.
    pub fn group(self) -> u64 {
        self.leader().and_then(|leader| fx_task_group(leader)).map_or(0, Word::get)
    }

    /// The CPU that the loader has gathered the task on.
    pub fn directed_cpu(self) -> Option<u32> {
        (fx_task_direction(self)?.get() as u32).checked_sub(1)
    }

    pub fn id(self) -> u32 {
        fx_task_tid(self)
    }

    /// The ID of the task's process.
    pub fn process(self) -> u32 {
        fx_task_tgid(self)
    }

    /// The CPU whose run queue the task belongs to.
    pub fn cpu(self) -> u32 {
        fx_task_cpu(self)
    }

    pub fn allowed(self) -> Mask {
        fx_task_cpus(self)
    }

    pub fn allowed_count(self) -> u64 {
        fx_task_cpu_count(self).into()
    }

    pub fn weight(self) -> u64 {
        fx_task_weight(self).into()
    }

    /// The task's CPU time as the kernel counts it, which leaves out time that interrupts or a hypervisor took.
    pub fn cpu_time(self) -> u64 {
        fx_task_cpu_time(self)
    }

    pub fn slice(self) -> u64 {
        fx_task_slice(self)
    }

    pub fn set_slice(self, slice: u64) {
        fx_task_set_slice(self, slice);
    }

    pub fn parent(self) -> Option<Self> {
        fx_task_parent(self)
    }

    pub fn leader(self) -> Option<Self> {
        fx_task_leader(self)
    }

    pub fn cgroup(self) -> Option<Cgroup> {
        fx_task_cgroup(self)
    }

    /// The user-space registers that were saved when the task entered the kernel.
    #[inline(always)]
    pub fn registers(self) -> Registers {
        let regs = fx_task_regs(self);
        let compat = fx_regs_cs(regs) == COMPAT_CODE_SEGMENT;
        let (first, second) =
            if compat { (fx_regs_bx(regs), fx_regs_cx(regs)) } else { (fx_regs_di(regs), fx_regs_si(regs)) };
        Registers {
            number: fx_regs_orig_ax(regs),
            compat,
            ip: fx_regs_ip(regs),
            args: [first, second, fx_regs_dx(regs)],
        }
    }

    /// Makes the task the next to run on whichever CPU the kernel wakes it on.
    pub fn run_next(self, slice: u64) {
        fx_insert(self, DSQ_LOCAL, slice, 0);
    }

    /// Like [`run_next`](Self::run_next), for a CPU that is idle. If a real-time task gets that CPU first,
    /// a recent kernel hands the task back.
    pub fn run_now(self, slice: u64) {
        fx_insert(self, DSQ_LOCAL, slice, fx_immediate_flag());
    }

    /// Puts the task in the kernel's global FIFO queue, which every CPU serves.
    pub fn queue_globally(self, slice: u64) {
        fx_insert(self, DSQ_GLOBAL, slice, 0);
    }

    /// Puts the task in `queue`, which is ordered by `vtime`.
    pub fn queue(self, queue: QueueId, slice: u64, vtime: u64) {
        fx_insert_vtime(self, queue.0, slice, vtime);
    }
}

impl Cgroup {
    pub fn id(self) -> u64 {
        fx_cgroup_id(self)
    }

    pub fn parent(self) -> Option<Self> {
        fx_cgroup_parent(self)
    }
}

impl Mask {
    pub fn has(self, cpu: u32) -> bool {
        fx_mask_has(self, cpu) != 0
    }

    pub fn meets(self, other: Self) -> bool {
        fx_mask_meets(self, other) != 0
    }

    /// Claims any idle CPU in the mask.
    pub fn claim_any_idle(self) -> Option<u32> {
        u32::try_from(fx_pick_idle(self)).ok()
    }

    /// Any CPU in the mask. The choice varies from call to call.
    pub fn any(self) -> Option<u32> {
        u32::try_from(fx_pick_any(self)).ok()
    }
}

/// The first `Some` that `visit` returns for an index in `0..end`.
///
/// The verifier follows an ordinary loop through every iteration, which makes loading slow. It checks an
/// iterator loop like this one only once or twice.
#[inline(always)]
pub fn find_in_range<T>(end: u64, mut visit: impl FnMut(u32) -> Option<T>) -> Option<T> {
    let mut range: Range = MaybeUninit::uninit();
    fx_range_new(&mut range, end as u32);
    let found = core::iter::from_fn(|| fx_range_next(&mut range).copied()).find_map(&mut visit);
    fx_range_destroy(&mut range);
    found
}

/// Calls `visit` with the idle CPUs; with `whole_cores`, only those whose siblings are idle too.
#[inline(always)]
pub fn with_idle<T>(whole_cores: bool, visit: impl FnOnce(Mask) -> T) -> T {
    let mask = if whole_cores { fx_idle_cores() } else { fx_idle_cpus() };
    let result = visit(mask);
    fx_idle_put(mask);
    result
}

/// Marks `cpu` as busy, and returns whether it was idle. The caller must give it work or wake it.
pub fn claim_idle(cpu: u32) -> bool {
    fx_claim_idle(cpu) != 0
}

/// Makes `cpu` look for work, if it is idle or about to be.
pub fn wake_cpu(cpu: u32) {
    fx_kick(cpu, KICK_IDLE);
}

/// Makes `cpu` pick a task again, even if it seems to be busy.
pub fn reschedule(cpu: u32) {
    fx_kick(cpu, 0);
}

/// Sends the tasks that this CPU was about to run through `enqueue` again.
pub fn requeue_local() {
    fx_requeue(DSQ_LOCAL);
}

/// Whether any callback may call [`requeue_local`]. Otherwise only `cpu_release` may.
pub fn can_requeue_anywhere() -> bool {
    fx_can_requeue_anywhere() != 0
}

/// Ends the slice of the task on `cpu`.
pub fn preempt(cpu: u32) {
    fx_kick(cpu, KICK_PREEMPT);
}

pub fn queue_len(queue: QueueId) -> u64 {
    fx_queue_len(queue.0).max(0) as u64
}

/// Moves to this CPU the first task in `queue` that may run here, and returns whether there was one.
pub fn take_from(queue: QueueId) -> bool {
    fx_move_to_local(queue.0) != 0
}

/// Calls `visit` with the first task in `queue`.
#[inline(always)]
pub fn with_head<T>(queue: QueueId, visit: impl FnOnce(Task) -> T) -> Option<T> {
    let mut iter: Iter = MaybeUninit::uninit();
    fx_iter_new(&mut iter, queue.0);
    let result = fx_iter_next(&mut iter).map(visit);
    fx_iter_destroy(&mut iter);
    result
}

/// The virtual time of the first task in `queue`, with its lowest bit set, or zero if the queue is empty. It is
/// no `Option`, because the verifier objects when LLVM computes with the undefined payload of a `None`.
#[inline(never)]
pub fn head_vtime(queue: QueueId) -> u64 {
    with_head(queue, |task| fx_task_vtime(task) | 1).unwrap_or(0)
}

/// Reads a word of the current task's memory, without faulting it in.
#[inline(always)]
pub fn read_user(address: u64) -> Option<u32> {
    let mut word = 0;
    (fx_read_user(&mut word, address) == 0).then_some(word)
}

/// Copies as much of a kernel string as fits, with a terminator.
#[inline(always)]
pub fn copy_string<const N: usize>(to: &[Word; N], from: *const c_char) {
    // SAFETY: all of `to` may be written through a shared reference, and the helper
    // survives any `from`.
    unsafe { fx_copy_string(to.as_ptr(), size_of_val(to) as u32, from) }
}
