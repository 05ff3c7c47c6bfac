//! The original definitions of the functions that the interposer exports. They are glibc's, unless another
//! library interposes too.

use std::arch::naked_asm;
use std::ffi::{CStr, c_int, c_uint, c_void};
use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU32};

use libc::{clockid_t, pid_t, pthread_attr_t, pthread_t, sighandler_t, timespec};

use crate::sys::mutex::Mutex;

/// Defines functions that jump to glibc's own mutex functions. The loader binds them through glibc's old
/// aliases, so they work before any constructor has run, and inside `malloc`, where `dlsym` would not.
macro_rules! bound {
    ($($name:ident => $call:literal),*) => {$(
        #[unsafe(naked)]
        pub extern "C" fn $name(mutex: &Mutex) -> c_int {
            naked_asm!(
                concat!(".symver glibc_", $call, ", __pthread_mutex_", $call, "@GLIBC_2.2.5"),
                ".cfi_startproc",
                concat!("jmp [rip + glibc_", $call, "@GOTPCREL]"),
                ".cfi_endproc",
            )
        }
    )*};
}

bound!(glibc_lock => "lock", glibc_trylock => "trylock", glibc_unlock => "unlock");

/// The next definition of a function of type `F`, in the loader's order.
pub struct Original<F> {
    name: &'static CStr,
    version: Option<&'static CStr>,
    /// The function's address, or null before the look-up. Every thread finds the same value, so it needs no
    /// ordering.
    address: AtomicPtr<c_void>,
    function: PhantomData<F>,
}

impl<F: Copy> Original<F> {
    /// # Safety
    /// glibc must have that function, and `F` must be the type of a pointer to it.
    const unsafe fn new(name: &'static CStr, version: Option<&'static CStr>) -> Self {
        Self { name, version, address: AtomicPtr::new(std::ptr::null_mut()), function: PhantomData }
    }

    /// Returns the function. The first call takes the loader's lock, so [`resolve`] makes it at start-up.
    #[inline]
    pub fn get(&self) -> F {
        let mut address: *mut c_void = self.address.load(Relaxed);
        if address.is_null() {
            address = self.look_up();
        }
        // SAFETY: as the caller of `new` has promised.
        unsafe { std::mem::transmute_copy(&address) }
    }

    #[cold]
    #[inline(never)]
    fn look_up(&self) -> *mut c_void {
        // SAFETY: the names end in a zero.
        let address: *mut c_void = unsafe {
            match self.version {
                Some(version) => libc::dlvsym(libc::RTLD_NEXT, self.name.as_ptr(), version.as_ptr()),
                None => libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()),
            }
        };
        self.address.store(address, Relaxed);
        address
    }
}

/// Declares [`Original`]s, and a function `resolve` that looks them all up.
macro_rules! originals {
    ($($name:ident: $function:ty = $symbol:literal $(@ $version:literal)?;)*) => {
        // SAFETY: each is declared with the type in its manual page, and glibc 2.34 has them all.
        $(pub static $name: Original<$function> = unsafe {
            Original::new($symbol, [$(Some($version),)? None][0])
        };)*

        pub fn resolve() {
            $($name.get();)*
        }
    };
}

type Wait = unsafe extern "C" fn(*mut c_void, &Mutex) -> c_int;
type TimedWait = unsafe extern "C" fn(*mut c_void, &Mutex, *const timespec) -> c_int;
type ClockWait = unsafe extern "C" fn(*mut c_void, &Mutex, clockid_t, *const timespec) -> c_int;
type OnObject = unsafe extern "C" fn(*const c_void) -> c_int;
type Take = unsafe extern "C" fn(*const AtomicU32) -> c_int;
type ById = unsafe extern "C" fn(pid_t, usize, *mut c_void) -> c_int;
type ByThread = unsafe extern "C" fn(pthread_t, usize, *mut c_void) -> c_int;
type PolicyCall<Target> = unsafe extern "C" fn(Target, usize, usize) -> c_int;
type Sigaction = unsafe extern "C" fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> c_int;
type Signal = unsafe extern "C" fn(c_int, sighandler_t) -> sighandler_t;
pub type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;
type Create = unsafe extern "C" fn(*mut pthread_t, *const pthread_attr_t, Routine, *mut c_void) -> c_int;
/// A function that takes up to seven integers or pointers, and returns one. It ignores those that it lacks.
type Forwarded = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize, usize) -> usize;
/// A function that is only jumped to, so that its arguments do not matter.
pub type Any = unsafe extern "C" fn();

originals! {
    LOCK: extern "C" fn(&Mutex) -> c_int = c"pthread_mutex_lock";
    GLIBC_LOCK: extern "C" fn(&Mutex) -> c_int = c"__pthread_mutex_lock" @ c"GLIBC_2.2.5";
    TRYLOCK: extern "C" fn(&Mutex) -> c_int = c"pthread_mutex_trylock";
    UNLOCK: extern "C" fn(&Mutex) -> c_int = c"pthread_mutex_unlock";
    TIMEDLOCK: unsafe extern "C" fn(&Mutex, *const timespec) -> c_int = c"pthread_mutex_timedlock";
    CLOCKLOCK: unsafe extern "C" fn(&Mutex, clockid_t, *const timespec) -> c_int = c"pthread_mutex_clocklock";

    // The old versions work on a condition variable of another layout.
    WAIT: Wait = c"pthread_cond_wait" @ c"GLIBC_2.3.2";
    TIMEDWAIT: TimedWait = c"pthread_cond_timedwait" @ c"GLIBC_2.3.2";
    OLD_WAIT: Wait = c"pthread_cond_wait" @ c"GLIBC_2.2.5";
    OLD_TIMEDWAIT: TimedWait = c"pthread_cond_timedwait" @ c"GLIBC_2.2.5";
    NEXT_WAIT: Wait = c"pthread_cond_wait";
    NEXT_TIMEDWAIT: TimedWait = c"pthread_cond_timedwait";
    CLOCKWAIT: ClockWait = c"pthread_cond_clockwait";
    COND_SIGNAL: OnObject = c"pthread_cond_signal" @ c"GLIBC_2.3.2";
    BROADCAST: OnObject = c"pthread_cond_broadcast" @ c"GLIBC_2.3.2";

    RDLOCK: Take = c"pthread_rwlock_rdlock";
    WRLOCK: Take = c"pthread_rwlock_wrlock";
    TRYRDLOCK: Take = c"pthread_rwlock_tryrdlock";
    TRYWRLOCK: Take = c"pthread_rwlock_trywrlock";
    SEM_WAIT: Take = c"sem_wait";
    SEM_TIMEDWAIT: unsafe extern "C" fn(*const AtomicU32, *const timespec) -> c_int = c"sem_timedwait";
    SEM_CLOCKWAIT: unsafe extern "C" fn(*const AtomicU32, clockid_t, *const timespec) -> c_int = c"sem_clockwait";
    BARRIER_WAIT: OnObject = c"pthread_barrier_wait";

    CREATE: Create = c"pthread_create";
    THRD_CREATE: unsafe extern "C" fn(*mut pthread_t, Routine, *mut c_void) -> c_int = c"thrd_create";
    CANCEL: unsafe extern "C" fn(pthread_t) -> c_int = c"pthread_cancel";

    SIGACTION: Sigaction = c"sigaction";
    SIGNAL: Signal = c"signal";
    SYSV_SIGNAL: Signal = c"sysv_signal";
    SIGSET: Signal = c"sigset";
    SIGINTERRUPT: unsafe extern "C" fn(c_int, c_int) -> c_int = c"siginterrupt";

    SCHED_GETCPU: extern "C" fn() -> c_int = c"sched_getcpu";
    GETCPU: unsafe extern "C" fn(*mut c_uint, *mut c_uint) -> c_int = c"getcpu";

    // In older glibcs, a look-up without a version finds the oldest.
    GETAFFINITY: ById = c"sched_getaffinity" @ c"GLIBC_2.3.4";
    SETAFFINITY: ById = c"sched_setaffinity" @ c"GLIBC_2.3.4";
    THREAD_GETAFFINITY: ByThread = c"pthread_getaffinity_np" @ c"GLIBC_2.3.4";
    THREAD_SETAFFINITY: ByThread = c"pthread_setaffinity_np" @ c"GLIBC_2.3.4";
    GETSCHEDULER: PolicyCall<pid_t> = c"sched_getscheduler";
    SETSCHEDULER: PolicyCall<pid_t> = c"sched_setscheduler";
    GETSCHEDPARAM: PolicyCall<pthread_t> = c"pthread_getschedparam";
    SETSCHEDPARAM: PolicyCall<pthread_t> = c"pthread_setschedparam";
    GETATTR: unsafe extern "C" fn(pthread_t, *mut c_void) -> c_int = c"pthread_getattr_np";

    SPAWN: Forwarded = c"posix_spawn" @ c"GLIBC_2.15";
    SPAWNP: Forwarded = c"posix_spawnp" @ c"GLIBC_2.15";
    SYSTEM: Forwarded = c"system";
    POPEN: Forwarded = c"popen";
    WORDEXP: Forwarded = c"wordexp";
    VFORK: Any = c"vfork";
    BARE_FORK: Forwarded = c"_Fork";
    CLONE: Forwarded = c"clone";
    EXECL: Any = c"execl";
    EXECLE: Any = c"execle";
    EXECLP: Any = c"execlp";
    EXECV: Forwarded = c"execv";
    EXECVE: Forwarded = c"execve";
    EXECVEAT: Forwarded = c"execveat";
    EXECVP: Forwarded = c"execvp";
    EXECVPE: Forwarded = c"execvpe";
    FEXECVE: Forwarded = c"fexecve";
}

/// Whether a library after the interposer, such as a sanitizer's, expects to see the mutex calls.
pub fn has_other_mutex_interposer() -> bool {
    !std::ptr::fn_addr_eq(LOCK.get(), GLIBC_LOCK.get())
}

/// Whether a library after the interposer, such as a sanitizer's, defines the condition waits. The program's
/// references then have no version, and so do not say which layout a condition variable has.
pub fn has_other_condvar_interposer() -> bool {
    ![WAIT.get(), OLD_WAIT.get()].into_iter().any(|own| std::ptr::fn_addr_eq(own, NEXT_WAIT.get()))
}
