//! Keeps what is known of each traced process, and turns its samples into lists of calls.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use futexd_os::file::find_in_root;
use futexd_probe_abi::{Image, Key, Sample, python as abi};
use futexd_text::Text;
use nix::time::ClockId;
use procfs::FromRead;
use procfs::process::Stat;

use super::memory_map::{MemoryMap, OpenModules, open_root, read_text};
use super::unwind::{Registers, StackCopy, Unwinder};
use super::{Call, ProcessInfo, Shared, UnwoundSample};
use crate::kernel::PythonThreads;
use crate::memory::Memory;
use crate::runtimes::perf_map::{self, PerfMapFile, Runtime};
use crate::runtimes::{hotspot, python};

/// The most processes that are kept. Those whose maps were read longest ago are dropped first.
const MAX_PROCESSES: usize = 2048;
/// The least and the most time between two attempts of a [`Backoff`].
const RETRY_INTERVALS: (Duration, Duration) = (Duration::from_millis(2), Duration::from_secs(1));

/// Limits the rate of a costly attempt that may keep failing. Each attempt doubles the time until the next.
#[derive(Default)]
struct Backoff(Option<(Instant, Duration)>);

impl Backoff {
    fn allows(&mut self) -> bool {
        let (least, most) = RETRY_INTERVALS;
        let is_due = self.0.is_none_or(|(last, interval)| last.elapsed() >= interval);
        if is_due {
            self.0 = Some((Instant::now(), self.0.map_or(least, |(_, interval)| most.min(2 * interval))));
        }
        is_due
    }

    fn succeeded(&mut self) {
        self.0 = None;
    }
}

/// One process image.
struct Process {
    name: Text,
    /// The folder of `/proc` from which the map was read, and the time of that.
    dir: PathBuf,
    read_at: Instant,
    map: MemoryMap,
    /// The time at which the process started, in clock ticks since the boot.
    start_ticks: u64,
    perf_map: Option<Shared<PerfMapFile>>,
    python: Option<python::Interpreter>,
    hotspot: Option<hotspot::Interpreter>,
    /// The limits on reading the map again, and on searching for a runtime's structures.
    rereads: Backoff,
    searches: Backoff,
}

/// All processes that samples have come from.
pub struct Processes {
    known: HashMap<Image, Process>,
    modules: OpenModules,
    unwinder: Unwinder,
    python_threads: PythonThreads,
    /// Whether the traced processes have the variables of [`environment`](crate::runtimes::environment).
    pub has_our_environment: bool,
}

impl Processes {
    pub fn new(python_threads: PythonThreads) -> Self {
        let (known, modules, unwinder) = Default::default();
        Self { known, modules, unwinder, python_threads, has_our_environment: false }
    }

    /// Prepares for the samples of a thread that waits for the first time.
    pub fn add_thread(&mut self, sample: &Sample) {
        self.ensure_map(sample);
        self.find_python_thread(sample);
    }

    /// Unwinds a sample. `python_frames` is `None` if the thread is asleep, and they are to be read now. Returns `None`
    /// if the process exited before its map could be read.
    pub fn unwind(
        &mut self,
        stack: &StackCopy<'_>,
        python_frames: Option<&[abi::Frame]>,
    ) -> Option<UnwoundSample> {
        let sample = *stack.sample;
        self.ensure_map(&sample);
        let frames = self.walk(stack)?;
        let python_frames = self.python_frames(&sample, python_frames);
        let process = self.known.get_mut(&sample.image)?;
        let mut calls: Vec<Call> = frames.into_iter().map(|frame| process.call(stack, frame)).collect();
        if let Some(python) = &mut process.python {
            let named = python_frames.iter().filter_map(|frame| python.frame(Memory::of(&sample), frame));
            calls.extend(named.map(Call::Interpreted));
        }
        let location = process.map.location(sample.key.address);
        let process = ProcessInfo { name: process.name.clone(), perf_map: process.perf_map.clone() };
        Some(UnwoundSample { sample, calls, location, process })
    }

    /// Walks a stack. If that shows that the map may be out of date, the map is read again and the walk repeated.
    fn walk(&mut self, stack: &StackCopy<'_>) -> Option<Vec<Registers>> {
        let sample = stack.sample;
        let process = self.known.get_mut(&sample.image)?;
        let walk = self.unwinder.walk(&process.map, stack);
        // A library may have been unloaded, and another one loaded at its address.
        let is_used = |addresses: &Range<u64>| {
            addresses.contains(&sample.key.address)
                || walk.frames.iter().any(|frame| addresses.contains(&frame.ip))
        };
        let is_suspect = walk.left_the_map || process.map.is_outdated(is_used);
        if !is_suspect || !process.rereads.allows() || !self.refresh(sample) {
            return Some(walk.frames);
        }
        let process = self.known.get_mut(&sample.image)?;
        let walk = self.unwinder.walk(&process.map, stack);
        if !walk.left_the_map {
            process.rereads.succeeded();
        }
        Some(walk.frames)
    }

    /// Reads the memory map of the sample's process, unless the cached map covers the sample's addresses.
    fn ensure_map(&mut self, sample: &Sample) {
        // The address in a stall's key was decoded from a guess at an instruction, and need not be mapped.
        let has_futex =
            sample.key.image == sample.image && ![Sample::STALL, Sample::YIELD].contains(&sample.role);
        let covers =
            |map: &MemoryMap| map.is_code(sample.ip) && (!has_futex || map.is_mapped(sample.key.address));
        if !self.known.get(&sample.image).is_some_and(|process| covers(&process.map)) {
            self.refresh(sample);
        }
    }

    /// Reads the memory map of the sample's process, and returns whether it could. If not, the cached map is kept.
    fn refresh(&mut self, sample: &Sample) -> bool {
        // A process whose main thread has exited has a map only under its other threads.
        let read = |id: u32| {
            let dir = PathBuf::from(format!("/proc/{id}"));
            let stat = Stat::from_read(read_text(&dir.join("stat"))?.as_bytes()).ok()?;
            let is_same_image = Image::stamp(stat.startstack) == sample.image.stamp;
            Some((is_same_image.then(|| MemoryMap::read(&dir, &mut self.modules))??, stat, dir))
        };
        let Some((map, stat, dir)) = [sample.image.pid, sample.tid].into_iter().find_map(read) else {
            return false;
        };
        let (name, read_at) = (Text::from(stat.comm), Instant::now());
        let mut process = match self.known.remove(&sample.image) {
            Some(old) => Process { name, dir, read_at, map, ..old },
            None => {
                let (perf_map, python, hotspot, rereads, searches) = Default::default();
                let start_ticks = stat.starttime;
                Process { name, dir, read_at, map, start_ticks, perf_map, python, hotspot, rereads, searches }
            }
        };
        process.find_runtimes(sample, self.has_our_environment);
        self.known.insert(sample.image, process);

        if self.known.len() > MAX_PROCESSES {
            let mut ages: Vec<Instant> = self.known.values().map(|process| process.read_at).collect();
            let median = *ages.select_nth_unstable(MAX_PROCESSES / 2).1;
            self.known.retain(|_, process| process.read_at >= median);
            self.unwinder.clear();
            self.modules.retain(|_, module| module.strong_count() > 0);
        }
        true
    }

    /// Finds the state of the sample's thread if its process runs Python, and tells the probes.
    fn find_python_thread(&mut self, sample: &Sample) -> Option<abi::Thread> {
        let python = self.known.get(&sample.image)?.python.as_ref()?;
        let thread = python.thread(Memory::of(sample), sample.thread_pointer)?;
        self.python_threads.insert(Key { image: sample.image, address: sample.thread_pointer }, thread);
        Some(thread)
    }

    /// Returns the Python frames that the probes have `copied`, or else those that the thread has now.
    fn python_frames(&mut self, sample: &Sample, copied: Option<&[abi::Frame]>) -> Vec<abi::Frame> {
        let Some(copied) = copied else {
            let (mut frames, mut count) = (bytemuck::Zeroable::zeroed(), 0);
            if let Some(thread) = self.find_python_thread(sample) {
                let read = |address: u64| Memory::of(sample).field(address, 0).unwrap_or(0);
                thread.walk(sample.thread_pointer, read, &mut frames, &mut count);
            }
            return frames[..count as usize].to_vec();
        };
        // The thread may have had no state when it first waited. A native library's threads never have one.
        if copied.is_empty()
            && self
                .known
                .get_mut(&sample.image)
                .is_some_and(|process| process.python.is_some() && process.searches.allows())
            && self.find_python_thread(sample).is_some()
            && let Some(process) = self.known.get_mut(&sample.image)
        {
            process.searches.succeeded();
        }
        copied.to_vec()
    }
}

impl Process {
    /// Looks for the runtimes that have not been found yet. A program may load one at any time.
    fn find_runtimes(&mut self, sample: &Sample, has_our_environment: bool) {
        if self.python.is_none() {
            self.python = python::Interpreter::find(Memory::of(sample), |name| self.map.export(name));
        }
        let runtimes = [(hotspot::MAIN_EXPORT, Runtime::HotSpot), (perf_map::NODE_EXPORT, Runtime::Node)];
        let found = runtimes.into_iter().find(|(export, _)| self.map.export(export).is_some());
        let runtime = found.map_or(Runtime::Other, |(_, runtime)| runtime);
        if self
            .perf_map
            .as_ref()
            .is_none_or(|file| file.runtime == Runtime::Other && runtime != Runtime::Other)
        {
            self.perf_map =
                self.perf_map_file(sample.image.pid, runtime, has_our_environment).map(Shared::new);
        }
    }

    fn perf_map_file(&self, pid: u32, runtime: Runtime, has_our_environment: bool) -> Option<PerfMapFile> {
        let text = |name: &str| read_text(&self.dir.join(name));
        let status = text("status")?;
        let own_pid = status
            .lines()
            .find_map(|line| line.strip_prefix("NStgid:")?.split_whitespace().last()?.parse().ok());
        let uid = status
            .lines()
            .find_map(|line| line.strip_prefix("Uid:")?.split_whitespace().last()?.parse().ok());
        // A map that the user has asked for is theirs to keep.
        let asks_for_map =
            |options: String| ["--perf-basic-prof", "PerfMap"].iter().any(|flag| options.contains(flag));
        let options =
            ["NODE_OPTIONS", "JAVA_TOOL_OPTIONS"].into_iter().filter_map(|name| std::env::var(name).ok());
        let is_ours = has_our_environment
            && runtime != Runtime::Other
            && !options.chain(text("cmdline")).any(asks_for_map);
        // The start time is rounded down, and a file's time stamp may lag by a tick.
        let start = Duration::from_secs_f64(self.start_ticks as f64 / procfs::ticks_per_second() as f64);
        let age = Duration::from(ClockId::CLOCK_BOOTTIME.now().ok()?).saturating_sub(start)
            + Duration::from_millis(100);
        Some(PerfMapFile {
            runtime,
            pid,
            own_pid: own_pid.unwrap_or(pid),
            uid: uid?,
            started: SystemTime::now().checked_sub(age)?,
            folder: find_in_root(&open_root(&self.dir)?, Path::new(perf_map::FOLDER))?,
            is_ours,
        })
    }

    /// Returns the call that a frame of `stack` is in.
    fn call(&mut self, stack: &StackCopy<'_>, frame: Registers) -> Call {
        let (address, memory) = (frame.ip.wrapping_sub(1), Memory::of(stack.sample));
        if let Some(address) = self.map.locate(address) {
            return Call::Native(address);
        }
        let is_jvm = self.perf_map.as_ref().is_some_and(|file| file.runtime == Runtime::HotSpot);
        if is_jvm && self.hotspot.is_none() && self.searches.allows() {
            self.hotspot = hotspot::Interpreter::find(memory, |name| self.map.export(name));
        }
        let interpreter = self.hotspot.as_mut().filter(|interpreter| interpreter.code.contains(&address));
        let method = stack.word(frame.bp.wrapping_sub(hotspot::METHOD_BELOW_BP));
        match interpreter.zip(method).and_then(|(interpreter, method)| interpreter.frame(memory, method)) {
            Some(frame) => Call::Interpreted(frame),
            None => Call::Generated(self.perf_map.clone(), address),
        }
    }
}
