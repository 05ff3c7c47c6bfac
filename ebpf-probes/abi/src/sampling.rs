//! Chooses the events whose stacks are copied.
//!
//! A stack matters in proportion to the time waited in it, so events are chosen in proportion to their time.
//! The step between samples grows with the futex's total time. Each sample then represents about 1% of the
//! total, and the number of samples grows only with the logarithm of the total.

/// The number of samples that are taken while the total time grows by a factor of *e*.
const RESOLUTION: u64 = 96;
/// The least wait time between two samples, in nanoseconds.
const MIN_STEP_NS: u64 = 20_000;
/// The limit on each of the two kinds of full samples of a futex call.
const FULL_SAMPLES: Rate = Rate { period_ns: 4_000_000, burst: 100 };
/// The limit on short samples, which give a new futex its kind and its name when there is no token for a full one.
const SHORT_SAMPLES: Rate = Rate { period_ns: 200_000, burst: 2000 };
/// The limit on the stacks of CPU samples.
const STALL_SAMPLES: Rate = Rate { period_ns: 4_000_000, burst: 30 };
/// A futex counts as established, rather than new, once it has had more events than this.
const MAX_NEW_EVENTS: u64 = 2;

/// The size of a token bucket.
struct Rate {
    /// The bucket allows one sample in this many nanoseconds, on average.
    period_ns: u64,
    /// The number of samples that the bucket allows at once.
    burst: u64,
}

impl Rate {
    /// Takes a token from the bucket that will be full again at `full_at`, and returns whether it had one.
    #[inline(always)]
    fn take_token(&self, full_at: &mut u64, now: u64) -> bool {
        let has_token = *full_at <= now + self.burst * self.period_ns;
        if has_token {
            *full_at = (*full_at).max(now) + self.period_ns;
        }
        has_token
    }
}

/// The machine-wide rate limits on samples. There are several token buckets, so that many new futexes and a few
/// busy ones cannot starve each other. Each is stored as the time at which it will be full again.
#[derive(Debug, Default)]
pub struct Limits {
    first_samples: u64,
    established: u64,
    short_samples: u64,
    stalls: u64,
}

impl Limits {
    /// The initial state, in which all buckets are full.
    pub const NEW: Self = Self { first_samples: 0, established: 0, short_samples: 0, stalls: 0 };

    /// Returns whether a CPU sample may have its stack copied at the time `now`. The CPUs' timers tick in step, so
    /// the first would take every token. A CPU may therefore borrow as far ahead as it has `unsent_ns` of samples.
    #[inline(always)]
    pub fn allow_stall(&mut self, now: u64, unsent_ns: u64) -> bool {
        let is_allowed = self.stalls <= now + STALL_SAMPLES.burst * STALL_SAMPLES.period_ns + unsent_ns;
        if is_allowed {
            self.stalls = self.stalls.max(now) + STALL_SAMPLES.period_ns;
        }
        is_allowed
    }
}

/// The sampling state of one futex. CPUs update it without a lock, because a lost update only shifts a
/// sample.
#[derive(Debug, Clone, Copy, Default)]
#[cfg_attr(feature = "user", derive(bytemuck::Pod, bytemuck::Zeroable))]
#[repr(C)]
pub struct Sampler {
    /// The time of all events so far, in nanoseconds.
    total: u64,
    /// The part of `total` that no sample represents yet.
    pending: u64,
    events: u64,
    samples: u64,
}

impl Sampler {
    /// Returns whether no sample has been taken yet.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.samples == 0
    }

    /// Records an event that lasted `time` nanoseconds. If the event is to be sampled, returns the time that
    /// the sample represents.
    #[inline(always)]
    pub fn offer(&mut self, time: u64, limits: &mut Limits, now: u64) -> Option<u64> {
        self.events += 1;
        self.total += time;
        let step = (self.total / RESOLUTION).max(MIN_STEP_NS);
        // A long event stands for itself alone. If it took the pending time too, short events at other
        // call sites would never get theirs.
        let stands_alone = time >= step || self.samples == 0;
        if !stands_alone {
            self.pending += time;
            if self.pending < step {
                return None;
            }
        }
        let is_new = self.events <= MAX_NEW_EVENTS;
        let is_allowed = ((is_new || self.samples == 0)
            && FULL_SAMPLES.take_token(&mut limits.first_samples, now))
            || (!is_new && FULL_SAMPLES.take_token(&mut limits.established, now));
        if !is_allowed {
            self.pending += if stands_alone { time } else { 0 };
            return None;
        }
        self.samples += 1;
        if stands_alone {
            return Some(time);
        }
        let weight = self.pending - self.pending % step;
        self.pending -= weight;
        Some(weight)
    }

    /// Follows an [`offer`](Self::offer) that was refused. If the futex has no sample yet and a short one is allowed,
    /// returns the time that it represents.
    #[inline(always)]
    pub fn offer_short(&mut self, limits: &mut Limits, now: u64) -> Option<u64> {
        if self.samples != 0 || !SHORT_SAMPLES.take_token(&mut limits.short_samples, now) {
            return None;
        }
        self.samples = 1;
        Some(core::mem::take(&mut self.pending))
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
    fn cpus_that_tick_in_step_share_the_stall_samples() {
        let (mut limits, mut unsent, mut sent) = (Limits::NEW, [0; 8], [0; 8]);
        for now in (0..10_000_000_000).step_by(2_000_000) {
            for cpu in 0..8 {
                unsent[cpu] += 2_000_000;
                if limits.allow_stall(now + cpu as u64, unsent[cpu]) {
                    (unsent[cpu], sent[cpu]) = (0, sent[cpu] + 1);
                }
            }
        }
        assert!(sent.iter().all(|count| (250..400).contains(count)), "{sent:?}");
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
