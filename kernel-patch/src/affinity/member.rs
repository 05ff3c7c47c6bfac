//! One gathered thread, and the override of its affinity mask.

use std::sync::atomic::Ordering::Relaxed;

use futexd_link::slots::{ThreadSlot, ThreadSlots};
use futexd_link::{AffinityOverride, SharedPage};
use futexd_os::process::is_thread_of;
use futexd_topology::Mask;
use nix::libc;

/// Why a thread cannot be gathered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unmovable {
    /// The thread belongs to another user.
    NoPermission,
    /// The thread has a real-time policy. Such threads may never let each other run if they share a CPU.
    RealTime,
}

/// Fails if thread `tid` cannot be gathered. This changes nothing.
pub fn check_movable(tid: u32) -> Result<(), Unmovable> {
    // The kernel checks the permission before it refuses an empty mask.
    if Mask::default().set(tid) == Err(rustix::io::Errno::PERM) {
        return Err(Unmovable::NoPermission);
    }
    let policy = policy(tid) & !libc::SCHED_RESET_ON_FORK;
    if [libc::SCHED_FIFO, libc::SCHED_RR, libc::SCHED_DEADLINE].contains(&policy) {
        return Err(Unmovable::RealTime);
    }
    Ok(())
}

/// The scheduling policy of thread `tid` with its flags, or -1 if there is no such thread.
fn policy(tid: u32) -> libc::c_int {
    // SAFETY: the call touches no memory.
    unsafe { libc::sched_getscheduler(tid as libc::pid_t) }
}

/// Where a member's override is kept.
#[derive(Debug)]
enum Storage {
    /// In the thread's slot, where the interposer finds it and undoes it before the program can notice.
    Slot(SharedPage),
    Private(Box<AffinityOverride>),
}

/// A thread that is gathered, or is about to be.
#[derive(Debug)]
pub struct Member {
    pub pid: u32,
    pub tid: u32,
    pub original: Mask,
    pub narrowed: Mask,
    /// Whether the thread is to have the policy `SCHED_BATCH` too.
    pub is_batched: bool,
    storage: Storage,
    is_new: bool,
}

impl Member {
    /// Prepares to confine a thread to those of its CPUs that are in `domain`. With a `page`, the thread's slot there
    /// is used. Returns `None` if the thread cannot be gathered, or if another thread has that slot.
    pub fn new(pid: u32, tid: u32, domain: &Mask, page: Option<&SharedPage>, batches: bool) -> Option<Self> {
        let original = Mask::of(tid).ok().filter(|_| is_thread_of(pid, tid) && check_movable(tid).is_ok())?;
        let narrowed = Some(original.and(domain)).filter(|mask| mask.count() != 0 && *mask != original)?;
        let storage = match page {
            // A thread that takes no pthread lock has no slot yet.
            Some(page)
                if slot(page, tid).tid.load(Relaxed) == tid || page.slots.claim(pid, tid).is_some() =>
            {
                Storage::Slot(page.clone())
            }
            Some(_) => return None,
            None => Storage::Private(Box::default()),
        };
        let is_batched =
            batches && policy(tid) == libc::SCHED_OTHER && page.is_none_or(|page| page.hides_batching());
        Some(Self { pid, tid, original, narrowed, is_batched, storage, is_new: true })
    }

    /// Whether the mask has yet to be narrowed.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Whether the interposer hides the narrow mask from the program.
    pub fn is_hidden(&self) -> bool {
        matches!(self.storage, Storage::Slot(_))
    }

    /// The override, unless the thread has ended and given up its slot. The ID publishes no other data.
    fn affinity(&self) -> Option<&AffinityOverride> {
        match &self.storage {
            Storage::Slot(page) => Some(slot(page, self.tid))
                .filter(|slot| slot.tid.load(Relaxed) == self.tid)
                .map(|slot| &slot.affinity),
            Storage::Private(affinity) => Some(affinity),
        }
    }

    /// Whether the thread still has the narrow mask, as far as can be told without a system call.
    pub fn is_in_force(&self) -> bool {
        self.affinity().is_some_and(AffinityOverride::is_narrowed)
    }

    /// Sets the narrow mask and the policy, and returns whether the mask could be set.
    pub fn narrow(&mut self) -> bool {
        let owns_slot = || self.affinity().is_some();
        self.is_new =
            !self.affinity().is_some_and(|affinity| affinity.narrow(self.tid, &self.narrowed, owns_slot));
        if let Some(affinity) = self.affinity().filter(|_| self.is_batched && !self.is_new) {
            affinity.batch(self.tid);
        }
        !self.is_new
    }

    /// Gives the thread its original mask and policy, unless someone has set others. The thread first moves to `via_cpu`.
    pub fn restore(self, via_cpu: Option<u32>) {
        // If the thread has ended, a thread of another process may have its ID by now.
        if let Some(affinity) = self.affinity().filter(|_| is_thread_of(self.pid, self.tid)) {
            affinity.try_restore(self.tid, via_cpu);
        }
    }
}

fn slot(page: &SharedPage, tid: u32) -> &ThreadSlot {
    page.slots.get(ThreadSlots::index_of(tid))
}
