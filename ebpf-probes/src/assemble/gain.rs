//! Converts the time that threads lose into the time that their process could gain.

use std::ops::AddAssign;

/// The time of threads that one lock takes, in nanoseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Loss {
    /// The time asleep while waiting for a turn.
    pub asleep_ns: u64,
    /// The time in which threads that wait for each other were all waiting for a wake-up.
    pub waking_ns: u64,
    /// The CPU time of stalls and futex calls.
    pub cpu_ns: u64,
}

impl Loss {
    pub fn scaled(self, factor: f64) -> Self {
        let [asleep_ns, waking_ns, cpu_ns] =
            [self.asleep_ns, self.waking_ns, self.cpu_ns].map(|time| (time as f64 * factor) as u64);
        Self { asleep_ns, waking_ns, cpu_ns }
    }
}

impl AddAssign for Loss {
    fn add_assign(&mut self, other: Self) {
        self.asleep_ns = self.asleep_ns.saturating_add(other.asleep_ns);
        self.waking_ns = self.waking_ns.saturating_add(other.waking_ns);
        self.cpu_ns = self.cpu_ns.saturating_add(other.cpu_ns);
    }
}

/// What one process did in the time that a profile covers.
#[derive(Debug, Clone, Copy)]
pub struct Activity {
    pub duration_ns: u64,
    /// The number of the machine's CPUs.
    pub cpus: u64,
    /// The process's CPU time.
    pub cpu_ns: u64,
    /// The losses of all of its locks together.
    pub lost: Loss,
}

impl Activity {
    /// Returns how much sooner the process would have finished without `loss`.
    ///
    /// Sleeping is a loss only as far as there was a CPU to run on. And threads lose time side by side, so the sum is
    /// divided by the mean number that had work. At least one is taken to have had, since a holder may sleep in a
    /// system call.
    pub fn gain_ns(&self, loss: Loss) -> u64 {
        let spare_ns = self.duration_ns.saturating_mul(self.cpus).saturating_sub(self.cpu_ns) as f64;
        let could_run = (spare_ns / self.lost.asleep_ns.max(1) as f64).min(1.0);
        let lost = could_run * loss.asleep_ns as f64 + loss.waking_ns as f64 + loss.cpu_ns as f64;
        let running = self.cpu_ns.saturating_add(self.lost.waking_ns).max(self.duration_ns).max(1) as f64;
        let share = lost / (running + could_run * self.lost.asleep_ns as f64);
        (share.min(1.0) * self.duration_ns as f64) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gain(cpus: u64, cpu_ns: u64, lost: Loss) -> u64 {
        Activity { duration_ns: 1000, cpus, cpu_ns, lost }.gain_ns(lost)
    }

    #[test]
    fn four_threads_that_take_turns_gain_what_the_cpus_allow() {
        let queueing = Loss { asleep_ns: 3000, ..Loss::default() };
        assert_eq!(
            [gain(8, 1000, queueing), gain(2, 1000, queueing), gain(1, 1000, queueing)],
            [750, 500, 0]
        );
    }

    #[test]
    fn spinning_is_a_loss_even_on_a_full_machine() {
        assert_eq!(gain(2, 2000, Loss { cpu_ns: 1000, ..Loss::default() }), 500);
    }
}
