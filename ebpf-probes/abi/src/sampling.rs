//! Chooses the events whose stacks are copied.
//!
//! A stack is worth what was waited in it, so events are chosen in proportion to their time. The
//! step between samples grows with the futex's total. Each sample then stands for about 1% of it, and
//! the number of samples grows only with the logarithm of the total.

/// Samples for each factor of *e* in the total.
const RESOLUTION: u64 = 96;
const MIN_STEP: u64 = 20_000;
/// Each of the machine's two limits allows one sample in this time on average, and this many in a burst.
const PERIOD: u64 = 2_000_000;
const BURST: u64 = 100;
/// A futex is established once it has had more events than this.
const ESTABLISHED: u64 = 2;

/// The machine's limits on the rate of samples. There are two, so that a flood of new futexes and a
/// few busy ones cannot shut each other out. Each is the time up to which samples have been paid for.
#[derive(Debug, Default)]
pub struct Limits {
    first_samples: u64,
    established: u64,
}

impl Limits {
    /// Nothing has been spent.
    pub const NEW: Self = Self { first_samples: 0, established: 0 };
}

#[inline(always)]
fn pay(paid_to: &mut u64, now: u64) -> bool {
    let affordable: bool = *paid_to <= now + BURST * PERIOD;
    if affordable {
        *paid_to = (*paid_to).max(now) + PERIOD;
    }
    affordable
}

/// The state for one futex. CPUs race on it, and a lost update only shifts a sample.
#[derive(Debug, Clone, Copy, Default)]
#[cfg_attr(feature = "user", derive(bytemuck::Pod, bytemuck::Zeroable))]
#[repr(C)]
pub struct Sampler {
    total: u64,
    /// Time that no sample stands for yet.
    pending: u64,
    events: u64,
    samples: u64,
}

impl Sampler {
    /// Whether no sample has been taken.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.samples == 0
    }

    /// Records an event of length `time`. If it is to be sampled, returns the time that it stands for.
    #[inline(always)]
    pub fn offer(&mut self, time: u64, limits: &mut Limits, now: u64) -> Option<u64> {
        self.events += 1;
        self.total += time;
        let step: u64 = (self.total / RESOLUTION).max(MIN_STEP);
        // A long event stands for itself alone. If it took the pending time too, short events at other
        // call sites would never get theirs.
        let stands_alone: bool = time >= step || self.samples == 0;
        if !stands_alone {
            self.pending += time;
            if self.pending < step {
                return None;
            }
        }
        let is_young: bool = self.events <= ESTABLISHED;
        let is_paid: bool = ((is_young || self.samples == 0) && pay(&mut limits.first_samples, now))
            || (!is_young && pay(&mut limits.established, now));
        if !is_paid {
            self.pending += if stands_alone { time } else { 0 };
            return None;
        }
        self.samples += 1;
        if stands_alone {
            return Some(time);
        }
        let weight: u64 = self.pending - self.pending % step;
        self.pending -= weight;
        Some(weight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_short_waits_weigh_as_much_as_a_few_long_ones() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut sampler, mut limits, mut now) = (Sampler::default(), Limits::NEW, 0);
        let (mut real, mut estimated, mut samples) = ([0u64; 2], [0u64; 2], 0);
        for _ in 0..1_000_000 {
            let site = usize::from(random.u32(..1000) == 0);
            let time = if site == 1 { 10_000_000 } else { random.u64(..20_000) };
            now += time;
            real[site] += time;
            if let Some(weight) = sampler.offer(time, &mut limits, now) {
                estimated[site] += weight;
                samples += 1;
            }
        }
        for site in 0..2 {
            assert!(real[site].abs_diff(estimated[site]) < real[site] / 6, "{real:?} {estimated:?}");
        }
        assert!(samples < 1500, "{samples}");
    }

    #[test]
    fn a_busy_futex_leaves_room_for_a_new_one() {
        let (mut busy, mut limits) = (Sampler::default(), Limits::NEW);
        (0..10_000).for_each(|now| _ = busy.offer(now * now * now, &mut limits, now));
        assert_eq!(busy.offer(u64::MAX / 4, &mut limits, 10_000), None);
        assert_eq!(Sampler::default().offer(5, &mut limits, 10_000), Some(5));
    }

    #[test]
    fn a_flood_is_limited_and_leaves_room_for_a_busy_futex() {
        let (mut busy, mut limits) = (Sampler::default(), Limits::NEW);
        let (mut flood_samples, mut busy_samples) = (0, 0);
        for now in (0..1_000_000_000).step_by(2000) {
            flood_samples += u32::from(Sampler::default().offer(1000, &mut limits, now).is_some());
            if now % 10_000_000 == 0 {
                busy_samples += u32::from(busy.offer(5_000_000, &mut limits, now).is_some());
            }
        }
        assert!(flood_samples < 700 && busy_samples > 90, "{flood_samples} {busy_samples}");
    }
}
