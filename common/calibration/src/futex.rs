//! Times futex calls, and the wake-up of a sleeping thread.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::thread::futex::{self, Flags, Timespec};
use serde::{Deserialize, Serialize};

use crate::median;
use crate::pair::{Pair, Turns};

/// The waker leaves the sleeper this long to fall asleep, and its CPU to go idle.
const SETTLING_TIME: Duration = Duration::from_micros(60);
/// The sleeper checks this often whether the measurement is over.
const SLEEP_LIMIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 5_000_000 };

/// The costs of the two futex calls.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FutexCosts {
    /// A wait that returns at once, because the word has changed.
    pub failed_wait_ns: u64,
    /// A wake that finds no sleeper.
    pub empty_wake_ns: u64,
    /// A wake that finds one, until the call returns.
    pub wake_call_ns: u64,
    /// From the start of that call until the sleeper runs.
    pub wake_latency_ns: u64,
}

/// The first CPU of `pair` wakes a thread that sleeps on the second.
pub fn costs(pair: Pair, samples: usize) -> Result<FutexCosts> {
    // The word only counts the rounds. Each side keeps its own times, so it needs no ordering.
    let (word, rounds) = (AtomicU32::new(0), 0..samples as u32);
    let wake = |turns: &Turns, round: u32| {
        // On the sleeper's own CPU the waker has to make way for it.
        if pair.cpus[0] == pair.cpus[1] {
            std::thread::sleep(SETTLING_TIME);
        }
        turns.begin(u64::from(round) + 1)?;
        let asleep_at = Instant::now() + SETTLING_TIME;
        while Instant::now() < asleep_at {
            std::hint::spin_loop();
        }
        let start = Instant::now();
        word.store(round + 1, Relaxed);
        let _ = futex::wake(&word, Flags::PRIVATE, 1);
        Some((start, Instant::now()))
    };
    let sleep = |turns: &Turns, round: u32| {
        turns.end(round.into());
        while word.load(Relaxed) == round {
            let is_timeout = futex::wait(&word, Flags::PRIVATE, round, Some(&SLEEP_LIMIT)).is_err();
            (!is_timeout || !turns.is_over()).then_some(())?;
        }
        Some(Instant::now())
    };
    let (calls, arrivals): (Vec<(Instant, Instant)>, Vec<Instant>) = pair.run(
        |turns| rounds.clone().map(|round| wake(turns, round)).collect(),
        |turns| rounds.clone().map(|round| sleep(turns, round)).collect(),
    )?;
    let until = |ends: &mut dyn Iterator<Item = Instant>| {
        median(calls.iter().zip(ends).map(|((start, _), end)| (end - *start).as_nanos() as f64).collect())
            as u64
    };
    Ok(FutexCosts {
        failed_wait_ns: time_call(samples, || _ = futex::wait(&word, Flags::PRIVATE, u32::MAX, None)),
        empty_wake_ns: time_call(samples, || _ = futex::wake(&word, Flags::PRIVATE, 1)),
        wake_call_ns: until(&mut calls.iter().map(|(_, end)| *end)),
        wake_latency_ns: until(&mut arrivals.into_iter()),
    })
}

fn time_call(samples: usize, call: impl Fn()) -> u64 {
    let sample = |_| {
        let start = Instant::now();
        call();
        start.elapsed().as_nanos() as f64
    };
    median((0..samples).map(sample).collect()) as u64
}
