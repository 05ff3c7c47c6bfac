//! All that is known about each futex, in bounded memory.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use futexd_probe_abi::{Image, Key, Sample, Stats};
use futexd_syscall::Operation;

use crate::Text;
use crate::classify::{self, Class};
use crate::profile::{Frame, Thread};
use crate::stacks::{Address, FileOffset, Place, Symbol, Symbols, Unwound};

/// Futexes that are kept after they have left the kernel's table.
const MAX_RETIRED: usize = 4096;
/// Stacks of each role, and threads, for one futex. The lightest makes way.
const MAX_STACKS: usize = 64;
const MAX_THREADS: usize = 256;

/// A call stack with names. Equal ones are shared.
#[derive(Debug)]
pub struct Trace {
    pub frames: Vec<Frame>,
    pub class: Class,
}

impl Trace {
    /// Whether the wait is inside one of the C library's primitives.
    pub fn is_in_pthreads(&self) -> bool {
        self.frames[..self.class.library_frames].iter().any(|frame| frame.function.contains("pthread_"))
    }
}

/// The sampled time of one stack on one futex.
#[derive(Debug, Clone)]
pub struct Share {
    pub trace: Rc<Trace>,
    /// In waits that were woken or go on; for a holder, the time that it caused.
    pub time: u64,
    /// In waits that ended in another way.
    pub cut_short: u64,
}

/// The threads that are blocked on a futex at the moment.
#[derive(Debug, Default)]
pub struct Blocked {
    pub count: u64,
    /// Their time so far.
    pub time: u64,
    pub longest: u64,
    pub waiters: Vec<Share>,
    pub threads: Vec<Thread>,
    /// The lock's owner, with its stack if it is blocked too.
    pub owner: Option<(u32, Option<Rc<Trace>>)>,
    pub deadlocked: bool,
}

/// One futex.
#[derive(Debug, Default)]
pub struct Entry {
    /// Its counts in the kernel's table, and from earlier stays there.
    pub live: Option<Box<Stats>>,
    pub retired: Option<Box<Stats>>,
    /// The time of waits that were under way before the probes were, and have ended since.
    pub inherited_ns: u64,
    pub blocked: Option<Box<Blocked>>,
    pub waiters: Vec<Share>,
    pub holders: Vec<Share>,
    pub threads: Vec<Thread>,
    pub symbol: Option<Symbol>,
    pub shared: Option<FileOffset>,
    located: bool,
}

#[derive(Default)]
pub struct Ledger {
    pub entries: HashMap<Key, Entry>,
    /// The names of their processes.
    pub processes: HashMap<Image, Text>,
    /// Wait calls on futexes that have been forgotten.
    pub forgotten: u64,
    traces: HashMap<(Vec<Address>, Option<Operation>), Rc<Trace>>,
    symbols: Symbols,
}

/// All wait calls that `stats` has counted.
pub fn calls(stats: &Stats) -> u64 {
    stats.waits + stats.retries + stats.timeouts + stats.interrupts
}

/// Adds `from` to `to`: the parts `woken` of its wake-ups and `rest` of its other endings.
pub fn add_stats(to: &mut Stats, from: &Stats, woken: f64, rest: f64) {
    let part =
        |count: u64, share: f64| if share == 1.0 { count } else { (count as f64 * share).round() as u64 };
    macro_rules! add {
        ($share:expr; $($field:ident)*) => { $(to.$field += part(from.$field, $share);)* };
    }
    add!(woken; waits wait_ns wakes cross_cpu cross_llc);
    add!(rest; retries timeouts interrupts cut_short_ns);
    to.histogram.iter_mut().zip(from.histogram).for_each(|(sum, count)| *sum += part(count, woken));
    if woken > 0.0 {
        to.max_ns = to.max_ns.max(from.max_ns);
        to.peak_waiters = to.peak_waiters.max(from.peak_waiters);
        if from.hot_votes > to.hot_votes {
            (to.hot_cpu, to.hot_votes) = (from.hot_cpu, from.hot_votes);
        }
    }
}

/// Adds `share` to the one with the same stack, or else to the list.
pub fn add_share(shares: &mut Vec<Share>, share: Share) {
    if let Some(known) = shares.iter_mut().find(|known| Rc::ptr_eq(&known.trace, &share.trace)) {
        known.time += share.time;
        known.cut_short += share.cut_short;
    } else {
        push_bounded(shares, share, MAX_STACKS, |share| share.time + share.cut_short);
    }
}

/// Likewise for a thread.
pub fn add_thread(threads: &mut Vec<Thread>, thread: Thread) {
    if let Some(known) = threads.iter_mut().find(|known| known.tid == thread.tid) {
        *known = Thread {
            wait_ns: known.wait_ns + thread.wait_ns,
            caused_ns: known.caused_ns + thread.caused_ns,
            ..thread
        };
    } else {
        push_bounded(threads, thread, MAX_THREADS, |thread| thread.wait_ns + thread.caused_ns);
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T, limit: usize, weight: fn(&T) -> u64) {
    if list.len() < limit {
        list.push(item);
    } else if let Some(lightest) =
        list.iter_mut().min_by_key(|known| weight(known)).filter(|lightest| weight(lightest) < weight(&item))
    {
        *lightest = item;
    }
}

impl Entry {
    pub fn stats(&self) -> impl Iterator<Item = &Stats> {
        self.live.iter().chain(&self.retired).map(Box::as_ref)
    }
}

impl Ledger {
    /// Records a stack sample.
    pub fn add_sample(&mut self, unwound: Unwound) {
        let sample: Sample = unwound.sample;
        let trace: Rc<Trace> = self.name(unwound);
        let entry: &mut Entry = self.entries.entry(sample.key).or_default();
        let only = |role: u32| if sample.role == role { sample.time } else { 0 };
        let (waited, caused) = (only(Sample::WAITER), only(Sample::HOLDER));
        let shares: &mut Vec<Share> =
            if sample.role == Sample::HOLDER { &mut entry.holders } else { &mut entry.waiters };
        add_share(shares, Share { trace, time: waited + caused, cut_short: only(Sample::CUT_SHORT) });
        add_thread(
            &mut entry.threads,
            Thread {
                tid: sample.tid,
                name: Text::from_c_bytes(&sample.comm),
                wait_ns: waited,
                caused_ns: caused,
            },
        );
    }

    /// Names a sample's stack, and with it the futex if that is new.
    pub fn name(&mut self, unwound: Unwound) -> Rc<Trace> {
        let Unwound { sample, calls, place, process } = unwound;
        let entry: &mut Entry = self.entries.entry(sample.key).or_default();
        if sample.image == sample.key.image && !std::mem::replace(&mut entry.located, true) {
            self.processes.insert(sample.image, process);
            match place {
                Place::Private => {}
                Place::Static(address) => entry.symbol = self.symbols.variable(&address),
                Place::Shared(offset) => entry.shared = Some(offset),
            }
        }

        // A value that is a counter or a thread's ID would make every stack a new one.
        let value: u32 = if sample.value >> 31 == 0 { sample.value.min(3) } else { 1 << 31 };
        let operation = Some(Operation { code: sample.operation, value })
            .filter(|call| call.code != u32::MAX && sample.role != Sample::HOLDER);
        let trace = self.traces.entry((calls, operation)).or_insert_with_key(|(calls, _)| {
            let frames: Vec<Frame> = calls.iter().flat_map(|call| self.symbols.frames(call)).collect();
            Rc::new(Trace { class: classify::classify(&frames, operation), frames })
        });
        trace.clone()
    }

    /// Records that a futex has left the kernel's table with these counts.
    pub fn retire(&mut self, key: Key, stats: &Stats) {
        let entry: &mut Entry = self.entries.entry(key).or_default();
        entry.live = None;
        add_stats(
            entry.retired.get_or_insert_with(|| Box::new(bytemuck::Zeroable::zeroed())),
            stats,
            1.0,
            1.0,
        );
    }

    /// Forgets the least of the retired futexes, and the stacks that nothing refers to.
    pub fn prune(&mut self) {
        // Many waits count for more than one long one, which is how an idle thread looks.
        let worth = |entry: &Entry| {
            entry
                .stats()
                .map(|stats| stats.wait_ns.saturating_mul(stats.waits.min(64)))
                .sum::<u64>()
                .saturating_add(entry.inherited_ns)
        };
        let retired =
            self.entries.iter().filter(|(_, entry)| entry.live.is_none() && entry.blocked.is_none());
        let mut ranked: Vec<(Reverse<u64>, Key)> =
            retired.map(|(key, entry)| (Reverse(worth(entry)), *key)).collect();
        if ranked.len() > MAX_RETIRED {
            for (_, key) in ranked.select_nth_unstable(MAX_RETIRED - 1).2 {
                self.forgotten += self.entries.remove(key).map_or(0, |entry| entry.stats().map(calls).sum());
            }
        }
        let images: HashSet<Image> = self.entries.keys().map(|key| key.image).collect();
        self.processes.retain(|image, _| images.contains(image));
        self.traces.retain(|_, trace| Rc::strong_count(trace) > 1);
    }
}
