//! The scheduler's counters, as users see them.

use std::fmt;

use futexd_policy::counters::Counter;
use serde::{Deserialize, Serialize};

/// Totals since the scheduler was first loaded. The field names are part of the JSON interface.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    /// The number of target threads that a futex call woke. It is `to_lock_hot_cpu` plus all of `declined`.
    pub futex_wakes: u64,
    /// The number of wakees that were queued on the lock-hot CPU.
    pub to_lock_hot_cpu: u64,
    /// The part of `to_lock_hot_cpu` whose cluster was gathered there.
    pub gathered: u64,
    /// The numbers of wakees that went elsewhere, by reason.
    pub declined: Declined,
    /// The number of target threads that were woken through a pipe, a socket or an eventfd.
    #[serde(default)]
    pub data_wakes: u64,
    /// The part of `data_wakes` that were queued on the lock-hot CPU.
    #[serde(default)]
    pub data_to_lock_hot_cpu: u64,
    /// The number of times that a task had to wait for its cgroup's quota.
    #[serde(default)]
    pub throttled: u64,
    /// The number of threads that another CPU took from a lock-hot CPU's queue.
    pub stolen: u64,
    /// The number of slices that were extended for a lock holder.
    pub slice_extensions: u64,
    /// The number of times that a task was scheduled without its BPF task storage.
    pub stateless: u64,
    /// The number of times that the scheduler was attached again after the kernel had stopped it.
    pub reloads: u64,
}

/// The numbers of wakees that did not go to the lock-hot CPU, for each reason.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declined {
    /// The futex's wakers keep running.
    pub waker_busy: u64,
    /// Other tasks had the CPU, or were waiting for it.
    pub cpu_busy: u64,
    /// The call woke many threads.
    pub broadcast: u64,
    /// The wakee's affinity excluded the CPU.
    pub affinity: u64,
    /// Nothing was known about the futex yet.
    pub no_history: u64,
}

impl Declined {
    fn reasons(&self) -> [(u64, &'static str); 5] {
        [
            (self.waker_busy, "waker busy"),
            (self.cpu_busy, "CPU busy"),
            (self.broadcast, "broadcast"),
            (self.affinity, "affinity"),
            (self.no_history, "no history"),
        ]
    }

    fn total(&self) -> u64 {
        self.reasons().iter().map(|(count, _)| count).sum()
    }
}

impl Stats {
    pub(crate) fn collect(total: impl Fn(Counter) -> u64, reloads: u64) -> Self {
        let declined = Declined {
            waker_busy: total(Counter::DeclinedWakerBusy),
            cpu_busy: total(Counter::DeclinedCpuBusy),
            broadcast: total(Counter::DeclinedBroadcast),
            affinity: total(Counter::DeclinedAffinity),
            no_history: total(Counter::DeclinedNoHistory),
        };
        let to_lock_hot_cpu = total(Counter::ToLockHotCpu);
        Self {
            futex_wakes: to_lock_hot_cpu + declined.total(),
            to_lock_hot_cpu,
            gathered: total(Counter::Gathered),
            declined,
            data_wakes: total(Counter::DataWakes),
            data_to_lock_hot_cpu: total(Counter::DataToLockHotCpu),
            throttled: total(Counter::Throttled),
            stolen: total(Counter::Stolen),
            slice_extensions: total(Counter::SliceExtensions),
            stateless: total(Counter::Stateless),
            reloads,
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = (self.to_lock_hot_cpu * 100).checked_div(self.futex_wakes).unwrap_or(0);
        write!(
            f,
            "{} futex wakes, {} to the lock-hot CPU ({percent}%)",
            self.futex_wakes, self.to_lock_hot_cpu
        )?;
        write!(f, ", {} declined", self.declined.total())?;
        let reasons: Vec<String> = (self.declined.reasons().iter())
            .filter(|(count, _)| *count > 0)
            .map(|(count, reason)| format!("{reason} {count}"))
            .collect();
        if !reasons.is_empty() {
            write!(f, " ({})", reasons.join(", "))?;
        }
        if self.data_wakes != 0 {
            let (all, hot) = (self.data_wakes, self.data_to_lock_hot_cpu);
            write!(f, ", {all} wakes by pipes, sockets and eventfds ({hot} to the lock-hot CPU)")?;
        }
        write!(f, ", {} stolen, {} slice extensions", self.stolen, self.slice_extensions)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_names_only_the_reasons_that_occurred() {
        let total = |counter| match counter {
            Counter::ToLockHotCpu => 90,
            Counter::DeclinedBroadcast | Counter::DeclinedAffinity => 5,
            _ => 0,
        };
        assert_eq!(
            Stats::collect(total, 0).to_string(),
            "100 futex wakes, 90 to the lock-hot CPU (90%), 10 declined (broadcast 5, affinity 5), 0 stolen, 0 slice extensions"
        );
    }
}
