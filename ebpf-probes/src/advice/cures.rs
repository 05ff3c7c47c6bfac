//! The known cures for contention in well-known libraries and runtimes.

use crate::classify::{GIL, GO_MUTEX, GO_SCHEDULER, JAVA_MONITOR, MUSL_LOCK, OPENMP_BARRIER};
use crate::profile::{Frame, Lock, Pattern, Stack};

/// Only this many of a row's heaviest stacks, of waiters and of holders, are looked at.
const STACKS: usize = 4;

/// The sign by which a cause is recognised.
enum Sign {
    /// The row has this name.
    Name(&'static str),
    /// The function that calls the threading library starts with one of these.
    Caller(&'static [&'static str]),
    /// The function or the file of some frame contains one of these.
    Anywhere(&'static [&'static str]),
    /// The lock is taken inside glibc's allocator.
    GlibcMalloc,
}
use Sign::*;

const MUSL_CURE: &str =
    "musl's allocator has one lock for all threads. Link or preload mimalloc or jemalloc instead.";

/// Each cause's sign, whether it is a hand-off, and its cure. The first match counts.
const CURES: &[(Sign, bool, &str)] = &[
    (
        Caller(&["sqlite3Malloc", "sqlite3_malloc", "sqlite3_free", "sqlite3Realloc", "sqlite3DbMallocRaw"]),
        false,
        "SQLite takes one lock in every allocation, to keep memory statistics. Turn them off with \
         sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0) before SQLite is first used.",
    ),
    (Name("__malloc_lock"), false, MUSL_CURE),
    (Caller(&["__libc_malloc_impl", "__libc_free"]), false, MUSL_CURE),
    (
        Name(MUSL_LOCK),
        false,
        "This is most likely musl's allocator, which has one lock for all threads. Link or preload mimalloc or jemalloc instead.",
    ),
    (
        GlibcMalloc,
        false,
        "Threads share an arena of glibc's allocator. Raise MALLOC_ARENA_MAX to the number of threads, or preload \
         jemalloc or tcmalloc.",
    ),
    (
        Anywhere(&["EVP_MD_fetch", "EVP_CIPHER_fetch", "evp_generic_fetch", "ossl_method_store"]),
        false,
        "OpenSSL 3 looks the algorithm up in a shared table at every call. Fetch it once with EVP_MD_fetch or \
         EVP_CIPHER_fetch, and pass that.",
    ),
    (
        Anywhere(&["/logging/__init__.py"]),
        false,
        "Each logging call takes its handler's lock, and gives up the GIL to write. Log less, or join several lines \
         into one record.",
    ),
    (
        Name(GIL),
        false,
        "Threads cannot run Python at the same time. Use processes, or move the work into code that releases the GIL.",
    ),
    (
        Name(JAVA_MONITOR),
        false,
        "Threads take turns in a synchronized block. Use a class of java.util.concurrent, such as ConcurrentHashMap.",
    ),
    (
        Name(GO_MUTEX),
        false,
        "Goroutines fight over a sync.Mutex. Give each its own data and merge it, or shard the lock. If they do little \
         else, GOMAXPROCS=1 is faster.",
    ),
    (
        Name(OPENMP_BARRIER),
        false,
        "Threads spin at a barrier until the slowest arrives. Use fewer and larger parallel regions. If other work shares \
         the CPUs, set OMP_WAIT_POLICY=passive or lower OMP_NUM_THREADS.",
    ),
    (
        Anywhere(&["uv_fs_", "uv_queue_work", "uv_getaddrinfo", "uv__work_submit"]),
        true,
        "Each asynchronous call goes to libuv's thread pool and back. Start several at once, or use the synchronous call \
         for small files. If they run one at a time, try UV_THREADPOOL_SIZE=1.",
    ),
    (
        Anywhere(&["runtime.stoplockedm", "runtime.startlockedm"]),
        true,
        "Each switch to or from a goroutine that has called runtime.LockOSThread wakes another thread. Send it larger \
         batches of work.",
    ),
    (
        Name(GO_SCHEDULER),
        true,
        "Go wakes an idle thread whenever a goroutine becomes ready. Send larger batches through channels, or lower \
         GOMAXPROCS.",
    ),
    (
        Anywhere(&["leveldb::DBImpl::Write", "leveldb::DB::Put", "rocksdb::WriteThread::"]),
        true,
        "Writers queue up, and wake each other in turn. Put many keys in one WriteBatch, or write from one thread.",
    ),
];

/// Returns the known cure for what a row shows, if there is one.
pub fn find(lock: &Lock) -> Option<&'static str> {
    let stacks = || {
        [&lock.waiter_stacks, &lock.holder_stacks].into_iter().flat_map(|stacks| stacks.iter().take(STACKS))
    };
    let callers = || stacks().filter_map(Stack::caller);
    let mentions = |frame: &Frame, part: &str| {
        frame.function.contains(part) || frame.file.as_ref().is_some_and(|file| file.contains(part))
    };
    let is_shown = |sign: &Sign| match sign {
        Name(name) => &*lock.name == *name,
        Caller(starts) => callers()
            .any(|frame| !is_in_glibc(frame) && starts.iter().any(|start| frame.function.starts_with(start))),
        Anywhere(parts) => stacks()
            .flat_map(|stack| &stack.frames)
            .any(|frame| parts.iter().any(|part| mentions(frame, part))),
        GlibcMalloc => callers().any(|frame| {
            is_in_glibc(frame)
                && ["alloc", "free", "arena", "memalign"].iter().any(|part| frame.function.contains(part))
        }),
    };
    let is_hand_off = lock.pattern == Pattern::HandOff;
    CURES
        .iter()
        .find(|(sign, of_hand_off, _)| *of_hand_off == is_hand_off && is_shown(sign))
        .map(|(.., cure)| *cure)
}

fn is_in_glibc(frame: &Frame) -> bool {
    frame.is_in_libc() && !frame.is_in_musl()
}
