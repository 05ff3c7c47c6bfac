// SPDX-License-Identifier: GPL-2.0-only
//! Sends threads and their stacks to the loader, which unwinds them.

use core::ffi::c_void;

use aya_ebpf::helpers::generated::{bpf_probe_read_user, bpf_seq_write};
use futexd_probe_abi::sampling::{Limits, Sampler};
use futexd_probe_abi::{Key, STACK_BYTES, Sample};
use futexd_syscall::{Call, Operation, Registers};

use crate::kernel::{Regs, Task};
use crate::maps::{self, SAMPLES, add};
use crate::thread::Thread;

const PAGE: usize = 4096;

// Exported, or LLVM would split it into pieces that its BTF does not describe.
#[unsafe(no_mangle)]
static mut LIMITS: Limits = Limits::NEW;

#[repr(C)]
struct StackSample {
    head: Sample,
    stack: [u8; STACK_BYTES],
}

#[inline(always)]
pub fn is_due(sampler: &mut Sampler, time: u64, now: u64) -> Option<u64> {
    let limits: *mut Limits = &raw mut LIMITS;
    // SAFETY: CPUs race on it, which at worst lets an extra sample through.
    sampler.offer(time, unsafe { &mut *limits }, now)
}

#[inline(always)]
fn describe(task: Task, thread: &Thread, key: Key, role: u32, time: u64) -> Sample {
    let regs: Regs = task.regs();
    let registers: Registers = regs.read();
    let operation: Operation = registers.operation().unwrap_or(Operation { code: u32::MAX, value: 0 });
    Sample {
        key,
        image: thread.image,
        tid: thread.tid,
        own_tid: thread.own_tid,
        comm: task.comm(),
        role,
        stack_len: 0,
        time,
        operation: operation.code,
        value: operation.value,
        ip: registers.ip,
        sp: regs.sp(),
        bp: regs.bp(),
    }
}

/// Tells the loader of a thread's process. If the ring is full, a later sample does that.
#[inline(never)]
pub fn announce(task: Task, thread: &Thread) {
    if let Some(mut entry) = SAMPLES.reserve::<Sample>(0) {
        entry.write(describe(task, thread, thread.key(), Sample::ARRIVAL, 0));
        entry.submit(0);
    }
}

/// Sends the top of the stack of `task`, which shares the current one's memory.
#[inline(never)]
pub fn copy_stack(task: Task, thread: &Thread, key: &Key, role: u32, time: u64) {
    let Some(mut entry) = SAMPLES.reserve::<StackSample>(0) else {
        if let Some(totals) = maps::totals() {
            add(&mut totals.dropped_samples, 1);
        }
        return;
    };
    // SAFETY: the entry is plain integers, and the loader reads no byte that is not written here.
    let sample: &mut StackSample = unsafe { entry.assume_init_mut() };
    sample.head = describe(task, thread, *key, role, time);
    // A read that passes the end of the stack fails as a whole, so go by pages, from the one with `sp`.
    let first_page: u64 = sample.head.sp & !(PAGE as u64 - 1);
    for (index, page) in sample.stack.as_chunks_mut::<PAGE>().0.iter_mut().enumerate() {
        let from = (first_page + (index * PAGE) as u64) as *const c_void;
        // SAFETY: `page` has room for the read, and the helper survives any `from`.
        if unsafe { bpf_probe_read_user(page.as_mut_ptr().cast(), PAGE as u32, from) } != 0 {
            break;
        }
        sample.head.stack_len += PAGE as u32;
    }
    entry.submit(0);
}

/// Writes `task` to the iterator's `file`, if it is traced and asleep in a futex wait.
#[inline(always)]
pub fn list_if_blocked(file: *mut c_void, task: Task) {
    // Only a sleeping task's registers are sure to be those of the call that it is in. A stopped one has left it.
    if task.sleeps_interruptibly()
        && let Some(Call::Wait { address }) = task.regs().read().futex_call()
        && let Some(thread) = Thread::of(task).filter(|thread| thread.is_traced())
        // With no start, a wait is older than the probes, unless they have seen this thread wait. Then it is about
        // to leave its CPU.
        && (thread.since != 0 || thread.announced == 0)
    {
        let key = if thread.since == 0 { Key { image: thread.image, address } } else { thread.key() };
        let sample: Sample = describe(task, thread, key, Sample::BLOCKED, thread.since);
        // SAFETY: the helper copies from `sample`. If the buffer is full, the kernel runs us again.
        unsafe { bpf_seq_write(file.cast(), (&raw const sample).cast(), size_of::<Sample>() as u32) };
    }
}
