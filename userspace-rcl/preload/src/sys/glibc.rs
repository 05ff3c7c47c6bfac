//! Access to glibc's internal state: thread IDs, the count of threads, cancellation and `errno`.

use std::arch::asm;
use std::ffi::{CStr, c_int, c_void};
use std::mem::MaybeUninit;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

/// The offset in bytes of a thread's ID from its thread pointer. It is zero until [`find_tid`], which runs
/// before there is a second thread.
static TID_OFFSET: AtomicU32 = AtomicU32::new(0);

/// Looks up where glibc keeps a thread's ID, as a debugger would. Returns whether glibc publishes that.
pub fn find_tid() -> bool {
    // SAFETY: each `_thread_db_` descriptor holds a field's size in bits, its count and its offset.
    let found: Option<&[u32; 3]> = unsafe { optional(c"_thread_db_pthread_tid").cast::<[u32; 3]>().as_ref() };
    let Some([32, 1, offset]) = found else { return false };
    TID_OFFSET.store(*offset, Relaxed);
    true
}

/// The ID by which glibc knows the running code's thread. After a raw `clone` it is not the kernel's.
#[inline(always)]
pub fn tid() -> Option<u32> {
    let offset = Some(TID_OFFSET.load(Relaxed) as usize).filter(|offset| *offset != 0)?;
    let tid: u32;
    // SAFETY: it is a field of the thread's own descriptor.
    unsafe {
        asm!("mov {:e}, fs:[{}]", out(reg) tid, in(reg) offset, options(pure, readonly, nostack, preserves_flags))
    };
    Some(tid)
}

/// The ID of any thread, or zero if glibc has not said where it is.
///
/// # Safety
/// `thread` must be valid.
pub unsafe fn tid_of(thread: libc::pthread_t) -> u32 {
    match TID_OFFSET.load(Relaxed) {
        0 => 0,
        // SAFETY: it is a field of that thread's descriptor.
        offset => unsafe { &*((thread as usize + offset as usize) as *const AtomicU32) }.load(Relaxed),
    }
}

unsafe extern "C" {
    safe static __libc_single_threaded: AtomicU8;
    safe fn pthread_setcancelstate(state: c_int, old: &mut c_int) -> c_int;
    safe fn pthread_setcanceltype(kind: c_int, old: &mut c_int) -> c_int;
    fn _pthread_cleanup_push(buffer: *mut CleanupBuffer, cleanup: *const (), argument: *const c_void);
    fn _pthread_cleanup_pop(buffer: *mut CleanupBuffer, runs_cleanup: c_int);
}

/// glibc's `struct _pthread_cleanup_buffer`.
type CleanupBuffer = MaybeUninit<[usize; 4]>;

/// Runs `work`, and then `cleanup`, even if the thread is cancelled or calls `pthread_exit`.
#[inline(always)]
pub fn with_cleanup<T>(cleanup: extern "C" fn(), work: impl FnOnce() -> T) -> T {
    extern "C" fn call(cleanup: &extern "C" fn()) {
        cleanup();
    }
    let result = on_cancellation(call, &cleanup, work);
    cleanup();
    result
}

/// Runs `work`. If the thread is cancelled or calls `pthread_exit` meanwhile, `cleanup` is called with `argument`.
#[inline(always)]
pub fn on_cancellation<A, T>(cleanup: extern "C" fn(&A), argument: &A, work: impl FnOnce() -> T) -> T {
    let mut buffer = CleanupBuffer::uninit();
    // SAFETY: the buffer and the argument stay in place until the buffer is popped, here or by glibc's unwinding.
    unsafe {
        _pthread_cleanup_push(&mut buffer, cleanup as *const (), std::ptr::from_ref(argument).cast());
        let result = work();
        _pthread_cleanup_pop(&mut buffer, 0);
        result
    }
}

/// Makes a system call a cancellation point. `call` may be unwound at any instruction, so it must do nothing else.
#[inline(always)]
pub fn with_async_cancellation<T: Copy>(call: impl FnOnce() -> T) -> T {
    const PTHREAD_CANCEL_ASYNCHRONOUS: c_int = 1;
    let mut kind = 0;
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &mut kind);
    let result = call();
    pthread_setcanceltype(kind, &mut 0);
    result
}

/// Runs `work` with cancellation of the calling thread disabled.
pub fn without_cancellation(work: impl FnOnce()) {
    const PTHREAD_CANCEL_DISABLE: c_int = 1;
    let mut state = 0;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut state);
    work();
    pthread_setcancelstate(state, &mut 0);
}

/// The size in bytes of the stack of a thread that is created with `attributes`.
///
/// # Safety
/// `attributes` must be valid, or null for the defaults.
pub unsafe fn stack_size(attributes: *const libc::pthread_attr_t) -> usize {
    let (mut defaults, mut size) = (MaybeUninit::uninit(), 0);
    // SAFETY: as the caller promises. Fresh attributes own no memory.
    unsafe {
        libc::pthread_attr_init(defaults.as_mut_ptr());
        libc::pthread_attr_getstacksize(attributes.as_ref().unwrap_or(defaults.assume_init_ref()), &mut size);
    }
    size
}

/// Whether the process has never had a second thread. glibc then skips the atomic instructions.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    __libc_single_threaded.load(Relaxed) != 0
}

/// Makes [`is_single_threaded`] false. A thread that cancels itself clears only glibc's internal copy of the
/// flag, and `pthread_create` then assumes that the exported one is clear too. While the flag is set there is
/// no other thread, so no ordering is needed.
pub fn note_threads() {
    if is_single_threaded() {
        __libc_single_threaded.store(0, Relaxed);
    }
}

/// glibc's count of running threads, which it exports for debuggers. Make the first call at start-up, since
/// the look-up would erase the program's `dlerror`.
pub fn thread_count() -> Option<&'static AtomicU32> {
    static ADDRESS: OnceLock<Option<&AtomicU32>> = OnceLock::new();
    // SAFETY: it is an `unsigned int` that glibc changes atomically.
    *ADDRESS.get_or_init(|| unsafe { optional(c"__nptl_nthreads").cast::<AtomicU32>().as_ref() })
}

/// The address of a symbol, or null if glibc lacks it.
pub fn optional(name: &CStr) -> *mut c_void {
    // SAFETY: the name ends in a zero. `dlerror` keeps a failure from the program's own next call.
    unsafe {
        let address: *mut c_void = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        if address.is_null() {
            libc::dlerror();
        }
        address
    }
}

/// Sets the calling thread's `errno`.
pub fn set_errno(error: c_int) {
    // SAFETY: glibc returns the address of this thread's own `errno`.
    unsafe { *libc::__errno_location() = error };
}

/// Runs `work`, and leaves `errno` as it was.
pub fn preserving_errno(work: impl FnOnce()) {
    let before = std::io::Error::last_os_error().raw_os_error();
    work();
    set_errno(before.unwrap_or(0));
}

/// The value of an environment variable, read without allocating. Only start-up may call this.
pub fn variable(name: &CStr) -> Option<&'static CStr> {
    // SAFETY: the process has one thread, and the value is used before the program can change it.
    unsafe { libc::getenv(name.as_ptr()).as_ref().map(|value| CStr::from_ptr(value)) }
}
