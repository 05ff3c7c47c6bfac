//! Keeps futexd's gathering out of sight: every call that reads, sets or passes on an affinity finds the
//! thread's original one in place.

use std::arch::{global_asm, naked_asm};
use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::seats::{Seat, Seats};
use libc::{pid_t, pthread_t};

use crate::delegation::{self, Reason};
use crate::glibc::{self, originals};
use crate::process::{self, LIVE, SAMPLING};
use crate::thread;

/// Acquisitions after which a call that has stepped out is surely over.
const STEP_OUT: u32 = 256;

type ById = unsafe extern "C" fn(pid_t, usize, *mut c_void) -> c_int;
type ByThread = unsafe extern "C" fn(pthread_t, usize, *mut c_void) -> c_int;
/// A function that is only jumped to.
type Any = unsafe extern "C" fn();

/// The seat that thread `tid` would have, if anything can be gathered; 0 is the caller.
fn seat(tid: u32) -> Option<(&'static Seat, u32)> {
    let seats: &Seats = &process::page().filter(|_| process::gate() & SAMPLING != 0)?.seats;
    let tid: u32 = if tid == 0 { glibc::tid()? } else { tid };
    Some((seats.get(Seats::number(tid)), tid))
}

fn restore(seat: &Seat, tid: u32) {
    delegation::come_home(Reason::Syscall);
    if seat.tid.load(Relaxed) == tid {
        seat.leash.restore(tid);
    }
}

fn hold(tid: u32) -> Option<&'static Seat> {
    let (seat, tid) = seat(tid)?;
    seat.leash.hold();
    restore(seat, tid);
    Some(seat)
}

/// Runs `call` while thread `tid` has its own mask; 0 is the caller.
pub fn holding<T>(tid: u32, call: impl FnOnce() -> T) -> T {
    let held: Option<&Seat> = hold(tid);
    let result: T = call();
    held.inspect(|seat| seat.leash.let_go());
    result
}

pub extern "C" fn before_fork() {
    hold(0);
}

pub extern "C" fn after_fork() {
    seat(0).inspect(|(seat, _)| seat.leash.let_go());
}

/// Gives the caller its own mask for a call that may return twice, or never.
pub fn step_out() {
    if let Some((seat, tid)) = seat(0) {
        thread::current().sampler.skip(STEP_OUT);
        if seat.tid.load(Relaxed) == tid {
            seat.leash.step_out();
            restore(seat, tid);
        }
    }
}

/// Ends gathering for the threads of this process. futexd itself keeps off those that come later.
pub fn bar() {
    let Some(page) = process::page() else { return };
    for seat in page.seats.listed().map(|number| page.seats.get(number)) {
        if let tid @ 1.. = seat.tid.load(Relaxed)
            && seat.pid.load(Relaxed) == LIVE.pid.load(Relaxed)
        {
            hold(tid);
        }
    }
}

// These had other arguments in GLIBC_2.3.3, whose callers go straight to glibc.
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

macro_rules! affinity_calls {
    ($($name:ident($kind:ty, $tid:expr) => $original:ident;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(target: $kind, size: usize, mask: *mut c_void) -> c_int {
            // SAFETY: it is the program's own call, and glibc would read the thread's ID too.
            unsafe { holding($tid(target), || $original.get()(target, size, mask)) }
        }
    )*};
}

affinity_calls! {
    futexd_getaffinity(pid_t, pid_t::cast_unsigned) => GET;
    futexd_setaffinity(pid_t, pid_t::cast_unsigned) => SET;
    futexd_thread_getaffinity(pthread_t, glibc::tid_of) => THREAD_GET;
    futexd_thread_setaffinity(pthread_t, glibc::tid_of) => THREAD_SET;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_getattr_np(thread: pthread_t, attributes: *mut c_void) -> c_int {
    // SAFETY: as above.
    unsafe { holding(glibc::tid_of(thread), || GETATTR.get()(thread, attributes)) }
}

/// Exports functions that step out, and then jump to glibc's with every argument register as it was. They
/// leave no frame, which `vfork` and the variadic ones need.
macro_rules! stepping_out {
    ($($name:ident => $original:ident = $symbol:literal $(@ $version:literal)?;)*) => {
        // In older glibcs, a look-up without a version finds the oldest.
        originals! {
            GET: ById = c"sched_getaffinity" @ c"GLIBC_2.3.4";
            SET: ById = c"sched_setaffinity" @ c"GLIBC_2.3.4";
            THREAD_GET: ByThread = c"pthread_getaffinity_np" @ c"GLIBC_2.3.4";
            THREAD_SET: ByThread = c"pthread_setaffinity_np" @ c"GLIBC_2.3.4";
            GETATTR: unsafe extern "C" fn(pthread_t, *mut c_void) -> c_int = c"pthread_getattr_np";
            $($original: Any = $symbol $(@ $version)?;)*
        }
        $(
            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name() {
                extern "C" fn prepare() -> Any {
                    step_out();
                    $original.get()
                }
                naked_asm!(
                    ".cfi_startproc",
                    ".irp register, rax, rdi, rsi, rdx, rcx, r8, r9", "push \\register", ".cfi_adjust_cfa_offset 8", ".endr",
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

stepping_out! {
    futexd_spawn => SPAWN = c"posix_spawn" @ c"GLIBC_2.15";
    futexd_spawnp => SPAWNP = c"posix_spawnp" @ c"GLIBC_2.15";
    system => SYSTEM = c"system";
    popen => POPEN = c"popen";
    wordexp => WORDEXP = c"wordexp";
    vfork => VFORK = c"vfork";
    _Fork => BARE_FORK = c"_Fork";
    clone => CLONE = c"clone";
    thrd_create => THRD_CREATE = c"thrd_create";
    execl => EXECL = c"execl";
    execle => EXECLE = c"execle";
    execlp => EXECLP = c"execlp";
    execv => EXECV = c"execv";
    execve => EXECVE = c"execve";
    execveat => EXECVEAT = c"execveat";
    execvp => EXECVP = c"execvp";
    execvpe => EXECVPE = c"execvpe";
    fexecve => FEXECVE = c"fexecve";
}
