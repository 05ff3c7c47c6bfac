//! Turns the seats' counts into a reading for each process.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futexd_link::SharedPage;
use futexd_link::seats::{PEERS, SEATS, SITES, Seat, Seats};
use futexd_migrate::affinity::Thread;

use super::kin::Kin;
use super::tally::Tally;

/// A thread is hot if it takes this many locks in a second, and stays so for this long.
const HOT_RATE: f64 = 2_000.0;
const HOT_FOR: Duration = Duration::from_millis(60);
/// How often a silent thread is checked for being alive.
const ROLL_CALL: Duration = Duration::from_secs(2);

/// One process's.
#[derive(Debug, Default)]
pub struct Reading {
    pub tally: Tally,
    /// In a second: acquisitions of locks that another thread had last, and those that had to wait.
    pub handovers: f64,
    pub waits: f64,
    pub threads: Vec<Thread>,
}

impl Reading {
    pub fn of_nothing(seconds: f64) -> Self {
        Self { tally: Tally { seconds, ..Tally::default() }, ..Self::default() }
    }

    /// Makes it cover the time of `later` too.
    pub fn extend(&mut self, later: Self) {
        let weight: f64 = later.tally.seconds / (self.tally.seconds + later.tally.seconds);
        self.handovers += weight * (later.handovers - self.handovers);
        self.waits += weight * (later.waits - self.waits);
        self.tally.absorb(&later.tally, f64::MAX);
        self.threads = later.threads;
    }
}

/// What a seat showed last time.
struct Known {
    sites: [[u32; 2]; SITES],
    waits: u32,
    tid: u32,
    peers: Vec<usize>,
    hot_at: Option<Instant>,
    alive_at: Instant,
}

pub struct Census {
    page: SharedPage,
    kin: Kin,
    known: BTreeMap<usize, Known>,
    taken_at: Instant,
}

impl Census {
    pub fn new(page: SharedPage, kin: Kin) -> Self {
        Self { page, kin, known: BTreeMap::new(), taken_at: Instant::now() }
    }

    /// What each process with a seat has done since the last call, and the seconds since then.
    pub fn take(&mut self) -> (BTreeMap<u32, Reading>, f64) {
        let now = Instant::now();
        let seconds: f64 = (now - std::mem::replace(&mut self.taken_at, now)).as_secs_f64().max(1e-6);
        self.page.seats.epoch.fetch_add(1, Relaxed);
        let mut readings: BTreeMap<u32, Reading> = BTreeMap::new();
        for number in self.page.seats.listed() {
            let seat: &Seat = self.page.seats.get(number);
            let (tid, pid) = (seat.tid.load(Relaxed), seat.pid.load(Relaxed));
            if matches!(self.kin, Kin::Only(only) if only != pid) {
                continue;
            }
            let known: &mut Known = self.known.entry(number).or_insert_with(|| Known::new(now));
            if std::mem::replace(&mut known.tid, tid) != tid {
                (known.peers, known.hot_at) = (Vec::new(), None);
            }
            let reading: &mut Reading = readings.entry(pid).or_insert_with(|| Reading::of_nothing(seconds));
            if known.read(seat, number, reading) >= HOT_RATE * seconds.max(0.002) {
                (known.hot_at, known.alive_at) = (Some(now), now);
            }
            if tid == 0 || Seats::number(tid) != number {
                self.page.seats.unlist(number);
            } else if known.is_alive(pid, now) {
                let is_hot: bool = known.hot_at.is_some_and(|then| now - then < HOT_FOR);
                reading.threads.push(Thread { tid, peers: known.peers.clone(), is_hot });
            } else {
                self.page.seats.evict(tid);
            }
        }
        (readings, seconds)
    }
}

impl Known {
    fn new(now: Instant) -> Self {
        Self { sites: [[0; 2]; SITES], waits: 0, tid: 0, peers: Vec::new(), hot_at: None, alive_at: now }
    }

    /// Adds what is new to `reading`, and returns the acquisitions.
    fn read(&mut self, seat: &Seat, number: usize, reading: &mut Reading) -> f64 {
        let advance = |old: &mut u32, new: u32| f64::from(new.wrapping_sub(std::mem::replace(old, new)));
        let mut total: f64 = 0.0;
        for ((old, new), site) in self.sites.iter_mut().zip(&seat.sites).zip(&mut reading.tally.sites) {
            let [acquisitions, samples] =
                [0, 1].map(|index| advance(&mut old[index], new[index].load(Relaxed)));
            site.acquisitions += acquisitions;
            site.samples += samples;
            total += acquisitions;
        }
        let waits: f64 = advance(&mut self.waits, seat.waits.load(Relaxed));
        let peers = seat.peers.iter().map(|peer| usize::from(peer.load(Relaxed)) % SEATS);
        let peers: Vec<usize> = peers.filter(|peer| *peer != number).collect();
        reading.handovers += total * peers.len() as f64 / PEERS as f64 / reading.tally.seconds;
        reading.waits += waits / reading.tally.seconds;
        // A gathered thread has the lock to itself for a whole slice, and is no less bound to the others.
        if !peers.is_empty() {
            self.peers = peers;
        }
        total
    }

    /// A process that ends takes its threads with it, and they never give up their seats.
    fn is_alive(&mut self, pid: u32, now: Instant) -> bool {
        if now - self.alive_at < ROLL_CALL {
            return true;
        }
        self.alive_at = now;
        std::fs::exists(format!("/proc/{pid}/task/{}", self.tid)).unwrap_or(true)
    }
}
