//! A server's request array, with the client's wait and the server's loop.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

use rustix::thread::sched_yield;

use crate::meter::{Load, Meter, Pass};
use crate::placement::Candidates;
use crate::protocol::{Baton, Doorbell, Mailbox, Posted, Receipt, Turn};
use crate::{ClientId, MAX_CLIENTS, Padded, Roster, sys};

/// Cycles of spinning before a yield: about what a sleep and a wake-up cost.
const SPIN: u64 = 20_000;
/// The same in round trips, for when threads outnumber CPUs.
const CROWDED_SPIN: u64 = 10;
/// Yields, with a spin before each, until a client or a server sleeps.
const CLIENT_YIELDS: u32 = 4;
const SERVER_YIELDS: u32 = 32;
/// A section that keeps a client waiting for this long is stuck. Each later look waits twice as long.
const STALL: Duration = Duration::from_millis(1);
const LONGEST_SLEEP: Duration = Duration::from_millis(128);

/// What is left of a request's cache line.
pub type Payload = [MaybeUninit<u64>; 7];

#[repr(C)]
struct Slot {
    request: AtomicU32,
    reply: AtomicU32,
    payload: UnsafeCell<Payload>,
}

const _: () = assert!(size_of::<Slot>() == 64);

/// Runs the requests of a [`Board`].
pub trait Executor {
    /// Runs a request, writes the reply, and returns the address of its lock.
    ///
    /// # Safety
    /// The two must be a posted request and its reply, and this call's alone. They are one unless the
    /// board is split.
    unsafe fn run(&mut self, request: *mut Payload, reply: *mut Payload, turn: Turn) -> usize;

    /// Follows each reply, so its time delays no client. The lock may be gone by now. If
    /// `falsely_serialised`, it keeps waiting behind others and should move.
    fn answered(&mut self, lock: usize, falsely_serialised: bool);

    /// No request has come for a while.
    fn idles(&mut self) {}
}

/// What a client does while it waits.
pub trait Waiter {
    /// It has posted its request, and has time to spare.
    fn posted(&mut self) {}

    /// It is about to sleep.
    fn parks(&mut self) {}

    /// One section has had the server for a millisecond or more. If `behind`, it is another client's.
    fn stalled(&mut self, turn: Turn, behind: bool);
}

/// Why [`Board::serve`] has returned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// Another thread took the baton during a section.
    Relieved,
    /// The board was closed.
    Closed,
}

/// One server's requests. It is a megabyte, of which only the slots in use are ever touched.
///
/// A reply normally goes back in the request's line, and the exchange then costs one round trip. But if
/// either side holds the line for long, the other's polling takes it back, and it has to be fetched
/// again. For such work the board is `SPLIT`, and replies have lines of their own.
#[repr(C)]
pub struct Board<const SPLIT: bool = false> {
    /// Clients read this line at each request, so it is seldom written.
    front: Padded<Front>,
    /// The right to call [`serve`](Self::serve).
    pub baton: Padded<Baton>,
    meter: Meter,
    receipts: [Receipt; MAX_CLIENTS],
    slots: [Padded<Slot>; MAX_CLIENTS],
    replies: [Padded<Slot>; MAX_CLIENTS],
}

struct Front {
    bell: Doorbell,
    /// The CPUs that the clients and this server have between them; zero unless the board is open.
    cpus: AtomicUsize,
    crowded_spin: AtomicU64,
}

// SAFETY: a payload belongs to its client or to the server, as its mailbox says. The rest is atomic.
unsafe impl<const SPLIT: bool> Sync for Board<SPLIT> {}
// SAFETY: it is made of integers. Zeros are a closed board with no requests.
unsafe impl<const SPLIT: bool> bytemuck::Zeroable for Board<SPLIT> {}

impl<const SPLIT: bool> Board<SPLIT> {
    /// Opens it, for a process with these CPUs.
    pub fn open(&self, machine: &Candidates) {
        self.front.crowded_spin.store(CROWDED_SPIN * machine.round_trip, Relaxed);
        // Release publishes the server's set-up to `is_open`.
        self.front.cpus.store(machine.cpus.len().max(1), Release);
    }

    /// Whether requests may be posted.
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.front.cpus.load(Acquire) != 0
    }

    /// Makes [`serve`](Self::serve) return. No request may be posted any more.
    pub fn close(&self) {
        self.front.cpus.store(0, Relaxed);
        self.front.bell.ring();
    }

    /// Whether its server has run out of work and gone to sleep.
    pub fn is_asleep(&self) -> bool {
        self.front.bell.is_asleep()
    }

    /// What it has served so far.
    pub fn load(&self) -> Load {
        self.meter.load()
    }

    #[inline(always)]
    fn lines(&self, client: usize) -> [&Slot; 2] {
        [&self.slots, if SPLIT { &self.replies } else { &self.slots }]
            .map(|slots| &*slots[client % MAX_CLIENTS])
    }

    #[inline(always)]
    fn mailbox(&self, client: usize) -> Mailbox<'_> {
        let [there, back] = self.lines(client);
        Mailbox { request: &there.request, reply: &back.reply }
    }

    /// The client's request and its reply, which it may use except during [`call`](Self::call).
    #[inline(always)]
    pub fn payloads(&self, client: &ClientId) -> [*mut Payload; 2] {
        self.lines(client.index()).map(|slot| slot.payload.get())
    }

    /// Posts the client's request, and returns when the reply has come.
    #[inline(always)]
    pub fn call(&self, client: &ClientId, roster: &Roster, mut waiter: impl Waiter) {
        let mailbox: Mailbox<'_> = self.mailbox(client.index());
        let posted: Posted = mailbox.post();
        self.front.bell.ring();
        waiter.posted();
        if !Self::poll(self.spin(roster), || mailbox.is_answered(posted)) {
            self.wait(client.index(), posted, roster, waiter);
        }
    }

    #[cold]
    fn wait(&self, client: usize, posted: Posted, roster: &Roster, mut waiter: impl Waiter) {
        let mailbox: Mailbox<'_> = self.mailbox(client);
        for _ in 0..CLIENT_YIELDS {
            sched_yield();
            if sys::spin(self.spin(roster), || mailbox.is_answered(posted)) {
                return;
            }
        }
        waiter.parks();
        let mut sleep: Duration = STALL;
        while !mailbox.is_answered(posted) {
            let before: Option<Turn> = self.baton.current();
            if !mailbox.park(posted, Some(sleep)) {
                sleep = LONGEST_SLEEP.min(2 * sleep);
                if let Some(turn) = before.filter(|turn| self.baton.current() == Some(*turn)) {
                    waiter.stalled(turn, mailbox.is_waiting(&self.receipts[client]));
                }
            }
        }
    }

    #[inline(always)]
    fn spin(&self, roster: &Roster) -> u64 {
        if roster.count() < self.front.cpus.load(Relaxed) {
            SPIN
        } else {
            self.front.crowded_spin.load(Relaxed)
        }
    }

    /// On a shared line, quicker polling would take the line from the side that is writing it.
    #[inline(always)]
    fn poll(limit: u64, done: impl FnMut() -> bool) -> bool {
        if SPLIT { sys::watch(limit, done) } else { sys::spin(limit, done) }
    }

    /// Serves requests. The caller must hold the baton, as the first does.
    pub fn serve(&self, roster: &Roster, executor: &mut impl Executor) -> Exit {
        let has_work = || roster.any(|client| self.mailbox(client).is_waiting(&self.receipts[client]));
        let mut idle_rounds: u32 = 0;
        loop {
            let mut pass = Pass::default();
            let mut relieved: bool = false;
            let busy: bool = Self::poll(self.spin(roster), || {
                relieved = roster.any(|client| !self.visit(client, &mut pass, executor));
                relieved || pass.is_busy()
            });
            if relieved {
                return Exit::Relieved;
            } else if busy {
                idle_rounds = 0;
                continue;
            }
            executor.idles();
            if !self.is_open() {
                return Exit::Closed;
            } else if idle_rounds < SERVER_YIELDS {
                idle_rounds += 1;
                sched_yield();
            } else {
                self.front.bell.sleep(|| has_work() || !self.is_open());
            }
        }
    }

    /// Serves one client's request, if it has one. Returns whether the caller still holds the baton.
    #[inline(always)]
    fn visit(&self, client: usize, pass: &mut Pass, executor: &mut impl Executor) -> bool {
        let (mailbox, receipt) = (self.mailbox(client), &self.receipts[client % MAX_CLIENTS]);
        if !mailbox.take(receipt) {
            return true;
        }
        let [request, reply] = self.lines(client).map(|slot| slot.payload.get());
        let turn: Turn = self.baton.lay_down();
        // SAFETY: taking the request has made both the server's, until the reply.
        let lock: usize = unsafe { executor.run(request, reply, turn) };
        mailbox.reply(receipt);
        let still_scans: bool = self.baton.pick_up(turn);
        if still_scans {
            executor.answered(lock, self.meter.record(pass, lock));
        }
        still_scans
    }
}
