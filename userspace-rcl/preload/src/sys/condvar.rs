//! The waiter's half of glibc's condition variable, in steps, so that a waiter can poll before it sleeps.
//!
//! A waiter here joins the same queue as glibc's own waiters, and the signalling stays glibc's. So both kinds of waiter
//! can mix on one variable, a signal that bypasses the interposer still arrives, and nothing wakes that glibc would not.
//!
//! The algorithm is Torvald Riegel's, as glibc's `nptl/pthread_cond_wait.c` describes it. Each waiter takes the next
//! position in a sequence, and so joins the *newer* of two groups. Signals go to the *older* group only. When each of its
//! members has had one, a signaller closes it, and the two groups swap roles. glibc has had two [`Variant`]s of this.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use futexd_rcl_core::sys::{wait, wake};

use crate::sys::deadline::Deadline;
use crate::sys::originals;

/// The bits of the `waiters` word. The count of waiters is in the bits above them.
const PROCESS_SHARED: u32 = 1;
const MONOTONIC: u32 = 2;
const DESTROYING: u32 = 4;
const ONE_WAITER: u32 = 8;
/// The two low bits of the `lock` word are 0 if it is free, 1 if it is held, and 2 if a thread sleeps for it.
const LOCK_BITS: u32 = 3;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;
/// At most this many waiters can withdraw from the newer group.
const MAX_WITHDRAWN: u32 = 1 << 29;
const EVERYONE: u32 = i32::MAX as u32;

/// How a condition variable counts its signals. Distributions have backported the later form, so glibc's version number
/// does not tell which one it has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Variant {
    /// The form of glibc 2.25 to 2.40. A group's futex word is twice its signals, and its lowest bit closes the group. A
    /// signaller waits for the group's sleepers before it reuses the word.
    Quiescing,
    /// The form from glibc 2.41 on. A group's futex word is its signals plus the position at which the group starts.
    Relative,
}

impl Variant {
    /// The index of the first group's size among the variable's words. The counts of sleepers come before it.
    fn first_size(self) -> usize {
        match self {
            Self::Quiescing => 2,
            Self::Relative => 0,
        }
    }
}

/// A `pthread_cond_t`.
#[derive(Default)]
#[repr(C)]
pub struct Condvar {
    /// Twice the next waiter's position, plus the index of the newer group.
    sequence: AtomicU64,
    /// The position at which the older group starts.
    older_start: AtomicU64,
    /// The remaining fields, whose order depends on the variant.
    words: [AtomicU32; 8],
}

impl Condvar {
    /// The clock of `pthread_cond_timedwait`, or `None` if processes share the variable.
    pub fn private_clock(&self, variant: Variant) -> Option<libc::clockid_t> {
        let flags = self.words[variant.first_size() + 3].load(Relaxed);
        let clock = if flags & MONOTONIC != 0 { libc::CLOCK_MONOTONIC } else { libc::CLOCK_REALTIME };
        (flags & PROCESS_SHARED == 0).then_some(clock)
    }
}

/// One thread's place in the queue of a private condition variable. It must end with [`leave`](Self::leave).
pub struct Waiter<'a> {
    condvar: &'a Condvar,
    variant: Variant,
    position: u64,
    group: usize,
    /// Whether the thread is counted among its group's sleepers.
    is_sleeper: Cell<bool>,
}

impl<'a> Waiter<'a> {
    /// Joins the queue. The caller releases the mutex after this, which makes the waiter visible to a signaller.
    pub fn join(condvar: &'a Condvar, variant: Variant) -> Self {
        // Acquire pairs with the Release by which a signaller has made this group the newer one.
        let sequence = condvar.sequence.fetch_add(2, Acquire);
        let this = Self {
            condvar,
            variant,
            position: sequence / 2,
            group: sequence as usize % 2,
            is_sleeper: Cell::new(false),
        };
        this.waiters().fetch_add(ONE_WAITER, Relaxed);
        this
    }

    /// Returns whether the wait is over, and consumes a signal if that is why.
    #[inline]
    pub fn try_finish(&self) -> bool {
        self.poll().is_ok()
    }

    /// Sleeps once, unless the wait is over. Returns `None` if the caller is to call again, and otherwise the result of the
    /// wait. The sleep is a cancellation point, so the caller's clean-up handler must call [`cancel`](Self::cancel).
    pub fn sleep(&self, deadline: Option<&Deadline>) -> Option<c_int> {
        let Err(signals) = self.poll() else { return Some(0) };
        if self.variant == Variant::Quiescing {
            // A signaller does not reuse a group while it has sleepers. Acquire keeps the check below after the count.
            self.sleepers().fetch_add(2, Acquire);
            self.is_sleeper.set(true);
        }
        let has_timed_out = !self.is_closed(self.signals().load(Acquire))
            && !Deadline::cancellable_wait(self.signals(), signals, deadline);
        self.stop_sleeping();
        has_timed_out.then(|| {
            self.withdraw();
            libc::ETIMEDOUT
        })
    }

    /// Gives up the wait of a thread that is being cancelled, so that it takes no signal from another.
    pub fn cancel(&self) {
        self.stop_sleeping();
        self.withdraw();
        // The thread may have been woken just before it was cancelled.
        wake(self.signals(), 1);
    }

    /// Ends all use of the variable, which `pthread_cond_destroy` may be waiting for. Release orders that use before the
    /// memory is freed, and the kernel only hashes the address of the wake-up.
    pub fn leave(&self) {
        if self.waiters().fetch_sub(ONE_WAITER, Release) & !(PROCESS_SHARED | MONOTONIC)
            == ONE_WAITER | DESTROYING
        {
            wake(self.waiters(), EVERYONE);
        }
    }

    /// Succeeds if the wait is over. Otherwise it returns the value of the group's futex word to sleep on.
    #[inline]
    fn poll(&self) -> Result<(), u32> {
        loop {
            // Acquire makes the start of the older group at least as new as the signals.
            let signals = self.signals().load(Acquire);
            let start = self.older_start();
            let (is_available, step) = match self.variant {
                Variant::Quiescing => (signals != 0, 2),
                Variant::Relative => (signals.wrapping_sub(start as u32) as i32 > 0, 1),
            };
            if self.position < start || self.is_closed(signals) {
                return Ok(());
            } else if !is_available {
                return Err(signals);
            } else if self
                .signals()
                .compare_exchange(signals, signals.wrapping_sub(step), Acquire, Relaxed)
                .is_ok()
            {
                self.return_stolen_signal();
                return Ok(());
            }
        }
    }

    /// Whether every member of the waiter's group has had a signal. `signals` is the group's futex word.
    fn is_closed(&self, signals: u32) -> bool {
        self.position < self.older_start() || self.variant == Variant::Quiescing && signals & 1 != 0
    }

    /// In the quiescing variant a slow waiter can consume a signal of a later group that has its index. If that group is
    /// still the older one, it gets a signal back.
    fn return_stolen_signal(&self) {
        if self.variant != Variant::Quiescing {
            return;
        }
        let start = self.condvar.older_start.load(Relaxed);
        if self.position < start / 2 && start as usize % 2 != self.group {
            let add = |signals: u32| {
                (self.condvar.older_start.load(Relaxed) == start && signals & 1 == 0)
                    .then(|| signals.wrapping_add(2))
            };
            let _ = self.signals().fetch_update(Relaxed, Relaxed, add);
            wake(self.signals(), 1);
        }
    }

    /// Release lets the signaller that waits for the last sleeper reuse the group. It has set the lowest bit.
    fn stop_sleeping(&self) {
        if self.is_sleeper.replace(false) && self.sleepers().fetch_sub(2, Release) == 3 {
            self.sleepers().fetch_and(!1, Relaxed);
            wake(self.sleepers(), EVERYONE);
        }
    }

    /// Takes the waiter out of its group. If a signal has been sent for it already, another waiter gets one instead.
    fn withdraw(&self) {
        self.lock();
        let (start, size) = (self.older_start(), &self.condvar.words[self.variant.first_size() + self.group]);
        let (members, older_size) = (size.load(Relaxed), u64::from(self.lock_word().load(Relaxed) >> 2));
        // The size of the newer group counts down from zero until the group becomes the older one.
        let is_in_newer = self.position >= start + older_size;
        let replacement = match is_in_newer {
            true => (members.wrapping_add(MAX_WITHDRAWN) == 0).then_some(&originals::BROADCAST),
            false => (self.position < start || members == 0).then_some(&originals::COND_SIGNAL),
        };
        if replacement.is_none() {
            size.store(members.wrapping_sub(1), Relaxed);
        }
        self.unlock();
        // SAFETY: the variable cannot be destroyed before this waiter has left.
        replacement.inspect(|send| _ = unsafe { send.get()(std::ptr::from_ref(self.condvar).cast()) });
    }

    /// Takes the variable's own lock, which guards the sizes of the groups and their swap.
    fn lock(&self) {
        let (word, mut state) = (self.lock_word(), HELD);
        loop {
            let mark =
                |old: u32| Some(old & !LOCK_BITS | if old & LOCK_BITS == 0 { state } else { CONTENDED });
            let (Ok(old) | Err(old)) = word.fetch_update(Acquire, Relaxed, mark);
            if old & LOCK_BITS == 0 {
                return;
            }
            wait(word, old & !LOCK_BITS | CONTENDED, None);
            state = CONTENDED;
        }
    }

    fn unlock(&self) {
        if self.lock_word().fetch_and(!LOCK_BITS, Release) & LOCK_BITS == CONTENDED {
            wake(self.lock_word(), 1);
        }
    }

    fn older_start(&self) -> u64 {
        self.condvar.older_start.load(Relaxed) >> u32::from(self.variant == Variant::Quiescing)
    }

    /// Twice the number of the group's threads that may be asleep. Only the quiescing variant has this field.
    fn sleepers(&self) -> &AtomicU32 {
        &self.condvar.words[self.group]
    }

    /// Above the bits of the lock, this word has the size that the older group started with.
    fn lock_word(&self) -> &AtomicU32 {
        &self.condvar.words[self.variant.first_size() + 2]
    }

    fn waiters(&self) -> &AtomicU32 {
        &self.condvar.words[self.variant.first_size() + 3]
    }

    /// The futex word of the waiter's group.
    fn signals(&self) -> &AtomicU32 {
        &self.condvar.words[self.variant.first_size() + 4 + self.group]
    }

    /// The raw value of that word, for the check of a variant.
    pub fn signal_word(&self) -> u32 {
        self.signals().load(Relaxed)
    }

    /// Gives up the wait without having slept, for the check of a variant.
    pub fn give_up(&self) {
        self.withdraw();
        self.leave();
    }
}
