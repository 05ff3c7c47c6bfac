//! Times each memory operation on a cache line in each state.
//!
//! One operation is too short for the clock, so a sample is a chain through many lines. Each line holds the index of the
//! next, in a scattered order that defeats the prefetcher, and a barrier keeps the operations from overlapping. The time of
//! a chain of barriers alone is taken off. The values never change, so no
//! access needs an ordering.

use std::hint::black_box;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicUsize, fence};
use std::time::Instant;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::median;
use crate::pair::{Pair, Turns};

/// The lines in a chain. They fit in any first-level cache.
const LINES: usize = 64;
/// The round trips in one sample.
const TRIPS: u64 = 16;

/// The state of a cache line before the timed operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// The other CPU has written it.
    Modified,
    /// The other CPU alone has read it from memory.
    Exclusive,
    /// Both CPUs have read it.
    Shared,
    /// No cache has it.
    Invalid,
}

/// The time of each operation on a line in one state.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MemoryCosts {
    /// The line's state.
    pub state: State,
    /// A load.
    pub load_ns: u64,
    /// A store, with the fence that waits for it.
    pub store_ns: u64,
    /// A compare-and-swap that succeeds.
    pub compare_and_swap_ns: u64,
    /// An atomic addition.
    pub fetch_and_add_ns: u64,
    /// An atomic exchange, which is also how x86 does a test-and-set.
    pub swap_ns: u64,
}

/// A cache line, with the index of the next one. It is padded to an odd number of lines, which spreads the chain over
/// the cache's sets and keeps neighbours out of the prefetcher's reach.
#[repr(C, align(64))]
struct Line(AtomicUsize, [u8; 300]);

/// An operation on a line whose value is the second argument. It returns that value.
type Operation = fn(&AtomicUsize, usize) -> usize;

const OPERATIONS: [Operation; 5] = [
    |line, _| line.load(Relaxed),
    |line, value| {
        line.store(value, Relaxed);
        fence(SeqCst);
        value
    },
    |line, value| line.compare_exchange(value, value, Relaxed, Relaxed).unwrap_or(value),
    |line, _| line.fetch_add(black_box(0), Relaxed),
    |line, value| line.swap(value, Relaxed),
];

/// The index of the line after `index`. This generator visits every line before it repeats.
fn next(index: usize) -> usize {
    (21 * index + 37) % LINES
}

/// Times each operation in each state that this architecture can bring about.
pub fn costs(pair: Pair, samples: usize) -> Result<Vec<MemoryCosts>> {
    let lines: Vec<Line> = (0..LINES).map(|index| Line(AtomicUsize::new(next(index)), [0; 300])).collect();
    let row = |state: &State| {
        let times = OPERATIONS.iter().map(|operation| time(pair, samples, &lines, *state, *operation));
        let times: Vec<u64> = times.collect::<Result<_>>()?;
        let [load_ns, store_ns, compare_and_swap_ns, fetch_and_add_ns, swap_ns] =
            std::array::from_fn(|index| times[index]);
        Ok(MemoryCosts { state: *state, load_ns, store_ns, compare_and_swap_ns, fetch_and_add_ns, swap_ns })
    };
    let states: &[State] = if cfg!(target_arch = "x86_64") {
        &[State::Modified, State::Exclusive, State::Shared, State::Invalid]
    } else {
        &[State::Modified, State::Shared]
    };
    states.iter().map(row).collect()
}

/// The median time of `operation`, in nanoseconds.
fn time(pair: Pair, samples: usize, lines: &[Line], state: State, operation: Operation) -> Result<u64> {
    let is_local = pair.cpus[0] == pair.cpus[1];
    let walk = |operation: Operation| {
        let (operation, start) = (black_box(operation), Instant::now());
        black_box((0..LINES).fold(0, |index, _| {
            let index = operation(&lines[index].0, next(index));
            wait_for_earlier_instructions();
            index
        }));
        start.elapsed()
    };
    let prepare = || {
        lines.iter().for_each(evict);
        match state {
            State::Modified => _ = walk(OPERATIONS[1]),
            State::Exclusive | State::Shared => _ = walk(OPERATIONS[0]),
            State::Invalid => {}
        }
    };
    let sample = |turns: &Turns, round: u64| {
        if is_local {
            prepare()
        } else {
            turns.begin(2 * round + 1)?
        }
        if state == State::Shared {
            walk(OPERATIONS[0]);
        }
        let time = walk(operation).saturating_sub(walk(|_, value| value));
        turns.end(2 * round + 1);
        Some(time.as_nanos() as f64 / LINES as f64)
    };
    let rounds = 0..samples as u64;
    let (times, ()) = pair.run(
        |turns| rounds.clone().map(|round| sample(turns, round)).collect(),
        |turns| {
            rounds.clone().filter(|_| !is_local).try_for_each(|round| {
                turns.begin(2 * round)?;
                prepare();
                turns.end(2 * round);
                Some(())
            })
        },
    )?;
    Ok(median(times).round() as u64)
}

fn wait_for_earlier_instructions() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has the instruction.
    unsafe {
        std::arch::x86_64::_mm_lfence();
    }
}

/// Takes a line out of every cache, where the architecture lets a program do that.
fn evict(line: &Line) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has the two instructions, and the address is valid.
    unsafe {
        std::arch::x86_64::_mm_clflush(std::ptr::from_ref(line).cast());
        std::arch::x86_64::_mm_mfence();
    }
    black_box(line);
}

/// The median time for a line to reach the other CPU and come back, in nanoseconds. The CPUs must differ.
pub fn round_trip(pair: Pair, samples: usize) -> Result<u64> {
    let side = |side: u64| {
        move |turns: &Turns| {
            let sample = |sample: u64| {
                let start = Instant::now();
                for turn in (sample * TRIPS..(sample + 1) * TRIPS).map(|trip| 2 * trip + side) {
                    turns.begin(turn)?;
                    turns.end(turn);
                }
                Some(start.elapsed().as_nanos() as f64 / TRIPS as f64)
            };
            (0..samples as u64).map(sample).collect::<Option<Vec<f64>>>()
        }
    };
    Ok(median(pair.run(side(0), side(1))?.0).round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chain_visits_every_line_once() {
        let mut visited =
            Vec::from_iter(std::iter::successors(Some(0), |index| Some(next(*index))).take(LINES));
        visited.sort_unstable();
        assert_eq!(visited, Vec::from_iter(0..LINES));
    }
}
