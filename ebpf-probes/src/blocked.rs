//! Threads that are blocked right now. The probes count a wait only when it ends, which for a
//! deadlock is never.

use std::collections::HashMap;
use std::rc::Rc;

use futexd_probe_abi::{Image, Key, Sample};

use crate::ledger::{self, Blocked, Entry, Ledger, Share, Trace};
use crate::profile::{Kind, Thread};
use crate::stacks::Collector;
use crate::{Text, memory};

/// A younger wait is not unwound: it may end while its stack is being read.
const SETTLED_NS: u64 = 10_000_000;
/// A cycle of owners counts as a deadlock once each of its waits is this old.
const DEADLOCK_NS: u64 = 500_000_000;

struct Wait {
    sample: Sample,
    /// When it is counted from.
    from: u64,
    age: u64,
    trace: Option<Rc<Trace>>,
}

/// The blocked threads at the last look.
#[derive(Default)]
pub struct Watch {
    /// By thread ID.
    waits: HashMap<u32, Wait>,
    has_looked: bool,
}

impl Watch {
    /// Writes the blocked threads `samples` into `ledger`. The session began at `start`.
    pub fn update(
        &mut self,
        samples: Vec<Sample>,
        collector: &Collector,
        ledger: &mut Ledger,
        start: u64,
        now: u64,
    ) {
        let mut previous: HashMap<u32, Wait> = std::mem::take(&mut self.waits);
        // A wait with no start that the first look did not show cannot be older than the probes.
        let unseen_start: u64 = if std::mem::replace(&mut self.has_looked, true) { now } else { start };
        for sample in samples {
            let same = |wait: &Wait| (wait.sample.key, wait.sample.time) == (sample.key, sample.time);
            let known: Option<Wait> =
                if previous.get(&sample.tid).is_some_and(same) { previous.remove(&sample.tid) } else { None };
            let began: u64 = if sample.time == 0 { unseen_start } else { sample.time.max(start) };
            let from: u64 = known.as_ref().map_or(began, |wait| wait.from);
            let age: u64 = now.saturating_sub(from);
            let trace: Option<Rc<Trace>> = known.and_then(|wait| wait.trace).or_else(|| {
                let settled: bool = sample.time == 0 || age >= SETTLED_NS;
                Some(ledger.name(settled.then(|| collector.unwind_blocked(sample))??))
            });
            self.waits.insert(sample.tid, Wait { sample, from, age, trace });
        }

        // The probes missed the start of these waits, so they will not count their end.
        for wait in previous.into_values().filter(|wait| wait.sample.time == 0) {
            let entry: &mut Entry = ledger.entries.entry(wait.sample.key).or_default();
            entry.inherited_ns += wait.age;
            wait.share().into_iter().for_each(|share| ledger::add_share(&mut entry.waiters, share));
        }

        ledger.entries.values_mut().for_each(|entry| entry.blocked = None);
        for wait in self.waits.values() {
            let blocked: &mut Blocked =
                ledger.entries.entry(wait.sample.key).or_default().blocked.get_or_insert_default();
            blocked.count += 1;
            blocked.time += wait.age;
            blocked.longest = blocked.longest.max(wait.age);
            wait.share().into_iter().for_each(|share| ledger::add_share(&mut blocked.waiters, share));
            let name = Text::from_c_bytes(&wait.sample.comm);
            ledger::add_thread(
                &mut blocked.threads,
                Thread { tid: wait.sample.tid, name, wait_ns: wait.age, caused_ns: 0 },
            );
        }
        self.find_owners(ledger);
    }

    /// Asks each glibc mutex that has been waited on for long who owns it, and follows the chain.
    fn find_owners(&self, ledger: &mut Ledger) {
        let is_glibc_mutex = |trace: &Trace| {
            trace.class.kind == Kind::Mutex && trace.is_in_pthreads() && !trace.class.per_thread
        };
        let by_own_id: HashMap<(Image, u32), &Wait> =
            self.waits.values().map(|wait| ((wait.sample.image, wait.sample.own_tid), wait)).collect();
        let stuck = self
            .waits
            .values()
            .filter(|wait| wait.age >= DEADLOCK_NS && wait.trace.as_deref().is_some_and(is_glibc_mutex));
        // For each lock, its owner's ID and, if that is blocked, its wait.
        let owners: HashMap<Key, (u32, Option<&Wait>)> = (stuck.filter_map(|wait| {
            let own_id: u32 = memory::mutex_owner(wait.sample.tid, wait.sample.key.address)?;
            let owner: Option<&Wait> = by_own_id.get(&(wait.sample.image, own_id)).copied();
            // An ID from another PID namespace means something only through a blocked thread.
            let id: Option<u32> = owner
                .map(|owner| owner.sample.tid)
                .or((wait.sample.tid == wait.sample.own_tid).then_some(own_id));
            Some((wait.sample.key, (id?, owner)))
        }))
        .collect();

        for (key, (id, wait)) in &owners {
            let next = |key: &Key| {
                owners.get(key)?.1.filter(|wait| wait.age >= DEADLOCK_NS).map(|wait| wait.sample.key)
            };
            if let Some(blocked) = ledger.entries.get_mut(key).and_then(|entry| entry.blocked.as_mut()) {
                blocked.owner = Some((*id, wait.and_then(|wait| wait.trace.clone())));
                blocked.deadlocked =
                    std::iter::successors(next(key), next).take(owners.len()).any(|further| further == *key);
            }
        }
    }
}

impl Wait {
    fn share(&self) -> Option<Share> {
        Some(Share { trace: self.trace.clone()?, time: self.age, cut_short: 0 })
    }
}
