//! The microbenchmark of Lozi et al., "Remote Core Locking" (2012), section 4.1.
//!
//! Clients run sections with a delay between them. A section updates a chain of cache lines, each of which
//! names the next, so that no prefetcher can help. The time is from before the lock to after the unlock.

use std::sync::Barrier;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use futexd_rcl::{Lock, Pool};
use futexd_rcl_core::sys::cycles;
use futexd_rcl_core::{Padded, placement};

use super::{Args, Mutex};
use crate::table::spread;

pub const HEADING: &str =
    "| Lock | Clients | Lines | Delay | Pairs | Round trip, ns | Section, ns | Round trips |";
/// Each lock, and the options that give it.
pub const ROWS: [(&str, &str); 4] = [
    ("explicit", "--policy none"),
    ("transparent", "--policy rcl --all-locks --servers 1"),
    ("MUTEXEE", "--policy mutexee"),
    ("glibc", "--policy none"),
];
/// Each timed batch follows an untimed one, which wakes the server or lets it park.
const BATCH: u64 = 3_000;
/// Virtual CPUs move between near and far cores. A pair is dropped if the round trip changed by this factor
/// meanwhile, and each distance has a row of its own.
const DRIFT: f64 = 1.25;

#[derive(Default)]
struct Line {
    count: AtomicU64,
    next: AtomicUsize,
}

/// The increments are not atomic, so a lock that failed to exclude would lose some.
struct Chain(Vec<Padded<Line>>);

impl Chain {
    fn new(lines: usize) -> Self {
        let mut order: Vec<usize> = (1..lines).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let chain = Self((0..lines).map(|_| Padded::default()).collect());
        order.into_iter().fold(0, |last, line| {
            chain.0[last].next.store(line, Relaxed);
            line
        });
        chain
    }

    #[inline(always)]
    fn update(&self) {
        self.0.iter().fold(0, |index, _| {
            let line: &Line = &self.0[index];
            line.count.store(line.count.load(Relaxed) + 1, Relaxed);
            line.next.load(Relaxed)
        });
    }
}

pub fn measure(row: &str, args: &Args, rounds: u16) -> Result<()> {
    // Both runtimes give their first server the first of these.
    let cpus: Vec<u32> = placement::candidates(std::process::id() as usize).cpus;
    ensure!(cpus.len() > 1, "a server and a client need two CPUs; allow this process more");
    let clients: usize = args.clients.map_or(cpus.len() - 1, usize::from);
    // A lock without a server has that CPU for its clients too.
    let has_server: bool = ROWS[..2].iter().any(|(name, _)| *name == row);
    let seats = cpus[1..].iter().chain(&cpus[..usize::from(!has_server)]).copied();
    let seats: Vec<u32> = seats.cycle().take(clients).collect();
    let lock: Option<Lock<()>> =
        (row == ROWS[0].0).then(|| Pool::new(1)).transpose()?.map(|pool| Lock::in_pool(&pool, ()));
    let mutex = Mutex::new(nix::libc::PTHREAD_MUTEX_INITIALIZER);

    for (&lines, &delay) in
        args.lines.iter().flat_map(|lines| args.delay.iter().map(move |delay| (lines, delay)))
    {
        let chain: &Chain = &Chain::new(lines.into());
        let count: u64 = (BATCH / clients as u64 / (1 + delay / 1000 + u64::from(lines) / 100)).max(10);
        let mut trip_before: f64 = ping_pong(cpus[0], cpus[1]);
        let pair = |_| {
            let section: f64 = match &lock {
                Some(lock) => sections(&seats, count, delay, || lock.run(move |()| chain.update())),
                None => sections(&seats, count, delay, || mutex.run(|| chain.update())),
            };
            let trip: f64 = ping_pong(cpus[0], cpus[1]);
            let drift: f64 = trip / std::mem::replace(&mut trip_before, trip);
            (1.0 / DRIFT..DRIFT).contains(&drift).then_some((section, trip))
        };
        let mut pairs: Vec<(f64, f64)> = (0..rounds).filter_map(pair).collect();
        let expected: u64 = 2 * count * clients as u64 * u64::from(rounds);
        ensure!(chain.0.iter().all(|line| line.count.load(Relaxed) == expected), "{row} has lost an update");

        pairs.sort_by(|a, b| a.1.total_cmp(&b.1));
        for distance in pairs.chunk_by(|a, b| b.1 < DRIFT * a.1) {
            let of = |value: fn(&(f64, f64)) -> f64| spread(distance.iter().map(value))[1];
            let [section, trip, ratio] = [of(|pair| pair.0), of(|pair| pair.1), of(|pair| pair.0 / pair.1)];
            println!(
                "| {row} | {clients} | {lines} | {delay} | {} | {trip:.0} | {section:.0} | {ratio:.2} |",
                distance.len()
            );
        }
    }
    Ok(())
}

/// The mean nanoseconds of a section, with a client on each of `cpus`.
fn sections(cpus: &[u32], count: u64, delay: u64, section: impl Fn() + Sync) -> f64 {
    let start = Barrier::new(cpus.len());
    let batch = || {
        let (started, first) = (Instant::now(), cycles());
        let mut idle: u64 = 0;
        for _ in 0..count {
            section();
            if delay != 0 {
                let before: u64 = cycles();
                idle +=
                    std::iter::repeat_with(|| cycles() - before).find(|spent| *spent >= delay).unwrap_or(0);
            }
        }
        started.elapsed().as_nanos() as f64 * (1.0 - idle as f64 / (cycles() - first) as f64) / count as f64
    };
    let client = |cpu: u32| {
        placement::pin(cpu);
        start.wait();
        batch();
        batch()
    };
    thread::scope(|scope| {
        let threads: Vec<_> = cpus.iter().map(|cpu| scope.spawn(|| client(*cpu))).collect();
        threads.into_iter().map(|thread| thread.join().expect("it has no way to panic")).sum::<f64>()
            / cpus.len() as f64
    })
}

/// The mean nanoseconds in which one cache line goes from one CPU to the other and back.
fn ping_pong(server: u32, client: u32) -> f64 {
    let ball: Padded<AtomicU64> = Padded::default();
    let play = |cpu: u32, first: u64| {
        placement::pin(cpu);
        let mut started = Instant::now();
        for round in 0..2 * BATCH {
            if round == BATCH {
                started = Instant::now();
            }
            while ball.load(Acquire) != 2 * round + first {
                std::hint::spin_loop();
            }
            ball.store(2 * round + first + 1, Release);
        }
        started.elapsed().as_nanos() as f64 / BATCH as f64
    };
    thread::scope(|scope| {
        scope.spawn(|| play(server, 1));
        scope.spawn(|| play(client, 0)).join().expect("it has no way to panic")
    })
}
