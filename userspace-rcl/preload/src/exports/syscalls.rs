//! The calls that would give a wrong answer on a server without being trapped, and the system calls that do
//! not work, or are not safe, in a process that has servers. A futex wait may also spin here first.

use std::ffi::{c_int, c_long, c_uint};

use crate::policies::delegation::to_client::return_to_client;
use crate::policies::delegation::{lifecycle, registration, signals};
use crate::policies::masks;
use crate::policies::spin::futex;
use crate::state::client::Reason;
use crate::sys::kernel::{self, Action, PR_SET_SYSCALL_USER_DISPATCH};
use crate::sys::{glibc, originals};

/// The system calls that pass the caller's affinity mask on to a new thread, process or program.
const PASS_MASK_ON: [c_long; 5] =
    [libc::SYS_fork, libc::SYS_clone, libc::SYS_clone3, libc::SYS_execve, libc::SYS_execveat];
/// The system calls that read or set the mask or the policy of the thread that their first argument names.
const SEE_OVERRIDE: [c_long; 6] = [
    libc::SYS_sched_getaffinity,
    libc::SYS_sched_setaffinity,
    libc::SYS_sched_getscheduler,
    libc::SYS_sched_setscheduler,
    libc::SYS_sched_getattr,
    libc::SYS_sched_setattr,
];
const PR_SET_KEEPCAPS: usize = libc::PR_SET_KEEPCAPS as usize;
const PR_SET_SECUREBITS: usize = libc::PR_SET_SECUREBITS as usize;
const ARCH_SET_GS: usize = 0x1001;
const ARCH_REQ_XCOMP_PERM: usize = 0x1023;
const ARCH_SHSTK_ENABLE: usize = 0x5001;

/// Returns the caller's own CPU. glibc asks the vDSO, which on a server would name the server's CPU.
#[unsafe(no_mangle)]
extern "C" fn sched_getcpu() -> c_int {
    return_to_client(Reason::Syscall);
    originals::SCHED_GETCPU.get()()
}

/// Returns the caller's own CPU and node, for the same reason as [`sched_getcpu`].
#[unsafe(no_mangle)]
unsafe extern "C" fn getcpu(cpu: *mut c_uint, node: *mut c_uint) -> c_int {
    return_to_client(Reason::Syscall);
    // SAFETY: it is the program's own call.
    unsafe { originals::GETCPU.get()(cpu, node) }
}

/// Makes a raw system call on the caller's own thread. The C function is variadic, but on x86-64 such a call
/// passes integers as any other does.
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
    return_to_client(Reason::Syscall);
    // Programs pass `int`s, whose upper halves are undefined.
    let number = number as c_int as c_long;
    prepare(number, a as c_uint as usize);
    if number == libc::SYS_futex {
        futex::before_call(a, b as c_int, c as u32);
    }
    // SAFETY: it is the program's own call, and these are the types that `rt_sigaction` takes.
    let result = unsafe {
        let call = || kernel::call(number, [a, b, c, d, e, f]);
        if number == libc::SYS_rt_sigaction && d == size_of::<u64>() {
            signals::unless_wrapped(call).unwrap_or_else(|| {
                let old = signals::exchange(a as c_int, (b as *const Action).as_ref().copied())?;
                (c as *mut Action).as_mut().into_iter().for_each(|place| *place = old);
                Ok(0)
            })
        } else if PASS_MASK_ON.contains(&number) {
            masks::while_suspended(call)
        } else if SEE_OVERRIDE.contains(&number) {
            masks::with_original(a as u32, call)
        } else {
            call()
        }
    };
    result.inspect_err(|error| glibc::set_errno(*error)).map_or(-1, |value| value as c_long)
}

/// Stops whatever the interposer does that would conflict with the system call `number`, whose first argument
/// is `first`.
fn prepare(number: c_long, first: usize) {
    /// The flags of `unshare` that need a process of one thread.
    const NEEDS_ONE_THREAD: usize =
        (libc::CLONE_NEWUSER | libc::CLONE_THREAD | libc::CLONE_SIGHAND | libc::CLONE_VM) as usize;
    match (number, first) {
        // A filter could kill the process for a system call that only the interposer makes.
        (libc::SYS_seccomp, 0 | 1) => prepare_for_seccomp(),
        (libc::SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH) => lifecycle::disable(),
        (libc::SYS_prctl, _) if first == libc::PR_SET_SECCOMP as usize => prepare_for_seccomp(),
        // Such a thread keeps capabilities that a server loses, and glibc aborts if a later `setgid` fails on
        // only one.
        (libc::SYS_prctl, PR_SET_KEEPCAPS | PR_SET_SECUREBITS) => lifecycle::disable(),
        // This state would have to move to the server with a section, and does not.
        (libc::SYS_arch_prctl, ARCH_SET_GS | ARCH_REQ_XCOMP_PERM | ARCH_SHSTK_ENABLE) => lifecycle::disable(),
        (libc::SYS_rseq, _) => registration::unregister(),
        (libc::SYS_unshare, _) if first & NEEDS_ONE_THREAD != 0 => lifecycle::stop_if_alone(),
        (libc::SYS_setns | libc::SYS_exit, _) => lifecycle::stop_if_alone(),
        _ => {}
    }
}

/// Stops both of the policies that make system calls of their own.
fn prepare_for_seccomp() {
    masks::disable_overrides();
    lifecycle::disable();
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
