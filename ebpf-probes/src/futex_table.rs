//! The loader's table of futexes, which keeps each one's counters and sampled stacks in bounded memory. All
//! times are nanoseconds.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use futexd_probe_abi::{Image, Key, Sample, Stats};
use futexd_text::Text;

use crate::named_stacks::{NamedStack, NamedStacks, Replacements};
use crate::profile::{Thread, Waker};
use crate::samples::{self, ThreadSet, WeightedStack};
use crate::stacks::{Location, ProcessInfo, UnwoundSample};
use crate::stall_table::StallTable;
use crate::symbols::{NewNames, Symbol, SymbolCache};

/// The most futexes that are kept after their eviction from the kernel's table.
const MAX_EVICTED: usize = 4096;
/// The most objects that are told apart at one address. Further ones count as the last.
const MAX_OBJECTS: usize = 16;

/// An object that a futex belongs to. Another comes to the same address if one library is loaded in place of another.
#[derive(Debug)]
pub struct Object {
    pub location: Location,
    /// The static variable that contains the futex word, if there is one.
    pub symbol: Option<Symbol>,
}

/// The threads that are blocked on a futex at the moment.
#[derive(Debug, Default)]
pub struct BlockedWaiters {
    pub count: u64,
    /// The total time that the threads have waited so far.
    pub time: u64,
    /// The longest time that one of the threads has waited so far.
    pub longest: u64,
    pub waiters: Vec<WeightedStack>,
    pub threads: Vec<Thread>,
    /// The thread ID of the lock's owner, with the owner's stack if it is blocked too.
    pub owner: Option<(u32, Option<Rc<NamedStack>>)>,
    pub deadlocked: bool,
}

/// Everything that is known about one futex.
#[derive(Debug, Default)]
pub struct FutexEntry {
    /// The futex's counters as they were last read from the kernel's table, if it is still there.
    pub live: Option<Box<Stats>>,
    /// The sum of the counters that the futex had at each eviction from the kernel's table.
    pub evicted: Option<Box<Stats>>,
    /// The time of waits that began before the probes were attached, and have ended since.
    pub preexisting_ns: u64,
    pub blocked: Option<Box<BlockedWaiters>>,
    pub waiters: Vec<WeightedStack>,
    pub holders: Vec<WeightedStack>,
    /// The threads that wait, and the pairs of a thread that wakes and the thread that it wakes.
    pub threads: Vec<Thread>,
    pub wakers: Vec<Waker>,
    pub objects: Vec<Object>,
}

/// The futexes and the stalls that a session has seen.
pub struct FutexTable {
    pub entries: HashMap<Key, FutexEntry>,
    pub stalls: StallTable,
    /// Each process that has a futex in `entries`, or a stall.
    pub processes: HashMap<Image, ProcessInfo>,
    /// The number of wait calls on futexes that have been discarded to bound the memory.
    pub discarded_calls: u64,
    pub stacks: NamedStacks,
}

/// Returns the number of wait calls that `stats` has counted, however they ended.
pub fn wait_calls(stats: &Stats) -> u64 {
    stats.waits + stats.retries + stats.timeouts + stats.interrupts
}

/// Adds a part of `from` to `to`. The counts of waits that ended with a wake-up are multiplied by the
/// fraction `woken`, and the other counts by `unwoken`.
pub fn add_stats(to: &mut Stats, from: &Stats, woken: f64, unwoken: f64) {
    let part = |count: u64, fraction: f64| {
        if fraction == 1.0 { count } else { (count as f64 * fraction).round() as u64 }
    };
    macro_rules! add {
        ($fraction:expr; $($field:ident)*) => { $(to.$field += part(from.$field, $fraction);)* };
    }
    add!(woken; waits wait_ns wakes cross_cpu cross_llc delaying_wakes wake_up_ns cycle_ns call_ns);
    add!(unwoken; retries timeouts interrupts cut_short_ns);
    to.histogram.iter_mut().zip(from.histogram).for_each(|(sum, count)| *sum += part(count, woken));
    if woken > 0.0 {
        to.max_ns = to.max_ns.max(from.max_ns);
        to.woken_at = to.woken_at.max(from.woken_at);
        to.first_woken_at =
            [to.first_woken_at, from.first_woken_at].into_iter().filter(|at| *at != 0).min().unwrap_or(0);
        to.peak_waiters = to.peak_waiters.max(from.peak_waiters);
        if from.hot_votes > to.hot_votes {
            (to.hot_cpu, to.hot_votes) = (from.hot_cpu, from.hot_votes);
        }
    }
}

fn variable(symbols: &mut SymbolCache, location: &Location) -> Option<Symbol> {
    if let Location::Static(address) = location { symbols.variable(address) } else { None }
}

impl FutexEntry {
    /// Returns the futex's live counters and its evicted ones. Their sum covers the whole session.
    pub fn stats(&self) -> impl Iterator<Item = &Stats> {
        self.live.iter().chain(&self.evicted).map(Box::as_ref)
    }

    /// Returns the stacks of the threads that are blocked on the futex now.
    pub fn blocked_stacks(&self) -> &[WeightedStack] {
        self.blocked.as_ref().map_or(&[], |blocked| &blocked.waiters)
    }
}

impl FutexTable {
    pub fn new(symbols: SymbolCache) -> Self {
        let (entries, stalls, processes) = Default::default();
        Self { entries, stalls, processes, discarded_calls: 0, stacks: NamedStacks::new(symbols) }
    }

    /// Records a stack sample.
    pub fn add_sample(&mut self, unwound: UnwoundSample) {
        let sample = unwound.sample;
        if [Sample::STALL, Sample::YIELD].contains(&sample.role) {
            self.processes.insert(sample.image, unwound.process);
            let stack = self.stacks.of(&sample, unwound.calls);
            return self.stalls.add(&sample, stack, || variable(&mut self.stacks.symbols, &unwound.location));
        }
        let weighted = self.resolve(unwound);
        let entry = self.entries.entry(sample.key).or_default();
        let (tid, name, time) = (sample.tid, Text::from_c_bytes(&sample.comm), sample.time);
        if sample.role == Sample::HOLDER {
            samples::add_stack(
                &mut entry.holders,
                WeightedStack { time, waiters: ThreadSet::of(sample.wakee), ..weighted },
            );
            let (wakee_tid, wakee_name) = (sample.wakee, Text::from_c_bytes(&sample.wakee_comm));
            samples::add_waker(&mut entry.wakers, Waker { tid, name, wakee_tid, wakee_name, wait_ns: time });
        } else {
            let only = |role: u32| if sample.role == role { time } else { 0 };
            let (time, cut_short) = (only(Sample::WAITER), only(Sample::CUT_SHORT));
            samples::add_stack(&mut entry.waiters, WeightedStack { time, cut_short, ..weighted });
            samples::add_thread(&mut entry.threads, Thread { tid, name, wait_ns: time, caused_ns: 0 });
        }
    }

    /// Names and classifies the stack of a sample of a futex call, and returns it without a time. If the futex is new,
    /// this also looks up its symbol or its place in shared memory.
    pub fn resolve(&mut self, unwound: UnwoundSample) -> WeightedStack {
        let UnwoundSample { sample, calls, location, process } = unwound;
        let objects = &mut self.entries.entry(sample.key).or_default().objects;
        let mut object = objects.len().saturating_sub(1);
        // A holder in another process has the futex at another address.
        if sample.image == sample.key.image {
            self.processes.insert(sample.image, process);
            if let Some(known) = objects.iter().position(|known| known.location == location) {
                object = known;
            } else if objects.len() < MAX_OBJECTS {
                object = objects.len();
                objects.reserve_exact(1);
                objects.push(Object { symbol: variable(&mut self.stacks.symbols, &location), location });
            }
        }
        let stack = self.stacks.of(&sample, calls);
        WeightedStack { stack, time: 0, cut_short: 0, waiters: ThreadSet::of(sample.tid), object }
    }

    /// Gives the stacks and the variables the names that are `new`, and returns the stacks that were replaced.
    pub fn rename(&mut self, new: NewNames) -> Replacements {
        let replacements = self.stacks.rename(new);
        self.stalls.rename(&replacements);
        for entry in self.entries.values_mut() {
            let blocked = entry.blocked.iter_mut().flat_map(|blocked| &mut blocked.waiters);
            let stacks = entry.waiters.iter_mut().chain(&mut entry.holders).chain(blocked);
            stacks.for_each(|weighted| replacements.apply(&mut weighted.stack));
            for object in entry.objects.iter_mut().filter(|_| new.in_debug_files) {
                object.symbol = variable(&mut self.stacks.symbols, &object.location);
            }
        }
        replacements
    }

    /// Records that a futex has left the kernel's table with these counts.
    pub fn record_eviction(&mut self, key: Key, stats: &Stats) {
        let entry = self.entries.entry(key).or_default();
        entry.live = None;
        add_stats(
            entry.evicted.get_or_insert_with(|| Box::new(bytemuck::Zeroable::zeroed())),
            stats,
            1.0,
            1.0,
        );
    }

    /// Discards the least contended of the evicted futexes, and the stacks that nothing refers to.
    pub fn prune(&mut self) {
        // Many waits count for more than one long one, which is how an idle thread looks.
        let score = |entry: &FutexEntry| {
            entry
                .stats()
                .map(|stats| stats.wait_ns.saturating_mul(stats.waits.min(64)))
                .sum::<u64>()
                .saturating_add(entry.preexisting_ns)
        };
        let evicted =
            self.entries.iter().filter(|(_, entry)| entry.live.is_none() && entry.blocked.is_none());
        let mut ranked: Vec<(Reverse<u64>, Key)> =
            evicted.map(|(key, entry)| (Reverse(score(entry)), *key)).collect();
        if ranked.len() > MAX_EVICTED {
            for (_, key) in ranked.select_nth_unstable(MAX_EVICTED - 1).2 {
                self.discarded_calls +=
                    self.entries.remove(key).map_or(0, |entry| entry.stats().map(wait_calls).sum());
            }
        }
        self.stalls.prune();
        let images: HashSet<Image> =
            self.entries.keys().chain(self.stalls.keys()).map(|key| key.image).collect();
        self.processes.retain(|image, _| images.contains(image));
        self.stacks.prune();
    }
}
