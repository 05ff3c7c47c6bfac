//! Tells from its behaviour whether a lock is contended, hands work on or is idle, and how much time it costs.

use std::collections::{HashMap, HashSet};

use futexd_probe_abi::Image;

use super::Group;
use super::gain::Loss;
use super::parts::{Identity, Part, Site};
use crate::classify::GIL;
use crate::profile::{Frame, Kind, Pattern};
use crate::samples::ThreadSet;

/// A hand-off is busy if work has waited for this many of its wake-ups, and for this many in each second.
const MIN_HAND_OFFS: u64 = 200;
const MIN_HAND_OFFS_PER_SECOND: f64 = 500.0;
/// Those wake-ups must also cost this share of the time from its first wake-up to its last.
const MIN_HAND_OFF_SHARE: f64 = 0.05;
/// An object is used as a lock if threads that wait for it themselves cause this share of the waiting.
const MIN_MUTUAL_SHARE: f64 = 0.25;
/// A thread counts as such a waiter for up to this many times the time that it has waited.
const MAX_CAUSED_PER_WAITED: u64 = 8;
/// Waits of an unknown kind that are this long on average, and are not mutual, are those of an idle thread.
const IDLE_WAIT_NS: u64 = 100_000_000;
/// A function is a thread's main loop if it has at most this many of the program's own frames from it outward.
const MAIN_LOOP_FRAMES: usize = 3;
/// A thread that computes keeps the GIL for 5 ms at a time. Waits for it below this mean have another cause.
const SHORT_GIL_WAIT_NS: u64 = 1_000_000;
/// One hand-off explains up to this many waits for the GIL.
const GIL_WAITS_PER_HAND_OFF: f64 = 3.0;

/// What one lock is, and what it costs.
#[derive(Debug, Clone, Copy)]
pub struct Verdict {
    pub kind: Kind,
    pub pattern: Pattern,
    pub loss: Loss,
}

/// Returns the verdict on each group.
pub(super) fn judge(groups: &[Group<'_>]) -> Vec<Verdict> {
    // These are the functions that wait for work on a primitive that releases no lock.
    let receivers = groups.iter().filter(|group| matches!(group.kind, Kind::Parked | Kind::Semaphore));
    let receivers: HashMap<(Image, &str), u64> = (receivers.rev())
        .filter_map(|group| {
            let time = group.asleep_ns() + group.sum(Part::cut_short_ns);
            Some(((group.image, &*group.best_stack()?.caller()?.function), time))
        })
        .collect();
    let mut verdicts: Vec<Verdict> = groups.iter().map(|group| judge_one(group, &receivers)).collect();
    charge_hand_offs_with_their_mutexes(groups, &mut verdicts);
    charge_hand_offs_with_the_gil(groups, &mut verdicts);
    verdicts
}

/// A thread that a condition variable wakes has to retake the mutex, which its waker often still holds. That second
/// sleep is a cost of the hand-off, so its loss moves from the mutex to the hand-off that has the same call site.
fn charge_hand_offs_with_their_mutexes(groups: &[Group<'_>], verdicts: &mut [Verdict]) {
    let site = |image: Image, site: Site| (image, site.function);
    let hand_offs =
        groups.iter().enumerate().filter(|(index, _)| verdicts[*index].pattern == Pattern::HandOff);
    let by_site: HashMap<_, usize> = hand_offs
        .rev()
        .flat_map(|(index, group)| group.sites().map(move |at| (site(group.image, at), index)))
        .collect();
    for (index, group) in
        groups.iter().enumerate().filter(|(_, group)| group.kind == Kind::Mutex && !is_gil(group))
    {
        let stacks = || group.parts.iter().flat_map(Part::waiter_stacks);
        let (loss, total) =
            (verdicts[index].loss, stacks().map(|weighted| weighted.time).sum::<u64>().max(1) as f64);
        let mut kept: f64 = 1.0;
        for weighted in stacks().filter(|weighted| weighted.stack.is_in_condition_wait()) {
            if let Some(hand_off) =
                by_site.get(&site(group.image, Site::of(&weighted.stack))).filter(|to| **to != index)
            {
                verdicts[*hand_off].loss += loss.scaled(weighted.time as f64 / total);
                kept -= weighted.time as f64 / total;
            }
        }
        verdicts[index].loss = loss.scaled(kept);
    }
}

fn judge_one(group: &Group<'_>, receivers: &HashMap<(Image, &str), u64>) -> Verdict {
    let count = |counter| group.sum(|part| part.share(counter));
    let (waits, wakes) = (count(|stats| stats.waits), count(|stats| stats.wakes));
    let (asleep_ns, spin_ns, call_ns) = (group.asleep_ns(), group.spin_ns(), group.call_ns());
    let may_lock = group.best_stack().is_some_and(|stack| stack.class.may_lock);
    let kind = match group.kind {
        // Only the exit of a thread ends a wait with neither a futex call, a signal nor a time-out.
        Kind::Unknown if waits > 0 && wakes == 0 => Kind::Join,
        Kind::Semaphore | Kind::Parked if may_lock && is_mutual(group) => Kind::Mutex,
        kind => kind,
    };
    let verdict = |pattern, asleep_ns, waking_ns, cpu_ns| Verdict {
        kind,
        pattern,
        loss: Loss { asleep_ns, waking_ns, cpu_ns },
    };

    let is_lock = match kind {
        Kind::Unknown => is_mutual(group),
        _ => !kind.is_idle() && !guards_a_wait_for_work(group, receivers),
    };
    if is_lock {
        let pattern = if spin_ns > asleep_ns + call_ns { Pattern::Spin } else { Pattern::Lock };
        return verdict(pattern, asleep_ns, 0, spin_ns + call_ns);
    }
    let (delaying, waking_ns) = (count(|stats| stats.delaying_wakes), count(|stats| stats.cycle_ns));
    let cpu_ns = (call_ns as f64 * delaying as f64 / wakes.max(1) as f64) as u64;
    let span_ns = span_ns(group) as f64;
    let is_busy = delaying >= MIN_HAND_OFFS
        && delaying as f64 >= MIN_HAND_OFFS_PER_SECOND * span_ns / 1e9
        && (waking_ns + cpu_ns) as f64 >= MIN_HAND_OFF_SHARE * span_ns;
    if is_busy {
        verdict(Pattern::HandOff, 0, waking_ns, cpu_ns + spin_ns)
    } else if spin_ns > 0 {
        verdict(Pattern::Spin, 0, 0, spin_ns)
    } else if kind == Kind::Unknown && waits > 0 && asleep_ns / waits < IDLE_WAIT_NS {
        // It may be a lock that one thread always holds and another waits for. It is listed, but promises nothing.
        verdict(Pattern::Lock, 0, 0, 0)
    } else {
        verdict(Pattern::Idle, 0, 0, 0)
    }
}

/// Each wake-up of a Python thread is followed by a wait for the GIL. If those waits are short, they come from the
/// process's hand-offs and not from threads that compute, so the hand-offs share the GIL's loss.
fn charge_hand_offs_with_the_gil(groups: &[Group<'_>], verdicts: &mut [Verdict]) {
    let wakes = |group: &Group<'_>| group.sum(|part| part.share(|stats| stats.wakes));
    for (gil, group) in groups.iter().enumerate().filter(|(_, group)| is_gil(group)) {
        let is_hand_off = |index: &usize| {
            groups[*index].image == group.image && verdicts[*index].pattern == Pattern::HandOff
        };
        let hand_offs: Vec<usize> = (0..groups.len()).filter(is_hand_off).collect();
        let total: u64 = hand_offs.iter().map(|index| wakes(&groups[*index])).sum();
        if total == 0 || group.asleep_ns() / wakes(group).max(1) > SHORT_GIL_WAIT_NS {
            continue;
        }
        let explained = (GIL_WAITS_PER_HAND_OFF * total as f64 / wakes(group).max(1) as f64).min(1.0);
        let loss = verdicts[gil].loss;
        verdicts[gil].loss = loss.scaled(1.0 - explained);
        for index in hand_offs {
            verdicts[index].loss += loss.scaled(explained * wakes(&groups[index]) as f64 / total as f64);
        }
    }
}

/// Returns whether the group is CPython's lock, which is built on a condition variable.
fn is_gil(group: &Group<'_>) -> bool {
    matches!(&group.identity, Identity::Site(_, site) if site.label == Some(GIL))
}

/// Returns the time from the group's first wake-up to its last, in nanoseconds.
fn span_ns(group: &Group<'_>) -> u64 {
    let woken = || group.parts.iter().flat_map(|part| part.entry.stats()).filter(|stats| stats.woken_at != 0);
    let (first, last) =
        (woken().map(|stats| stats.first_woken_at).min(), woken().map(|stats| stats.woken_at).max());
    last.unwrap_or(0).saturating_sub(first.unwrap_or(0))
}

/// Returns whether the threads that end the waits also wait themselves. That is so for a lock, and not for a queue.
fn is_mutual(group: &Group<'_>) -> bool {
    // This has the time that each thread has caused, and the time that it has waited.
    let mut times: HashMap<u32, (u64, u64)> = HashMap::new();
    for part in &group.parts {
        for waker in
            part.entry.wakers.iter().filter(|waker| ThreadSet::of(waker.wakee_tid).meets(part.waiters))
        {
            times.entry(waker.tid).or_default().0 += waker.wait_ns;
            times.entry(waker.wakee_tid).or_default().1 += waker.wait_ns;
        }
    }
    let mutual: u64 =
        times.values().map(|(caused, waited)| *caused.min(&(MAX_CAUSED_PER_WAITED * waited))).sum();
    mutual > 0
        && mutual as f64 >= MIN_MUTUAL_SHARE * times.values().map(|(caused, _)| *caused).sum::<u64>() as f64
}

/// Returns whether the lock only chooses which of a pool's threads waits for the next job.
///
/// In such a pool, the threads' main loop takes the lock and then waits for work while it holds it. As in wPerf, the
/// waiting for the holder is put down to what the holder waits for.
fn guards_a_wait_for_work(group: &Group<'_>, receivers: &HashMap<(Image, &str), u64>) -> bool {
    let Some((stack, caller)) = group.best_stack().and_then(|stack| Some((stack, stack.caller()?))) else {
        return false;
    };
    // A runtime's own lock, such as the GIL, is given up for a wait.
    let is_programs_mutex = group.kind == Kind::Mutex
        && stack.class.label.is_none()
        && matches!(group.identity, Identity::Address(..));
    let receiving_ns = receivers.get(&(group.image, &*caller.function)).filter(|_| is_programs_mutex);
    let Some(receiving_ns) = receiving_ns else { return false };
    let own: HashSet<&Frame> =
        stack.frames[stack.class.library_frames..].iter().filter(|frame| frame.is_own()).collect();
    let most_waiters = |part: &Part<'_>| {
        let blocked = part.entry.blocked.as_ref().map_or(0, |blocked| blocked.count);
        part.entry.stats().map(|stats| stats.peak_waiters).fold(blocked, u64::max)
    };
    own.len() <= MAIN_LOOP_FRAMES && 2 * receiving_ns >= group.asleep_ns() / group.sum(most_waiters).max(1)
}
