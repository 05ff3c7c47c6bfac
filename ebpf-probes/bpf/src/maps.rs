// SPDX-License-Identifier: GPL-2.0-only
//! The probes' BPF maps and global variables, and the functions that access them.

use core::ptr;

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST, bpf_map_type};
use aya_ebpf::helpers::generated::bpf_task_storage_get;
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{HashMap, LruHashMap, PerCpuArray, RingBuf};
use futexd_probe_abi::{
    Config, Image, Key, MAX_CPUS, MAX_LOCKS, MAX_PROCESSES, RING_BYTES, Stats, Totals, python,
};

use crate::kernel::Task;
use crate::thread::Thread;

// SAFETY: both types are made of integers, for which zero is valid.
const ZEROS: (Config, Stats) = unsafe { core::mem::zeroed() };

/// The loader's settings. They are read-only once loaded, so the verifier treats each field as a constant.
#[unsafe(no_mangle)]
pub static CONFIG: Global<Config> = Global::new(ZEROS.0);
/// The ID of each CPU's last-level cache.
#[unsafe(no_mangle)]
static LLCS: Global<[u16; MAX_CPUS]> = Global::new([0; MAX_CPUS]);
/// The counters of a new futex. They are static because they are too large for BPF's stack.
static ZERO_STATS: Stats = ZEROS.1;

/// The kernel's table, which has the counters of each futex.
#[map]
static LOCKS: HashMap<Key, Stats> = HashMap::with_max_entries(MAX_LOCKS, 0);
/// The ring buffer that carries samples to the loader.
#[map]
pub static SAMPLES: RingBuf = RingBuf::with_byte_size(RING_BYTES, 0);
#[map]
static TOTALS: PerCpuArray<Totals> = PerCpuArray::with_max_entries(1, 0);
/// The CPU time of each traced process, by CPU samples.
#[map]
static CPU_TIMES: LruHashMap<Image, u64> = LruHashMap::with_max_entries(MAX_PROCESSES, 0);
/// The Python threads that the loader has found. The address in a key is a thread pointer.
#[map]
static PYTHON_THREADS: LruHashMap<Key, python::Thread> = LruHashMap::with_max_entries(python::MAX_THREADS, 0);
/// The state of each thread, which the kernel frees when the thread exits.
#[btf_map]
static TASKS: TaskStorage =
    TaskStorage { r#type: ptr::null(), key: ptr::null(), value: ptr::null(), map_flags: ptr::null() };

/// The definition of a task-storage map, for which aya has no type. The loader reads it from BTF, as libbpf
/// would.
#[repr(C)]
struct TaskStorage {
    r#type: *const [i32; bpf_map_type::BPF_MAP_TYPE_TASK_STORAGE as usize],
    key: *const i32,
    value: *const Thread,
    map_flags: *const [i32; BPF_F_NO_PREALLOC as usize],
}

// SAFETY: the pointers only carry types, and are never followed.
unsafe impl Sync for TaskStorage {}

/// Reads one field of [`CONFIG`].
macro_rules! config {
    ($($field:ident).+) => {
        // SAFETY: `Global` is transparent and initialised. The read is volatile because the loader
        // replaces the value that the compiler knows.
        unsafe { (&raw const (*(&raw const $crate::maps::CONFIG).cast::<futexd_probe_abi::Config>()).$($field).+).read_volatile() }
    };
}
pub(crate) use config;

/// Returns the ID of the last-level cache of `cpu`.
#[inline(always)]
pub fn llc(cpu: u32) -> u16 {
    // SAFETY: as in `config!`, and the index is within the array.
    unsafe { (&raw const LLCS).cast::<u16>().add(cpu as usize % MAX_CPUS).read_volatile() }
}

// The references below are `mut` although other CPUs use the same memory. BPF has no undefined
// behaviour to fall into: a race costs at most a lost update, so what must be exact goes through `add`.

/// Returns the state of `task`. If it has none and `create` is set, a zeroed state is allocated.
#[inline(always)]
pub fn thread(task: Task, create: bool) -> Option<&'static mut Thread> {
    let map = (&raw const TASKS).cast_mut().cast();
    // SAFETY: the helper returns null, or storage of this type that lasts as long as the program runs.
    unsafe {
        bpf_task_storage_get(map, task.as_ptr().cast(), ptr::null_mut(), create.into())
            .cast::<Thread>()
            .as_mut()
    }
}

/// Returns the counters of a futex, if it is in the table.
#[inline(always)]
pub fn futex_stats(key: &Key) -> Option<&'static mut Stats> {
    // SAFETY: the table is preallocated, so the memory stays valid even if the loader evicts the entry.
    LOCKS.get_ptr_mut(key).map(|stats| unsafe { &mut *stats })
}

/// Returns the counters of a futex, and inserts them if need be. `None` means that the table is full.
#[inline(always)]
pub fn futex_stats_or_new(key: &Key) -> Option<&'static mut Stats> {
    futex_stats(key).or_else(|| {
        // If another CPU has just inserted the key, this insertion fails and the second lookup finds that
        // entry.
        #[expect(clippy::needless_borrows_for_generic_args, reason = "a copy would not fit on the stack")]
        let _ = LOCKS.insert(key, &ZERO_STATS, BPF_NOEXIST.into());
        futex_stats(key)
    })
}

/// Adds to the CPU time of a process.
#[inline(always)]
pub fn add_cpu_time(image: Image, time: u64) {
    match CPU_TIMES.get_ptr_mut(image) {
        // SAFETY: the map is preallocated, so the memory stays valid even if the entry is dropped.
        Some(total) => add(unsafe { &mut *total }, time),
        None => _ = CPU_TIMES.insert(image, time, BPF_NOEXIST.into()),
    }
}

/// Returns what the loader knows of the Python thread with this thread pointer.
#[inline(always)]
pub fn python_thread(image: Image, thread_pointer: u64) -> Option<&'static python::Thread> {
    // SAFETY: as in `add_cpu_time`.
    PYTHON_THREADS.get_ptr(Key { image, address: thread_pointer }).map(|thread| unsafe { &*thread })
}

/// Returns the current CPU's totals.
#[inline(always)]
pub fn totals() -> Option<&'static mut Totals> {
    // SAFETY: an array's element is always there.
    TOTALS.get_ptr_mut(0).map(|totals| unsafe { &mut *totals })
}

/// Reads a value that another CPU may be changing. The compiler cannot reuse an earlier read.
#[inline(always)]
pub fn read(value: &u64) -> u64 {
    // SAFETY: the pointer comes from a reference.
    unsafe { ptr::read_volatile(value) }
}

/// Adds atomically. Relaxed is enough for a count that publishes nothing.
#[inline(always)]
pub fn add(count: &mut u64, amount: u64) {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the pointer comes from a reference, so it is valid and aligned.
    unsafe {
        core::intrinsics::atomic_xadd::<u64, u64, { core::intrinsics::AtomicOrdering::Relaxed }>(
            count, amount,
        );
    }
    #[cfg(not(target_arch = "bpf"))]
    {
        *count = count.wrapping_add(amount);
    }
}
