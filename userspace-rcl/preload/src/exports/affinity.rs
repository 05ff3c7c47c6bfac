//! The calls that read or set an affinity mask or a scheduling policy, or pass them on to a new thread or program.
//! Each runs with the thread's original mask and policy in place.

use std::arch::{global_asm, naked_asm};
use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;

use libc::{pid_t, pthread_t};

use crate::policies::masks;
use crate::state::thread;
use crate::sys::glibc;
use crate::sys::originals::{self, Any};

// The affinity calls had other arguments in GLIBC_2.3.3. Callers of that version go straight to glibc.
global_asm!(
    ".symver futexd_getaffinity, sched_getaffinity@@GLIBC_2.3.4",
    ".symver futexd_setaffinity, sched_setaffinity@@GLIBC_2.3.4",
    ".symver futexd_thread_getaffinity, pthread_getaffinity_np@@GLIBC_2.32",
    ".symver futexd_thread_getaffinity, pthread_getaffinity_np@GLIBC_2.3.4",
    ".symver futexd_thread_setaffinity, pthread_setaffinity_np@@GLIBC_2.34",
    ".symver futexd_thread_setaffinity, pthread_setaffinity_np@GLIBC_2.3.4",
    ".symver futexd_spawn, posix_spawn@@GLIBC_2.15",
    ".symver futexd_spawnp, posix_spawnp@@GLIBC_2.15",
);

/// Exports the calls that get or set a thread's mask. `$tid` turns the first argument into a thread ID.
macro_rules! affinity_calls {
    ($($name:ident($kind:ty, $tid:expr) => $original:ident;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(target: $kind, size: usize, mask: *mut c_void) -> c_int {
            // SAFETY: it is the program's own call, and glibc would read the thread's ID too.
            unsafe { masks::with_original($tid(target), || originals::$original.get()(target, size, mask)) }
        }
    )*};
}

affinity_calls! {
    futexd_getaffinity(pid_t, pid_t::cast_unsigned) => GETAFFINITY;
    futexd_setaffinity(pid_t, pid_t::cast_unsigned) => SETAFFINITY;
    futexd_thread_getaffinity(pthread_t, glibc::tid_of) => THREAD_GETAFFINITY;
    futexd_thread_setaffinity(pthread_t, glibc::tid_of) => THREAD_SETAFFINITY;
}

/// Exports the calls that get or set a thread's scheduling policy. Their other arguments are integers or pointers.
macro_rules! policy_calls {
    ($($name:ident($kind:ty, $tid:expr) => $original:ident;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(target: $kind, a: usize, b: usize) -> c_int {
            // SAFETY: it is the program's own call, and glibc would read the thread's ID too.
            unsafe { masks::with_original($tid(target), || originals::$original.get()(target, a, b)) }
        }
    )*};
}

policy_calls! {
    sched_getscheduler(pid_t, pid_t::cast_unsigned) => GETSCHEDULER;
    sched_setscheduler(pid_t, pid_t::cast_unsigned) => SETSCHEDULER;
    pthread_getschedparam(pthread_t, glibc::tid_of) => GETSCHEDPARAM;
    pthread_setschedparam(pthread_t, glibc::tid_of) => SETSCHEDPARAM;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_getattr_np(thread: pthread_t, attributes: *mut c_void) -> c_int {
    // SAFETY: it is the program's own call, and glibc would read the thread's ID too.
    unsafe { masks::with_original(glibc::tid_of(thread), || originals::GETATTR.get()(thread, attributes)) }
}

/// Exports functions that suspend the caller's affinity override while the original runs. Cancellation unwinds
/// through some of them.
macro_rules! suspending_calls {
    ($($name:ident => $original:ident;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize, g: usize) -> usize {
            // SAFETY: it is the program's own call.
            masks::while_suspended(|| unsafe { originals::$original.get()(a, b, c, d, e, f, g) })
        }
    )*};
}

suspending_calls! {
    futexd_spawn => SPAWN;
    futexd_spawnp => SPAWNP;
    system => SYSTEM;
    popen => POPEN;
    wordexp => WORDEXP;
    _Fork => BARE_FORK;
    clone => CLONE;
    execv => EXECV;
    execve => EXECVE;
    execveat => EXECVEAT;
    execvp => EXECVP;
    execvpe => EXECVPE;
    fexecve => FEXECVE;
}

/// Does the same for `vfork` and the variadic functions, which can have no stack frame of the interposer. Each
/// jumps to the original with every argument unchanged, and has it return to [`after_frameless_call`].
macro_rules! frameless_calls {
    ($($name:ident => $original:ident;)*) => {
        $(
            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name() {
                extern "C" fn prepare(return_address: &mut usize) -> Any {
                    suspend_until_return(return_address);
                    originals::$original.get()
                }
                naked_asm!(
                    ".cfi_startproc",
                    ".irp register, rax, rdi, rsi, rdx, rcx, r8, r9", "push \\register", ".cfi_adjust_cfa_offset 8", ".endr",
                    "lea rdi, [rsp + 56]",
                    "call {}",
                    "mov r11, rax",
                    ".irp register, r9, r8, rcx, rdx, rsi, rdi, rax", "pop \\register", ".cfi_adjust_cfa_offset -8", ".endr",
                    "jmp r11",
                    ".cfi_endproc",
                    sym prepare,
                )
            }
        )*
    };
}

frameless_calls! {
    vfork => VFORK;
    execl => EXECL;
    execle => EXECLE;
    execlp => EXECLP;
}

/// Suspends the caller's override. If that has to be undone, it saves and replaces `return_address`.
fn suspend_until_return(return_address: &mut usize) {
    let saved = &thread::current().return_address;
    if masks::suspend() && saved.compare_exchange(0, *return_address, Relaxed, Relaxed).is_ok() {
        // An unwinder looks up the byte before a return address, so the function begins with a `nop`.
        *return_address = after_frameless_call as *const () as usize + 1;
    }
}

/// Resumes the override, and continues at the saved return address with the call's result.
#[unsafe(naked)]
unsafe extern "C" fn after_frameless_call() {
    extern "C" fn finish(result: c_int) -> usize {
        let saved = &thread::current().return_address;
        // Only the child of a `vfork` gets zero. It shares this state with its parent, which returns later.
        if result == 0 {
            return saved.load(Relaxed);
        }
        let return_address = saved.swap(0, Relaxed);
        masks::resume();
        return_address
    }
    naked_asm!(
        ".cfi_startproc",
        ".cfi_undefined rip",
        "nop",
        "push rax",
        "push rax",
        "mov edi, eax",
        "call {}",
        "mov r11, rax",
        "pop rax",
        "pop rax",
        "jmp r11",
        ".cfi_endproc",
        sym finish,
    )
}
