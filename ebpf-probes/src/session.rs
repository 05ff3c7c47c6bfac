//! A tracing session, which attaches the probes, polls them and builds profiles.

use std::cmp::Reverse;

use anyhow::Result;
use futexd_probe_abi::{Key, MAX_LOCKS, Totals};
use nix::time::{ClockId, clock_gettime};

use crate::blocked::BlockedThreads;
use crate::futex_table::{self, FutexTable};
use crate::kernel::Probes;
use crate::profile::Profile;
use crate::stacks::Collector;
use crate::{Options, advice, assemble};

/// Once the kernel's table is half full, the futexes without waiters are evicted, except for this many of the
/// busiest.
const KEEP_BUSIEST: usize = 2048;

/// The attached probes, and all that they have seen.
pub struct Session {
    probes: Probes,
    collector: Collector,
    table: FutexTable,
    blocked_threads: BlockedThreads,
    subject: String,
    /// The time at which the session began, in nanoseconds on the probes' clock.
    start: u64,
    /// The number of samples that reached the loader, but could not be unwound or kept.
    lost_samples: u64,
}

impl Session {
    /// How often [`poll`](Self::poll) should be called.
    pub const POLL: std::time::Duration = std::time::Duration::from_millis(500);

    /// Attaches the probes. This starts a thread, and raises the limit on open files, because the
    /// binaries of traced processes are held open.
    pub fn start(options: &Options) -> Result<Self> {
        futexd_os::process::raise_file_limit()?;
        let (probes, ring) = Probes::attach(options.scope, options.hook, true)?;
        Ok(Self {
            probes,
            collector: Collector::start(ring, options.debug_dir.clone())?,
            table: FutexTable::default(),
            blocked_threads: BlockedThreads::default(),
            subject: options.subject.clone(),
            start: now()?,
            lost_samples: 0,
        })
    }

    /// Reads the new samples and the current counters, and makes room in the kernel's table.
    pub fn poll(&mut self) {
        // If this fails, the hook that works stays attached.
        let _ = self.probes.switch_hook_if_costly();
        let (samples, lost) = self.collector.take();
        samples.into_iter().for_each(|sample| self.table.add_sample(sample));
        self.lost_samples = lost;

        let mut evictable: Vec<(Reverse<u64>, Key)> = Vec::new();
        let mut length: u32 = 0;
        for (key, stats) in self.probes.locks() {
            let entry = self.table.entries.entry(key).or_default();
            let recent = futex_table::wait_calls(&stats)
                .saturating_sub(entry.live.as_deref().map_or(0, futex_table::wait_calls));
            **entry.live.get_or_insert_with(|| Box::new(stats)) = stats;
            length += 1;
            if stats.waiters == 0 {
                evictable.push((Reverse(recent), key));
            }
        }
        if length > MAX_LOCKS / 2 && evictable.len() > KEEP_BUSIEST {
            for (_, key) in evictable.select_nth_unstable(KEEP_BUSIEST - 1).2 {
                if let Some(stats) = self.probes.evict(*key) {
                    self.table.record_eviction(*key, &stats);
                }
            }
        }
        self.table.prune();
        self.probes.resume_overhead_measurement();
    }

    /// Returns a profile of the session so far.
    pub fn profile(&mut self) -> Result<Profile> {
        // The counters are read before the blocked threads. A wait that ends in between is then missed until
        // the next profile, rather than counted twice.
        self.poll();
        let (blocked, now) = (self.probes.blocked()?, now()?);
        self.blocked_threads.update(blocked, &self.collector, &mut self.table, self.start, now);

        let Totals { dropped_waits, dropped_samples, .. } = self.probes.totals()?;
        let (locks, idle, omitted) = assemble::locks(&self.table);
        let mut profile = Profile {
            subject: self.subject.as_str().into(),
            kernel: nix::sys::utsname::uname()?.release().to_string_lossy().into(),
            hook: self.probes.hook.name().into(),
            duration_ns: now - self.start,
            complete: false,
            dropped: dropped_waits + self.table.discarded_calls,
            dropped_samples: dropped_samples + self.lost_samples,
            omitted,
            diagnostics: self.probes.diagnostics(),
            locks,
            idle,
        };
        advice::advise(&mut profile);
        self.probes.resume_overhead_measurement();
        Ok(profile)
    }
}

/// Returns the time on the probes' clock, in nanoseconds.
fn now() -> Result<u64> {
    Ok(std::time::Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?).as_nanos() as u64)
}
