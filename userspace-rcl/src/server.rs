//! A server: a board, and the threads on one core that take turns to scan it.
//!
//! The paper keeps a server live with a manager thread at real-time priority. Here nothing needs
//! privilege: a section that is about to block hands the baton on, and a client that finds itself behind a
//! stuck section does it for that section.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::{io, ptr, thread};

use futexd_rcl_core::protocol::Turn;
use futexd_rcl_core::{Executor, Exit, Padded, Payload, Roster, Waiter, placement};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use crate::mapping::Mapping;
use crate::request;

/// The clients of every pool.
pub static ROSTER: Roster = Roster::empty();
/// As large as a main thread's, since sections come from anywhere. Only what is used takes memory.
const STACK: usize = 8 << 20;

thread_local! {
    /// On a server's thread: that server, and the section that is running.
    static SERVING: Cell<Option<(*const Server, Turn)>> = const { Cell::new(None) };
}

pub struct Server {
    pub board: Mapping,
    pub cpu: u32,
    /// The address of a lock that is to leave at its next request, or zero. These two are hints.
    pub unwelcome: Padded<AtomicUsize>,
    pub locks: Padded<AtomicUsize>,
    pub departures: AtomicU64,
    this: std::sync::Weak<Self>,
    crew: Mutex<Crew>,
    summons: Condvar,
}

#[derive(Debug, Default)]
struct Crew {
    threads: usize,
    /// Threads that wait for the baton, or are starting.
    spare: usize,
    /// Whether the baton waits for one of them.
    baton_is_free: bool,
}

impl Server {
    pub fn start(cpu: u32, machine: &placement::Candidates) -> io::Result<Arc<Self>> {
        let board = Mapping::new()?;
        board.open(machine);
        let server: Arc<Self> = Arc::new_cyclic(|this| Self {
            board,
            cpu,
            unwelcome: Padded::default(),
            locks: Padded::default(),
            departures: AtomicU64::new(0),
            this: this.clone(),
            crew: Mutex::new(Crew { baton_is_free: true, ..Crew::default() }),
            summons: Condvar::new(),
        });
        server.recruit(&mut server.crew())?;
        Ok(server)
    }

    /// Lets its threads end. No lock may refer to it any more.
    pub fn stop(&self) {
        // After a `fork` there are none, and one of them may have held `crew`.
        if self.board.is_open() {
            self.board.close();
            drop(self.crew());
            self.summons.notify_all();
        }
    }

    pub fn threads(&self) -> usize {
        if self.board.is_open() { self.crew().threads } else { 0 }
    }

    /// Whether the caller is in a section that this server has started.
    #[inline(always)]
    pub fn is_current(&self) -> bool {
        SERVING.get().is_some_and(|(server, _)| ptr::eq(server, self))
    }

    fn crew(&self) -> MutexGuard<'_, Crew> {
        self.crew.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn recruit(&self, crew: &mut Crew) -> io::Result<()> {
        let this: Arc<Self> = self.this.upgrade().ok_or(io::ErrorKind::NotFound)?;
        // The program's signals are for its own threads, and a new one inherits the mask.
        let mut blocked = SigSet::all();
        for fault in
            [Signal::SIGSEGV, Signal::SIGBUS, Signal::SIGFPE, Signal::SIGILL, Signal::SIGTRAP, Signal::SIGSYS]
        {
            blocked.remove(fault);
        }
        let old: SigSet = blocked.thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let builder = thread::Builder::new().name(format!("rcl-{}", self.cpu)).stack_size(STACK);
        let spawned = builder.spawn(move || this.work());
        old.thread_set_mask()?;
        spawned?;
        crew.threads += 1;
        crew.spare += 1;
        Ok(())
    }

    /// Gives the baton to another thread, if the section of `turn` still has the server. If no thread
    /// can be made, the baton stays where it is, and a waiting client tries again.
    fn relieve(&self, turn: Turn) {
        if self.board.baton.current() != Some(turn) {
            return;
        }
        let mut crew: MutexGuard<'_, Crew> = self.crew();
        if (crew.spare > 0 || self.recruit(&mut crew).is_ok()) && self.board.baton.pick_up(turn) {
            crew.baton_is_free = true;
            self.summons.notify_one();
        }
    }

    fn work(&self) {
        placement::pin(self.cpu);
        loop {
            let is_idle = |crew: &mut Crew| !crew.baton_is_free && self.board.is_open();
            let mut crew =
                self.summons.wait_while(self.crew(), is_idle).unwrap_or_else(PoisonError::into_inner);
            crew.spare -= 1;
            if !std::mem::take(&mut crew.baton_is_free) {
                return;
            }
            drop(crew);
            if self.board.serve(&ROSTER, &mut &*self) == Exit::Closed {
                return;
            }
            // One spare saves the next relief from making a thread. More would only pile up.
            let mut crew: MutexGuard<'_, Crew> = self.crew();
            if crew.spare > usize::from(crew.baton_is_free) {
                crew.threads -= 1;
                return;
            }
            crew.spare += 1;
        }
    }
}

/// Call this before blocking. In a section on a server, it lets another thread serve meanwhile.
pub fn step_aside() {
    if let Some((server, turn)) = SERVING.get() {
        // SAFETY: this thread is that server's, and owns a reference to it.
        unsafe { &*server }.relieve(turn);
    }
}

impl Executor for &Server {
    #[inline(always)]
    unsafe fn run(&mut self, payload: *mut Payload, _: *mut Payload, turn: Turn) -> usize {
        SERVING.set(Some((*self, turn)));
        // SAFETY: only `request::delegate` posts on this board, and the payload is ours until we reply.
        unsafe { request::run(payload, self) }
    }

    #[inline(always)]
    fn answered(&mut self, lock: usize, falsely_serialised: bool) {
        if falsely_serialised {
            self.unwelcome.store(lock, Relaxed);
        }
    }
}

impl Waiter for &Server {
    fn parks(&mut self) {
        step_aside();
    }

    fn stalled(&mut self, turn: Turn, behind: bool) {
        if behind {
            self.relieve(turn);
        }
    }
}
