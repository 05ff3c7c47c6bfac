//! Calls that a server would answer wrongly without a trap, or that a server's presence would upset.

use std::ffi::{c_int, c_long, c_uint};

use crate::delegation::{self, Reason};
use crate::glibc::{self, originals};
use crate::kernel::{self, Action, PR_SET_SYSCALL_USER_DISPATCH};
use crate::{masks, signals};

const PR_SET_KEEPCAPS: usize = libc::PR_SET_KEEPCAPS as usize;
const PR_SET_SECUREBITS: usize = libc::PR_SET_SECUREBITS as usize;
const ARCH_SET_GS: usize = 0x1001;
const ARCH_REQ_XCOMP_PERM: usize = 0x1023;
const ARCH_SHSTK_ENABLE: usize = 0x5001;

originals! {
    SCHED_GETCPU: extern "C" fn() -> c_int = c"sched_getcpu";
    GETCPU: unsafe extern "C" fn(*mut c_uint, *mut c_uint) -> c_int = c"getcpu";
}

/// These two ask the vDSO, which would name the server's CPU.
#[unsafe(no_mangle)]
extern "C" fn sched_getcpu() -> c_int {
    delegation::come_home(Reason::Syscall);
    SCHED_GETCPU.get()()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getcpu(cpu: *mut c_uint, node: *mut c_uint) -> c_int {
    delegation::come_home(Reason::Syscall);
    // SAFETY: it is the program's own call.
    unsafe { GETCPU.get()(cpu, node) }
}

/// On x86-64 a variadic call passes integers as any other does.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    delegation::come_home(Reason::Syscall);
    // Programs pass `int`s, whose upper halves are undefined.
    let number: c_long = number as c_int as c_long;
    prepare(number, a as c_uint as usize);
    // SAFETY: it is the program's own call, and these are the types that `rt_sigaction` takes.
    let result: kernel::Result<usize> = unsafe {
        if number == libc::SYS_rt_sigaction && d == size_of::<u64>() && signals::are_wrapped() {
            signals::exchange(a as c_int, (b as *const Action).as_ref().copied()).map(|old| {
                (c as *mut Action).as_mut().into_iter().for_each(|place| *place = old);
                0
            })
        } else if [libc::SYS_sched_getaffinity, libc::SYS_sched_setaffinity].contains(&number) {
            masks::holding(a as u32, || kernel::call(number, [a, b, c]))
        } else {
            kernel::call(number, [a, b, c, d, e, f])
        }
    };
    result.inspect_err(|error| glibc::set_errno(*error)).map_or(-1, |value| value as c_long)
}

/// Gets out of the way of a system call with this first argument.
fn prepare(number: c_long, first: usize) {
    /// The flags of `unshare` that need a process of one thread.
    const ALONE: usize =
        (libc::CLONE_NEWUSER | libc::CLONE_THREAD | libc::CLONE_SIGHAND | libc::CLONE_VM) as usize;
    match (number, first) {
        // A filter could kill the process for a system call that only this library makes.
        (libc::SYS_seccomp, 0 | 1) => bar(),
        (libc::SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH) => delegation::bar(),
        (libc::SYS_prctl, _) if first == libc::PR_SET_SECCOMP as usize => bar(),
        // Such a thread keeps capabilities that a server loses, and glibc aborts if a later `setgid` fails on only one.
        (libc::SYS_prctl, PR_SET_KEEPCAPS | PR_SET_SECUREBITS) => delegation::bar(),
        // This state would have to travel with a section, and does not.
        (libc::SYS_arch_prctl, ARCH_SET_GS | ARCH_REQ_XCOMP_PERM | ARCH_SHSTK_ENABLE) => delegation::bar(),
        (libc::SYS_rseq, _) => delegation::retire(),
        (libc::SYS_unshare, _) if first & ALONE != 0 => delegation::stop_if_alone(),
        (libc::SYS_setns | libc::SYS_exit, _) => delegation::stop_if_alone(),
        (libc::SYS_fork | libc::SYS_clone | libc::SYS_clone3 | libc::SYS_execve | libc::SYS_execveat, _) => {
            masks::step_out()
        }
        _ => {}
    }
}

fn bar() {
    masks::bar();
    delegation::bar();
}

/// Exports glibc's wrappers that do nothing but make the system call.
macro_rules! wrappers {
    ($($name:ident => $number:ident;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize) -> c_int {
            // SAFETY: it is the program's own call. The kernel ignores the registers that it left unset.
            unsafe { syscall(libc::$number, a, b, c, d, e, 0) as c_int }
        }
    )*};
}

wrappers! {
    prctl => SYS_prctl;
    arch_prctl => SYS_arch_prctl;
    unshare => SYS_unshare;
    setns => SYS_setns;
}
