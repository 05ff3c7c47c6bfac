//! Estimates how much faster a process progresses during one stretch of time than during another.
//!
//! No sensor sees progress itself, and each is misled in the same direction. Contention makes work of its own, such as
//! spinning, retrying and missing the cache, so a process looks more productive without a remedy than it is. Each
//! estimate is therefore cautious, and the highest one counts. The user's own count overrides them all.

use crate::tuner::remedy::{Candidate, SPIN};
use crate::tuner::sensor::{Count, MIN_LOCK_RATE, Progress};

/// Threads that keep this share of their sleeps under a remedy still sleep for each piece of work.
const HAND_OFF_SHARE: f64 = 0.35;
/// A call site of a lock needs this many samples in the baseline to count.
const MIN_SITE_SAMPLES: f64 = 6.0;
/// A call site's speed is raised by this many standard errors, so that chance alone does not make it look slow.
const SITE_ERROR_MARGIN: f64 = 2.0;
/// An instruction address counts as at most this many samples, so that a spin loop cannot outvote the rest.
const MAX_ADDRESS_WEIGHT: f64 = 3.0;
/// Fewer samples than this leave the speed wide open.
const MIN_SAMPLES: f64 = 24.0;
/// A program is spinning if this share of its samples is in `pause`, or if this many addresses have the second share.
const PAUSE_SHARE: f64 = 0.25;
const SPIN_LOOP_ADDRESSES: usize = 6;
const SPIN_LOOP_SHARE: f64 = 0.9;
/// Sampling slows a thread that has a lock to itself, but hardly slows threads that fight over it.
const SAMPLING_BIAS: f64 = 1.1;
/// A process that takes this many pthread locks per second does so in its ordinary work, and not only when it waits.
const TELLING_LOCK_RATE: f64 = 100_000.0;
/// Fewer page faults than this per second are too few to go by.
const MIN_FAULT_RATE: f64 = 5_000.0;
/// Faults come in bursts, so their speed-up is divided by the first figure. It counts up to the second, which has a win
/// checked again soon.
const FAULT_DISCOUNT: f64 = 1.25;
const MAX_FAULT_GAIN: f64 = 1.6;
/// Below this many time slices per second, they are the scheduler's turns and not hand-offs.
const MIN_HAND_OFF_RATE: f64 = 4_000.0;
/// This many take a tenth of a CPU, even if the threads share it.
const COSTLY_SWITCH_RATE: f64 = 40_000.0;

/// A ratio of speeds, with the range in which further readings may yet put it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub low: f64,
    pub speed: f64,
    pub high: f64,
}

impl Estimate {
    /// `speed`, give or take a factor of `error`.
    fn around(speed: f64, error: f64) -> Self {
        Self { low: speed / error, speed, high: speed * error }
    }

    fn max(self, other: Self) -> Self {
        Self {
            low: self.low.max(other.low),
            speed: self.speed.max(other.speed),
            high: self.high.max(other.high),
        }
    }

    pub fn min(self, other: Self) -> Self {
        self.inverse().max(other.inverse()).inverse()
    }

    /// The ratio of this speed to `speed`.
    pub fn over(self, speed: f64) -> Self {
        Self { low: self.low / speed, speed: self.speed / speed, high: self.high / speed }
    }

    pub fn inverse(self) -> Self {
        Self { low: 1.0 / self.high, speed: 1.0 / self.speed, high: 1.0 / self.low }
    }
}

/// The speed of a process under one candidate, which is a remedy, over its speed under another.
pub fn estimate(remedied: (Candidate, &Progress), baseline: (Candidate, &Progress)) -> Estimate {
    let ((remedy, remedied), (other, baseline)) = (remedied, baseline);
    if let Some((remedied, baseline)) = remedied.count.zip(baseline.count) {
        return by_user_count(remedied, baseline);
    } else if remedy == SPIN {
        return of_spinning(remedied, (other, baseline));
    } else if other == SPIN {
        return of_spinning(baseline, (remedy, remedied)).inverse();
    }
    let by_scheduler = match other {
        _ if remedy.keeps_cpus_busy => None,
        Candidate::NONE => by_cpu_time(remedied, baseline),
        _ => by_switches(remedied, baseline),
    };
    let estimates = [
        by_scheduler,
        by_lock_counts(remedied, baseline),
        by_samples(remedied, baseline),
        by_faults(remedied, baseline),
    ];
    estimates.into_iter().flatten().reduce(Estimate::max).unwrap_or(Estimate::around(1.0, 1.0))
}

/// Whether a gain over `baseline` could show without samples.
pub fn can_judge_without_samples(baseline: &Progress) -> bool {
    !could_use_samples(baseline) || baseline.useful_cpus() < 1.0
}

/// The gain that a process without a remedy could have from filling one CPU with its own work, or from losing no time in
/// atomic operations. It is 1 for a process whose threads neither take turns nor stall.
pub fn predicted_gain(baseline: &Progress) -> f64 {
    let takes_turns = baseline.rate(baseline.sleeps) >= MIN_HAND_OFF_RATE;
    let useful_share = if takes_turns { baseline.useful_cpus() } else { 1.0 };
    (1.0 / useful_share.min(1.0 - baseline.atomic_share)).clamp(1.0, 3.0)
}

/// Whether samples could add anything to the lock counts of `baseline`.
pub fn could_use_samples(baseline: &Progress) -> bool {
    baseline.lock_rate() < TELLING_LOCK_RATE
}

fn by_user_count(remedied: Count, baseline: Count) -> Estimate {
    let rate = |count: Count| (count.growth / count.seconds.max(1e-6)).max(1e-6);
    Estimate::around(rate(remedied) / rate(baseline), 1.0 + 2.0 / remedied.steps.max(1.0))
}

/// Threads that take turns leave their CPUs idle, or busy with wake-ups, for much of the time. If a remedy fills that
/// time with the program's own work, the program is faster.
///
/// The kernel may have had the threads on one CPU already, where their wake-ups were cheap. So if they still sleep for
/// each piece of work, the gain is no more than the rise in those sleeps.
fn by_cpu_time(remedied: &Progress, baseline: &Progress) -> Option<Estimate> {
    (baseline.cpu > 0.0).then(|| {
        let useful = remedied.useful_cpus_if_gathered();
        let (least, most) = (useful / baseline.useful_cpus_if_gathered(), useful / baseline.useful_cpus());
        let hand_offs = remedied.rate(remedied.sleeps) / baseline.rate(baseline.sleeps.max(1.0));
        let speed = if hand_offs >= HAND_OFF_SHARE { most.min(hand_offs.max(least)) } else { most };
        // The slice that is still running is missing from the CPU time, but one CPU gives no more than its time.
        let with_missing =
            |share: f64| (useful + share * remedied.cpus_error()).min(useful.max(1.0)) / useful;
        let error = |progress: &Progress| 1.0 + progress.cpus_error() / 2.0;
        Estimate {
            low: speed / error(remedied) / error(baseline),
            speed: speed * with_missing(0.4),
            high: speed * with_missing(1.0) * error(baseline),
        }
    })
}

/// Spinning makes work of its own, so here the sensors overstate the gain, and the lower of two estimates counts. The CPU
/// time that is left for work must rise, but that could be cache misses. So must the hand-offs or the lock calls, but
/// those could be smaller batches.
fn of_spinning(spinning: &Progress, (other, baseline): (Candidate, &Progress)) -> Estimate {
    // Spinning does not cause more sleeps, so a rise in them comes from the load and is no gain.
    let sleeps_before = baseline.rate(baseline.sleeps.max(1.0));
    let sleeps = spinning.rate(spinning.sleeps).min(sleeps_before);
    let hand_offs = (spinning.rate(spinning.spin_wins) + sleeps) / sleeps_before;
    let by_hand_offs = (baseline.rate(baseline.sleeps) >= MIN_HAND_OFF_RATE)
        .then(|| Estimate::around(hand_offs.max(1e-3), 1.0));
    let by_locks = by_lock_counts(spinning, baseline);
    let by_counts = if could_use_samples(baseline) { by_hand_offs.or(by_locks) } else { by_locks };
    let before = if other == Candidate::NONE {
        baseline.useful_cpus()
    } else {
        baseline.useful_cpus_without_hand_offs()
    };
    let (now, error) = (spinning.useful_cpus_if_spinning(), spinning.cpus_error() / 2.0);
    let by_cpu_time = Estimate { low: (now - error).max(1e-3), speed: now, high: now + error }.over(before);
    by_counts.unwrap_or(Estimate::around(0.5, 1.0)).min(by_cpu_time)
}

/// Whether threads still switch so often under a remedy that another could gain much.
pub fn still_switches(remedied: &Progress) -> bool {
    remedied.rate(remedied.sleeps) >= COSTLY_SWITCH_RATE
}

/// Compares two remedies for threads that hand work to each other. More CPU time alone could be spinning, and more
/// switches alone could be smaller batches, so both must rise.
fn by_switches(remedied: &Progress, baseline: &Progress) -> Option<Estimate> {
    let [now, before] = [remedied, baseline].map(|progress| progress.rate(progress.slices));
    let cpu_ratio = remedied.useful_cpus_if_gathered() / baseline.useful_cpus_if_gathered();
    (before >= MIN_HAND_OFF_RATE).then(|| Estimate::around(cpu_ratio.min(now / before).max(1e-3), 1.0))
}

/// A program that allocates as it works takes page faults in proportion to its progress.
fn by_faults(remedied: &Progress, baseline: &Progress) -> Option<Estimate> {
    let [now, before] = [remedied, baseline].map(|progress| progress.rate(progress.faults.max(1.0)));
    (before >= MIN_FAULT_RATE)
        .then(|| Estimate::around((now / before / FAULT_DISCOUNT).min(MAX_FAULT_GAIN), 1.5))
}

/// The speed of all call sites together, or that of the site just below the median if it is lower.
///
/// A thread that polls a lock faster raises the total. But it takes time from the threads that do the work, whose call
/// sites then slow down. The slowest site cannot decide, because among many sites some are slow by chance.
fn by_lock_counts(remedied: &Progress, baseline: &Progress) -> Option<Estimate> {
    if baseline.lock_rate() <= MIN_LOCK_RATE {
        return None;
    }
    let total = remedied.lock_rate().max(MIN_LOCK_RATE) / baseline.lock_rate();
    let sites = remedied.sites.iter().zip(&baseline.sites);
    let mut speeds: Vec<f64> = sites
        .filter(|(_, before)| before.samples >= MIN_SITE_SAMPLES && before.acquisitions > 0.0)
        .map(|(now, before)| {
            // A site without a sample may have been just short of one.
            let acquisitions =
                if now.samples < 1.0 { before.acquisitions / before.samples } else { now.acquisitions };
            let error = (1.0 / now.samples.max(1.0) + 1.0 / before.samples).sqrt();
            remedied.rate(acquisitions) / baseline.rate(before.acquisitions)
                * (1.0 + SITE_ERROR_MARGIN * error)
        })
        .collect();
    speeds.sort_by(f64::total_cmp);
    let speed = speeds.get(speeds.len().saturating_sub(2) / 2).map_or(total, |speed| speed.min(total));
    Some(Estimate { low: speed, speed, high: total })
}

/// An instruction that contention does not slow collects samples in proportion to how often it runs. So each address
/// votes with the share of its samples that it got under the remedy. Spin loops and cache misses collect many samples,
/// but they are few addresses.
///
/// Only the addresses that run under the remedy vote, since the others are a lock's slow path. The sample that has put an
/// address on that list is left out of its vote, or chance would favour the remedy.
///
/// A program that spins under the remedy is waiting for a thread that cannot run. Its spin loop would be the only voter,
/// so there is no estimate.
fn by_samples(remedied: &Progress, baseline: &Progress) -> Option<Estimate> {
    if remedied.sampled_seconds == 0.0 || baseline.sampled_seconds == 0.0 {
        return None;
    }
    let total: f64 = remedied.samples.values().sum();
    if total < MIN_SAMPLES {
        return Some(Estimate::around(0.5, 4.0));
    } else if is_spinning(remedied, total) {
        return None;
    }
    let time_ratio = remedied.sampled_seconds / baseline.sampled_seconds;
    // Without evidence, the process loses half its speed, as a parallel one does on half the CPUs.
    let (mut votes, mut weights, mut variance) = (time_ratio / (2.0 + time_ratio), 1.0, 1.0);
    for (address, samples) in &remedied.samples {
        let rest = (samples - 1.0).max(0.0);
        let total = rest + baseline.samples.get(address).unwrap_or(&0.0);
        if total > 0.0 {
            let weight = total.min(MAX_ADDRESS_WEIGHT) * samples.min(MAX_ADDRESS_WEIGHT).sqrt();
            votes += weight * rest / total;
            weights += weight;
            variance += weight * weight / total;
        }
    }
    let share = votes / weights;
    let error = (variance.sqrt() / weights / (share * (1.0 - share)).sqrt()).exp();
    Some(Estimate::around(SAMPLING_BIAS * share / (1.0 - share) / time_ratio, error * error))
}

/// `total` is the number of samples in `progress`.
fn is_spinning(progress: &Progress, total: f64) -> bool {
    let mut counts: Vec<f64> = progress.samples.values().copied().collect();
    counts.sort_by(|a, b| b.total_cmp(a));
    progress.pause_samples >= PAUSE_SHARE * total
        || counts.iter().take(SPIN_LOOP_ADDRESSES).sum::<f64>() >= SPIN_LOOP_SHARE * total
}
