//! The CPU samples of threads that were waiting without sleeping, in a spin loop or in an atomic instruction.
//!
//! An atomic instruction is slow while its cache line is in another CPU's cache. So those samples are kept for each
//! cache line, and count only if the line is seen on two CPUs at about the same time.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::rc::Rc;

use futexd_probe_abi::{CPU_SAMPLE_NS, Key, Sample};
use futexd_text::Text;

use crate::named_stacks::{NamedStack, Replacements};
use crate::profile::Thread;
use crate::samples::{self, ThreadSet, WeightedStack};
use crate::symbols::Symbol;

const CACHE_LINE_BYTES: u64 = 64;
/// The most entries that are kept. Beyond it, the half with less time is dropped.
const MAX_ENTRIES: usize = 4096;
/// Two samples of a line are simultaneous if they are at most this far apart.
const SIMULTANEOUS_NS: u64 = 5 * CPU_SAMPLE_NS;
/// A line is contended if it has crossed CPUs this often, and in at least one of this many samples.
const MIN_CROSSINGS: u64 = 3;
const MAX_SAMPLES_PER_CROSSING: u64 = 10;

/// Returns the key of the cache line that `key` lies in.
pub fn cache_line(key: Key) -> Key {
    Key { address: key.address & !(CACHE_LINE_BYTES - 1), ..key }
}

/// The stalls on one cache line, or those in all spin loops of one process.
#[derive(Debug, Default)]
pub struct Stalls {
    pub stacks: Vec<WeightedStack>,
    pub threads: Vec<Thread>,
    /// The CPU time that the samples represent, in nanoseconds.
    pub time: u64,
    /// The address of the first sample's operand, and the static variable that it lies in.
    pub address: u64,
    pub symbol: Option<Symbol>,
    samples: u64,
    /// The number of samples that were simultaneous with the one before, but from another thread and CPU.
    crossings: u64,
    /// The thread, the CPU and the time of the last sample.
    last: (u32, u32, u64),
}

/// The stalls that a session has seen, by cache line. Spin loops have the address zero.
#[derive(Default)]
pub struct StallTable(HashMap<Key, Stalls>);

impl StallTable {
    /// Records a sample. `symbol` looks up the variable at its address.
    pub fn add(&mut self, sample: &Sample, stack: Rc<NamedStack>, symbol: impl FnOnce() -> Option<Symbol>) {
        let new = || Stalls { address: sample.key.address, symbol: symbol(), ..Stalls::default() };
        let stalls = self.0.entry(cache_line(sample.key)).or_insert_with(new);
        let Sample { tid, cpu, taken_at, time, .. } = *sample;
        let (last_tid, last_cpu, last_time) = std::mem::replace(&mut stalls.last, (tid, cpu, taken_at));
        let has_crossed =
            last_tid != tid && last_cpu != cpu && taken_at.abs_diff(last_time) <= SIMULTANEOUS_NS;
        stalls.crossings += u64::from(has_crossed);
        stalls.samples += 1;
        stalls.time += time;
        let weighted = WeightedStack { stack, time, cut_short: 0, waiters: ThreadSet::of(tid), object: 0 };
        samples::add_stack(&mut stalls.stacks, weighted);
        let name = Text::from_c_bytes(&sample.comm);
        samples::add_thread(&mut stalls.threads, Thread { tid, name, wait_ns: time, caused_ns: 0 });
    }

    /// Returns the contended cache lines, with the most time first, and then the spin loops of each process.
    pub fn contended(&self) -> Vec<(Key, &Stalls)> {
        let counts = |(key, stalls): &(Key, &Stalls)| {
            key.address == 0
                || stalls.crossings >= MIN_CROSSINGS.max(stalls.samples / MAX_SAMPLES_PER_CROSSING)
        };
        let mut found: Vec<(Key, &Stalls)> =
            self.0.iter().map(|(key, stalls)| (*key, stalls)).filter(counts).collect();
        found.sort_by_key(|(key, stalls)| (key.address == 0, Reverse(stalls.time), *key));
        found
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.0.keys()
    }

    pub fn rename(&mut self, replacements: &Replacements) {
        let stacks = self.0.values_mut().flat_map(|stalls| &mut stalls.stacks);
        stacks.for_each(|weighted| replacements.apply(&mut weighted.stack));
    }

    pub fn prune(&mut self) {
        if self.0.len() > MAX_ENTRIES {
            let mut times: Vec<u64> = self.0.values().map(|stalls| stalls.time).collect();
            let median = *times.select_nth_unstable(self.0.len() - MAX_ENTRIES / 2).1;
            self.0.retain(|_, stalls| stalls.time > median);
        }
    }
}
