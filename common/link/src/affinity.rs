//! Lets futexd narrow a thread's affinity, and make it a [batch](crate::batch) thread, without the program seeing it.
//!
//! Before a thread reads, sets or passes on an affinity mask or a scheduling policy, it *inhibits* the override and
//! puts the originals back. futexd does not narrow the mask again until the inhibition ends.
//!
//! The whole state is one atomic word, so all threads see its changes in one order. `CHANGING` acts as a lock
//! for the other fields: it is set with Acquire and cleared with Release.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexd_topology::Mask;
use rustix::thread::{Timespec, nanosleep};

use crate::batch;
use crate::shared_mask::SharedMask;

/// A state bit: futexd or the program is changing the thread's mask.
const CHANGING: u32 = 1;
/// A state bit: the thread has futexd's mask in place of its own.
const NARROWED: u32 = 2;
/// A state bit: the thread itself has inhibited the override, for a call that may not return.
const SUSPENDED: u32 = 4;
/// The unit of the count of other inhibitions, which takes the remaining bits of the state.
const INHIBITION: u32 = 8;
/// The sleep between attempts to set `CHANGING`.
const RETRY_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000 };
/// After this many attempts, which take about a second, whoever set `CHANGING` is assumed to have been
/// killed.
const MAX_RETRIES: u32 = 10_000;

/// A temporary, narrower affinity mask for one thread, with the mask to restore. All zeros mean no override.
#[derive(Debug, Default)]
#[repr(C)]
pub struct AffinityOverride {
    state: AtomicU32,
    /// Nonzero if futexd has given the thread the policy `SCHED_BATCH`, which it does only while the mask is narrowed.
    is_batched: AtomicU32,
    original: SharedMask,
    narrowed: SharedMask,
}

impl AffinityOverride {
    /// Whether futexd has narrowed the thread's mask.
    pub fn is_narrowed(&self) -> bool {
        self.state.load(Relaxed) & NARROWED != 0
    }

    /// Confines thread `tid` to those of its own CPUs that are in `domain`, and returns whether it did. It
    /// does nothing if the override is in use or inhibited, or if `owns_slot` says that the thread has left
    /// its slot.
    pub fn narrow(&self, tid: u32, domain: &Mask, owns_slot: impl FnOnce() -> bool) -> bool {
        if self.state.compare_exchange(0, CHANGING, Acquire, Relaxed).is_err() {
            return false;
        }
        let original = owns_slot().then(|| Mask::of(tid).ok()).flatten();
        let is_narrowed = original.is_some_and(|original| {
            let narrowed = original.and(domain);
            self.original.set(&original);
            self.narrowed.set(&narrowed);
            // The bit is set before the mask, so that the mask can be restored if futexd is killed in
            // between.
            self.state.fetch_or(NARROWED, Release);
            narrowed.set(tid).is_ok()
        });
        self.state.fetch_and(if is_narrowed { !CHANGING } else { !(CHANGING | NARROWED) }, Release);
        is_narrowed
    }

    /// Gives thread `tid` the policy `SCHED_BATCH` until its mask is restored. This does nothing unless the mask is
    /// narrowed and the thread has the default policy.
    pub fn batch(&self, tid: u32) {
        if self.state.compare_exchange(NARROWED, NARROWED | CHANGING, Acquire, Relaxed).is_ok() {
            // The flag is set before the policy, so that the policy can be restored if futexd is killed in between.
            self.is_batched.store(1, Relaxed);
            self.is_batched.store(batch::start(tid).into(), Relaxed);
            self.state.fetch_and(!CHANGING, Release);
        }
    }

    /// Gives thread `tid` its original mask again, unless someone has set another meanwhile. It waits for a
    /// change that is in progress.
    pub fn restore(&self, tid: u32) {
        if self.state.load(Acquire) & (CHANGING | NARROWED) == 0 {
            return;
        }
        for _ in (0..MAX_RETRIES).take_while(|_| self.state.fetch_or(CHANGING, Acquire) & CHANGING != 0) {
            let _ = nanosleep(&RETRY_INTERVAL);
        }
        self.restore_and_unlock(tid, None);
    }

    /// Restores the mask without waiting, for the futexd that narrowed it: anyone else who is changing the
    /// mask is already restoring it. The thread first moves to `via_cpu`, if its original mask has that CPU.
    pub fn try_restore(&self, tid: u32, via_cpu: Option<u32>) {
        if self.state.fetch_or(CHANGING, Acquire) & CHANGING == 0 {
            self.restore_and_unlock(tid, via_cpu);
        }
    }

    /// Whether someone is changing the mask, or was killed while doing so.
    pub fn is_changing(&self) -> bool {
        self.state.load(Relaxed) & CHANGING != 0
    }

    /// Restores the mask even if a change seems to be in progress. The caller has already waited for that to
    /// end.
    pub fn force_restore(&self, tid: u32) {
        self.state.fetch_or(CHANGING, Acquire);
        self.restore_and_unlock(tid, None);
    }

    /// Whether the thread still has the mask that futexd set. The kernel remembers a whole mask, but reports
    /// it without the CPUs that are offline or outside the cpuset. So if the reported mask differs from
    /// futexd's, this sets futexd's again and compares what the kernel then reports.
    fn is_in_force(&self, tid: u32) -> bool {
        let (Ok(seen), ours) = (Mask::of(tid), self.narrowed.get()) else { return false };
        let is_ours = seen == ours || ours.set(tid).is_err() || Mask::of(tid) == Ok(seen);
        if !is_ours {
            let _ = seen.set(tid);
        }
        is_ours
    }

    /// Restores the original policy and mask, and clears `CHANGING`, which the caller has set.
    fn restore_and_unlock(&self, tid: u32, via_cpu: Option<u32>) {
        if self.is_batched.load(Relaxed) != 0 {
            batch::stop(tid);
            self.is_batched.store(0, Relaxed);
        }
        if self.is_narrowed() && self.is_in_force(tid) {
            let original = self.original.get();
            if let Some(cpu) = via_cpu.filter(|cpu| original.has(*cpu)) {
                let single_cpu = Mask::from_iter([cpu]);
                if single_cpu.set(tid).is_ok() {
                    self.narrowed.set(&single_cpu);
                }
            }
            let _ = original.set(tid);
        }
        self.state.fetch_and(!(CHANGING | NARROWED), Release);
    }

    /// Keeps futexd from narrowing the mask until [`uninhibit`](Self::uninhibit). Calls nest. Follow each
    /// with [`restore`](Self::restore).
    pub fn inhibit(&self) {
        self.state.fetch_add(INHIBITION, Acquire);
    }

    /// Undoes one call of [`inhibit`](Self::inhibit).
    pub fn uninhibit(&self) {
        let _ = self.state.fetch_update(Release, Relaxed, |state| state.checked_sub(INHIBITION));
    }

    /// Inhibits the override until [`resume`](Self::resume). Calls do not nest, and only the thread itself
    /// makes them.
    pub fn suspend(&self) {
        self.state.fetch_or(SUSPENDED, Acquire);
    }

    /// Undoes [`suspend`](Self::suspend), if that was called. Only the thread itself calls this.
    #[inline]
    pub fn resume(&self) {
        if self.state.load(Relaxed) & SUSPENDED != 0 {
            self.state.fetch_and(!SUSPENDED, Release);
        }
    }

    /// Clears the state, after the thread has died.
    pub(crate) fn reset(&self) {
        self.is_batched.store(0, Relaxed);
        self.state.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the calling thread's ID, its mask, and a mask for each of two of its CPUs.
    fn this_thread() -> (u32, Mask, [Mask; 2]) {
        let all = Mask::of(0).unwrap();
        let one = |index| Mask::from_iter([all.cpus().nth(index).expect("two CPUs")]);
        (rustix::thread::gettid().as_raw_pid() as u32, all, [one(0), one(1)])
    }

    #[test]
    fn an_inhibited_override_leaves_the_original_mask() {
        let ((tid, all, [first, _]), affinity) = (this_thread(), AffinityOverride::default());
        assert!(affinity.narrow(tid, &first, || true) && Mask::of(0) == Ok(first));
        affinity.inhibit();
        affinity.restore(tid);
        assert!(!affinity.narrow(tid, &first, || true) && Mask::of(0) == Ok(all));
        affinity.uninhibit();
        assert!(affinity.narrow(tid, &first, || true));
    }

    #[test]
    fn only_the_default_policy_is_replaced_and_only_while_the_mask_is_narrowed() {
        let ((tid, _, [first, _]), affinity) = (this_thread(), AffinityOverride::default());
        // SAFETY: the call touches no memory.
        let policy = || unsafe { libc::sched_getscheduler(0) };
        affinity.batch(tid);
        assert_eq!(policy(), libc::SCHED_OTHER);
        for original in [libc::SCHED_OTHER, libc::SCHED_BATCH] {
            assert!(affinity.narrow(tid, &first, || true));
            affinity.batch(tid);
            assert_eq!(policy(), libc::SCHED_BATCH);
            affinity.restore(tid);
            assert_eq!(policy(), original);
            batch::start(tid);
        }
    }

    #[test]
    fn a_mask_of_the_users_is_never_widened() {
        let ((tid, _, [first, second]), affinity) = (this_thread(), AffinityOverride::default());
        assert!(affinity.narrow(tid, &first, || true));
        second.set(0).unwrap();
        affinity.try_restore(tid, first.cpus().next());
        assert!(!affinity.narrow(tid, &first, || true) && !affinity.is_narrowed());
        assert_eq!(Mask::of(0), Ok(second));
    }
}
