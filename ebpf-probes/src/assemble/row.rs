//! Adds up the parts of one lock into its row of the profile.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use bytemuck::Zeroable;
use futexd_probe_abi::{Stats, histogram};
use futexd_text::Text;

use super::Group;
use super::parts::{Identity, Part, Site};
use crate::futex_table::{self, FutexTable};
use crate::named_stacks::NamedStack;
use crate::profile::{Bucket, Frame, Kind, Lock, Stack, Thread, Waker};
use crate::samples::{self, ThreadSet, WeightedStack};
use crate::symbols::Symbol;

/// The sizes in bytes of those glibc objects whose futex is not their first word.
const GLIBC_SIZES: [(Kind, u64); 3] = [(Kind::Condvar, 48), (Kind::Rwlock, 56), (Kind::Barrier, 32)];
/// The size of musl's mutex, and the offset of its futex.
const MUSL_MUTEX: (u64, u64) = (40, 4);
/// The most threads in a row, and the most pairs of a waker and a wakee.
const MAX_THREADS: usize = 64;

/// The time of each stack, in nanoseconds. Stacks that differ only in addresses within a source line are
/// merged.
#[derive(Default)]
struct StackTimes<'a>(HashMap<(&'a [Frame], usize), f64>);

impl<'a> StackTimes<'a> {
    fn add(&mut self, stack: &'a NamedStack, time: f64) {
        *self.0.entry((&stack.frames, stack.class.library_frames)).or_default() += time;
    }

    /// Adds sampled stacks, scaled so that their times add up to `time`, which is known exactly.
    fn add_scaled(&mut self, stacks: impl Iterator<Item = &'a WeightedStack> + Clone, time: f64) {
        let (sampled, count) =
            (stacks.clone().map(|weighted| weighted.time).sum::<u64>(), stacks.clone().count());
        // A stack that was copied as its wait began has no time yet.
        let share = |weighted: &WeightedStack| {
            if sampled == 0 { 1.0 / count as f64 } else { weighted.time as f64 / sampled as f64 }
        };
        stacks.for_each(|weighted| self.add(&weighted.stack, time * share(weighted)));
    }

    fn heaviest(self, limit: usize) -> Vec<Stack> {
        let mut stacks: Vec<_> =
            self.0.into_iter().map(|(stack, time)| (Reverse(time as u64), stack)).collect();
        stacks.sort();
        let stack = |(Reverse(wait_ns), (frames, library_frames)): (_, (&[Frame], _))| Stack {
            wait_ns,
            library_frames,
            frames: frames.to_vec(),
        };
        stacks.into_iter().take(limit).map(stack).collect()
    }
}

/// Builds the row of one lock, with at most `max_stacks` stacks of waiters and as many of holders. Its kind is that of
/// its primitive, and it has neither a pattern nor a gain yet.
pub fn build(table: &FutexTable, group: &Group<'_>, max_stacks: usize) -> Lock {
    let mut lock = Lock::default();
    let (mut stats, mut waiters, mut holders) =
        (Stats::zeroed(), StackTimes::default(), StackTimes::default());
    for part in &group.parts {
        part.entry
            .stats()
            .for_each(|from| futex_table::add_stats(&mut stats, from, part.woken, part.unwoken));
        add_ended_waits(&mut lock, part, group.kind, &mut waiters, &mut holders);
        add_blocked_threads(&mut lock, part, &mut waiters, &mut holders);
    }
    for (stalls, weighted) in &group.stalls {
        waiters.add(&weighted.stack, weighted.time as f64);
        add_threads(&mut lock.threads, &stalls.threads, weighted.waiters, weighted.time as f64);
    }
    lock.threads.sort_by_key(|thread| (Reverse(thread.wait_ns + thread.caused_ns), thread.tid));
    lock.threads.truncate(MAX_THREADS);
    lock.wakers.sort_by_key(|waker| (Reverse(waker.wait_ns), waker.tid, waker.wakee_tid));
    lock.wakers.truncate(MAX_THREADS);

    // The program's own frames may be only in a light stack, which is then kept.
    (lock.waiter_stacks, lock.holder_stacks) = (waiters.heaviest(usize::MAX), holders.heaviest(usize::MAX));
    for stacks in [&mut lock.waiter_stacks, &mut lock.holder_stacks] {
        let with_site = stacks.iter().position(|stack| stack.own_frame().is_some());
        if let Some(index) = with_site.filter(|index| *index >= max_stacks) {
            stacks.swap(max_stacks - 1, index);
        }
        stacks.truncate(max_stacks);
    }

    let pids: BTreeSet<u32> =
        group.parts.iter().map(|part| part.key.image.pid).chain([group.image.pid]).collect();
    let (histogram, address) = (buckets(&stats), address(group));
    Lock {
        id: format!("{}/{}", group.kind, id(&group.identity)).into(),
        name: name(group).unwrap_or_else(|| format!("{:#x}", address.unwrap_or(0)).into()),
        pid: group.image.pid,
        process: table.processes.get(&group.image).map(|process| process.name.clone()).unwrap_or_default(),
        pids: pids.into_iter().collect(),
        address: address.map(|address| format!("{address:#x}").into()),
        waits: stats.waits,
        wait_ns: group.asleep_ns() + group.spin_ns(),
        spin_ns: group.spin_ns(),
        call_ns: group.call_ns(),
        p50_ns: quantile(&histogram, 0.5).min(stats.max_ns),
        p99_ns: quantile(&histogram, 0.99).min(stats.max_ns),
        max_ns: stats.max_ns,
        histogram,
        retries: stats.retries,
        timeouts: stats.timeouts,
        interrupts: stats.interrupts,
        cut_short_ns: stats.cut_short_ns,
        wakes: stats.wakes,
        delaying_wakes: stats.delaying_wakes,
        wake_up_ns: stats.wake_up_ns,
        cross_cpu: stats.cross_cpu,
        cross_llc: stats.cross_llc,
        hot_cpu: (stats.wakes > 0).then_some(stats.hot_cpu as u32),
        ..lock
    }
}

/// Adds the stacks and the threads of a part's waits that have ended with a wake-up.
fn add_ended_waits<'a>(
    lock: &mut Lock,
    part: &Part<'a>,
    kind: Kind,
    waiters: &mut StackTimes<'a>,
    holders: &mut StackTimes<'a>,
) {
    let (entry, time) = (part.entry, part.woken_ns() as f64);
    waiters.add_scaled(entry.waiters.iter().filter(|weighted| part.has(weighted)), time);
    // A thread's own futex is also woken for other reasons than a release of this lock.
    let may_release = |weighted: &&WeightedStack| {
        let class = weighted.stack.class;
        part.was_woken_by(weighted) && (!class.per_thread || class.kind == kind || kind.is_idle())
    };
    holders.add_scaled(entry.holders.iter().filter(may_release), time);
    add_threads(&mut lock.threads, &entry.threads, part.waiters, time);

    let wakers = entry.wakers.iter().filter(|waker| ThreadSet::of(waker.wakee_tid).meets(part.waiters));
    let scale = time / wakers.clone().map(|waker| waker.wait_ns).sum::<u64>().max(1) as f64;
    for waker in wakers {
        let wait_ns = (waker.wait_ns as f64 * scale) as u64;
        samples::add_waker(&mut lock.wakers, Waker { wait_ns, ..waker.clone() });
        let thread = Thread { tid: waker.tid, name: waker.name.clone(), wait_ns: 0, caused_ns: wait_ns };
        samples::add_thread(&mut lock.threads, thread);
    }
}

/// Adds the threads that are still blocked in a part, and the owner that they wait for.
fn add_blocked_threads<'a>(
    lock: &mut Lock,
    part: &Part<'a>,
    waiters: &mut StackTimes<'a>,
    holders: &mut StackTimes<'a>,
) {
    let Some(blocked) = part.entry.blocked.as_ref().filter(|_| part.blocked > 0.0) else { return };
    lock.waiters_now += (blocked.count as f64 * part.blocked).round() as u64;
    lock.blocked_ns = lock.blocked_ns.max(blocked.longest);
    lock.deadlocked |= blocked.deadlocked;
    for weighted in blocked.waiters.iter().filter(|weighted| part.has(weighted)) {
        waiters.add(&weighted.stack, weighted.time as f64);
    }
    blocked.threads.iter().for_each(|thread| samples::add_thread(&mut lock.threads, thread.clone()));
    if let Some((owner, stack)) = &blocked.owner {
        lock.owner = Some(*owner);
        stack.iter().for_each(|stack| holders.add(stack, blocked.time as f64));
    }
}

/// Adds those sampled threads that are `among` a set, scaled so that their waits come to `time`.
fn add_threads(to: &mut Vec<Thread>, from: &[Thread], among: ThreadSet, time: f64) {
    let threads = from.iter().filter(|thread| ThreadSet::of(thread.tid).meets(among));
    let scale = time / threads.clone().map(|thread| thread.wait_ns).sum::<u64>().max(1) as f64;
    for thread in threads {
        samples::add_thread(to, Thread { wait_ns: (thread.wait_ns as f64 * scale) as u64, ..thread.clone() });
    }
}

fn id(identity: &Identity) -> String {
    match identity {
        Identity::Site(image, Site { label, function }) => {
            let names: Vec<&str> =
                label.iter().copied().chain([&**function]).filter(|name| !name.is_empty()).collect();
            format!("{}/{:x}/{}", image.pid, image.stamp, names.join("/"))
        }
        Identity::Address(key, 0) => format!("{}/{:x}/{:x}", key.image.pid, key.image.stamp, key.address),
        Identity::Address(key, object) => format!("{}/{object}", id(&Identity::Address(*key, 0))),
        Identity::Shared(at) => format!("{}:{}/{}/{:x}", at.device.0, at.device.1, at.inode, at.offset),
    }
}

/// Returns the lock's address in its main process, if it is one object.
fn address(group: &Group<'_>) -> Option<u64> {
    let main = group.main_part();
    match group.identity {
        Identity::Address(key, _) if main.is_some() => Some(key.address),
        Identity::Address(..) => group.stalls.first().map(|(stalls, _)| stalls.address),
        Identity::Shared(_) => main.map(|part| part.key.address),
        Identity::Site(..) => {
            let address = main
                .filter(|_| group.best_stack().is_some_and(|stack| !stack.class.per_thread))?
                .address(group.kind);
            (group.kind.is_idle() && group.parts.iter().all(|part| part.address(group.kind) == address))
                .then_some(address)
        }
    }
}

/// Names a lock after its symbol, or else after its primitive or the function that waits for it.
fn name(group: &Group<'_>) -> Option<Text> {
    let (stack, symbol) = match group.main_part() {
        Some(part) => (group.best_stack(), part.object().and_then(|object| object.symbol.as_ref())),
        None => (group.best_stack(), group.stalls.first().and_then(|(stalls, _)| stalls.symbol.as_ref())),
    };
    let label = stack.and_then(|stack| stack.class.label);
    match (&group.identity, symbol) {
        (Identity::Site(_, Site { label: Some(label), .. }), _) => Some(label.into()),
        (Identity::Site(..), _) | (_, None) => label.map(Text::from).or_else(|| stack?.caller_name()),
        // A runtime's name for the object on which its threads wait for work, such as `cond`, says nothing.
        _ if group.kind.is_idle() && label.is_some() => label.map(Text::from),
        (_, Some(Symbol { name, offset, size }))
            if *offset == 0
                || GLIBC_SIZES.contains(&(group.kind, *size))
                || (*size, *offset) == MUSL_MUTEX =>
        {
            Some(name.clone())
        }
        (_, Some(Symbol { name, offset, .. })) => Some(format!("{name}+{offset:#x}").into()),
    }
}

fn buckets(stats: &Stats) -> Vec<Bucket> {
    let bucket = |(index, count): (usize, u64)| Bucket {
        from_ns: histogram::start(index),
        to_ns: histogram::start(index + 1),
        count,
    };
    stats.histogram.into_iter().enumerate().filter(|(_, count)| *count > 0).map(bucket).collect()
}

/// Returns the time that `fraction` of all waits are shorter than, interpolated within its bucket.
fn quantile(buckets: &[Bucket], fraction: f64) -> u64 {
    let mut rank = buckets.iter().map(|bucket| bucket.count).sum::<u64>() as f64 * fraction;
    for bucket in buckets {
        if rank <= bucket.count as f64 {
            return bucket.from_ns
                + ((bucket.to_ns - bucket.from_ns) as f64 * rank / bucket.count as f64) as u64;
        }
        rank -= bucket.count as f64;
    }
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_close_for_a_smooth_distribution() {
        let mut stats = Stats::zeroed();
        (1..=100_000).for_each(|wait| stats.histogram[histogram::bucket(wait * 1000)] += 1);
        let buckets = buckets(&stats);
        assert!(quantile(&buckets, 0.5).abs_diff(50_000_000) < 500_000);
        assert!(quantile(&buckets, 0.99).abs_diff(99_000_000) < 1_000_000);
        assert_eq!(quantile(&[], 0.5), 0);
    }
}
