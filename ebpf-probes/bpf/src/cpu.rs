// SPDX-License-Identifier: GPL-2.0-only
//! Samples the running threads, to find the CPU time that they lose to each other without sleeping.

use futexd_probe_abi::{CPU_SAMPLE_NS, Key, Sample};

use crate::kernel::{self, Task};
use crate::maps::{self, add};
use crate::sample;
use crate::thread::Thread;

/// Handles a sample of the current task, which the timer has interrupted in user space or else in the kernel.
#[inline(always)]
pub fn sample(is_in_user_space: bool) {
    let task = Task::current();
    if task.stamp() == 0 {
        return;
    }
    let Some(thread) = Thread::of(task).filter(|thread| thread.is_traced()) else { return };
    maps::add_cpu_time(thread.image, CPU_SAMPLE_NS);

    let registers = task.regs().read();
    let role = if is_in_user_space {
        if !may_end_in_stall(registers.ip) {
            return;
        }
        Sample::STALL
    } else if registers.yields() {
        Sample::YIELD
    } else {
        if registers.futex_call().is_some()
            && let Some(stats) = maps::futex_stats(&Key { image: thread.image, address: registers.args[0] })
        {
            add(&mut stats.call_ns, CPU_SAMPLE_NS);
        }
        return;
    };

    let Some(totals) = maps::totals() else { return };
    totals.unsent_stall_ns += CPU_SAMPLE_NS;
    if sample::limits().allow_stall(kernel::now(), totals.unsent_stall_ns) {
        let time = core::mem::take(&mut totals.unsent_stall_ns);
        sample::copy_stack(task, thread, &Key { image: thread.image, address: 0 }, role, time);
    }
}

/// Returns whether the code before `ip` has a byte that every atomic instruction has, or ends in a `pause`. This rules
/// out most samples, and the loader decodes the rest.
#[inline(always)]
fn may_end_in_stall(ip: u64) -> bool {
    const LOCK_PREFIX: u8 = 0xf0;
    const XCHG: u8 = 0x87;
    const PAUSE: u64 = 0x90f3;
    let mut code = [0_u64; 2];
    kernel::copy_user(&mut code, ip.wrapping_sub(size_of::<[u64; 2]>() as u64));
    // The four oldest bytes are too far back. Of `xchg`, the form for one byte differs only in its lowest bit.
    let (far, near) = (code[0] >> 32, code[1]);
    let found = find_byte(far, LOCK_PREFIX) | find_byte(near, LOCK_PREFIX) | find_byte(near | ONES, XCHG);
    found != 0 || near >> 48 == PAUSE
}

/// A word with the value one in each byte.
const ONES: u64 = u64::MAX / 255;

/// Returns a word that is not zero if `word` contains `byte`. A loop would multiply the verifier's work.
#[inline(always)]
fn find_byte(word: u64, byte: u8) -> u64 {
    let difference = word ^ (ONES * u64::from(byte));
    difference.wrapping_sub(ONES) & !difference & (ONES << 7)
}
