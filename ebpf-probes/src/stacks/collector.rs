//! The thread that empties the ring and unwinds its samples.

use std::io::{PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use futexd_probe_abi::{STACK_BYTES, Sample};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::Unwound;
use super::process::Processes;
use crate::memory;

const PAGE: u64 = 4096;
/// Unwound samples that may wait to be taken: several seconds' worth.
const MAX_WAITING: usize = 8192;

struct Shared {
    ring: RingBuf<MapData>,
    processes: Processes,
    unwound: Vec<Unwound>,
    lost: u64,
}

pub struct Collector {
    shared: Arc<Mutex<Shared>>,
    /// Closing the pipe ends the thread.
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Collector {
    pub fn start(ring: RingBuf<MapData>, debug_dir: PathBuf) -> Result<Self> {
        let ready = ring.as_fd().try_clone_to_owned()?;
        let shared = Arc::new(Mutex::new(Shared {
            ring,
            processes: Processes::new(debug_dir),
            unwound: Vec::new(),
            lost: 0,
        }));
        let (stop, stopper): (PipeReader, PipeWriter) = std::io::pipe()?;
        let inner: Arc<Mutex<Shared>> = shared.clone();
        let thread = std::thread::Builder::new().name("unwind".to_owned()).spawn(move || {
            let mut fds = [ready.as_fd(), stop.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            while fds[1].any() == Some(false) {
                lock(&inner).drain();
                let _ = poll(&mut fds, PollTimeout::NONE);
            }
        })?;
        Ok(Self { shared, thread: Some((stopper, thread)) })
    }

    /// All samples up to now, and how many have been lost on this side in all.
    pub fn take(&self) -> (Vec<Unwound>, u64) {
        let mut shared = lock(&self.shared);
        shared.drain();
        (std::mem::take(&mut shared.unwound), shared.lost)
    }

    /// Unwinds a thread that is asleep, from its stack as it is now.
    pub fn unwind_blocked(&self, sample: Sample) -> Option<Unwound> {
        let mut stack: Vec<u8> = vec![0; STACK_BYTES];
        let base: u64 = sample.sp & !(PAGE - 1);
        let length: usize = memory::read(sample.tid, base, &mut stack);
        lock(&self.shared).processes.unwind(sample, base, &stack[..length])
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        if let Some((stopper, thread)) = self.thread.take() {
            drop(stopper);
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn drain(&mut self) {
        while let Some(item) = self.ring.next() {
            let Some((head, stack)) = item.split_at_checked(size_of::<Sample>()) else { continue };
            let sample: Sample = bytemuck::pod_read_unaligned(head);
            if sample.role == Sample::ARRIVAL {
                self.processes.notice(&sample);
                continue;
            }
            let stack: &[u8] = stack.get(..sample.stack_len as usize).unwrap_or_default();
            match self.processes.unwind(sample, sample.sp & !(PAGE - 1), stack) {
                Some(unwound) if self.unwound.len() < MAX_WAITING => self.unwound.push(unwound),
                _ => self.lost += 1,
            }
        }
    }
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
