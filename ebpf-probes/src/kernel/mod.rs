//! Loads the probes, and reads what they have added up.

mod attach;
mod offsets;
mod toll;

use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aya::maps::{HashMap, MapData, PerCpuArray, RingBuf};
use aya::programs::Iter;
use aya::programs::links::FdLink;
use aya::{Btf, Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use futexd_probe_abi::{Config, Key, MAX_CPUS, RING_BYTES, Sample, Stats, Totals};
use futexd_topology::Topology;

use crate::{Hook, Scope, Text};
use toll::Toll;

static CODE: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/probes.o"));

/// Lets aya move a plain type in and out of a map.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: both traits promise the same: no padding, and any bytes are a valid value.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

/// Keeps each of the probes' log messages once.
#[derive(Clone, Default)]
struct Diagnostics(Arc<Mutex<Vec<Text>>>);

impl Diagnostics {
    fn add(&self, message: &str) {
        let (message, mut messages) =
            (Text::from(message), self.0.lock().unwrap_or_else(PoisonError::into_inner));
        if !messages.contains(&message) {
            messages.push(message);
        }
    }
}

impl log::Log for Diagnostics {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        self.add(&record.args().to_string());
    }

    fn flush(&self) {}
}

/// The attached probes. Dropping them detaches them.
pub struct Probes {
    _waking: FdLink,
    /// The hook's links, in the order in which they were attached.
    links: Vec<FdLink>,
    /// Kept while the tracepoint hook may be replaced.
    toll: Option<Toll>,
    ebpf: Ebpf,
    locks: HashMap<MapData, Plain<Key>, Plain<Stats>>,
    totals: PerCpuArray<MapData, Plain<Totals>>,
    logger: EbpfLogger<Diagnostics>,
    diagnostics: Diagnostics,
    /// The hook in use.
    pub hook: Hook,
}

impl Probes {
    /// Attaches the probes, and returns them with the ring that their samples arrive in. Without
    /// `wants_stacks`, it is too small for one.
    pub fn attach(
        scope: Scope,
        wanted: Option<Hook>,
        wants_stacks: bool,
    ) -> Result<(Self, RingBuf<MapData>)> {
        ensure!(cfg!(target_arch = "x86_64"), "the probes run only on x86-64");
        let btf =
            Btf::from_sys_fs().context("this kernel has no BTF; boot one with CONFIG_DEBUG_INFO_BTF=y")?;
        let mut llcs = [0_u16; MAX_CPUS];
        Topology::read()?.cpus.iter().for_each(|cpu| llcs[cpu.id as usize % MAX_CPUS] = cpu.llc as u16);
        let mut ebpf: Ebpf = EbpfLoader::new()
            .btf(None)
            // Task storage, which only the probes touch.
            .allow_unsupported_maps()
            .override_global("CONFIG", &Plain(config(scope)?), true)
            .override_global("LLCS", &Plain(llcs), true)
            .map_max_entries("SAMPLES", if wants_stacks { RING_BYTES } else { 4096 })
            .load(CODE)
            .context("cannot create the probes' maps; they need root and Linux 5.15 or later")?;

        let diagnostics = Diagnostics::default();
        let logger = EbpfLogger::init_with_logger(&mut ebpf, diagnostics.clone())?;
        let waking: FdLink = attach::common(&mut ebpf, &btf)?;
        let mut attach = |hook: Hook| attach::hook(&mut ebpf, &btf, hook).map(|links| (hook, links));
        let (hook, links) = match wanted {
            Some(hook) => attach(hook)?,
            None => attach(Hook::Fentry).or_else(|_| attach(Hook::Tracepoint))?,
        };
        let toll = (wanted.is_none() && hook == Hook::Tracepoint).then(|| Toll::new(Instant::now()));
        let mut take =
            |name: &str| ebpf.take_map(name).with_context(|| format!("the BPF object has no map {name}"));
        let (locks, totals, ring) =
            (take("LOCKS")?.try_into()?, take("TOTALS")?.try_into()?, take("SAMPLES")?.try_into()?);
        Ok((Self { _waking: waking, links, toll, ebpf, locks, totals, logger, diagnostics, hook }, ring))
    }

    /// Changes to the scheduler hook if the tracepoints were not asked for, and are slowing a CPU.
    pub fn economise(&mut self) -> Result<()> {
        let calls: Vec<u64> = self.other_calls()?;
        if self.toll.take_if(|toll| toll.is_too_high(&calls, Instant::now())).is_none() {
            return Ok(());
        }
        let new: Vec<FdLink> = attach::hook(&mut self.ebpf, &Btf::from_sys_fs()?, Hook::Scheduler)?;
        // The start of a wait is unhooked before its end.
        std::mem::replace(&mut self.links, new).into_iter().rev().for_each(drop);
        self.hook = Hook::Scheduler;
        self.diagnostics.add(
            "system calls are frequent here, so waits are now seen at context switches and retries are \
             not counted; --hook tracepoint keeps counting them",
        );
        Ok(())
    }

    /// The loader has made its own system calls for now.
    pub fn rest(&mut self) {
        if let (Ok(calls), Some(toll)) = (self.other_calls(), &mut self.toll) {
            toll.resume(calls, Instant::now());
        }
    }

    fn other_calls(&self) -> Result<Vec<u64>> {
        let copies = attach::tracepoint_copies() as u64;
        Ok(self.totals.get(&0, 0)?.iter().map(|totals| totals.0.other_calls / copies).collect())
    }

    /// Every futex in the table. Counts go on changing while they are read.
    pub fn locks(&self) -> impl Iterator<Item = (Key, Stats)> {
        self.locks.iter().flatten().map(|(key, stats)| (key.0, stats.0))
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.locks.keys().flatten().map(|key| key.0)
    }

    /// Takes a futex out of the table, and returns its last counts.
    pub fn evict(&mut self, key: Key) -> Option<Stats> {
        let stats: Stats = self.locks.get(&Plain(key), 0).ok()?.0;
        self.locks.remove(&Plain(key)).ok().map(|()| stats)
    }

    /// The totals over all CPUs.
    pub fn totals(&self) -> Result<Totals> {
        let per_cpu = self.totals.get(&0, 0)?;
        let sum = |count: fn(&Totals) -> u64| per_cpu.iter().map(|totals| count(&totals.0)).sum();
        Ok(Totals {
            dropped_waits: sum(|totals| totals.dropped_waits),
            dropped_samples: sum(|totals| totals.dropped_samples),
            other_calls: sum(|totals| totals.other_calls),
        })
    }

    /// The threads that are asleep in a futex wait.
    pub fn blocked(&mut self) -> Result<Vec<Sample>> {
        let iterator: &mut Iter = attach::program(&mut self.ebpf, "blocked")?;
        let link = iterator.attach()?;
        let mut file = iterator.take_link(link)?.into_file()?;
        let mut bytes: Vec<u8> = Vec::new();
        // The kernel gives up for a moment after very many tasks with no output.
        while let Err(error) = file.read_to_end(&mut bytes) {
            ensure!(
                error.kind() == std::io::ErrorKind::WouldBlock,
                "cannot list the blocked threads: {error}"
            );
        }
        Ok(bytes.chunks_exact(size_of::<Sample>()).map(bytemuck::pod_read_unaligned).collect())
    }

    /// What the probes have logged.
    pub fn diagnostics(&mut self) -> Vec<Text> {
        self.logger.flush();
        self.diagnostics.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

fn config(scope: Scope) -> Result<Config> {
    let own_pid: u32 = std::process::id();
    ensure!(
        std::fs::read_link("/proc/self").is_ok_and(|link| link.as_os_str() == own_pid.to_string().as_str()),
        "/proc does not show futexd's PID namespace; mount a new one, as `unshare --mount-proc` does"
    );
    Ok(Config {
        root_pid: if let Scope::Tree(pid) = scope { pid } else { 0 },
        own_pid,
        cgroup: if let Scope::Cgroup(id) = scope { id } else { 0 },
        pid_namespace: std::fs::metadata("/proc/self/ns/pid")?.ino(),
        offsets: offsets::read()?,
    })
}
