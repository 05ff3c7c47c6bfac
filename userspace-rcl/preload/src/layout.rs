//! glibc's mutex, taken and released in glibc's way where that needs no waiting.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexd_rcl_core::protocol::Word;

use crate::glibc;

/// The bits of [`Mutex::kind`] that say normal, recursive, error-checking or adaptive.
const TYPE: u32 = 3;
const RECURSIVE: u32 = libc::PTHREAD_MUTEX_RECURSIVE as u32;
const ERROR_CHECKING: u32 = libc::PTHREAD_MUTEX_ERRORCHECK as u32;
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
    spins: AtomicU32,
    /// Nonzero if it was taken on a server. It is only a hint, in a field that only robust mutexes use.
    is_delegated: AtomicU32,
}

/// What an unlock has to do, after [`Mutex::let_go`].
pub enum Unlock {
    /// Release the word.
    Release,
    /// Nothing, since its holder has taken it more than once.
    Done,
    /// Ask glibc: the mutex is of another kind, or the call is an error.
    Other,
}

impl Mutex {
    #[inline(always)]
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether it is not robust, priority-aware, process-shared or elided. Those stay with glibc.
    #[inline(always)]
    pub fn is_eligible(&self) -> bool {
        self.kind.load(Relaxed) & !(TYPE | NO_ELISION) == 0
    }

    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.kind.load(Relaxed) & !NO_ELISION == 0
    }

    #[inline(always)]
    fn is(&self, wanted: u32) -> bool {
        self.kind.load(Relaxed) & TYPE == wanted
    }

    /// Whether it is of a type that knows its owner, and is held by `tid`.
    #[inline(always)]
    pub fn is_held_by(&self, tid: u32) -> bool {
        (self.is(RECURSIVE) || self.is(ERROR_CHECKING)) && self.owner.load(Relaxed) == tid
    }

    /// Whether its holder has taken it more than once.
    #[inline(always)]
    pub fn is_held_twice(&self) -> bool {
        self.is(RECURSIVE) && self.count.load(Relaxed) > 1
    }

    /// Takes it if it is eligible, and free or recursive and the caller's.
    #[inline(always)]
    pub fn take(&self) -> bool {
        let Some(tid) = glibc::tid() else { return false };
        if self.is_plain() {
            return self.take_word() && self.sign(tid);
        }
        if !self.is_eligible() {
            return false;
        }
        if self.is(RECURSIVE) && self.owner.load(Relaxed) == tid {
            return self
                .count
                .load(Relaxed)
                .checked_add(1)
                .map(|count| self.count.store(count, Relaxed))
                .is_some();
        }
        self.take_word() && self.own(tid)
    }

    #[inline(always)]
    fn take_word(&self) -> bool {
        if glibc::is_single_threaded() { self.word.try_lock_alone() } else { self.word.try_lock() }
    }

    /// Keeps glibc's books after the word is taken, and returns true.
    #[inline(always)]
    pub fn own(&self, tid: u32) -> bool {
        self.count.store(self.is(RECURSIVE).into(), Relaxed);
        self.sign(tid)
    }

    /// Even for a normal mutex, `pthread_mutex_destroy` and debuggers read these.
    #[inline(always)]
    fn sign(&self, tid: u32) -> bool {
        self.owner.store(tid, Relaxed);
        self.users.store(self.users.load(Relaxed).wrapping_add(1), Relaxed);
        true
    }

    /// Keeps the books for an unlock.
    #[inline(always)]
    pub fn let_go(&self) -> Unlock {
        if !self.is_plain() {
            let checks: bool = self.is(RECURSIVE) || self.is(ERROR_CHECKING);
            if !self.is_eligible() || checks && glibc::tid() != Some(self.owner.load(Relaxed)) {
                return Unlock::Other;
            }
            if self.is_held_twice() {
                self.count.store(self.count.load(Relaxed) - 1, Relaxed);
                return Unlock::Done;
            }
            self.count.store(0, Relaxed);
        }
        self.owner.store(0, Relaxed);
        self.users.store(self.users.load(Relaxed).wrapping_sub(1), Relaxed);
        Unlock::Release
    }

    /// Only the holder of an eligible mutex may call these two.
    #[inline(always)]
    pub fn set_delegated(&self, is_delegated: bool) {
        self.is_delegated.store(is_delegated.into(), Relaxed);
    }

    #[inline(always)]
    pub fn is_delegated(&self) -> bool {
        self.is_delegated.load(Relaxed) != 0
    }
}
