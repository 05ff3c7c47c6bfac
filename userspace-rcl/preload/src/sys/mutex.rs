//! The layout of glibc's mutex, and the parts of locking and unlocking that need no waiting, done as glibc
//! does them.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexd_rcl_core::protocol::LockWord;

use crate::sys::glibc;

/// The bits of [`Mutex::kind`] that say normal, recursive, error-checking or adaptive.
const TYPE: u32 = 3;
const RECURSIVE: u32 = libc::PTHREAD_MUTEX_RECURSIVE as u32;
const ERROR_CHECKING: u32 = libc::PTHREAD_MUTEX_ERRORCHECK as u32;
/// A bit of [`Mutex::kind`] that `pthread_mutexattr_settype` sets. It makes no difference to the interposer.
const NO_ELISION: u32 = 512;

/// The start of `struct __pthread_mutex_s`. Static initialisers make this layout part of glibc's ABI.
/// The word guards the other fields, so they need no ordering.
#[repr(C)]
pub struct Mutex {
    pub word: LockWord,
    count: AtomicU32,
    owner: AtomicU32,
    users: AtomicU32,
    kind: AtomicU32,
    spins: AtomicU32,
    /// Nonzero if the mutex was taken on a server. This is only a hint, in a field that glibc uses only for
    /// robust mutexes.
    is_delegated: AtomicU32,
}

/// What an unlock has to do, after [`Mutex::prepare_unlock`].
pub enum Unlock {
    /// The lock word must be released.
    Release,
    /// Nothing is left to do, since the holder has taken the recursive mutex more than once.
    Done,
    /// glibc must handle the call: the mutex is not eligible, or the call is an error.
    Other,
}

impl Mutex {
    #[inline(always)]
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether the interposer may take the mutex itself. Robust, priority-aware, process-shared and elided
    /// mutexes stay with glibc.
    #[inline(always)]
    pub fn is_eligible(&self) -> bool {
        self.kind.load(Relaxed) & !(TYPE | NO_ELISION) == 0
    }

    /// Whether the mutex is eligible and of the normal type.
    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.kind.load(Relaxed) & !NO_ELISION == 0
    }

    #[inline(always)]
    fn is(&self, wanted: u32) -> bool {
        self.kind.load(Relaxed) & TYPE == wanted
    }

    /// Whether the mutex is of a type that checks its owner, and is held by thread `tid`.
    #[inline(always)]
    pub fn is_held_by(&self, tid: u32) -> bool {
        (self.is(RECURSIVE) || self.is(ERROR_CHECKING)) && self.owner.load(Relaxed) == tid
    }

    /// Whether the holder has taken the mutex more than once.
    #[inline(always)]
    pub fn is_held_twice(&self) -> bool {
        self.is(RECURSIVE) && self.count.load(Relaxed) > 1
    }

    /// Takes the mutex if it is eligible, and is either free or a recursive one that the caller holds.
    /// Returns whether it did.
    #[inline(always)]
    pub fn try_lock(&self) -> bool {
        let Some(tid) = glibc::tid() else { return false };
        if self.is_plain() {
            return self.try_lock_word() && self.record_owner(tid);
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
        self.try_lock_word() && self.record_acquisition(tid)
    }

    #[inline(always)]
    fn try_lock_word(&self) -> bool {
        if glibc::is_single_threaded() { self.word.try_lock_single_threaded() } else { self.word.try_lock() }
    }

    /// Updates glibc's recursion count and owner after the lock word has been taken. Always returns true.
    #[inline(always)]
    pub fn record_acquisition(&self, tid: u32) -> bool {
        self.count.store(self.is(RECURSIVE).into(), Relaxed);
        self.record_owner(tid)
    }

    /// Updates the owner and the count of users, which `pthread_mutex_destroy` and debuggers read even for a
    /// normal mutex. Always returns true.
    #[inline(always)]
    fn record_owner(&self, tid: u32) -> bool {
        self.owner.store(tid, Relaxed);
        self.users.store(self.users.load(Relaxed).wrapping_add(1), Relaxed);
        true
    }

    /// Updates glibc's fields for an unlock, and returns what remains to be done.
    #[inline(always)]
    pub fn prepare_unlock(&self) -> Unlock {
        if !self.is_plain() {
            let checks = self.is(RECURSIVE) || self.is(ERROR_CHECKING);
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

    /// Whether the interposer can release the mutex for a condition wait of thread `tid`. glibc deals with every other
    /// case, and so with each misuse.
    pub fn is_held_once_by(&self, tid: u32) -> bool {
        self.is_eligible() && self.owner.load(Relaxed) == tid && !self.is_held_twice()
    }

    /// Changes the count of users. A condition waiter stays one, so that `pthread_mutex_destroy` refuses meanwhile. Only
    /// the holder may call this.
    pub fn add_users(&self, count: i32) {
        self.users.store(self.users.load(Relaxed).wrapping_add_signed(count), Relaxed);
    }

    /// Records whether the mutex was taken on a server. Only the holder of an eligible mutex may call this.
    #[inline(always)]
    pub fn set_delegated(&self, is_delegated: bool) {
        self.is_delegated.store(is_delegated.into(), Relaxed);
    }

    /// Whether the mutex was taken on a server. Only the holder of an eligible mutex may call this.
    #[inline(always)]
    pub fn is_delegated(&self) -> bool {
        self.is_delegated.load(Relaxed) != 0
    }
}
