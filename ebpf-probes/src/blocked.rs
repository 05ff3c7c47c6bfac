//! Tracks the threads that are blocked right now. The probes count a wait only when it ends, and a deadlocked
//! wait never does.

use std::collections::HashMap;

use futexd_probe_abi::{Image, Key, Sample};
use futexd_text::Text;

use crate::futex_table::FutexTable;
use crate::memory::Memory;
use crate::named_stacks::{NamedStack, Replacements};
use crate::profile::{Kind, Thread};
use crate::samples::{self, WeightedStack};
use crate::stacks::Collector;

/// The stack of a wait younger than this is not unwound, because the wait may end while the stack is being
/// read.
const MIN_UNWIND_AGE_NS: u64 = 10_000_000;
/// A cycle of owners counts as a deadlock once each of its waits is this old.
const DEADLOCK_NS: u64 = 500_000_000;

/// A wait that is still in progress.
struct Wait {
    sample: Sample,
    /// The time from which the wait is counted, in nanoseconds on the monotonic clock.
    from: u64,
    /// How long the wait had lasted at the last scan, in nanoseconds.
    age: u64,
    stack: Option<WeightedStack>,
}

/// The threads that were blocked at the last scan.
#[derive(Default)]
pub struct BlockedThreads {
    /// The wait of each blocked thread, by thread ID.
    waits: HashMap<u32, Wait>,
    has_scanned: bool,
}

impl BlockedThreads {
    /// Records in `table` the threads that are blocked at the time `now`, which `samples` lists. The session
    /// began at the time `start`.
    pub fn update(
        &mut self,
        samples: Vec<Sample>,
        collector: &Collector,
        table: &mut FutexTable,
        start: u64,
        now: u64,
    ) {
        let mut previous = std::mem::take(&mut self.waits);
        // A wait with no start time is older than the probes only if the first scan shows it.
        let unseen_start = if std::mem::replace(&mut self.has_scanned, true) { now } else { start };
        for sample in samples {
            let same = |wait: &Wait| (wait.sample.key, wait.sample.time) == (sample.key, sample.time);
            let known =
                if previous.get(&sample.tid).is_some_and(same) { previous.remove(&sample.tid) } else { None };
            let began = if sample.time == 0 { unseen_start } else { sample.time.max(start) };
            let from = known.as_ref().map_or(began, |wait| wait.from);
            let age = now.saturating_sub(from);
            let stack = known.and_then(|wait| wait.stack).or_else(|| {
                let is_old_enough = sample.time == 0 || age >= MIN_UNWIND_AGE_NS;
                Some(table.resolve(is_old_enough.then(|| collector.unwind_blocked(sample))??))
            });
            self.waits.insert(sample.tid, Wait { sample, from, age, stack });
        }

        // The probes missed the start of these waits, so they will not count their end.
        for wait in previous.into_values().filter(|wait| wait.sample.time == 0) {
            let entry = table.entries.entry(wait.sample.key).or_default();
            entry.preexisting_ns += wait.age;
            wait.weighted_stack()
                .into_iter()
                .for_each(|weighted| samples::add_stack(&mut entry.waiters, weighted));
        }

        table.entries.values_mut().for_each(|entry| entry.blocked = None);
        for wait in self.waits.values() {
            let blocked = table.entries.entry(wait.sample.key).or_default().blocked.get_or_insert_default();
            blocked.count += 1;
            blocked.time += wait.age;
            blocked.longest = blocked.longest.max(wait.age);
            wait.weighted_stack()
                .into_iter()
                .for_each(|weighted| samples::add_stack(&mut blocked.waiters, weighted));
            let name = Text::from_c_bytes(&wait.sample.comm);
            samples::add_thread(
                &mut blocked.threads,
                Thread { tid: wait.sample.tid, name, wait_ns: wait.age, caused_ns: 0 },
            );
        }
        self.find_owners(table);
    }

    pub fn rename(&mut self, replacements: &Replacements) {
        let stacks = self.waits.values_mut().filter_map(|wait| wait.stack.as_mut());
        stacks.for_each(|weighted| replacements.apply(&mut weighted.stack));
    }

    /// Reads the owner of each glibc mutex that has a long wait, and follows the chain of owners to find
    /// deadlocks.
    fn find_owners(&self, table: &mut FutexTable) {
        let is_glibc_mutex = |stack: &NamedStack| {
            stack.class.kind == Kind::Mutex
                && stack.is_in_pthreads()
                && !stack.class.per_thread
                && !stack.frames[0].is_in_musl()
        };
        let by_own_id: HashMap<(Image, u32), &Wait> =
            self.waits.values().map(|wait| ((wait.sample.image, wait.sample.own_tid), wait)).collect();
        let stuck = self.waits.values().filter(|wait| {
            wait.age >= DEADLOCK_NS && wait.stack.as_ref().is_some_and(|it| is_glibc_mutex(&it.stack))
        });
        // This maps each lock to its owner's thread ID and, if the owner is blocked too, to the owner's wait.
        let owners: HashMap<Key, (u32, Option<&Wait>)> = (stuck.filter_map(|wait| {
            let own_id = Memory::of(&wait.sample).mutex_owner(wait.sample.key.address)?;
            let owner = by_own_id.get(&(wait.sample.image, own_id)).copied();
            // An ID from another PID namespace can be translated only if it is that of a blocked thread.
            let id = owner
                .map(|owner| owner.sample.tid)
                .or((wait.sample.tid == wait.sample.own_tid).then_some(own_id));
            Some((wait.sample.key, (id?, owner)))
        }))
        .collect();

        for (key, (id, wait)) in &owners {
            let next = |key: &Key| {
                owners.get(key)?.1.filter(|wait| wait.age >= DEADLOCK_NS).map(|wait| wait.sample.key)
            };
            if let Some(blocked) = table.entries.get_mut(key).and_then(|entry| entry.blocked.as_mut()) {
                blocked.owner = Some((*id, wait.and_then(|wait| Some(wait.stack.clone()?.stack))));
                blocked.deadlocked =
                    std::iter::successors(next(key), next).take(owners.len()).any(|further| further == *key);
            }
        }
    }
}

impl Wait {
    fn weighted_stack(&self) -> Option<WeightedStack> {
        Some(WeightedStack { time: self.age, ..self.stack.clone()? })
    }
}
