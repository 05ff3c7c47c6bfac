//! The kernel's and the CPU's counters, for the processes that a run starts and no others.

use std::ffi::CStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use perf_event_open_sys::bindings as perf;

use crate::journal::Sample;

const TRACEPOINT: &str = "events/syscalls/sys_enter_futex/id";
/// `FUTEX_WAIT`, `LOCK_PI`, `WAIT_BITSET`, `WAIT_REQUEUE_PI` and `LOCK_PI2`, with or without their two flags.
const WAITS: [u32; 5] = [0, 6, 9, 11, 13];
const FLAGS: [u32; 4] = [0, 128, 256, 384];

/// One that this machine has, and this user may read.
struct Counter(File);

impl Counter {
    /// It is off in the harness, which each child inherits it from, and goes on when the child becomes its program.
    fn open(kind: u32, config: u64, user_only: bool) -> Option<Self> {
        let read_format =
            u64::from(perf::PERF_FORMAT_TOTAL_TIME_ENABLED | perf::PERF_FORMAT_TOTAL_TIME_RUNNING);
        let size = size_of::<perf::perf_event_attr>() as u32;
        let mut event =
            perf::perf_event_attr { type_: kind, size, config, read_format, ..Default::default() };
        event.set_disabled(1);
        event.set_inherit(1);
        event.set_enable_on_exec(1);
        event.set_exclude_kernel(user_only.into());
        // SAFETY: the structure is whole, and a descriptor that comes back is new.
        unsafe {
            let fd: i32 = perf_event_open_sys::perf_event_open(
                &mut event,
                0,
                -1,
                -1,
                perf::PERF_FLAG_FD_CLOEXEC.into(),
            );
            (fd >= 0).then(|| Self(File::from_raw_fd(fd)))
        }
    }

    /// An ordinary user may be allowed user space alone.
    fn of_hardware(config: u32) -> Option<Self> {
        [false, true]
            .into_iter()
            .find_map(|user_only| Self::open(perf::PERF_TYPE_HARDWARE, config.into(), user_only))
    }

    fn of_futex_waits(tracepoint: u64) -> Option<Self> {
        let this = Self::open(perf::PERF_TYPE_TRACEPOINT, tracepoint, false)?;
        let tests: Vec<String> =
            WAITS.iter().flat_map(|wait| FLAGS.map(|flags| format!("op == {}", wait | flags))).collect();
        let filter = std::ffi::CString::new(tests.join(" || ")).ok()?;
        // SAFETY: the call only reads the string.
        (unsafe { perf_event_open_sys::ioctls::SET_FILTER(this.0.as_raw_fd(), filter.as_ptr().cast_mut()) }
            == 0)
            .then_some(this)
    }

    /// A counter that had to share the hardware is scaled up. One that never got it has counted nothing.
    fn read(mut self) -> Option<u64> {
        let mut words = [[0_u8; 8]; 3];
        self.0.read_exact(words.as_flattened_mut()).ok()?;
        let [count, enabled, running] = words.map(|word| u128::from(u64::from_ne_bytes(word)));
        (count * enabled).checked_div(running)?.try_into().ok()
    }
}

pub struct Counters {
    migrations: Option<Counter>,
    futex_waits: Option<Counter>,
    cycles: Option<Counter>,
    cache_misses: Option<Counter>,
}

impl Counters {
    pub fn open(futex_tracepoint: Option<u64>) -> Self {
        Self {
            // These happen in the kernel, so user space alone would read as zero.
            migrations: Counter::open(
                perf::PERF_TYPE_SOFTWARE,
                perf::PERF_COUNT_SW_CPU_MIGRATIONS.into(),
                false,
            ),
            futex_waits: futex_tracepoint.and_then(Counter::of_futex_waits),
            cycles: Counter::of_hardware(perf::PERF_COUNT_HW_CPU_CYCLES),
            cache_misses: Counter::of_hardware(perf::PERF_COUNT_HW_CACHE_MISSES),
        }
    }

    pub fn fill(self, sample: Sample) -> Sample {
        // Some hypervisors offer counters that never move.
        let hardware = |counter: Option<Counter>| counter?.read().filter(|count| *count != 0);
        Sample {
            migrations: self.migrations.and_then(Counter::read),
            futex_waits: self.futex_waits.and_then(Counter::read),
            cycles: hardware(self.cycles),
            cache_misses: hardware(self.cache_misses),
            ..sample
        }
    }
}

/// The number of the tracepoint at the start of `futex(2)`.
pub fn futex_tracepoint() -> Option<u64> {
    let read = |dir: String| std::fs::read_to_string(format!("{dir}/{TRACEPOINT}")).ok()?.trim().parse().ok();
    read("/sys/kernel/tracing".to_owned()).or_else(|| {
        let mount: OwnedFd = private_mount(c"tracefs")?;
        read(format!("/proc/self/fd/{}", mount.as_raw_fd()))
    })
}

/// A mount that is in no folder, and ends with its descriptor.
fn private_mount(kind: &CStr) -> Option<OwnedFd> {
    const CLOEXEC: libc::c_uint = 1;
    const FSCONFIG_CMD_CREATE: libc::c_uint = 6;
    // SAFETY: the calls only read `kind`, and each descriptor that comes back is new.
    unsafe {
        let own = |fd: libc::c_long| (fd >= 0).then(|| OwnedFd::from_raw_fd(fd as i32));
        let context: OwnedFd = own(libc::syscall(libc::SYS_fsopen, kind.as_ptr(), CLOEXEC))?;
        libc::syscall(libc::SYS_fsconfig, context.as_raw_fd(), FSCONFIG_CMD_CREATE, 0_usize, 0_usize, 0);
        own(libc::syscall(libc::SYS_fsmount, context.as_raw_fd(), CLOEXEC, 0))
    }
}
