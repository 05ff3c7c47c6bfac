//! Switches a thread between `SCHED_OTHER` and `SCHED_BATCH`. The two differ only in that a batch thread does not
//! preempt the running thread when it wakes. Its nice value and its share of the CPU stay the same.
//!
//! Nothing here touches `errno` or calls a function that the interposer replaces.

use libc::{SCHED_BATCH, SCHED_OTHER, c_int, c_long};

/// Gives thread `tid` the policy `SCHED_BATCH` if it has the default one, and returns whether it did.
pub fn start(tid: u32) -> bool {
    replace_policy(tid, SCHED_OTHER, SCHED_BATCH)
}

/// Gives thread `tid` the default policy if it has `SCHED_BATCH`.
pub fn stop(tid: u32) {
    replace_policy(tid, SCHED_BATCH, SCHED_OTHER);
}

fn replace_policy(tid: u32, old: c_int, new: c_int) -> bool {
    static PRIORITY: c_int = 0;
    let priority = std::ptr::from_ref(&PRIORITY).expose_provenance();
    // SAFETY: the first call touches no memory, and the second only reads a `sched_param`, which is one `int`.
    unsafe {
        syscall(libc::SYS_sched_getscheduler, [tid as usize, 0, 0]) == c_long::from(old)
            && syscall(libc::SYS_sched_setscheduler, [tid as usize, new as usize, priority]) == 0
    }
}

/// Makes a system call, and returns a negative number if it fails.
///
/// # Safety
/// The arguments must be valid for that call.
#[cfg(target_arch = "x86_64")]
unsafe fn syscall(number: c_long, [a, b, c]: [usize; 3]) -> c_long {
    let result: c_long;
    // SAFETY: as the caller promises. The instruction overwrites only these registers.
    unsafe {
        std::arch::asm!("syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c,
            lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

/// Other architectures have no interposer, so they can go through libc.
///
/// # Safety
/// The arguments must be valid for that call.
#[cfg(not(target_arch = "x86_64"))]
unsafe fn syscall(number: c_long, [a, b, c]: [usize; 3]) -> c_long {
    // SAFETY: as the caller promises.
    unsafe { libc::syscall(number, a, b, c) }
}
