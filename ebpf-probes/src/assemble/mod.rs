//! Groups futexes into locks.
//!
//! Usually one futex is one lock. But a lock in shared memory has an address in each process, and
//! glibc's condition variables and read-write locks have two words. And parking_lot, the JVM and Go
//! put a waiter to sleep on a futex of its own: that futex's counts are shared out among the call
//! sites in its stack samples, and each site stands for a lock.

mod row;

use std::cmp::Reverse;
use std::collections::HashMap;

use futexd_probe_abi::{Image, Key};

use crate::Text;
use crate::classify::{Class, GIL, PYTHON_LOCK};
use crate::ledger::{Entry, Ledger, Share, Trace};
use crate::profile::{Kind, Lock};
use crate::stacks::FileOffset;

/// How many locks, and how many idle waits, a profile lists.
const MAX_LISTED: usize = 256;
/// The first few of each have many stacks listed, and the rest a few.
const DETAILED: usize = 16;
const MANY_STACKS: usize = 48;
const FEW_STACKS: usize = 3;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Identity {
    Address(Key),
    Shared(FileOffset),
    Site(Image, Text),
}

/// The part of one futex that belongs to one lock.
struct Part<'a> {
    key: Key,
    entry: &'a Entry,
    /// The site that it stands for, if the futex is a thread's.
    site: Option<(Kind, Text)>,
    /// Its share of the futex's wake-ups, of its other endings, and of its blocked threads.
    woken: f64,
    rest: f64,
    blocked: f64,
}

impl Part<'_> {
    fn wait_ns(&self) -> u64 {
        let ended: u64 = self.entry.stats().map(|stats| stats.wait_ns).sum::<u64>() + self.entry.inherited_ns;
        (ended as f64 * self.woken
            + self.entry.blocked.as_ref().map_or(0, |blocked| blocked.time) as f64 * self.blocked)
            as u64
    }

    fn cut_short_ns(&self) -> u64 {
        (self.entry.stats().map(|stats| stats.cut_short_ns).sum::<u64>() as f64 * self.rest) as u64
    }
}

/// The contended locks and the idle waits, costliest first, and how many more there are.
pub fn locks(ledger: &Ledger) -> (Vec<Lock>, Vec<Lock>, u64) {
    let mut groups: HashMap<(Kind, Identity), Vec<Part<'_>>> = HashMap::new();
    for (key, entry) in &ledger.entries {
        for part in split(*key, entry) {
            groups.entry(identify(&part)).or_default().push(part);
        }
    }
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by_cached_key(|(_, parts)| {
        let sum = |time: fn(&Part<'_>) -> u64| parts.iter().map(time).sum::<u64>();
        Reverse((sum(|part| part.wait_ns()), sum(|part| part.cut_short_ns()), parts[0].key))
    });

    let (mut contended, mut idle, mut omitted) = (Vec::new(), Vec::new(), 0);
    for ((kind, identity), parts) in groups {
        let list: &mut Vec<Lock> = if kind.is_idle() { &mut idle } else { &mut contended };
        match list.len() {
            ..DETAILED => list.push(row::build(ledger, kind, &identity, &parts, MANY_STACKS)),
            DETAILED..MAX_LISTED => list.push(row::build(ledger, kind, &identity, &parts, FEW_STACKS)),
            _ => omitted += 1,
        }
    }
    (contended, idle, omitted)
}

/// The name of the place that a stack uses its lock from.
fn site_name(trace: &Trace) -> Option<Text> {
    let Class { label, library_frames, .. } = trace.class;
    label.map(Text::from).or_else(|| {
        trace.frames.get(library_frames).or(trace.frames.last()).map(|frame| frame.function.clone())
    })
}

/// The site that a waiter's stack stands for, if its futex is the thread's own.
fn site(trace: &Trace) -> Option<(Kind, Text)> {
    trace.class.per_thread.then(|| Some((trace.class.kind, site_name(trace)?)))?
}

fn blocked_shares(entry: &Entry) -> &[Share] {
    entry.blocked.as_ref().map_or(&[], |blocked| &blocked.waiters)
}

fn split(key: Key, entry: &Entry) -> Vec<Part<'_>> {
    let (ended, blocked) = (entry.waiters.as_slice(), blocked_shares(entry));
    let mut sites: Vec<Option<(Kind, Text)>> =
        ended.iter().chain(blocked).map(|share| site(&share.trace)).collect();
    sites.sort();
    sites.dedup();
    if sites.len() <= 1 {
        let is_empty: bool = entry.blocked.is_none()
            && entry.inherited_ns == 0
            && entry.stats().all(|stats| crate::ledger::calls(stats) == 0);
        return Vec::from_iter((!is_empty).then(|| Part {
            key,
            entry,
            site: sites.pop().flatten(),
            woken: 1.0,
            rest: 1.0,
            blocked: 1.0,
        }));
    }
    let count = sites.len() as f64;
    let part = |this: Option<(Kind, Text)>| {
        let fraction =
            |shares: &[Share], weight: fn(&Share) -> u64| match shares.iter().map(weight).sum::<u64>() {
                0 => 1.0 / count,
                all => {
                    shares.iter().filter(|share| site(&share.trace) == this).map(weight).sum::<u64>() as f64
                        / all as f64
                }
            };
        let (woken, rest) = (fraction(ended, |share| share.time), fraction(ended, |share| share.cut_short));
        Part { key, entry, woken, rest, blocked: fraction(blocked, |share| share.time), site: this }
    };
    sites.into_iter().map(part).collect()
}

/// The stack that says most about a futex that is a lock's own.
fn best_trace(entry: &Entry) -> Option<&Trace> {
    let shares =
        entry.waiters.iter().chain(blocked_shares(entry)).filter(|share| !share.trace.class.per_thread);
    shares
        .max_by_key(|share| (share.trace.class.kind != Kind::Unknown, share.time + share.cut_short))
        .map(|share| &*share.trace)
}

/// Whether the futex is the condition variable that CPython's threads take turns by. The interpreter
/// is often stripped, but it exports the structure that holds the GIL.
fn is_gil(entry: &Entry) -> bool {
    entry.symbol.as_ref().is_some_and(|symbol| &*symbol.name == "_PyRuntime")
        && best_trace(entry).is_some_and(|trace| trace.class.kind == Kind::Condvar)
}

fn identify(part: &Part<'_>) -> (Kind, Identity) {
    let Part { key, entry, .. } = *part;
    if let Some((kind, name)) = &part.site {
        return (*kind, Identity::Site(key.image, name.clone()));
    }
    if is_gil(entry) {
        return (Kind::Mutex, Identity::Site(key.image, GIL.into()));
    }
    let class: Class = best_trace(entry).map(|trace| trace.class).unwrap_or_default();
    // Python's events and queues give each waiter a semaphore of its own. Threads queue only on a lock.
    let is_queued_on =
        || entry.stats().any(|stats| stats.peak_waiters > 1 && stats.waits > 2 * stats.peak_waiters);
    // In a stripped libc, a timed wait for a process-shared mutex looks like a join.
    let is_mutex: bool = (class.label == Some(PYTHON_LOCK) && is_queued_on())
        || (class.kind == Kind::Join && entry.shared.is_some());
    let kind: Kind = if is_mutex { Kind::Mutex } else { class.kind };
    // These wait on either of two neighbouring words. Rust's condition variable is a single word.
    let has_two_words: bool = kind == Kind::Rwlock
        || (kind == Kind::Condvar && best_trace(entry).is_some_and(Trace::is_in_pthreads));
    let mask: u64 = if has_two_words { !7 } else { !0 };
    match entry.shared {
        Some(place) => (kind, Identity::Shared(FileOffset { offset: place.offset & mask, ..place })),
        None => (kind, Identity::Address(Key { address: key.address & mask, ..key })),
    }
}
