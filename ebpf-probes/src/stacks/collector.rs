//! The thread that empties the probes' ring buffer and unwinds its samples.

use std::io::PipeWriter;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use futexd_probe_abi::{Context, SHORT_STACK_BYTES, STACK_BYTES, Sample};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::UnwoundSample;
use super::instructions::{self, Stall};
use super::process::Processes;
use super::unwind::StackCopy;
use crate::kernel::PythonThreads;
use crate::memory::Memory;

/// The most unwound samples that are queued for the session, which is several seconds' worth.
const MAX_QUEUED: usize = 8192;

/// The state that the collector's thread shares with the session.
struct State {
    ring: RingBuf<MapData>,
    processes: Processes,
    unwound: Vec<UnwoundSample>,
    lost: u64,
}

/// A handle to the collector's thread, which ends when the handle is dropped.
pub struct Collector {
    shared: Arc<Mutex<State>>,
    /// Closing the pipe ends the thread.
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Collector {
    pub fn start(ring: RingBuf<MapData>, python_threads: PythonThreads) -> Result<Self> {
        let ready = ring.as_fd().try_clone_to_owned()?;
        let shared = Arc::new(Mutex::new(State {
            ring,
            processes: Processes::new(python_threads),
            unwound: Vec::new(),
            lost: 0,
        }));
        let (stop, stopper) = std::io::pipe()?;
        let inner = shared.clone();
        let thread = std::thread::Builder::new().name("unwind".to_owned()).spawn(move || {
            let mut fds = [ready.as_fd(), stop.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            while fds[1].any() == Some(false) {
                lock(&inner).drain();
                let _ = poll(&mut fds, PollTimeout::NONE);
            }
        })?;
        Ok(Self { shared, thread: Some((stopper, thread)) })
    }

    /// Takes the samples that have arrived since the last call. Also returns the total number of samples that
    /// the collector has lost.
    pub fn take(&self) -> (Vec<UnwoundSample>, u64) {
        let mut shared = lock(&self.shared);
        shared.drain();
        (std::mem::take(&mut shared.unwound), shared.lost)
    }

    /// Unwinds a thread that is asleep, from its stack as it is now.
    pub fn unwind_blocked(&self, sample: Sample) -> Option<UnwoundSample> {
        let mut stack: Vec<u8> = vec![0; STACK_BYTES];
        let length = Memory::of(&sample).fill(sample.stack_base, &mut stack);
        let copy = StackCopy { sample: &sample, bytes: &stack[..length], frame_records: &[] };
        lock(&self.shared).processes.unwind(&copy, None)
    }

    /// Says that the processes which start from now on have the variables that make runtimes write perf maps.
    pub fn expect_our_environment(&self) {
        lock(&self.shared).processes.has_our_environment = true;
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

impl State {
    /// Unwinds and queues every sample that is in the ring buffer.
    fn drain(&mut self) {
        while let Some(item) = self.ring.next() {
            let Some((head, rest)) = item.split_at_checked(size_of::<Sample>()) else { continue };
            let mut sample: Sample = bytemuck::pod_read_unaligned(head);
            if sample.role == Sample::ARRIVAL {
                self.processes.add_thread(&sample);
                continue;
            }
            let (context, stack): (Context, &[u8]) = match rest.split_at_checked(size_of::<Context>()) {
                Some((context, stack)) if rest.len() > SHORT_STACK_BYTES => {
                    (bytemuck::pod_read_unaligned(context), stack)
                }
                _ => (bytemuck::Zeroable::zeroed(), rest),
            };
            if sample.role == Sample::STALL {
                match instructions::stall(&context.code, sample.ip, sample.sp, &context.registers) {
                    Some(Stall::Atomic(address)) => sample.key.address = address,
                    Some(Stall::Pause) => {}
                    None => continue,
                }
            }
            let copy = StackCopy {
                sample: &sample,
                bytes: first(stack, sample.stack_len),
                frame_records: first(&context.frame_records, context.frame_record_count),
            };
            match self
                .processes
                .unwind(&copy, Some(first(&context.python_frames, context.python_frame_count)))
            {
                Some(unwound) if self.unwound.len() < MAX_QUEUED => self.unwound.push(unwound),
                _ => self.lost += 1,
            }
        }
    }
}

fn first<T>(items: &[T], count: u32) -> &[T] {
    items.get(..count as usize).unwrap_or_default()
}

fn lock(shared: &Mutex<State>) -> MutexGuard<'_, State> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
