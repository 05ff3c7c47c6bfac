//! What this library uses of glibc: the functions that it stands in front of, and a few variables.

use std::arch::{asm, naked_asm};
use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32};

use crate::layout::Mutex;

/// Where a thread's ID is, from its thread pointer. It is zero until [`find_tid`], before any second thread.
static TID_OFFSET: AtomicU32 = AtomicU32::new(0);

/// Looks up where glibc keeps it, as a debugger would. Returns whether glibc has said.
pub fn find_tid() -> bool {
    // SAFETY: each such descriptor is the field's bits, its count and its offset.
    let found: Option<&[u32; 3]> = unsafe { optional(c"_thread_db_pthread_tid").cast::<[u32; 3]>().as_ref() };
    let Some([32, 1, offset]) = found else { return false };
    TID_OFFSET.store(*offset, Relaxed);
    true
}

/// The ID by which glibc knows the running code's thread. After a raw `clone` it is not the kernel's.
#[inline(always)]
pub fn tid() -> Option<u32> {
    let offset: usize = Some(TID_OFFSET.load(Relaxed) as usize).filter(|offset| *offset != 0)?;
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
}

/// Whether the process has never had a second thread. glibc then skips the atomic instructions.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    __libc_single_threaded.load(Relaxed) != 0
}

/// Makes that false. A thread that cancels itself clears only glibc's internal copy, and then `pthread_create`
/// takes the program's to be clear too. While it is set there is no other thread, so no ordering is needed.
pub fn note_threads() {
    if is_single_threaded() {
        __libc_single_threaded.store(0, Relaxed);
    }
}

/// The loader binds these through glibc's old aliases. So they work before any constructor has run, and
/// inside `malloc`, where `dlsym` would not.
macro_rules! bound {
    ($($name:ident),*) => {$(
        #[unsafe(naked)]
        pub extern "C" fn $name(mutex: &Mutex) -> c_int {
            naked_asm!(
                concat!(".symver glibc_", stringify!($name), ", __pthread_mutex_", stringify!($name), "@GLIBC_2.2.5"),
                ".cfi_startproc",
                concat!("jmp [rip + glibc_", stringify!($name), "@GOTPCREL]"),
                ".cfi_endproc",
            )
        }
    )*};
}

bound!(lock, trylock, unlock);

/// The next definition of a function of type `F`, in the loader's order.
pub struct Original<F> {
    name: &'static CStr,
    version: Option<&'static CStr>,
    /// Every thread finds the same value, so it needs no ordering.
    address: AtomicPtr<c_void>,
    function: PhantomData<F>,
}

impl<F: Copy> Original<F> {
    /// # Safety
    /// glibc must have that function, and `F` must be the type of a pointer to it.
    pub const unsafe fn new(name: &'static CStr, version: Option<&'static CStr>) -> Self {
        Self { name, version, address: AtomicPtr::new(std::ptr::null_mut()), function: PhantomData }
    }

    /// The first call takes the loader's lock, so [`crate::process::init`] makes it.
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
        $(static $name: $crate::glibc::Original<$function> = unsafe {
            $crate::glibc::Original::new($symbol, [$(Some($version),)? None][0])
        };)*

        pub fn resolve() {
            $($name.get();)*
        }
    };
}

pub(crate) use originals;

/// The address of a symbol that glibc may lack.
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

pub fn set_errno(error: c_int) {
    // SAFETY: it is this thread's own.
    unsafe { *libc::__errno_location() = error };
}

/// Runs `work`, and leaves `errno` as it was.
pub fn keeping_errno(work: impl FnOnce()) {
    let before: Option<c_int> = std::io::Error::last_os_error().raw_os_error();
    work();
    set_errno(before.unwrap_or(0));
}
