//! Restores every mask if futexd is killed.

use std::io::{self, PipeWriter, Read};
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::seats::{SEATS, Seats};
use nix::libc;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::{ForkResult, Pid, fork};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

/// A child process that waits for the end of a pipe.
#[derive(Debug)]
pub struct Guardian {
    /// By seat, the thread that futexd has last narrowed. The command cannot write this, as it can the seats.
    wards: &'static [AtomicU32; SEATS],
    process: Pid,
    _pipe: PipeWriter,
}

impl Guardian {
    pub fn start(seats: &Seats) -> io::Result<Self> {
        let (length, access) = (size_of::<[AtomicU32; SEATS]>(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the mapping is new and never unmapped, and zeros are valid.
        let wards: &[AtomicU32; SEATS] =
            unsafe { &*mmap_anonymous(std::ptr::null_mut(), length, access, MapFlags::SHARED)?.cast() };
        let (mut reader, writer) = io::pipe()?;
        // SAFETY: the child makes only system calls, and ends without returning.
        if let ForkResult::Parent { child } = unsafe { fork() }? {
            return Ok(Self { wards, process: child, _pipe: writer });
        }
        let _ = SigSet::all().thread_block();
        let _ = rustix::thread::set_name(c"futexd-guardian");
        drop(writer);
        // It must not keep the command's pipes, futexd's claims or its scheduler alive.
        let kept = reader.as_raw_fd() as u32;
        // SAFETY: this process uses no other descriptor.
        unsafe {
            libc::syscall(libc::SYS_close_range, 0, kept.saturating_sub(1), 0);
            libc::syscall(libc::SYS_close_range, kept + 1, u32::MAX, 0);
        }
        let _ = reader.read_exact(&mut [0]);
        // The end of the pipe is a system call after futexd's last store.
        for tid in wards.iter().map(|ward| ward.load(Relaxed)).filter(|tid| *tid != 0) {
            let seat = seats.get(Seats::number(tid));
            if seat.tid.load(Relaxed) == tid {
                seat.leash.restore(tid);
            }
        }
        // SAFETY: it runs none of the parent's exit handlers.
        unsafe { libc::_exit(0) }
    }

    /// Call this before `tid` is narrowed.
    pub fn watch(&self, tid: u32) {
        self.wards[Seats::number(tid)].store(tid, Relaxed);
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        // It is not reaped yet, so the ID is still its own.
        let _ = kill(self.process, Signal::SIGKILL);
        let _ = nix::sys::wait::waitpid(self.process, None);
    }
}
