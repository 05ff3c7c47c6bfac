//! Turns what a session has seen into the rows of a profile.
//!
//! `parts` finds the lock that each futex belongs to, and this file adds the stalls on the same locks. `verdict` tells
//! from a lock's behaviour what it costs, `gain` what its process could gain, and `row` adds up its figures.

mod gain;
mod parts;
mod row;
mod verdict;

use std::cmp::Reverse;
use std::collections::HashMap;

use futexd_probe_abi::{CPU_SAMPLE_NS, Image, Key};

use crate::futex_table::FutexTable;
use crate::named_stacks::NamedStack;
use crate::profile::{Kind, Lock, Pattern};
use crate::samples::WeightedStack;
use crate::stall_table::{Stalls, cache_line};
pub use gain::{Activity, Loss};
use parts::{Identity, Part, Site};
use verdict::Verdict;

/// The most locks that a profile lists, and also the most idle waits.
const MAX_LISTED: usize = 256;
/// This many rows at the top of each list have up to `MANY_STACKS` stacks. The others have up to
/// `FEW_STACKS`.
const DETAILED_ROWS: usize = 16;
const MANY_STACKS: usize = 48;
const FEW_STACKS: usize = 3;
/// A CPU time that rests on fewer than five samples is noise, and is left out.
const MIN_CPU_NS: u64 = 5 * CPU_SAMPLE_NS;

/// All that belongs to one lock.
struct Group<'a> {
    kind: Kind,
    identity: Identity,
    image: Image,
    parts: Vec<Part<'a>>,
    /// The stacks that stall on the lock, each with the entry that it is from.
    stalls: Vec<(&'a Stalls, &'a WeightedStack)>,
}

impl<'a> Group<'a> {
    fn sum(&self, of: impl Fn(&Part<'a>) -> u64) -> u64 {
        self.parts.iter().map(of).sum()
    }

    /// Returns the time that threads have slept on the lock, in nanoseconds.
    fn asleep_ns(&self) -> u64 {
        self.sum(Part::wait_ns)
    }

    /// Returns the CPU time of the stalls on the lock, in nanoseconds.
    fn spin_ns(&self) -> u64 {
        self.stalls.iter().map(|(_, weighted)| weighted.time).sum()
    }

    /// Returns the CPU time of the lock's futex calls, in nanoseconds.
    fn call_ns(&self) -> u64 {
        Some(self.sum(|part| part.share(|stats| stats.call_ns)))
            .filter(|time| *time >= MIN_CPU_NS)
            .unwrap_or(0)
    }

    /// Returns the part with the most wait time.
    fn main_part(&self) -> Option<&Part<'a>> {
        self.parts.iter().max_by_key(|part| (part.wait_ns(), Reverse(part.key)))
    }

    /// Returns the stack that says most about the lock.
    fn best_stack(&self) -> Option<&'a NamedStack> {
        let stalled = || {
            let rank =
                |weighted: &&WeightedStack| (weighted.stack.class.kind != Kind::Unknown, weighted.time);
            self.stalls
                .iter()
                .map(|(_, weighted)| *weighted)
                .max_by_key(rank)
                .map(|weighted| &*weighted.stack)
        };
        self.main_part().and_then(Part::best_stack).or_else(stalled)
    }

    /// Returns the call sites from which threads wait for the lock.
    fn sites(&self) -> impl Iterator<Item = Site> {
        let stalled = self.stalls.iter().map(|(_, weighted)| *weighted);
        self.parts
            .iter()
            .flat_map(Part::waiter_stacks)
            .chain(stalled)
            .map(|weighted| Site::of(&weighted.stack))
    }
}

/// The rows of a profile, each list with the most gain first.
pub struct Rows {
    pub locks: Vec<Lock>,
    pub idle: Vec<Lock>,
    /// The number of rows that were left out.
    pub omitted: u64,
}

/// Builds the rows for a session that has lasted `duration_ns` on `cpus` CPUs. `cpu_ns` gives a process's CPU time.
pub fn rows(table: &FutexTable, duration_ns: u64, cpus: u64, cpu_ns: impl Fn(Image) -> u64) -> Rows {
    let mut groups = group_futexes(table);
    for (key, stalls) in table.stalls.contended() {
        add_stalls(&mut groups, key, stalls);
    }
    for group in groups.iter_mut().filter(|group| group.spin_ns() < MIN_CPU_NS) {
        group.stalls.clear();
    }
    groups.retain(|group| !group.parts.is_empty() || !group.stalls.is_empty());

    let verdicts: Vec<Verdict> = verdict::judge(&groups);
    let mut activities: HashMap<Image, Activity> = HashMap::new();
    for (group, verdict) in groups.iter().zip(&verdicts) {
        let new = || Activity { duration_ns, cpus, cpu_ns: cpu_ns(group.image), lost: Loss::default() };
        activities.entry(group.image).or_insert_with(new).lost += verdict.loss;
    }
    let gain = |group: &Group<'_>, verdict: &Verdict| activities[&group.image].gain_ns(verdict.loss);
    let mut ranked: Vec<(&Group<'_>, &Verdict)> = groups.iter().zip(&verdicts).collect();
    ranked.sort_by_cached_key(|(group, verdict)| {
        Reverse((gain(group, verdict), group.asleep_ns() + group.spin_ns(), group.sum(Part::cut_short_ns)))
    });

    let mut rows = Rows { locks: Vec::new(), idle: Vec::new(), omitted: 0 };
    for (group, verdict) in ranked {
        let list = if verdict.pattern == Pattern::Idle { &mut rows.idle } else { &mut rows.locks };
        if list.len() >= MAX_LISTED {
            rows.omitted += 1;
            continue;
        }
        let lock =
            row::build(table, group, if list.len() < DETAILED_ROWS { MANY_STACKS } else { FEW_STACKS });
        list.push(Lock {
            kind: verdict.kind,
            pattern: verdict.pattern,
            gain_ns: gain(group, verdict),
            ..lock
        });
    }
    rows
}

/// Groups the parts of all futexes by their lock, with the most wait time first.
fn group_futexes(table: &FutexTable) -> Vec<Group<'_>> {
    let mut parts: HashMap<(Kind, Identity), Vec<Part<'_>>> = HashMap::new();
    for part in table.entries.iter().flat_map(|(key, entry)| parts::split(*key, entry)) {
        parts.entry(part.identify()).or_insert_with(|| Vec::with_capacity(1)).push(part);
    }
    let mut groups: Vec<Group<'_>> = Vec::new();
    for ((kind, identity), mut parts) in parts {
        parts.sort_by_key(|part| (Reverse(part.wait_ns()), part.key));
        groups.push(Group { kind, identity, image: parts[0].key.image, parts, stalls: Vec::new() });
    }
    groups.sort_by_cached_key(|group| (Reverse(group.asleep_ns()), group.identity.clone()));
    groups
}

/// Adds the stalls on the cache line `line`, or in a process's spin loops, to their locks.
///
/// A futex in the same line is the same lock. Failing that, so is a lock that is waited for from the same call site,
/// provided that it has no other address. What is left is a lock that never sleeps.
fn add_stalls<'a>(groups: &mut Vec<Group<'a>>, line: Key, stalls: &'a Stalls) {
    let is_spin_loop = line.address == 0;
    let in_process = || groups.iter().enumerate().filter(|(_, group)| group.image == line.image);
    let in_line =
        in_process().filter(|(_, group)| group.parts.iter().any(|part| cache_line(part.key) == line));
    let owner: Option<usize> =
        in_line.min_by_key(|(index, group)| (group.kind.is_idle(), *index)).map(|(index, _)| index);
    let mut by_site: HashMap<Site, usize> = HashMap::new();
    for (index, group) in
        in_process().filter(|(_, group)| is_spin_loop || matches!(group.identity, Identity::Site(..)))
    {
        group.sites().for_each(|site| _ = by_site.entry(site).or_insert(index));
    }
    // Compiled code may try a runtime's lock without calling the runtime, and then its stack has no label.
    let labelled = |stack: &NamedStack| {
        let Site { label: None, function } = Site::of(stack) else { return None };
        let is_it =
            |(site, index): &(&Site, &usize)| site.function == function && !groups[**index].kind.is_idle();
        by_site.iter().filter(is_it).map(|(_, index)| *index).min()
    };
    let find = |weighted: &WeightedStack| {
        let lock = labelled(&weighted.stack).filter(|_| !weighted.stack.class.kind.is_idle());
        lock.or_else(|| by_site.get(&Site::of(&weighted.stack)).copied())
    };

    let mut stacks: Vec<&WeightedStack> = stalls.stacks.iter().collect();
    stacks.sort_by_key(|weighted| (weighted.stack.class.kind == Kind::Unknown, Reverse(weighted.time)));
    let owner = owner.or_else(|| stacks.iter().filter(|_| !is_spin_loop).find_map(|weighted| find(weighted)));
    let places: Vec<Option<usize>> = stacks.iter().map(|weighted| owner.or_else(|| find(weighted))).collect();
    let first_new = groups.len();
    for (weighted, place) in stacks.into_iter().zip(places) {
        let identity = if is_spin_loop {
            Identity::Site(line.image, Site::of(&weighted.stack))
        } else {
            Identity::Address(line, 0)
        };
        let new = || (first_new..groups.len()).find(|index| groups[*index].identity == identity);
        let index = place.or_else(new).unwrap_or_else(|| {
            let kind = weighted.stack.class.kind;
            groups.push(Group { kind, identity, image: line.image, parts: Vec::new(), stalls: Vec::new() });
            groups.len() - 1
        });
        groups[index].stalls.push((stalls, weighted));
    }
}
