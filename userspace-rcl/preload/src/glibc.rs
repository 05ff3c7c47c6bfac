//! glibc's mutex, and the functions that this library stands in front of.

use std::arch::naked_asm;
use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32};

use futexd_rcl_core::protocol::Word;

/// The bits of [`Mutex::kind`] that say normal, recursive, error-checking or adaptive.
const TYPE: u32 = 3;
/// Set by `pthread_mutexattr_settype`. It changes nothing here.
const NO_ELISION: u32 = 512;

/// The start of `struct __pthread_mutex_s`. Static initialisers make this layout part of glibc's ABI.
/// The word guards the other fields, so they need no ordering.
#[repr(C)]
pub struct Mutex {
    pub word: Word,
    count: AtomicU32,
    owner: AtomicU32,
    users: AtomicU32,
    kind: AtomicU32,
}

impl Mutex {
    #[inline(always)]
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether it is of the default kind, which this library takes and releases itself.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.kind.load(Relaxed) & !NO_ELISION == 0
    }

    /// Whether it is plain but for glibc's spinning.
    pub fn is_adaptive(&self) -> bool {
        self.kind.load(Relaxed) & !NO_ELISION == libc::PTHREAD_MUTEX_ADAPTIVE_NP as u32
    }

    /// Whether it is not robust, priority-aware, process-shared or elided. Those stay with glibc.
    #[inline(always)]
    pub fn is_eligible(&self) -> bool {
        self.kind.load(Relaxed) & !(TYPE | NO_ELISION) == 0
    }

    /// Whether its holder has taken it more than once.
    #[inline(always)]
    pub fn is_held_twice(&self) -> bool {
        self.kind.load(Relaxed) & TYPE == libc::PTHREAD_MUTEX_RECURSIVE as u32 && self.count.load(Relaxed) > 1
    }

    /// Keeps glibc's books after the word is taken. `pthread_mutex_destroy` and debuggers read them.
    #[inline(always)]
    pub fn own(&self, tid: u32) {
        self.owner.store(tid, Relaxed);
        self.users.store(self.users.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// The same, before the word is released.
    #[inline(always)]
    pub fn disown(&self) {
        self.owner.store(0, Relaxed);
        self.users.store(self.users.load(Relaxed).wrapping_sub(1), Relaxed);
    }
}

/// Whether the process has never had a second thread. glibc then skips the atomic instructions.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    unsafe extern "C" {
        safe static __libc_single_threaded: AtomicU8;
    }
    __libc_single_threaded.load(Relaxed) != 0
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
            // SAFETY: the names end in a zero.
            address = unsafe {
                match self.version {
                    Some(version) => libc::dlvsym(libc::RTLD_NEXT, self.name.as_ptr(), version.as_ptr()),
                    None => libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()),
                }
            };
            self.address.store(address, Relaxed);
        }
        // SAFETY: as the caller of `new` has promised.
        unsafe { std::mem::transmute_copy(&address) }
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
