//! Applies the CPU controller's `cpu.weight`, `cpu.idle` and `cpu.max`.
//!
//! The hierarchy of weights is flattened. Each cgroup knows its *load*, the mean total weight of what is
//! runnable in it, and divides its own weight among its tasks and children by their parts of that load. So
//! every task has one effective weight, and the queues need to know nothing of cgroups.
//!
//! A quota is a token bucket in the form of the generic cell rate algorithm: using CPU time moves a cgroup's
//! *paid-until* time forward, and the cgroup is throttled while that time is in the future.

use crate::{MS, US, Word};

/// The most cgroups with the CPU controller that the scheduler keeps track of.
pub const MAX_CGROUPS: usize = 8192;
/// Effective weights are fractions, so they are kept in units that are this much smaller than a task's weight.
pub const WEIGHT_SCALE: u64 = 1024;
/// The weight of a cgroup with `cpu.idle`, in those units. The kernel gives it 3 where nice 0 has 1,024.
const IDLE_WEIGHT: u64 = 300;
/// The time over which a load is averaged, in microseconds.
const LOAD_HORIZON_US: u64 = 100_000;
/// A task adds to its cgroups' loads, and updates its weight, once for this much runnable time.
const UPDATE_INTERVAL: u64 = MS;

/// The settings and the state of one cgroup. Two CPUs seldom update it at the same moment. If they do, one
/// task's time since its last update is not counted.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Cgroup {
    /// The ID of the parent, or zero below the root.
    pub parent: Word,
    /// The value of `cpu.weight`.
    pub weight: Word,
    /// The value of `cpu.idle`.
    pub is_idle: Word,
    /// The load, in scaled units of weight, and the time of its latest update in microseconds.
    load: Word,
    load_updated_us: Word,
    /// The values of `cpu.max`, in microseconds. The quota is zero if there is none.
    quota_us: Word,
    period_us: Word,
    /// How far `paid_until` may fall behind the clock, which bounds what the cgroup saves up by not running.
    max_credit: Word,
    /// The time at which the quota will have covered all CPU time so far.
    paid_until: Word,
}

impl Cgroup {
    /// Sets `cpu.max` and `cpu.max.burst`, in microseconds. A quota of all ones means that there is none.
    #[inline(always)]
    pub fn set_bandwidth(&self, period_us: u64, quota_us: u64, burst_us: u64) {
        self.quota_us.set(if quota_us == u64::MAX { 0 } else { quota_us });
        self.period_us.set(period_us);
        self.max_credit.set((period_us + burst_us * period_us / quota_us.max(1)) * US);
        self.paid_until.set(0);
    }

    /// Records that a task or child of scaled `weight` has been runnable for `time`, and returns its part of
    /// this cgroup's own weight.
    #[inline(always)]
    pub fn divide_weight(&self, weight: u64, time: u64, now: u64) -> u64 {
        let elapsed_us = self.load_updated_us.age(now / US);
        self.load_updated_us.add(elapsed_us);
        let load =
            (self.load.get() * LOAD_HORIZON_US + weight * (time / US)) / (LOAD_HORIZON_US + elapsed_us);
        self.load.set(load);
        let own = if self.is_idle.is_set() { IDLE_WEIGHT } else { self.weight.get() * WEIGHT_SCALE };
        (own * weight / load.max(weight).max(1)).max(1)
    }

    /// Charges `time` on a CPU to the quota, and returns the time until which the cgroup is throttled, which
    /// may be in the past. Returns zero if there is no quota. A debt of more than `max_wait` is forgiven.
    #[inline(always)]
    pub fn spend(&self, time: u64, max_wait: u64, now: u64) -> u64 {
        let quota_us = self.quota_us.get();
        if quota_us == 0 {
            return 0;
        }
        let start = self.paid_until.get().max(now.saturating_sub(self.max_credit.get())).max(1);
        let paid_until = (start + time * self.period_us.get() / quota_us).min(now + max_wait);
        if time != 0 {
            self.paid_until.set(paid_until);
        }
        paid_until
    }
}

/// A task's dealings with its cgroups.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Account {
    /// The ID of the nearest cgroup that has the CPU controller, or zero if that is the root.
    id: Word,
    /// The task's effective weight, in scaled units; zero until it is known.
    pub weight: Word,
    /// The time until which a quota throttled the task when that was last checked; zero if it has no quota.
    pub throttled_until: Word,
    /// The time from which the task has been runnable without being charged; zero while it sleeps.
    pub runnable_since: Word,
    /// The runnable time that has not been added to the loads yet.
    unreported: Word,
    /// The CPU time that the task has paid for, and not used yet.
    prepaid: Word,
    /// The task's total CPU time when it was last charged.
    cpu_time: Word,
    /// The length of the task's latest run.
    last_run: Word,
}

impl Account {
    /// The ID of the task's cgroup, or zero for the root.
    #[inline(always)]
    pub fn id(&self) -> u64 {
        self.id.get()
    }

    /// Returns how much the task's CPU time, which is now `total`, has grown since the last call or move.
    #[inline(always)]
    pub fn take_cpu_time(&self, total: u64) -> u64 {
        let ran = self.cpu_time.age(total);
        self.cpu_time.set(total);
        ran
    }

    /// Moves the task, which has used `cpu_time` so far, to the cgroup `id`.
    #[inline(always)]
    pub fn move_to(&self, id: u64, cpu_time: u64) {
        self.cpu_time.set(cpu_time);
        self.id.set(id);
        self.throttled_until.set((id != 0).into());
        self.weight.set(0);
        self.runnable_since.set(0);
        self.prepaid.set(0);
    }

    /// Records a run of length `ran` that has ended at `now`. Returns the runnable time to add to the loads,
    /// or zero if no update is due.
    #[inline(always)]
    pub fn record_run(&self, ran: u64, now: u64) -> u64 {
        let runnable = if self.runnable_since.is_set() { self.runnable_since.age(now).max(ran) } else { ran };
        self.runnable_since.set(now);
        self.last_run.set(ran);
        let is_due = self.unreported.add(runnable) >= UPDATE_INTERVAL || !self.weight.is_set();
        if is_due { self.unreported.take() } else { 0 }
    }

    /// The part of a run of length `ran` that has not been paid for in advance.
    #[inline(always)]
    pub fn unpaid(&self, ran: u64) -> u64 {
        let prepaid = self.prepaid.get();
        self.prepaid.set(prepaid.saturating_sub(ran));
        ran.saturating_sub(prepaid)
    }

    /// Pays for the next run of a throttled task in advance, and returns the amount. This spaces out the
    /// release times of a cgroup's tasks, which would otherwise all run at once and overdraw the quota.
    #[inline(always)]
    pub fn prepay(&self) -> u64 {
        let amount = self.last_run.get().saturating_sub(self.prepaid.get());
        self.prepaid.add(amount);
        amount
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cgroup(weight: u64) -> Cgroup {
        let cgroup = Cgroup::default();
        cgroup.weight.set(weight);
        cgroup
    }

    #[test]
    fn the_tasks_below_a_cgroup_share_its_weight() {
        let (top, inner, idle) = (cgroup(300), cgroup(100), cgroup(100));
        idle.is_idle.set(1);
        // Each task has a weight, and its cgroups from the nearest up.
        let tasks: [(u64, &[&Cgroup]); 4] =
            [(200, &[&top]), (100, &[&inner, &top]), (300, &[&inner, &top]), (8000, &[&idle])];
        let mut weights = [0; 4];
        for now in (1..500).map(|tick| tick * 4 * MS) {
            weights = tasks.map(|(weight, path)| {
                path.iter()
                    .fold(weight * WEIGHT_SCALE, |weight, cgroup| cgroup.divide_weight(weight, 4 * MS, now))
            });
        }
        for (weight, expected) in weights.into_iter().zip([200.0, 25.0, 75.0, 0.293]) {
            assert!((weight as f64 / WEIGHT_SCALE as f64 / expected - 1.0).abs() < 0.05, "{weights:?}");
        }
    }

    #[test]
    fn many_tasks_together_keep_to_the_quota_in_each_second() {
        let mut random = fastrand::Rng::with_seed(5);
        let limited = cgroup(100);
        limited.set_bandwidth(100_000, 30_000, 0);
        let mut tasks: [(u64, Account); 20] = Default::default();
        let (mut now, mut used) = (1000 * MS, [0; 12]);
        while now < 11_000 * MS {
            let (release, account) = tasks.iter_mut().min_by_key(|(release, _)| *release).unwrap();
            let ran = random.u64(50 * US..4 * MS);
            now = now.max(*release) + ran;
            used[(now / (1000 * MS)) as usize] += ran;
            account.record_run(ran, now);
            *release = limited.spend(account.unpaid(ran), 15_000 * MS, now).max(now);
            if *release > now {
                limited.spend(account.prepay(), 15_000 * MS, now);
            }
        }
        assert!(used[2..11].iter().all(|time| time.abs_diff(300 * MS) < 30 * MS), "{used:?}");
    }

    #[test]
    fn a_cgroup_saves_up_one_quota_and_its_burst_and_no_task_waits_too_long() {
        let (limited, now) = (cgroup(100), 60_000 * MS);
        limited.set_bandwidth(100_000, 10_000, 5_000);
        assert_eq!(limited.spend(15 * MS, 1000 * MS, now), now);
        assert_eq!(limited.spend(MS, 1000 * MS, now), now + 10 * MS);
        assert_eq!(limited.spend(500 * MS, 1000 * MS, now), now + 1000 * MS);
        limited.set_bandwidth(100_000, u64::MAX, 0);
        assert_eq!(limited.spend(MS, 1000 * MS, now), 0);
    }
}
