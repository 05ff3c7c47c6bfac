//! Finds the threads of a process that belong together.
//!
//! A thread *interacts* if it sleeps often, stalls on atomic operations, or often takes pthread locks that another thread also takes. A thread
//! that only computes does neither, and stays free. The kernel does not tell an ordinary user who wakes whom, so
//! independent groups are told apart by their locks, or else by switch rates that rise and fall together.

use std::collections::{BTreeMap, VecDeque};

use futexd_migrate::affinity::groups;

use super::sensor::{Reading, ThreadActivity};

/// A thread interacts at this many sleeps per second, or this many acquisitions of shared locks.
const MIN_SLEEP_RATE: f64 = 1_200.0;
const MIN_LOCK_RATE: f64 = 2_000.0;
/// A thread that takes this many pthread locks per second of CPU time is often sampled in their atomic operations, even
/// if no other thread wants them.
const STALLING_LOCK_RATE: f64 = 1e6;
/// A survey may take a thread that has just started up for a busy one. So its stalls count only while the thread keeps
/// this share of the busiest member's CPU time.
const MIN_CPU_SHARE: f64 = 0.25;
/// The threads of a large pool share the sleeps out. So in a process with twice that many sleeps, a thread also
/// interacts if it has this share of a typical sleeper's, and at least this many in the reading.
const MIN_SLEEP_SHARE: f64 = 0.45;
const MIN_SLEEPS: f64 = 3.0;
/// Rates are taken over at least this many seconds, so that a few events in a short reading do not count.
const MIN_SECONDS: f64 = 0.003;
/// A thread stops interacting once it has run for this many seconds without doing so.
const FORGET_AFTER: f64 = 0.020;
/// The readings that switch rates are compared over, and the fewest that are enough.
const HISTORY: usize = 24;
const MIN_HISTORY: usize = 6;
/// Sets of threads are independent if their rates differ this many times as much between the sets as within them.
const INDEPENDENCE: f64 = 3.0;
/// Comparing every pair of threads is too slow for more than this many.
const MAX_COMPARED: usize = 32;

/// A thread that interacts.
#[derive(Debug, Default)]
struct Member {
    /// The threads that it shares pthread locks with.
    peers: Vec<usize>,
    /// Whether it has been seen to sleep often, and whether it has been seen to stall.
    sleeps_often: bool,
    has_stalled: bool,
    /// Its acquisitions of pthread locks, and its CPU time in seconds.
    acquisitions: f64,
    cpu: f64,
    /// Its CPU time since it last interacted, in seconds.
    quiet_for: f64,
    /// Its time slices in each of the latest readings, the newest first.
    slices: VecDeque<f64>,
}

impl Member {
    /// Whether it waits for something other than pthread locks, whose users are known from `peers`.
    fn has_other_waits(&self) -> bool {
        let locks_explain_stalls = self.acquisitions >= STALLING_LOCK_RATE * self.cpu.max(MIN_SECONDS);
        self.sleeps_often || self.has_stalled && !locks_explain_stalls
    }

    /// Whether it has taken any pthread lock, or has stalled and used a good part of `busiest` seconds of CPU time.
    /// Otherwise its sleeps may be only those of a timer.
    fn uses_locks(&self, busiest: f64) -> bool {
        self.acquisitions > 0.0 || self.has_stalled && self.cpu >= MIN_CPU_SHARE * busiest
    }
}

/// The interacting threads of one process.
#[derive(Debug, Default)]
pub struct ThreadGroups {
    members: BTreeMap<u32, Member>,
}

/// Which threads can stop being members during a reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    /// Any thread can, since no remedy is in force.
    All,
    /// Only a thread that has stopped taking its locks can.
    LockUsers,
    /// No thread can, because a remedy that works silences the very waits that made the threads members.
    None,
}

impl ThreadGroups {
    pub fn update(&mut self, reading: &Reading, expiry: Expiry) {
        let (seconds, idle) = (reading.progress.seconds.max(MIN_SECONDS), ThreadActivity::default());
        let min_sleeps = min_sleeps(reading, seconds);
        let sleeps_often = |activity: &ThreadActivity| activity.sleeps >= min_sleeps;
        let locks_often = |activity: &ThreadActivity| activity.acquisitions >= MIN_LOCK_RATE * seconds;
        for (tid, activity) in &reading.threads {
            if sleeps_often(activity) || locks_often(activity) || reading.stalled.contains(tid) {
                self.members.entry(*tid).or_default();
            }
        }
        self.members.retain(|tid, member| {
            let activity = reading.threads.get(tid).unwrap_or(&idle);
            member.slices.push_front(activity.slices);
            member.slices.truncate(HISTORY);
            // A gathered thread has its lock to itself for a whole time slice, so it reports no peers. Its old ones stay.
            if !activity.peers.is_empty() {
                member.peers = activity.peers.iter().map(|peer| *peer as usize).collect();
            }
            member.sleeps_often |= sleeps_often(activity);
            member.has_stalled |= reading.stalled.contains(tid);
            member.acquisitions += activity.acquisitions;
            member.cpu += activity.cpu;
            if sleeps_often(activity) || reading.stalled.contains(tid) || locks_often(activity) {
                member.quiet_for = 0.0;
            } else if expiry == Expiry::All || expiry == Expiry::LockUsers && !member.peers.is_empty() {
                member.quiet_for += activity.cpu;
            }
            member.quiet_for < FORGET_AFTER && !reading.ended.contains(tid)
        });
    }

    /// The sets of two or more threads that share locks. Threads that sleep often but share no pthread lock join the
    /// largest set, or form the only one.
    pub fn sets(&self) -> Vec<Vec<u32>> {
        let links = self.members.iter().map(|(tid, member)| (*tid as usize, &member.peers[..]));
        let mut sets = to_ids(groups(links));
        let linked: std::collections::BTreeSet<u32> = sets.iter().flatten().copied().collect();
        let sleepers =
            self.members.iter().filter(|(tid, member)| member.has_other_waits() && !linked.contains(tid));
        let sleepers: Vec<u32> = sleepers.map(|(tid, _)| *tid).collect();
        let busiest = self.members.values().map(|member| member.cpu).fold(0.0, f64::max);
        match sets.iter_mut().max_by_key(|set| set.len()) {
            Some(_) if matches!(sleepers[..], [only] if !self.members[&only].uses_locks(busiest)) => {}
            Some(largest) => largest.extend(sleepers),
            None if sleepers.len() > 1 => sets.push(sleepers),
            None => {}
        }
        sets
    }

    /// Splits `set` into independent pipelines, if its threads' switch rates show two or more.
    ///
    /// Threads that hand work to each other switch in a fixed ratio, however fast their pipeline runs at the moment.
    /// This links the pairs whose ratio is steadiest until each thread has a partner, and goes on until a large gap.
    pub fn pipelines(&self, set: &[u32]) -> Option<Vec<Vec<u32>>> {
        let histories: Vec<&VecDeque<f64>> =
            set.iter().map(|tid| Some(&self.members.get(tid)?.slices)).collect::<Option<_>>()?;
        if !(4..=MAX_COMPARED).contains(&set.len())
            || histories.iter().any(|slices| slices.len() < MIN_HISTORY)
        {
            return None;
        }
        let mut pairs: Vec<(f64, usize, usize)> = (0..set.len())
            .flat_map(|a| (0..a).map(move |b| (a, b)))
            .map(|(a, b)| (ratio_spread(histories[a], histories[b]), a, b))
            .collect();
        pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let gaps = (1..pairs.len()).filter(|index| pairs[*index].0 >= INDEPENDENCE * pairs[index - 1].0);
        gaps.map(|gap| {
            let mut peers: Vec<Vec<usize>> = vec![Vec::new(); set.len()];
            pairs[..gap].iter().for_each(|(_, a, b)| peers[*a].push(set[*b] as usize));
            to_ids(groups(set.iter().zip(&peers).map(|(tid, peers)| (*tid as usize, &peers[..]))))
        })
        .find(|parts| parts.len() > 1 && parts.iter().map(Vec::len).sum::<usize>() == set.len())
    }
}

/// The fewest sleeps in `reading` that make a thread interact.
fn min_sleeps(reading: &Reading, seconds: f64) -> f64 {
    let sleeps = || reading.threads.values().map(|activity| activity.sleeps);
    let (total, enough) = (sleeps().sum::<f64>(), MIN_SLEEP_RATE * seconds);
    if total < 2.0 * enough {
        return enough;
    }
    let typical = sleeps().map(|count| count * count).sum::<f64>() / total;
    (MIN_SLEEP_SHARE * typical).max(MIN_SLEEPS).min(enough)
}

fn to_ids(sets: Vec<Vec<usize>>) -> Vec<Vec<u32>> {
    sets.into_iter().map(|set| set.into_iter().map(|tid| tid as u32).collect()).collect()
}

/// How much the ratio of two threads' counts varies: the mean distance of its logarithm from the median. A floor stands
/// for the error of reading two counts at slightly different times.
fn ratio_spread(a: &VecDeque<f64>, b: &VecDeque<f64>) -> f64 {
    let mut ratios: Vec<f64> = a.iter().zip(b).map(|(a, b)| ((a + 10.0) / (b + 10.0)).ln()).collect();
    ratios.sort_by(f64::total_cmp);
    let median = ratios[ratios.len() / 2];
    0.01 + ratios.iter().map(|ratio| (ratio - median).abs()).sum::<f64>() / ratios.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(threads: impl IntoIterator<Item = (u32, f64)>) -> Reading {
        let activity = |(tid, sleeps)| {
            (tid, ThreadActivity { cpu: 0.005, slices: sleeps, sleeps, ..ThreadActivity::default() })
        };
        let mut reading =
            Reading { threads: threads.into_iter().map(activity).collect(), ..Reading::default() };
        reading.progress.seconds = 0.01;
        reading
    }

    #[test]
    fn a_compute_thread_stays_out_and_a_member_leaves_only_without_a_remedy() {
        let mut groups = ThreadGroups::default();
        groups.update(&reading([(1, 200.0), (2, 200.0), (3, 200.0), (4, 1.0)]), Expiry::All);
        for (expiry, expected) in [(Expiry::None, vec![1, 2, 3]), (Expiry::All, vec![1, 2])] {
            (0..10)
                .for_each(|_| groups.update(&reading([(1, 200.0), (2, 200.0), (3, 0.0), (4, 1.0)]), expiry));
            assert_eq!(groups.sets(), [expected]);
        }
    }

    #[test]
    fn a_thread_that_stalls_in_a_lock_of_its_own_stays_out() {
        let locking = |acquisitions, peers: &[u32]| ThreadActivity {
            cpu: 0.005,
            acquisitions,
            peers: peers.to_vec(),
            ..ThreadActivity::default()
        };
        let (own_lock, own_atomics) = (3, 4);
        let mut reading = Reading { stalled: vec![1, 2, own_lock, own_atomics], ..reading([]) };
        reading.threads.extend([
            (1, locking(5e4, &[2])),
            (2, locking(5e4, &[1])),
            (own_lock, locking(4e5, &[])),
            (own_atomics, locking(10.0, &[])),
        ]);
        let mut groups = ThreadGroups::default();
        groups.update(&reading, Expiry::All);
        assert_eq!(groups.sets(), [[1, 2, own_atomics]]);
    }

    #[test]
    fn a_large_pool_interacts_although_each_of_its_threads_sleeps_seldom() {
        let (mut groups, timer) = (ThreadGroups::default(), (99, 2.0));
        groups.update(&reading((1..=40).map(|tid| (tid, 8.0)).chain([timer])), Expiry::All);
        assert_eq!(groups.sets(), [Vec::from_iter(1..=40)]);
    }

    #[test]
    fn two_pipelines_are_told_from_one_pool() {
        for seed in 0..20 {
            let (mut random, mut pipelines, mut pool) =
                (fastrand::Rng::with_seed(seed), ThreadGroups::default(), ThreadGroups::default());
            let mut rate = || 200.0 + 200.0 * random.f64();
            for _ in 0..HISTORY {
                let (a, b) = (rate(), rate());
                pipelines.update(&reading([(1, a), (2, b), (3, a + 1.0), (4, 2.0 * b)]), Expiry::All);
                pool.update(&reading([(1, rate()), (2, rate()), (3, rate()), (4, rate())]), Expiry::All);
            }
            assert_eq!(pipelines.pipelines(&[1, 2, 3, 4]), Some(vec![vec![1, 3], vec![2, 4]]));
            assert_eq!(pool.pipelines(&[1, 2, 3, 4]), None);
        }
    }
}
