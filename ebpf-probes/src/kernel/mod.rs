//! Loads the probes into the kernel, and reads their counters.

mod attach;
mod offsets;
mod overhead;

use std::collections::BTreeSet;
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
use futexd_probe_abi::{Config, Image, Key, MAX_CPUS, RING_BYTES, Sample, Stats, Totals, python};
use futexd_text::Text;
use futexd_topology::Topology;

use crate::{Hook, Scope};
use overhead::HookOverhead;

static BPF_OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/probes.o"));

/// Lets aya move a plain type in and out of a map.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct PodValue<T>(T);

// SAFETY: both traits promise the same: no padding, and any bytes are a valid value.
unsafe impl<T: bytemuck::Pod> aya::Pod for PodValue<T> {}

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

/// The map that tells the probes where each Python thread has its frames.
pub struct PythonThreads(HashMap<MapData, PodValue<Key>, PodValue<python::Thread>>);

impl PythonThreads {
    /// Adds a thread, whose key has its thread pointer. If that fails, its samples have only native frames.
    pub fn insert(&mut self, key: Key, thread: python::Thread) {
        let _ = self.0.insert(PodValue(key), PodValue(thread), 0);
    }
}

/// The attached probes. Dropping them detaches them.
pub struct Probes {
    /// The links that stay whatever the hook is.
    _common_links: Vec<FdLink>,
    /// The hook's links, in the order in which they were attached.
    links: Vec<FdLink>,
    /// The cost of the tracepoint hook, which is measured for as long as that hook may be replaced.
    overhead: Option<HookOverhead>,
    /// The number of missed waits when the scheduler hook took over. That hook misses none, but each thread's first wait
    /// under it may look missed.
    missed_before_switch: Option<u64>,
    ebpf: Ebpf,
    locks: HashMap<MapData, PodValue<Key>, PodValue<Stats>>,
    cpu_times: HashMap<MapData, PodValue<Image>, PodValue<u64>>,
    totals: PerCpuArray<MapData, PodValue<Totals>>,
    logger: EbpfLogger<Diagnostics>,
    diagnostics: Diagnostics,
    /// The number of CPUs that are online.
    pub cpus: u64,
    /// The hook in use.
    pub hook: Hook,
}

impl Probes {
    /// Attaches the probes, and returns them with the maps that unwinding needs. Without `wants_stacks`, CPUs are not
    /// sampled, and the ring buffer is too small to hold a stack.
    pub fn attach(
        scope: Scope,
        wanted: Option<Hook>,
        wants_stacks: bool,
    ) -> Result<(Self, RingBuf<MapData>, PythonThreads)> {
        ensure!(cfg!(target_arch = "x86_64"), "the probes run only on x86-64");
        let btf =
            Btf::from_sys_fs().context("this kernel has no BTF; boot one with CONFIG_DEBUG_INFO_BTF=y")?;
        let mut llcs = [0_u16; MAX_CPUS];
        let cpus = Topology::read()?.cpus;
        cpus.iter().for_each(|cpu| llcs[cpu.id as usize % MAX_CPUS] = cpu.llc as u16);
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            // aya does not support task storage, but only the probes access that map.
            .allow_unsupported_maps()
            .override_global("CONFIG", &PodValue(config(scope)?), true)
            .override_global("LLCS", &PodValue(llcs), true)
            .map_max_entries("SAMPLES", if wants_stacks { RING_BYTES } else { 4096 })
            .load(BPF_OBJECT)
            .context("cannot create the probes' maps; they need root and Linux 5.15 or later")?;

        let diagnostics = Diagnostics::default();
        let logger = EbpfLogger::init_with_logger(&mut ebpf, diagnostics.clone())?;
        let mut common_links = vec![attach::common(&mut ebpf, &btf)?];
        if let Scope::Tree(_) = scope {
            common_links.push(attach::tree(&mut ebpf, &btf)?);
        }
        if wants_stacks && let Err(error) = attach::cpu_samples(&mut ebpf, cpus.iter().map(|cpu| cpu.id)) {
            diagnostics.add(&format!("cannot sample the CPUs ({error:#}), so locks that spin are not seen"));
        }
        let mut attach = |hook: Hook| attach::hook(&mut ebpf, &btf, hook).map(|links| (hook, links));
        let (hook, links) = match wanted {
            Some(hook) => attach(hook)?,
            None => attach(Hook::Fentry).or_else(|_| attach(Hook::Tracepoint))?,
        };
        let overhead =
            (wanted.is_none() && hook == Hook::Tracepoint).then(|| HookOverhead::new(Instant::now()));
        if overhead.is_some() {
            // Verifying the program later would take CPU time from the traced one.
            attach::load_scheduler(&mut ebpf, &btf)?;
        }
        let mut take =
            |name: &str| ebpf.take_map(name).with_context(|| format!("the BPF object has no map {name}"));
        let (locks, totals, ring) =
            (take("LOCKS")?.try_into()?, take("TOTALS")?.try_into()?, take("SAMPLES")?.try_into()?);
        let (cpu_times, python_threads) =
            (take("CPU_TIMES")?.try_into()?, take("PYTHON_THREADS")?.try_into()?);
        let probes = Self {
            _common_links: common_links,
            links,
            overhead,
            missed_before_switch: None,
            ebpf,
            locks,
            cpu_times,
            totals,
            logger,
            diagnostics,
            cpus: cpus.len() as u64,
            hook,
        };
        Ok((probes, ring, PythonThreads(python_threads)))
    }

    /// Changes to the scheduler hook if the tracepoints were not asked for, and are slowing a CPU. Returns whether it
    /// did.
    pub fn switch_hook_if_costly(&mut self) -> Result<bool> {
        let calls = self.calls()?;
        if self.overhead.take_if(|overhead| overhead.is_too_high(&calls, Instant::now())).is_none() {
            return Ok(false);
        }
        self.missed_before_switch = Some(self.totals()?.missed_waits);
        let new = attach::scheduler(&mut self.ebpf)?;
        // The start of a wait is unhooked before its end.
        std::mem::replace(&mut self.links, new).into_iter().rev().for_each(drop);
        self.hook = Hook::Scheduler;
        Ok(true)
    }

    /// Resumes the measurement of the hook's overhead. The loader calls this when it has finished its own
    /// system calls, so that they are not counted.
    pub fn resume_overhead_measurement(&mut self) {
        if let (Ok(calls), Some(overhead)) = (self.calls(), &mut self.overhead) {
            overhead.resume(calls, Instant::now());
        }
    }

    /// Returns, for each CPU, the number of system calls that have run the tracepoint hook.
    fn calls(&self) -> Result<Vec<u64>> {
        let copies = attach::tracepoint_copies() as u64;
        Ok(self.totals.get(&0, 0)?.iter().map(|totals| totals.0.calls / copies).collect())
    }

    /// Returns every futex in the kernel's table with its counters, which go on changing while they are read.
    pub fn locks(&self) -> impl Iterator<Item = (Key, Stats)> {
        self.locks.iter().flatten().map(|(key, stats)| (key.0, stats.0))
    }

    /// Returns the key of every futex in the kernel's table.
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.locks.keys().flatten().map(|key| key.0)
    }

    /// Takes a futex out of the table, and returns its last counts.
    pub fn evict(&mut self, key: Key) -> Option<Stats> {
        let stats = self.locks.get(&PodValue(key), 0).ok()?.0;
        self.locks.remove(&PodValue(key)).ok().map(|()| stats)
    }

    /// Returns the totals, summed over all CPUs.
    pub fn totals(&self) -> Result<Totals> {
        let per_cpu = self.totals.get(&0, 0)?;
        let sum = |count: fn(&Totals) -> u64| per_cpu.iter().map(|totals| count(&totals.0)).sum();
        Ok(Totals {
            dropped_waits: sum(|totals| totals.dropped_waits),
            missed_waits: self.missed_before_switch.unwrap_or_else(|| sum(|totals| totals.missed_waits)),
            dropped_samples: sum(|totals| totals.dropped_samples),
            calls: sum(|totals| totals.calls),
            unsent_stall_ns: sum(|totals| totals.unsent_stall_ns),
        })
    }

    /// Returns the CPU time of a process, by CPU samples.
    pub fn cpu_time(&self, image: Image) -> u64 {
        self.cpu_times.get(&PodValue(image), 0).map_or(0, |time| time.0)
    }

    /// Lists the traced threads that are asleep in a futex wait.
    pub fn blocked(&mut self) -> Result<Vec<Sample>> {
        self.iterate("blocked")
    }

    /// Lists the PIDs of the living processes in the traced tree. It fails if the scope is no tree.
    pub fn tree(&mut self) -> Result<BTreeSet<u32>> {
        Ok(self.iterate("traced")?.into_iter().collect())
    }

    /// Runs the task iterator called `name`, and returns what it writes.
    fn iterate<T: bytemuck::Pod>(&mut self, name: &str) -> Result<Vec<T>> {
        let iterator: &mut Iter = attach::program(&mut self.ebpf, name)?;
        let link = iterator.attach()?;
        let mut file = iterator.take_link(link)?.into_file()?;
        let mut bytes: Vec<u8> = Vec::new();
        // The kernel returns `EAGAIN` after it has visited very many tasks with no output, and the next read
        // continues.
        while let Err(error) = file.read_to_end(&mut bytes) {
            ensure!(
                error.kind() == std::io::ErrorKind::WouldBlock,
                "cannot list the {name} threads: {error}"
            );
        }
        Ok(bytes.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned).collect())
    }

    /// Returns the messages that the probes have logged.
    pub fn diagnostics(&mut self) -> Vec<Text> {
        self.logger.flush();
        self.diagnostics.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// Builds the probes' settings for `scope`.
fn config(scope: Scope) -> Result<Config> {
    let own_pid = std::process::id();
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
