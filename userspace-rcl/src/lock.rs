//! The lock, and where its sections run.

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use futexd_rcl_core::protocol::Word;
use futexd_rcl_core::{Padded, sys};

use crate::pool::{Error, Pool};
use crate::request;
use crate::server::{self, Server};

/// The value of [`Route::server`] for [`Place::Local`].
const LOCAL: usize = usize::MAX;
/// The local sections after which a lock that false serialisation drove off gets another try. ACS too
/// forgets its verdicts, because programs have phases.
const EXILE: u32 = 1 << 16;
/// Cycles that a thread spins for a held lock, before a server declines or any other sleeps.
const PATIENCE: u64 = 2_000;

/// Where a lock's sections run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// On the thread that calls, as with an ordinary mutex.
    Local,
    /// On this server of the lock's pool.
    Server(usize),
}

/// A lock that owns its data, and runs closures on it.
///
/// It is not reentrant, and a panic does not poison it.
#[repr(C)]
pub struct Lock<T> {
    /// Clients read only this line, and whoever runs a section writes only the next ones.
    route: Padded<Route>,
    word: Word,
    /// Local sections left until it returns to a server, or zero. It changes under the lock.
    exile: AtomicU32,
    data: UnsafeCell<T>,
}

/// It is only a hint, so it needs no ordering: `word` gives exclusion wherever a section runs.
struct Route {
    pool: Pool,
    server: AtomicUsize,
}

// SAFETY: only the holder of `word` reaches the data, on whatever thread that is.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    /// A lock in [the global pool](Pool::global).
    pub fn new(data: T) -> Self {
        Self::in_pool(Pool::global(), data)
    }

    /// A lock on that server of `pool` which has the fewest.
    pub fn in_pool(pool: &Pool, data: T) -> Self {
        let route = Route { pool: pool.clone(), server: AtomicUsize::new(LOCAL) };
        route.set(pool.emptiest().map_or(LOCAL, |(index, _)| index));
        Self {
            route: Padded(route),
            word: Word::default(),
            exile: AtomicU32::new(0),
            data: UnsafeCell::new(data),
        }
    }

    /// Runs `section` with the lock held, and returns its result. If it panics, so does this call.
    ///
    /// It is fastest if the closure and its result each take at most 32 bytes, and the closure is `move`.
    #[inline]
    pub fn run<R: Send>(&self, section: impl FnOnce(&mut T) -> R + Send) -> R
    where
        T: Send,
    {
        self.run_guarded(move |guard| section(guard))
    }

    /// As [`run`](Self::run), for a section that waits on a [`Condvar`](crate::Condvar).
    #[inline]
    pub fn run_guarded<R: Send>(&self, section: impl FnOnce(&mut Guard<'_, T>) -> R + Send) -> R
    where
        T: Send,
    {
        let server: Option<&Server> = self.route.pool.server(self.route.server.load(Relaxed));
        let section = match server.filter(|server| server.board.is_open() && !server.is_current()) {
            Some(server) => match request::delegate(self, server, section) {
                Ok(result) => return result,
                Err(section) => section,
            },
            None => section,
        };
        section(&mut self.lock_here())
    }

    /// Where its sections run now.
    pub fn place(&self) -> Place {
        match self.route.server.load(Relaxed) {
            LOCAL => Place::Local,
            index => Place::Server(index),
        }
    }

    /// Moves it, even while it is in use. False serialisation may move it off a server again.
    pub fn move_to(&self, place: Place) -> Result<(), Error> {
        let servers: usize = self.route.pool.servers();
        self.route.set(match place {
            Place::Local => LOCAL,
            Place::Server(index) if index < servers => index,
            Place::Server(index) => return Err(Error::NoSuchServer { index, servers }),
        });
        self.exile.store(0, Relaxed);
        Ok(())
    }

    /// The data, to which the caller has the only way.
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }

    /// Takes the data out.
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }

    fn lock_here(&self) -> Guard<'_, T> {
        acquire(&self.word);
        if let Some(left) = self.exile.load(Relaxed).checked_sub(1) {
            self.exile.store(left, Relaxed);
            if let (0, Some((index, _))) = (left, self.route.pool.emptiest()) {
                self.route.set(index);
            }
        }
        Guard(self)
    }

    /// Takes it for a section on `server`, which has other locks to serve and so cannot wait long.
    #[inline(always)]
    pub(crate) fn lock_on(&self, server: &Server) -> Option<Guard<'_, T>> {
        if !try_acquire(&self.word) {
            return None;
        }
        if server.unwelcome.load(Relaxed) == std::ptr::from_ref(self).addr() {
            self.leave(server);
        }
        Some(Guard(self))
    }

    /// Goes to a server that would then have fewer locks than this one has now, or else local.
    #[cold]
    fn leave(&self, server: &Server) {
        server.unwelcome.store(0, Relaxed);
        server.departures.fetch_add(1, Relaxed);
        match self.route.pool.emptiest().filter(|(_, locks)| locks + 1 < server.locks.load(Relaxed)) {
            Some((index, _)) => self.route.set(index),
            None => {
                self.exile.store(EXILE, Relaxed);
                self.route.set(LOCAL);
            }
        }
    }

    pub(crate) fn word(&self) -> &Word {
        &self.word
    }
}

impl Route {
    fn set(&self, index: usize) {
        if let Some(new) = self.pool.server(index) {
            new.locks.fetch_add(1, Relaxed);
        }
        if let Some(old) = self.pool.server(self.server.swap(index, Relaxed)) {
            old.locks.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        self.set(LOCAL);
    }
}

#[inline(always)]
fn try_acquire(word: &Word) -> bool {
    word.try_lock() || sys::spin(PATIENCE, || word.is_free() && word.try_lock())
}

/// Takes `word` on this thread, whichever that is.
pub(crate) fn acquire(word: &Word) {
    if !try_acquire(word) {
        server::step_aside();
        word.lock();
    }
}

impl<T: Default> Default for Lock<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> fmt::Debug for Lock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").field("place", &self.place()).finish_non_exhaustive()
    }
}

/// The data of a [`Lock`], inside a section.
pub struct Guard<'a, T>(&'a Lock<T>);

// SAFETY: a shared guard gives out only `&T`. Without this it would be `Sync` whenever `T` is `Send`.
unsafe impl<T: Sync> Sync for Guard<'_, T> {}

impl<T> Guard<'_, T> {
    pub(crate) fn word(&self) -> &Word {
        &self.0.word
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: a guard exists only while its lock is held for it.
        unsafe { &*self.0.data.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and there is one guard at a time.
        unsafe { &mut *self.0.data.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.word.unlock();
    }
}
