// SPDX-License-Identifier: GPL-2.0-only
//! Sends threads and their stacks to the loader, which unwinds them.

use core::ffi::c_void;

use aya_ebpf::helpers::generated::bpf_seq_write;
use futexd_probe_abi::sampling::{Limits, Sampler};
use futexd_probe_abi::{CODE_BYTES, Context, Key, SHORT_STACK_BYTES, STACK_BYTES, Sample};
use futexd_syscall::{Call, Operation};

use crate::kernel::{self, Task};
use crate::maps::{self, SAMPLES, add};
use crate::thread::Thread;

const PAGE: usize = 4096;

// The rate limits are exported, because LLVM would otherwise split them into pieces that their BTF does not
// describe.
#[unsafe(no_mangle)]
static mut LIMITS: Limits = Limits::NEW;

/// An entry of the ring buffer that has all that the loader needs to unwind a whole stack.
#[repr(C)]
struct FullSample {
    head: Sample,
    context: Context,
    stack: [[u8; PAGE]; STACK_BYTES / PAGE],
}

/// An entry of the ring buffer that has only the innermost frames.
#[repr(C)]
struct ShortSample {
    head: Sample,
    stack: [u8; SHORT_STACK_BYTES],
}

/// Returns the machine-wide rate limits.
#[inline(always)]
pub fn limits() -> &'static mut Limits {
    let limits = &raw mut LIMITS;
    // SAFETY: CPUs race on the limits, which at worst lets an extra sample through.
    unsafe { &mut *limits }
}

/// Offers a wait of `time` nanoseconds to `sampler`, and sends the stack of `task` if the wait is chosen. The task
/// must share the current task's memory.
#[inline(always)]
pub fn offer_wait(
    sampler: &mut Sampler,
    task: Task,
    thread: &Thread,
    key: &Key,
    role: u32,
    time: u64,
    now: u64,
) {
    if let Some(time) = sampler.offer(time, limits(), now) {
        copy_stack(task, thread, key, role, time);
    } else if let Some(time) = sampler.offer_short(limits(), now) {
        copy_short_stack(task, thread, key, role, time);
    }
}

/// Builds a sample from the task's saved registers, without its stack.
#[inline(always)]
fn describe(task: Task, thread: &Thread, key: Key, role: u32, time: u64) -> Sample {
    let regs = task.regs();
    let registers = regs.read();
    let operation = registers.operation().unwrap_or(Operation { code: u32::MAX, value: 0 });
    Sample {
        key,
        image: thread.image,
        tid: thread.tid,
        own_tid: thread.own_tid,
        comm: task.comm(),
        role,
        stack_len: 0,
        stack_base: regs.sp(),
        taken_at: kernel::now(),
        cpu: kernel::this_cpu(),
        wakee: thread.wakee,
        wakee_comm: thread.wakee_comm,
        thread_pointer: task.thread_pointer(),
        time,
        operation: operation.code,
        value: operation.value,
        ip: registers.ip,
        sp: regs.sp(),
        bp: regs.bp(),
    }
}

/// Tells the loader of a thread's first wait, so that it reads the process's memory map. If the ring buffer
/// is full, a later sample has the same effect.
#[inline(never)]
pub fn announce(task: Task, thread: &Thread) {
    if let Some(mut entry) = SAMPLES.reserve::<Sample>(0) {
        entry.write(describe(task, thread, thread.key(), Sample::ARRIVAL, 0));
        entry.submit(0);
    }
}

/// Sends a full sample of `task`, which must share the current task's memory.
#[inline(never)]
pub fn copy_stack(task: Task, thread: &Thread, key: &Key, role: u32, time: u64) {
    let Some(mut entry) = SAMPLES.reserve::<FullSample>(0) else { return drop_sample() };
    // SAFETY: the entry is plain integers, and the loader uses no byte that is not written here.
    let FullSample { head, context, stack } = unsafe { entry.assume_init_mut() };
    *head = describe(task, thread, *key, role, time);
    task.regs().copy_general(&mut context.registers);
    kernel::copy_user(&mut context.code, head.ip.wrapping_sub(CODE_BYTES as u64));

    // A read that passes the end of the stack fails as a whole, so go by pages, from the one with `sp`.
    head.stack_base &= !(PAGE as u64 - 1);
    for page in stack {
        if !kernel::copy_user(page, head.stack_base + u64::from(head.stack_len)) {
            break;
        }
        head.stack_len += PAGE as u32;
    }

    context.frame_record_count = 0;
    let mut bp = head.bp;
    for (index, record) in context.frame_records.iter_mut().enumerate() {
        if !kernel::copy_user(record, bp) {
            break;
        }
        context.frame_record_count = index as u32 + 1;
        bp = record.caller_bp;
    }

    context.python_frame_count = 0;
    if let Some(python) = maps::python_thread(head.image, head.thread_pointer) {
        let (frames, count) = (&mut context.python_frames, &mut context.python_frame_count);
        python.walk(head.thread_pointer, kernel::read_user_or_zero, frames, count);
    }
    entry.submit(0);
}

/// Sends a short sample of `task`, which must share the current task's memory.
#[inline(never)]
fn copy_short_stack(task: Task, thread: &Thread, key: &Key, role: u32, time: u64) {
    let Some(mut entry) = SAMPLES.reserve::<ShortSample>(0) else { return drop_sample() };
    // SAFETY: the entry is plain integers, and all of it is written here.
    let ShortSample { head, stack } = unsafe { entry.assume_init_mut() };
    *head = describe(task, thread, *key, role, time);
    if kernel::copy_user(stack, head.stack_base) {
        head.stack_len = SHORT_STACK_BYTES as u32;
    }
    entry.submit(0);
}

#[inline(always)]
fn drop_sample() {
    if let Some(totals) = maps::totals() {
        add(&mut totals.dropped_samples, 1);
    }
}

/// Writes the PID of `task` to the iterator's `file`, if the task is traced and has not exited.
#[inline(always)]
pub fn list_if_traced(file: *mut c_void, task: Task) {
    if task.has_memory()
        && let Some(thread) = Thread::of(task).filter(|thread| thread.is_traced())
    {
        let pid: u32 = thread.image.pid;
        // SAFETY: the helper copies from `pid`. If the buffer is full, the kernel runs the program again.
        unsafe { bpf_seq_write(file.cast(), (&raw const pid).cast(), size_of::<u32>() as u32) };
    }
}

/// Writes `task` to the iterator's `file`, if it is traced and asleep in a futex wait.
#[inline(always)]
pub fn list_if_blocked(file: *mut c_void, task: Task) {
    // Only a sleeping task's registers are sure to be those of the call that it is in. A stopped one has left it.
    if task.sleeps_interruptibly()
        && let Some(Call::Wait { address }) = task.regs().read().futex_call()
        && let Some(thread) = Thread::of(task).filter(|thread| thread.is_traced())
        // A wait with no start time is older than the probes, unless they have seen this thread wait before.
        // In that case the thread is about to leave its CPU, and the scheduler hook will record the start.
        && (thread.wait_start != 0 || thread.announced == 0)
    {
        let key = if thread.wait_start == 0 { Key { image: thread.image, address } } else { thread.key() };
        let sample = describe(task, thread, key, Sample::BLOCKED, thread.wait_start);
        // SAFETY: the helper copies from `sample`. If the buffer is full, the kernel runs the program again.
        unsafe { bpf_seq_write(file.cast(), (&raw const sample).cast(), size_of::<Sample>() as u32) };
    }
}
