//! One run of the probes.

use std::cmp::Reverse;

use anyhow::Result;
use futexd_probe_abi::{Key, MAX_LOCKS, Totals};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::{ClockId, clock_gettime};

use crate::blocked::Watch;
use crate::kernel::Probes;
use crate::ledger::{self, Entry, Ledger};
use crate::profile::Profile;
use crate::stacks::Collector;
use crate::{Options, advice, assemble};

/// Once the kernel's table is half full, all but this many of the futexes without waiters leave it.
const KEEP_BUSIEST: usize = 2048;

/// The attached probes, and all that they have seen.
pub struct Session {
    probes: Probes,
    collector: Collector,
    ledger: Ledger,
    watch: Watch,
    subject: String,
    start: u64,
    lost_samples: u64,
}

impl Session {
    /// How often [`poll`](Self::poll) should be called.
    pub const POLL: std::time::Duration = std::time::Duration::from_millis(500);

    /// Attaches the probes. This starts a thread, and raises the limit on open files, because the
    /// binaries of traced processes are held open.
    pub fn start(options: &Options) -> Result<Self> {
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        let (probes, ring) = Probes::attach(options.scope, options.hook, true)?;
        Ok(Self {
            probes,
            collector: Collector::start(ring, options.debug_dir.clone())?,
            ledger: Ledger::default(),
            watch: Watch::default(),
            subject: options.subject.clone(),
            start: now()?,
            lost_samples: 0,
        })
    }

    /// Takes in what is new, and makes room in the kernel's table.
    pub fn poll(&mut self) {
        // If this fails, the hook that works stays attached.
        let _ = self.probes.economise();
        let (samples, lost) = self.collector.take();
        samples.into_iter().for_each(|sample| self.ledger.add_sample(sample));
        self.lost_samples = lost;

        let mut unoccupied: Vec<(Reverse<u64>, Key)> = Vec::new();
        let mut length: u32 = 0;
        for (key, stats) in self.probes.locks() {
            let entry: &mut Entry = self.ledger.entries.entry(key).or_default();
            let recent: u64 =
                ledger::calls(&stats).saturating_sub(entry.live.as_deref().map_or(0, ledger::calls));
            **entry.live.get_or_insert_with(|| Box::new(stats)) = stats;
            length += 1;
            if stats.waiters == 0 {
                unoccupied.push((Reverse(recent), key));
            }
        }
        if length > MAX_LOCKS / 2 && unoccupied.len() > KEEP_BUSIEST {
            for (_, key) in unoccupied.select_nth_unstable(KEEP_BUSIEST - 1).2 {
                if let Some(stats) = self.probes.evict(*key) {
                    self.ledger.retire(*key, &stats);
                }
            }
        }
        self.ledger.prune();
        self.probes.rest();
    }

    /// Everything up to now.
    pub fn profile(&mut self) -> Result<Profile> {
        // Counts first: a wait that ends in between is then missed until next time, not counted twice.
        self.poll();
        let (blocked, now) = (self.probes.blocked()?, now()?);
        self.watch.update(blocked, &self.collector, &mut self.ledger, self.start, now);

        let Totals { dropped_waits, dropped_samples, .. } = self.probes.totals()?;
        let (locks, idle, omitted) = assemble::locks(&self.ledger);
        let mut profile = Profile {
            subject: self.subject.as_str().into(),
            kernel: nix::sys::utsname::uname()?.release().to_string_lossy().into(),
            hook: self.probes.hook.name().into(),
            duration_ns: now - self.start,
            complete: false,
            dropped: dropped_waits + self.ledger.forgotten,
            dropped_samples: dropped_samples + self.lost_samples,
            omitted,
            diagnostics: self.probes.diagnostics(),
            locks,
            idle,
        };
        advice::advise(&mut profile);
        self.probes.rest();
        Ok(profile)
    }
}

/// The probes' clock.
fn now() -> Result<u64> {
    Ok(std::time::Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?).as_nanos() as u64)
}
