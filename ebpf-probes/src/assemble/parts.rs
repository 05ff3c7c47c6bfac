//! Splits a futex into the parts that belong to different locks, and identifies each part's lock.
//!
//! Usually one futex is one lock. But a lock in shared memory has an address in each process, and glibc's condition
//! variables and read-write locks have two words. parking_lot, the JVM and Go put a waiter to sleep on a futex of its
//! own, and many programs make a condition variable for each wait. Such a futex's counts are shared out among the call
//! sites in its stack samples, and each site stands for a lock.

use futexd_probe_abi::{Image, Key, Stats};
use futexd_text::Text;

use crate::classify::GIL;
use crate::futex_table::{self, FutexEntry, Object};
use crate::named_stacks::NamedStack;
use crate::profile::{Kind, own_frame};
use crate::samples::{ThreadSet, WeightedStack};
use crate::stacks::{FileOffset, Location};

/// A place in a program from which it waits.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Site {
    /// The name of the runtime's primitive, if the stack has a label.
    pub label: Option<&'static str>,
    pub function: Text,
}

impl Site {
    /// Returns the call site of a stack. For a runtime's primitive, it is the program's own function if there is one.
    pub fn of(stack: &NamedStack) -> Self {
        let outer = &stack.frames[stack.class.library_frames..];
        let frame = match stack.class.label {
            Some(_) if stack.class.is_process_wide => None,
            Some(_) => own_frame(outer).map(|index| &outer[index]).or(outer.first()),
            None => stack.caller(),
        };
        Self {
            label: stack.class.label,
            function: frame.map(|frame| frame.function.clone()).unwrap_or_default(),
        }
    }
}

/// The identity of a lock. Futexes with the same identity and kind are grouped into one row.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Identity {
    /// The lock is known by its address in one process, and by its index among the objects that have been there.
    Address(Key, usize),
    /// The lock is in shared memory, and is known by its offset in the mapped file.
    Shared(FileOffset),
    /// The lock has no lasting futex of its own, and is known by the call site that waits for it.
    Site(Image, Site),
}

/// What tells the parts of one futex apart: the index of the object, and the call site if that stands for the lock.
type Selector = (usize, Option<(Kind, Site)>);

/// The part of one futex that belongs to one lock.
pub struct Part<'a> {
    pub key: Key,
    pub entry: &'a FutexEntry,
    selector: Selector,
    /// The threads that wait in this part.
    pub waiters: ThreadSet,
    /// This part's fraction of the waits that ended with a wake-up.
    pub woken: f64,
    /// This part's fraction of the waits that ended without a wake-up.
    pub unwoken: f64,
    /// This part's fraction of the threads that are still blocked.
    pub blocked: f64,
}

fn selector(entry: &FutexEntry, weighted: &WeightedStack) -> Selector {
    let class = weighted.stack.class;
    let is_transient = || {
        let is_private =
            entry.objects.get(weighted.object).is_none_or(|object| object.location == Location::Private);
        is_private && class.kind.is_idle() && !class.may_lock
    };
    (weighted.object, (class.per_thread || is_transient()).then(|| (class.kind, Site::of(&weighted.stack))))
}

/// Splits a futex into its parts. A futex with no recorded activity has none.
pub fn split(key: Key, entry: &FutexEntry) -> Vec<Part<'_>> {
    let (ended, blocked) = (entry.waiters.as_slice(), entry.blocked_stacks());
    let mut selectors: Vec<Selector> =
        ended.iter().chain(blocked).map(|weighted| selector(entry, weighted)).collect();
    selectors.sort();
    selectors.dedup();
    let whole = |selector| Part {
        key,
        entry,
        selector,
        waiters: ThreadSet::ALL,
        woken: 1.0,
        unwoken: 1.0,
        blocked: 1.0,
    };
    if selectors.len() <= 1 {
        let is_empty = entry.blocked.is_none()
            && entry.preexisting_ns == 0
            && entry.stats().all(|stats| futex_table::wait_calls(stats) == 0);
        return Vec::from_iter((!is_empty).then(|| whole(selectors.pop().unwrap_or_default())));
    }
    let count = selectors.len() as f64;
    let part = |selector: Selector| {
        let part = whole(selector);
        let fraction = |stacks: &[WeightedStack], weight: fn(&WeightedStack) -> u64| {
            let here: u64 = stacks.iter().filter(|weighted| part.has(weighted)).map(weight).sum();
            let all: u64 = stacks.iter().map(weight).sum();
            if all == 0 { 1.0 / count } else { here as f64 / all as f64 }
        };
        Part {
            waiters: part
                .waiter_stacks()
                .fold(ThreadSet::default(), |set, weighted| set.union(weighted.waiters)),
            woken: fraction(ended, |weighted| weighted.time),
            unwoken: fraction(ended, |weighted| weighted.cut_short),
            blocked: fraction(blocked, |weighted| weighted.time),
            ..part
        }
    };
    selectors.into_iter().map(part).collect()
}

impl<'a> Part<'a> {
    /// Returns whether a waiter's stack belongs to this part.
    pub fn has(&self, waiter: &WeightedStack) -> bool {
        selector(self.entry, waiter) == self.selector
    }

    /// Returns whether a holder's stack has woken this part's waiters.
    pub fn was_woken_by(&self, holder: &WeightedStack) -> bool {
        holder.object == self.selector.0 && holder.waiters.meets(self.waiters)
    }

    /// Returns the stacks of this part's waiters, whether their wait has ended or not.
    pub fn waiter_stacks(&self) -> impl Iterator<Item = &'a WeightedStack> {
        self.entry.waiters.iter().chain(self.entry.blocked_stacks()).filter(|weighted| self.has(weighted))
    }

    /// Returns the most informative waiter's stack: the heaviest one whose kind is known, or else the heaviest.
    pub fn best_stack(&self) -> Option<&'a NamedStack> {
        let rank = |weighted: &&WeightedStack| {
            (weighted.stack.class.kind != Kind::Unknown, weighted.time + weighted.cut_short)
        };
        self.waiter_stacks().max_by_key(rank).map(|weighted| &*weighted.stack)
    }

    pub fn object(&self) -> Option<&'a Object> {
        self.entry.objects.get(self.selector.0)
    }

    /// Returns this part's share of a counter of the waits that ended with a wake-up.
    pub fn share(&self, counter: fn(&Stats) -> u64) -> u64 {
        (self.entry.stats().map(counter).sum::<u64>() as f64 * self.woken).round() as u64
    }

    /// Returns this part's time in waits that have ended with a wake-up, in nanoseconds.
    pub fn woken_ns(&self) -> u64 {
        self.share(|stats| stats.wait_ns) + (self.entry.preexisting_ns as f64 * self.woken) as u64
    }

    /// Returns `woken_ns` plus the time of the threads that are still blocked.
    pub fn wait_ns(&self) -> u64 {
        self.woken_ns()
            + (self.entry.blocked.as_ref().map_or(0, |blocked| blocked.time) as f64 * self.blocked) as u64
    }

    pub fn cut_short_ns(&self) -> u64 {
        (self.entry.stats().map(|stats| stats.cut_short_ns).sum::<u64>() as f64 * self.unwoken) as u64
    }

    /// Returns the address of the object that the futex is part of. Read-write locks and glibc's condition variables
    /// wait on either of two neighbouring words. Rust's condition variable is a single word.
    pub fn address(&self, kind: Kind) -> u64 {
        let has_two_words = kind == Kind::Rwlock
            || (kind == Kind::Condvar && self.best_stack().is_some_and(NamedStack::is_in_pthreads));
        self.key.address & if has_two_words { !7 } else { !0 }
    }

    /// Returns the kind and the identity of the lock that this part belongs to.
    pub fn identify(&self) -> (Kind, Identity) {
        if let Some((kind, site)) = &self.selector.1 {
            return (*kind, Identity::Site(self.key.image, site.clone()));
        }
        let kind = self.best_stack().map_or(Kind::Unknown, |stack| stack.class.kind);
        // The interpreter is often stripped, but it exports the structure that holds the GIL's mutex and its condition
        // variable.
        let symbol = self.object().and_then(|object| object.symbol.as_ref());
        if matches!(kind, Kind::Mutex | Kind::Condvar)
            && symbol.is_some_and(|symbol| &*symbol.name == "_PyRuntime")
        {
            return (
                Kind::Mutex,
                Identity::Site(self.key.image, Site { label: Some(GIL), function: Text::default() }),
            );
        }
        let address = self.address(kind);
        match self.object().map(|object| &object.location) {
            Some(Location::Shared(place)) => {
                // In a stripped libc, a timed wait for a process-shared mutex looks like a join.
                let kind = if kind == Kind::Join { Kind::Mutex } else { kind };
                (
                    kind,
                    Identity::Shared(FileOffset {
                        offset: place.offset - (self.key.address - address),
                        ..*place
                    }),
                )
            }
            _ => (kind, Identity::Address(Key { address, ..self.key }, self.selector.0)),
        }
    }
}
