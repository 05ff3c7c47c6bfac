//! The functions of threading libraries, and what each says about the object that a thread waits for.

use crate::profile::Kind::{self, *};

/// The name of the lock that CPython's `threading.Lock`, `Event`, `Queue` and `join` all sleep on.
pub const PYTHON_LOCK: &str = "Python threading lock";
pub const JAVA_MONITOR: &str = "Java monitor (synchronized)";
pub const JAVA_PARK: &str = "Java LockSupport.park";
pub const GO_MUTEX: &str = "Go sync.Mutex";
pub const GO_SCHEDULER: &str = "Go scheduler (runtime.notesleep)";
pub const OPENMP_BARRIER: &str = "OpenMP barrier";
pub const MUSL_LOCK: &str = "musl's internal lock";

/// What a function says about the object that is waited for.
#[derive(Debug, Clone, Copy)]
pub enum Meaning {
    /// The function belongs to a threading library, but does not reveal a kind.
    Library,
    /// The function takes or releases an object that has a futex or a lock word of its own.
    Object(Kind, Option<&'static str>),
    /// The function parks each thread on a futex of the thread's own.
    Parks(Kind, Option<&'static str>),
    /// The primitive below this function serves as a lock in some programs, and as a signal in others.
    MayLock,
    /// The function waits for something to happen, whatever it is built on.
    AwaitsEvent,
}
use Meaning::*;

/// The prefixes of functions' names, with their meaning. The first match counts, and `$` stands for the end of a name.
const RULES: &[(Meaning, &[&str])] = &[
    // The C libraries. The short names are musl's.
    (Object(Mutex, None), &["lll_lock_wait", "pthread_mutex_", "pthread_spin_", "mtx_"]),
    (Object(Rwlock, None), &["pthread_rwlock_"]),
    (Object(Condvar, None), &["pthread_cond_", "private_cond_signal", "cnd_"]),
    (Object(Barrier, None), &["pthread_barrier_"]),
    (
        Object(Join, None),
        &["pthread_join", "pthread_clockjoin", "pthread_timedjoin", "thrd_join", "tl_sync$"],
    ),
    (Object(Semaphore, None), &["sem_wait", "sem_timedwait", "sem_clockwait", "sem_post"]),
    (
        Library,
        &[
            "pthread_",
            "lll_",
            "futex_",
            "do_futex_",
            "syscall",
            "internal_syscall",
            "sched_yield",
            "gthread_",
        ],
    ),
    (
        Library,
        &[
            "sccp$",
            "cp_begin$",
            "timedwait$",
            "timedwait_cp$",
            "futex4_cp$",
            "futexwait$",
            "a_cas$",
            "a_swap$",
        ],
    ),
    // GLib and libuv
    (Object(Mutex, None), &["g_mutex_", "g_rec_mutex_", "g_bit_lock", "g_bit_unlock", "g_pointer_bit_"]),
    (Object(Rwlock, None), &["g_rw_lock_"]),
    (Object(Condvar, None), &["g_cond_"]),
    (Library, &["g_async_queue_", "g_futex_", "g_thread_join", "g_system_thread_wait"]),
    (Library, &["uv_mutex_", "uv_rwlock_", "uv_cond_", "uv_sem_", "uv_barrier_", "uv_thread_join"]),
    // OpenMP
    (
        Object(Mutex, None),
        &["gomp_mutex_", "GOMP_critical", "GOMP_atomic", "omp_set_", "omp_unset_", "kmpc_critical"],
    ),
    (
        Parks(Barrier, Some(OPENMP_BARRIER)),
        &["gomp_barrier_", "gomp_team_barrier_", "GOMP_barrier", "kmp_barrier"],
    ),
    (Parks(Barrier, Some(OPENMP_BARRIER)), &["kmp_fork_barrier", "kmp_join_barrier", "kmpc_barrier"]),
    (Library, &["gomp_", "GOMP_", "kmp_", "kmpc_", "do_spin$", "do_wait$", "cpu_relax$"]),
    // C++ futures, and Rust's std in its present and its older layout
    (Object(Condvar, None), &["std::__atomic_futex_unsigned", "std::sys::sync::condvar::"]),
    (Object(Mutex, None), &["std::sys::sync::mutex::", "std::sys::unix::locks::futex_mutex::"]),
    (Object(Rwlock, None), &["std::sys::sync::rwlock::", "std::sys::unix::locks::futex_rwlock::"]),
    (Object(Condvar, None), &["std::sys::unix::locks::futex_condvar::"]),
    (Object(Barrier, None), &["std::sync::barrier::"]),
    (
        Object(Parked, None),
        &["std::sys::sync::thread_parking::", "std::thread::park", "std::thread::functions::park"],
    ),
    (
        Object(Parked, None),
        &["std::thread::thread::Thread::park", "std::thread::Thread::park", "std::sync::mpmc::"],
    ),
    (Parks(Mutex, None), &["parking_lot::raw_mutex::"]),
    (Parks(Rwlock, None), &["parking_lot::raw_rwlock::"]),
    (Parks(Condvar, None), &["parking_lot::condvar::"]),
    (
        Library,
        &[
            "std::",
            "core::",
            "alloc::",
            "parking_lot",
            "lock_api::",
            "crossbeam_channel::",
            "crossbeam_utils::",
        ],
    ),
    // Go
    (Parks(Parked, Some(GO_SCHEDULER)), &["runtime.notesleep", "runtime.notetsleep", "runtime.notewakeup"]),
    (Parks(Parked, Some(GO_SCHEDULER)), &["runtime.findRunnable", "runtime.findrunnable"]),
    (Parks(Mutex, Some("Go runtime lock")), &["runtime.lock2", "runtime.unlock2"]),
    (Object(Mutex, Some(GO_MUTEX)), &["sync.(*Mutex).", "internal/sync.(*Mutex)."]),
    (Object(Rwlock, Some("Go sync.RWMutex")), &["sync.(*RWMutex)."]),
    (
        Library,
        &["runtime.", "runtime/internal/", "internal/runtime/", "internal/sync.", "sync.", "sync/atomic."],
    ),
    // CPython
    (Parks(Mutex, Some("CPython mutex")), &["PyMutex_Lock$", "PyMutex_Unlock$"]),
    (Parks(Semaphore, Some(PYTHON_LOCK)), &["PyParkingLot_", "PySemaphore_"]),
    (MayLock, &["PyThread_acquire_lock", "PyThread_release_lock"]),
    (Library, &["PyThread_", "PyMutex_"]),
    // The JVM
    (
        Parks(Mutex, Some(JAVA_MONITOR)),
        &["ObjectMonitor::EnterI", "ObjectMonitor::ReenterI", "ObjectMonitor::enter"],
    ),
    (
        Parks(Mutex, Some(JAVA_MONITOR)),
        &["ObjectMonitor::reenter", "ObjectMonitor::exit", "ObjectMonitor::ExitEpilog"],
    ),
    (Parks(Condvar, Some("Java Object.wait")), &["ObjectMonitor::wait"]),
    (Parks(Parked, Some(JAVA_PARK)), &["Parker::park"]),
    (Parks(Parked, Some("Java Thread.sleep")), &["JavaThread::sleep"]),
    (Object(Barrier, Some("JVM safepoint")), &["LinuxWaitBarrier::", "SafepointSynchronize::"]),
    (
        Library,
        &["os::PlatformEvent::", "PlatformEvent::", "ObjectMonitor::", "ObjectSynchronizer::", "SpinPause"],
    ),
    (
        Library,
        &["os::PlatformMonitor::", "PlatformMonitor::", "Monitor::", "Mutex::lock", "PosixSemaphore::"],
    ),
    (AwaitsEvent, &["java.util.concurrent.locks.AbstractQueuedSynchronizer$ConditionObject."]),
    (AwaitsEvent, &["java.util.concurrent.CountDownLatch.", "java.util.concurrent.Semaphore."]),
    (MayLock, &["java.util.concurrent.locks.AbstractQueuedSynchronizer.acquire"]),
    (Parks(Mutex, Some("Java ReentrantLock")), &["java.util.concurrent.locks.ReentrantLock"]),
    (Parks(Rwlock, Some("Java read-write lock")), &["java.util.concurrent.locks.ReentrantReadWriteLock"]),
    (Parks(Rwlock, Some("Java read-write lock")), &["java.util.concurrent.locks.StampedLock"]),
    (
        Library,
        &[
            "java.util.concurrent.locks.",
            "jdk.internal.misc.Unsafe.",
            "java.lang.Object.wait",
            "java.lang.Object.notify",
        ],
    ),
    // Ruby
    (
        Parks(Mutex, Some("Ruby Mutex")),
        &["rb_mutex_lock", "rb_mutex_synchronize", "rb_mutex_unlock", "do_mutex_lock"],
    ),
    (Library, &["rb_native_", "rb_nativethread_"]),
];

/// The functions of musl's lock for its own data, with the underscores that tell them from a program's.
const MUSL_LOCK_FUNCTIONS: [&str; 4] = ["__lock", "__unlock", "__tl_lock", "__tl_unlock"];
const MUSL_FUTEX_FUNCTIONS: [&str; 2] = ["__wait", "__wake"];

/// Returns the meaning of a function. `names` are the forms of its name that [`RULES`] may have.
pub fn meaning(function: &str, names: &[String]) -> Option<Meaning> {
    if MUSL_LOCK_FUNCTIONS.contains(&function) {
        return Some(Object(Mutex, None));
    } else if MUSL_FUTEX_FUNCTIONS.contains(&function) {
        return Some(Library);
    }
    let matches = |pattern: &&str| {
        names.iter().any(|name| {
            pattern.strip_suffix('$').map_or_else(|| name.starts_with(pattern), |whole| name == whole)
        })
    };
    RULES.iter().find(|(_, patterns)| patterns.iter().any(matches)).map(|(meaning, _)| *meaning)
}
