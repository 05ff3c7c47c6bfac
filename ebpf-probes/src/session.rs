//! A tracing session, which attaches the probes, polls them and builds profiles.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use futexd_probe_abi::{Key, MAX_LOCKS, Totals};
use futexd_text::Text;
use nix::time::{ClockId, clock_gettime};

use crate::assemble::{self, Rows};
use crate::blocked::BlockedThreads;
use crate::futex_table::{self, FutexTable};
use crate::kernel::Probes;
use crate::profile::{Lock, Profile, UNKNOWN_CODE};
use crate::runtimes::environment;
use crate::runtimes::perf_map::Runtime;
use crate::stacks::{Collector, UnwoundSample};
use crate::symbols::{NewNames, SymbolCache};
use crate::{Options, Scope, advice};

/// Once the kernel's table is half full, the futexes without waiters are evicted, except for this many of the
/// busiest.
const KEEP_BUSIEST: usize = 2048;
/// Reading symbols takes CPU time from the traced program, so samples wait for their names until a profile is wanted or
/// there are this many.
const MAX_UNNAMED: usize = 2048;
const DOWNLOAD_POLL: Duration = Duration::from_millis(100);

/// The attached probes, and all that they have seen.
pub struct Session {
    probes: Probes,
    collector: Collector,
    /// The samples that have been unwound, but are not in the table yet.
    unnamed: Vec<UnwoundSample>,
    table: FutexTable,
    blocked_threads: BlockedThreads,
    subject: String,
    command: Option<Text>,
    /// The name of each row in the last profile, by its ID.
    names: HashMap<Text, Text>,
    /// The time at which the session began, in nanoseconds on the probes' clock.
    start: u64,
    /// The number of samples that reached the loader, but could not be unwound or kept.
    lost_samples: u64,
}

impl Session {
    /// How often [`poll`](Self::poll) should be called.
    pub const POLL: Duration = Duration::from_millis(500);

    /// Attaches the probes. This starts a thread, and raises the limit on open files, because the
    /// binaries of traced processes are held open.
    pub fn start(options: &Options) -> Result<Self> {
        futexd_os::process::raise_file_limit()?;
        let (mut probes, ring, python_threads) = Probes::attach(options.scope, options.hook, true)?;
        if let Scope::Tree(_) = options.scope {
            // Listing the tree marks its threads, which then stay traced if their parent exits.
            probes.tree()?;
        }
        Ok(Self {
            probes,
            collector: Collector::start(ring, python_threads)?,
            unnamed: Vec::new(),
            table: FutexTable::new(SymbolCache::new(options.debug_dir.clone())),
            blocked_threads: BlockedThreads::default(),
            subject: options.subject.clone(),
            command: None,
            names: HashMap::new(),
            start: now()?,
            lost_samples: 0,
        })
    }

    /// Says which command is about to be traced, quoted for a shell, so that the advice can repeat it.
    pub fn set_command(&mut self, command: &str) {
        // A command that had to be escaped or cut could not be pasted.
        self.command = Some(Text::from(command)).filter(|text| &**text == command);
    }

    /// Returns the environment variables with which a command's JVM or Node.js names its generated code. The session
    /// then takes the perf maps of those runtimes for its own, and removes them at its end.
    pub fn runtime_variables(&self) -> Vec<(&'static str, OsString)> {
        self.collector.expect_our_environment();
        environment::variables()
    }

    /// Returns the PIDs of the living processes in a scope that is a tree, apart from the session's own helper.
    pub fn processes(&mut self) -> Result<BTreeSet<u32>> {
        let mut pids = self.probes.tree()?;
        pids.retain(|pid| Some(*pid) != self.table.stacks.symbols.reader_pid());
        Ok(pids)
    }

    /// Reads the new samples and the current counters, and makes room in the kernel's table.
    pub fn poll(&mut self) {
        // If this fails, the hook that works stays attached.
        if self.probes.switch_hook_if_costly().unwrap_or(false) {
            self.sample_blocked_threads();
        }
        let (samples, lost) = self.collector.take();
        self.unnamed.extend(samples);
        self.lost_samples = lost;
        if self.unnamed.len() >= MAX_UNNAMED {
            self.name_samples();
        }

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

    fn name_samples(&mut self) {
        self.update_names(Duration::ZERO, false);
        self.unnamed.drain(..).for_each(|sample| self.table.add_sample(sample));
    }

    /// Takes the stacks of the waits that are in progress when the hook changes. The old hook would have copied them at
    /// their end, and the new one at their start.
    fn sample_blocked_threads(&mut self) {
        let blocked = self.probes.blocked().unwrap_or_default().into_iter();
        self.unnamed.extend(blocked.filter_map(|sample| self.collector.unwind_blocked(sample)));
    }

    /// Takes in the names that have arrived, after waiting up to `patience` for downloads.
    fn update_names(&mut self, patience: Duration, is_last: bool) {
        let new = self.table.stacks.symbols.update(patience, is_last);
        if new != NewNames::default() {
            self.blocked_threads.rename(&self.table.rename(new));
        }
        if new.in_debug_files {
            self.names.clear();
        }
    }

    /// Returns a profile of the session so far.
    pub fn profile(&mut self) -> Result<Profile> {
        let duration_ns = self.read_all()?;
        self.update_names(Duration::ZERO, false);
        self.assemble(duration_ns)
    }

    /// Returns the session's last profile, for which runtimes are asked for their latest names. It waits for the debug
    /// files that are being downloaded for as long as `keeps_waiting`, which is called now and then, says so.
    pub fn final_profile(&mut self, mut keeps_waiting: impl FnMut() -> bool) -> Result<Profile> {
        let duration_ns = self.read_all()?;
        self.update_names(Duration::ZERO, true);
        while self.table.stacks.symbols.downloads.is_pending() && keeps_waiting() {
            self.update_names(DOWNLOAD_POLL, false);
        }
        Ok(Profile { complete: true, ..self.assemble(duration_ns)? })
    }

    /// Reads the samples, the counters and the blocked threads. Returns the time that they cover, in nanoseconds.
    fn read_all(&mut self) -> Result<u64> {
        // The counters are read before the blocked threads. A wait that ends in between is then missed until
        // the next profile, rather than counted twice.
        self.poll();
        self.name_samples();
        let (blocked, now) = (self.probes.blocked()?, now()?);
        self.blocked_threads.update(blocked, &self.collector, &mut self.table, self.start, now);
        Ok(now - self.start)
    }

    fn assemble(&mut self, duration_ns: u64) -> Result<Profile> {
        let Totals { dropped_waits, missed_waits, dropped_samples, .. } = self.probes.totals()?;
        let Rows { mut locks, mut idle, omitted } =
            assemble::rows(&self.table, duration_ns, self.probes.cpus, |image| self.probes.cpu_time(image));
        self.keep_names(locks.iter_mut().chain(&mut idle));
        let hints = [
            locks.first().and_then(|lock| self.perf_map_hint(lock)),
            self.table.stacks.symbols.downloads.problem(),
        ];
        let diagnostics =
            hints.into_iter().flatten().map(Text::from).chain(self.probes.diagnostics()).collect();
        let mut profile = Profile {
            subject: self.subject.as_str().into(),
            command: self.command.clone(),
            kernel: nix::sys::utsname::uname()?.release().to_string_lossy().into(),
            hook: self.probes.hook.name().into(),
            duration_ns,
            complete: false,
            dropped: dropped_waits + missed_waits + self.table.discarded_calls,
            dropped_samples: dropped_samples + self.lost_samples,
            omitted,
            diagnostics,
            locks,
            idle,
        };
        advice::advise(&mut profile);
        self.probes.resume_overhead_measurement();
        Ok(profile)
    }

    /// Gives each row the name that it had in the last profile. A name from a call site would otherwise change whenever
    /// another site takes the lead.
    fn keep_names<'a>(&mut self, rows: impl Iterator<Item = &'a mut Lock>) {
        let mut previous = std::mem::take(&mut self.names);
        for lock in rows {
            lock.name = previous.remove(&lock.id).unwrap_or_else(|| lock.name.clone());
            lock.site = lock.find_site();
            if !lock.waiter_stacks.is_empty() && &*lock.name != UNKNOWN_CODE {
                self.names.insert(lock.id.clone(), lock.name.clone());
            }
        }
    }

    /// Returns a sentence that says how to get names for the generated code in a row's process, if it has none.
    fn perf_map_hint(&self, lock: &Lock) -> Option<String> {
        let process = self.table.processes.iter().filter(|(image, _)| image.pid == lock.pid);
        let file = process
            .filter_map(|(_, process)| process.perf_map.as_ref())
            .min_by_key(|file| file.runtime == Runtime::Other)?;
        let is_called_by_unknown = &*lock.waiter_stacks.first()?.caller()?.function == UNKNOWN_CODE;
        let needs_map = file.runtime != Runtime::Other || is_called_by_unknown;
        (needs_map && !self.table.stacks.symbols.has_entries(file)).then(|| file.hint())
    }
}

/// Returns the time on the probes' clock, in nanoseconds.
fn now() -> Result<u64> {
    Ok(Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?).as_nanos() as u64)
}
