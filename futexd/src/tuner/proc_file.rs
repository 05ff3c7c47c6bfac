//! Reads the few fields of `/proc` that the tuner needs hundreds of times a second.
//!
//! The `procfs` crate parses every field of a file into new strings, which costs ten times as much as the read.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

/// Room for `/proc/PID/status` on a machine with thousands of CPUs.
const STATUS_BYTES: usize = 8192;

/// Reads a file from its start. The kernel generates the contents anew for each such read.
fn read<'a>(file: &File, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let length = file.read_at(buffer, 0).ok()?;
    Some(&buffer[..length])
}

fn number<T: std::str::FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.trim().parse().ok()
}

/// The last word of a short file such as `/proc/loadavg`.
pub fn last_number<T: std::str::FromStr>(file: &File) -> Option<T> {
    number(read(file, &mut [0; 128])?.rsplit(|byte| *byte == b' ').next()?)
}

/// A thread's `schedstat`: nanoseconds on a CPU, nanoseconds in a run queue, and the number of time slices.
pub fn schedstat(file: &File) -> Option<[u64; 3]> {
    let mut buffer = [0; 128];
    let mut numbers = read(file, &mut buffer)?.split(|byte| *byte == b' ').map(number);
    Some([numbers.next()??, numbers.next()??, numbers.next()??])
}

/// The page faults of all threads that have needed no disk, from a process's `stat`.
pub fn minor_faults(file: &File) -> Option<u64> {
    sum_of_stat_fields(file, 10..11)
}

/// A thread's nanoseconds on a CPU, from its `stat`. They are rounded to a clock tick, which is commonly 10 ms.
pub fn coarse_cpu_time(file: &File) -> Option<u64> {
    Some(sum_of_stat_fields(file, 14..16)? * (1_000_000_000 / procfs::ticks_per_second()))
}

/// The fields have the numbers that proc_pid_stat(5) gives them.
fn sum_of_stat_fields(file: &File, fields: Range<usize>) -> Option<u64> {
    // Field 2 is the program's name, which may contain anything, so the rest are counted from its closing bracket.
    let mut buffer = [0; 1024];
    let rest = read(file, &mut buffer)?.rsplit(|byte| *byte == b')').next()?;
    rest.split(|byte| *byte == b' ').skip(fields.start - 2).take(fields.len()).map(number::<u64>).sum()
}

/// Some fields of a task's `status`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Status {
    /// The process that the task is a thread of, and that process's parent.
    pub pid: u32,
    pub parent: u32,
    pub is_zombie: bool,
    /// The task's seccomp mode and the number of its filters.
    pub seccomp: (u32, u32),
    /// How often the task has given up its CPU in order to wait.
    pub sleeps: u64,
    /// How often it has been preempted.
    pub preemptions: u64,
}

impl Status {
    /// The status of the process or thread with this ID.
    pub fn of(id: u32) -> Option<Self> {
        Self::read(&File::open(format!("/proc/{id}/status")).ok()?)
    }

    pub fn read(file: &File) -> Option<Self> {
        let (mut status, mut buffer) = (Self::default(), [0; STATUS_BYTES]);
        for line in read(file, &mut buffer)?.split(|byte| *byte == b'\n') {
            let Some(colon) = line.iter().position(|byte| *byte == b':') else { continue };
            let value = &line[colon + 1..];
            match &line[..colon] {
                b"Tgid" => status.pid = number(value)?,
                b"PPid" => status.parent = number(value)?,
                b"State" => status.is_zombie = value.trim_ascii_start().starts_with(b"Z"),
                b"Seccomp" => status.seccomp.0 = number(value)?,
                b"Seccomp_filters" => status.seccomp.1 = number(value)?,
                b"voluntary_ctxt_switches" => status.sleeps = number(value)?,
                b"nonvoluntary_ctxt_switches" => status.preemptions = number(value)?,
                _ => {}
            }
        }
        Some(status)
    }
}

/// Whether thread `tid` has a seccomp filter other than one that it has inherited from `futexd run`. futexd's own
/// calls show that one to be harmless.
pub fn has_own_seccomp_filter(tid: u32) -> bool {
    static OWN: LazyLock<Option<Status>> = LazyLock::new(|| Status::of(std::process::id()));
    let is_inherited = |status: &Status| {
        OWN.is_some_and(|own| own.seccomp == status.seccomp) && super::tracker::tuner_of(tid).is_some()
    };
    Status::of(tid).is_some_and(|status| status.seccomp != (0, 0) && !is_inherited(&status))
}
