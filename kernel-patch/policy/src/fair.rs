//! Weighted virtual time.
//!
//! A task's virtual time grows by its CPU time over its weight, and a queue runs the task with the
//! least. Each queue has its own clock, and a task that moves keeps its distance from the clock. So
//! a CPU on which time passes quickly does not distort the shares on another.
//!
//! Virtual times wrap, and are compared as the kernel compares them: by signed difference.

use crate::slice::SLICE;
use crate::{MS, Word};

/// The weight of nice 0, on sched_ext's scale of 1 to 10,000.
pub const NICE_0: u64 = 100;
/// The most that a task, or a whole queue, can save up by not running.
const CREDIT: u64 = SLICE;
/// After two such periods a queued task is ahead of every newcomer, whatever the weights. Without
/// this, nice 19 behind nice -20 would wait for longer than the kernel's watchdog allows.
const AGING: u64 = 1000 * MS;
/// A queue with tasks in it is served at least this often.
pub const NEGLECT: u64 = 100 * MS;

/// Whether virtual time `a` is earlier than `b`.
#[inline(always)]
pub fn before(a: u64, b: u64) -> bool {
    (a.wrapping_sub(b) as i64) < 0
}

#[inline(always)]
fn latest(a: u64, b: u64) -> u64 {
    if before(a, b) { b } else { a }
}

/// The virtual time that `ran` costs a task of `weight`.
#[inline(always)]
pub fn cost(ran: u64, weight: u64) -> u64 {
    ran * NICE_0 / weight.max(1)
}

/// The virtual time with which a running task competes for another slice. It may get two slices ahead
/// of those that wait, because a switch costs both tasks their caches, and often their CPUs.
#[inline(always)]
pub fn claim_to_continue(vtime: u64, weight: u64) -> u64 {
    vtime.wrapping_sub(cost(2 * SLICE, weight))
}

/// The clock of one queue.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Clock {
    /// The virtual time of the task that was picked last. It never goes back.
    time: Word,
    /// The latest virtual time of any task that has joined.
    horizon: Word,
    /// The horizon at the start of this aging period, and when that was.
    old_horizon: Word,
    period_start: Word,
    /// When the queue was last served, or found empty.
    pub served_at: Word,
}

impl Clock {
    /// The virtual time with which a task joins this queue, if it had `vtime` on the clock `from`.
    #[inline(always)]
    pub fn admit(&self, vtime: u64, from: &Self, now: u64) -> u64 {
        let lag: u64 = vtime.wrapping_sub(from.time.get());
        let moved: u64 = self.time.get().wrapping_add(lag);
        if self.period_start.age(now) > AGING {
            self.period_start.set(now);
            self.advance(self.old_horizon.get().wrapping_add(CREDIT + 1));
            self.old_horizon.set(self.horizon.get());
        }
        let admitted: u64 = latest(moved, self.floor());
        if before(self.horizon.get(), admitted) {
            self.horizon.set(admitted);
        }
        admitted
    }

    /// Records that a task with `vtime` was picked.
    #[inline(always)]
    pub fn advance(&self, vtime: u64) {
        if before(self.time.get(), vtime) {
            self.time.set(vtime);
        }
    }

    /// The virtual time of a task that has neither debt nor credit.
    #[inline(always)]
    pub fn time(&self) -> u64 {
        self.time.get()
    }

    /// Whether a task with `vtime` has all the credit that it can have.
    #[inline(always)]
    pub fn is_rested(&self, vtime: u64) -> bool {
        !before(self.floor(), vtime)
    }

    #[inline(always)]
    fn floor(&self) -> u64 {
        self.time.get().wrapping_sub(CREDIT)
    }
}

/// A queue that has a task to offer.
#[derive(Debug, Clone, Copy)]
pub struct Offer<'a> {
    /// The queue's clock.
    pub clock: &'a Clock,
    /// The task's virtual time.
    pub vtime: u64,
}

/// Shares one CPU between its own queue and its domain's. It holds the difference of their clocks.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Arbiter(Word);

impl Arbiter {
    /// Whether the CPU's own queue goes first.
    #[inline(always)]
    pub fn prefers_own(&self, own: Offer<'_>, shared: Offer<'_>, now: u64) -> bool {
        // Neither side may fall more than `CREDIT` behind the other's clock. Moving the offset,
        // rather than the tasks, keeps the order and the distances within each queue.
        let least: u64 = shared.clock.floor().wrapping_sub(own.vtime);
        let most: u64 = shared.vtime.wrapping_sub(own.clock.floor());
        let offset: u64 = latest(self.0.get(), least);
        let offset: u64 = if before(most, offset) { most } else { offset };
        self.0.set(offset);

        if own.clock.served_at.age(now) > NEGLECT {
            return true;
        }
        shared.clock.served_at.age(now) <= NEGLECT && !before(shared.vtime, own.vtime.wrapping_add(offset))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One CPU with busy tasks of the given weights in its own queue and in the shared one. Returns
    /// each task's share of 60 seconds and its longest wait.
    fn simulate(own: &[u64], shared: &[u64], own_clock_lead: u64) -> Vec<(f64, u64)> {
        struct Task {
            queue: usize,
            weight: u64,
            vtime: u64,
            turns: u32,
            ran_at: u64,
            longest_wait: u64,
        }
        let clocks = [Clock::default(), Clock::default()];
        clocks[0].advance(own_clock_lead);
        let arbiter = Arbiter::default();
        let mut tasks: Vec<Task> = (own.iter().map(|weight| (0, *weight)))
            .chain(shared.iter().map(|weight| (1, *weight)))
            .map(|(queue, weight)| Task {
                queue,
                weight,
                vtime: clocks[queue].time(),
                turns: 0,
                ran_at: 0,
                longest_wait: 0,
            })
            .collect();
        let turns = 60_000 * MS / SLICE;
        for now in (0..turns).map(|turn| turn * SLICE) {
            let head =
                |queue| (0..tasks.len()).filter(|&i| tasks[i].queue == queue).min_by_key(|&i| tasks[i].vtime);
            let offer = |i: usize| Offer { clock: &clocks[tasks[i].queue], vtime: tasks[i].vtime };
            let pick = match (head(0), head(1)) {
                (Some(a), Some(b)) => {
                    if arbiter.prefers_own(offer(a), offer(b), now) {
                        a
                    } else {
                        b
                    }
                }
                (a, b) => a.or(b).unwrap(),
            };
            let task = &mut tasks[pick];
            let clock = &clocks[task.queue];
            clock.advance(task.vtime);
            clock.served_at.set(now);
            task.vtime = clock.admit(task.vtime + cost(SLICE, task.weight), clock, now);
            task.turns += 1;
            task.longest_wait = task.longest_wait.max(now - task.ran_at);
            task.ran_at = now;
        }
        let wait = |task: &Task| task.longest_wait.max(turns * SLICE - task.ran_at);
        tasks.iter().map(|task| (f64::from(task.turns) / turns as f64, wait(task))).collect()
    }

    #[test]
    fn shares_follow_weights_within_and_across_queues() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..20 {
            let weights: Vec<u64> = (0..random.usize(2..7)).map(|_| random.u64(33..=305)).collect();
            let (own, shared) = weights.split_at(random.usize(..=weights.len()));
            let total = weights.iter().sum::<u64>() as f64;
            for (weight, (share, _)) in weights.iter().zip(simulate(own, shared, random.u64(..1 << 40))) {
                let fair = *weight as f64 / total;
                assert!(
                    (share / fair - 1.0).abs() < 0.1,
                    "{own:?} {shared:?}: {weight} got {share}, not {fair}"
                );
            }
        }
    }

    #[test]
    fn the_lightest_task_behind_the_heaviest_runs_long_before_the_watchdog_fires() {
        let heavy = [8668; 20];
        let mixed = [heavy.as_slice(), &[1]].concat();
        for (own, shared) in [(&[][..], &mixed[..]), (&[1], &heavy), (&heavy, &[1])] {
            for (_, wait) in simulate(own, shared, 0) {
                assert!(wait < 2500 * MS, "{own:?} {shared:?}: {wait}");
            }
        }
    }

    #[test]
    fn a_sleeper_saves_one_slice_and_a_mover_keeps_its_debt() {
        let (old, new) = (Clock::default(), Clock::default());
        old.advance(500 * MS);
        new.advance(90 * MS);
        assert_eq!(old.admit(0, &old, 0), 500 * MS - SLICE);
        assert_eq!(new.admit(507 * MS, &old, 0), 97 * MS);
    }
}
