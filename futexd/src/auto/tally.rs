//! Progress, and how two stretches of it compare.

use futexd_link::seats::SITES;

/// Below this many acquisitions in a second, no process is bound by its locks.
const LEAST_RATE: f64 = 10_000.0;
/// A site needs this many samples in the baseline to have a say.
const QUORUM: f64 = 6.0;
/// Standard errors by which a site gets the benefit of the doubt.
const DOUBT: f64 = 2.0;

/// The acquisitions of one call site, and the samples that they are estimated from.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Site {
    pub acquisitions: f64,
    pub samples: f64,
}

/// What a process did in a stretch of time.
#[derive(Debug, Clone, PartialEq)]
pub struct Tally {
    pub seconds: f64,
    pub sites: [Site; SITES],
}

impl Default for Tally {
    fn default() -> Self {
        Self { seconds: 0.0, sites: [Site::default(); SITES] }
    }
}

impl Tally {
    /// Acquisitions in a second. All rates that are too low to matter are equal.
    pub fn rate(&self) -> f64 {
        (self.sites.iter().map(|site| site.acquisitions).sum::<f64>() / self.seconds.max(1e-6))
            .max(LEAST_RATE)
    }

    pub fn is_quiet(&self) -> bool {
        self.rate() <= LEAST_RATE
    }

    /// Adds `later`, and fades what it had so that it stands for at most `horizon` seconds.
    pub fn absorb(&mut self, later: &Self, horizon: f64) {
        let kept: f64 = ((horizon - later.seconds) / self.seconds.max(1e-6)).clamp(0.0, 1.0);
        self.seconds = kept * self.seconds + later.seconds;
        for (site, later) in self.sites.iter_mut().zip(&later.sites) {
            site.acquisitions = kept * site.acquisitions + later.acquisitions;
            site.samples = kept * site.samples + later.samples;
        }
    }

    /// Its speed over `baseline`: that of all sites together, or of those that have gained least.
    ///
    /// Polling a lock faster raises the total. But it takes time from the threads that do the work, whose
    /// own sites then slow down. Among many sites some are slow by chance, so the one below the median decides.
    pub fn speed_over(&self, baseline: &Self) -> f64 {
        let longer: f64 = self.seconds.max(1e-6) / baseline.seconds.max(1e-6);
        let most_credible = |(now, before): (&Site, &Site)| {
            // A site that was not sampled may have been just short of it.
            let acquisitions: f64 =
                if now.samples < 1.0 { before.acquisitions / before.samples } else { now.acquisitions };
            let error: f64 = (1.0 / now.samples.max(1.0) + 1.0 / before.samples).sqrt();
            acquisitions / before.acquisitions / longer * (1.0 + DOUBT * error)
        };
        let mut speeds: Vec<f64> = (self.sites.iter().zip(&baseline.sites))
            .filter(|(_, before)| before.samples >= QUORUM && before.acquisitions > 0.0)
            .map(most_credible)
            .collect();
        speeds.sort_by(f64::total_cmp);
        speeds
            .get(speeds.len().saturating_sub(2) / 2)
            .map_or(f64::MAX, |speed| *speed)
            .min(self.rate() / baseline.rate())
    }
}
