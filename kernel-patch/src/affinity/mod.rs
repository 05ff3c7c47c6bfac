//! The back end for any kernel: threads that belong together are confined to a few CPUs.
//!
//! The masks are set from outside, so this works for a program in any language. Where the interposer is loaded, the
//! override goes through the thread's slot, and the interposer hides it from the program. Elsewhere a new thread or
//! process inherits the narrow mask, and gets the original one once the caller has noticed it.

mod domains;
mod groups;
mod mask_restorer;
mod member;
pub mod undo_log;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use futexd_link::{SharedPage, batch};
use futexd_topology::{Mask, Placement, Topology};
use serde::Serialize;

#[doc(hidden)]
#[allow(deprecated, reason = "this is the released path")]
pub use crate::compat::Thread;
use domains::CpuDomain;
pub use domains::{claim, domain_sizes};
pub use groups::groups;
use mask_restorer::MaskRestorer;
use member::Member;
pub use member::{Unmovable, check_movable};
use undo_log::UndoLog;

/// How long after a group's release a new thread may still turn up with the group's mask.
const INHERITANCE_WINDOW: Duration = Duration::from_millis(250);

/// The counters of gathering. The field names are part of the JSON interface.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Stats {
    /// Times that a group was given a CPU domain, trials included.
    pub gatherings: u64,
    /// Times that a thread was moved to its CPU domain.
    pub moves: u64,
    /// The most threads that were gathered at once.
    pub most_threads: usize,
}

/// Threads of one process that are to share a CPU domain.
#[derive(Debug, Clone, Default)]
pub struct Request {
    /// The threads' IDs.
    pub tids: Vec<u32>,
    /// The number of CPUs in the domain. [`domain_sizes`] lists those that make sense.
    pub cpus: usize,
    /// The CPU that a new domain should include, if no other group has it.
    pub preferred_cpu: Option<u32>,
    /// Whether to work through the threads' slots, so that the interposer hides the masks.
    pub is_hidden: bool,
    /// Whether to give the threads the policy `SCHED_BATCH`, so that a wakee does not preempt its waker.
    pub is_batched: bool,
}

#[derive(Debug)]
struct Group {
    domain: CpuDomain,
    members: BTreeMap<u32, Member>,
}

/// A narrow mask that the new threads and children of a process may have inherited.
#[derive(Debug, Clone, Copy)]
struct Inheritable {
    pid: u32,
    narrowed: Mask,
    original: Mask,
    /// Whether the policy `SCHED_BATCH` comes with it.
    is_batched: bool,
    /// When a thread of the process was last known to have the mask.
    seen_at: Instant,
}

/// Gathers the threads of any number of processes. Dropping the gatherer restores all their affinity masks.
#[derive(Debug)]
pub struct Gatherer {
    page: Option<SharedPage>,
    pub(crate) machine: Topology,
    /// The groups of each process, by its ID.
    groups: BTreeMap<u32, Vec<Group>>,
    inheritable: Vec<Inheritable>,
    rotation: usize,
    stats: Stats,
    undo_log: Option<UndoLog>,
    mask_restorer: Option<MaskRestorer>,
}

impl Gatherer {
    /// A gatherer for processes whose interposer uses `page`. Nothing restores the masks if the caller is killed.
    pub fn new(page: SharedPage, machine: Topology) -> Self {
        Self::with_optional_page(Some(page), machine)
    }

    /// The same for processes that may have no interposer. Without a page, no mask is hidden.
    pub fn with_optional_page(page: Option<SharedPage>, machine: Topology) -> Self {
        Self {
            page,
            machine,
            groups: BTreeMap::new(),
            inheritable: Vec::new(),
            rotation: 0,
            stats: Stats::default(),
            undo_log: None,
            mask_restorer: None,
        }
    }

    /// Records each change in `file` before it is made, so that another process can [undo](undo_log::undo) it.
    pub fn with_undo_log(mut self, file: File) -> Self {
        self.undo_log = Some(UndoLog::new(file));
        self
    }

    /// Starts a small process that restores the masks if this one is killed.
    pub fn with_mask_restorer(mut self) -> io::Result<Self> {
        let file = File::from(rustix::fs::memfd_create("futexd-masks", rustix::fs::MemfdFlags::CLOEXEC)?);
        self.mask_restorer = Some(MaskRestorer::start(&file, self.page.as_ref())?);
        Ok(self.with_undo_log(file))
    }

    /// The totals so far.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// Prefers other CPU domains from now on, as after a trial that has lost.
    pub fn rotate(&mut self) {
        self.rotation += 1;
    }

    /// The CPUs that thread `tid` of process `pid` is gathered on, if it is gathered.
    pub fn domain_of(&self, pid: u32, tid: u32) -> Option<Mask> {
        let group = self.groups.get(&pid)?.iter().find(|group| group.members.contains_key(&tid))?;
        Some(group.domain.cpus)
    }

    /// Makes the groups of process `pid` those of `requests`, and restores the masks of all its other threads. A group
    /// that shares a thread with an existing one keeps that group's CPUs. Returns whether any thread was moved.
    pub fn gather(&mut self, pid: u32, requests: &[Request]) -> bool {
        let mut old = self.groups.remove(&pid).unwrap_or_default();
        let reused: Vec<Option<Group>> = (requests.iter())
            .map(|request| {
                let overlaps = |group: &Group| request.tids.iter().any(|tid| group.members.contains_key(tid));
                let mut group = old.remove(old.iter().position(overlaps)?);
                let leavers = group.members.extract_if(.., |tid, _| !request.tids.contains(tid));
                leavers.for_each(|(_, member)| member.restore(None));
                Some(group)
            })
            .collect();
        old.into_iter().flat_map(|group| group.members.into_values()).for_each(|member| member.restore(None));

        let mut groups = Vec::new();
        for (request, reused) in requests.iter().zip(reused) {
            let Some(mut group) = reused.or_else(|| self.create_group(request, &groups)) else { continue };
            // A thread that has taken its own mask back may have set another, so it starts anew.
            group.members.retain(|_, member| member.is_in_force());
            let page = self.page.as_ref().filter(|_| request.is_hidden);
            for tid in &request.tids {
                if !group.members.contains_key(tid) {
                    let member = Member::new(pid, *tid, &group.domain.cpus, page, request.is_batched);
                    group.members.extend(member.map(|new| (*tid, new)));
                }
            }
            groups.push(group);
        }
        self.groups.insert(pid, groups);
        self.narrow_new_members(pid)
    }

    /// Restores the masks of the threads of process `pid`. The threads are spread over the CPUs first, because the
    /// load balancer would take milliseconds to do that.
    pub fn release(&mut self, pid: u32) {
        self.remember_inheritable(pid);
        let groups = self.groups.remove(&pid).unwrap_or_default();
        let members: Vec<Member> = groups.into_iter().flat_map(|group| group.members.into_values()).collect();
        let usable = self.machine.within(&Mask::of(0).unwrap_or_default());
        let mut spread = usable.place(Placement::Balanced, members.len()).into_iter();
        members.into_iter().for_each(|member| member.restore(spread.next()));
        self.write_undo_log();
    }

    /// Gives a new thread `tid` of process `pid` the original mask and policy, if it has inherited futexd's. `creator` is the
    /// process that started the thread, or `None` if that is unknown because the creator has ended.
    pub fn restore_inherited(&mut self, creator: Option<u32>, pid: u32, tid: u32) {
        self.inheritable.retain(|mask| {
            mask.seen_at.elapsed() < INHERITANCE_WINDOW || self.groups.contains_key(&mask.pid)
        });
        let masks = self.inheritable.iter().filter(|mask| creator.is_none_or(|creator| creator == mask.pid));
        let narrow = masks.clone().find(|mask| Mask::of(tid) == Ok(mask.narrowed));
        // A thread that has set a mask of its own by now has still inherited the policy.
        let batched = || masks.clone().find(|mask| mask.is_batched && creator.is_some());
        let Some(inherited) = narrow.or_else(batched).copied() else { return };
        if inherited.is_batched {
            batch::stop(tid);
        }
        if narrow.is_some() {
            let _ = inherited.original.set(tid);
        }
        // A new process may have passed the mask on in its turn.
        self.add_inheritable(Inheritable { pid, seen_at: Instant::now(), ..inherited });
    }

    /// Makes a group, if its threads may use more CPUs than it is to have. `siblings` are the process's other groups.
    fn create_group(&mut self, request: &Request, siblings: &[Group]) -> Option<Group> {
        let common = request.tids.iter().filter_map(|tid| Mask::of(*tid).ok()).reduce(|a, b| a.and(&b))?;
        let usable = self.machine.within(&common);
        if usable.cpus.len() <= request.cpus {
            return None;
        }
        let taken: Vec<Mask> =
            self.groups.values().flatten().chain(siblings).map(|group| group.domain.cpus).collect();
        let domain = domains::choose(&usable, request.cpus, request.preferred_cpu, self.rotation, &taken)?;
        self.stats.gatherings += 1;
        Some(Group { domain, members: BTreeMap::new() })
    }

    /// Sets the masks of the members that have been added. Returns whether any was set.
    fn narrow_new_members(&mut self, pid: u32) -> bool {
        let before = self.stats.moves;
        if self.write_undo_log() {
            for group in self.groups.get_mut(&pid).into_iter().flatten() {
                for member in group.members.values_mut().filter(|member| member.is_new()) {
                    self.stats.moves += u64::from(member.narrow());
                }
            }
        }
        if let Some(groups) = self.groups.get_mut(&pid) {
            groups.iter_mut().for_each(|group| group.members.retain(|_, member| !member.is_new()));
            groups.retain(|group| !group.members.is_empty());
        }
        self.remember_inheritable(pid);
        self.groups.retain(|_, groups| !groups.is_empty());
        self.stats.most_threads = self.stats.most_threads.max(self.members().count());
        self.stats.moves != before
    }

    fn members(&self) -> impl Iterator<Item = &Member> {
        self.groups.values().flatten().flat_map(|group| group.members.values())
    }

    /// Returns whether the log is up to date. If it is not, no further mask may be narrowed.
    fn write_undo_log(&mut self) -> bool {
        let entries = undo_log::entries(self.members());
        self.undo_log.as_mut().is_none_or(|log| log.write(entries).is_ok())
    }

    fn remember_inheritable(&mut self, pid: u32) {
        let groups = self.groups.get(&pid).into_iter().flatten();
        let masks: Vec<Inheritable> = groups
            .filter_map(|group| group.members.values().find(|member| !member.is_hidden()))
            .map(|member| Inheritable {
                pid,
                narrowed: member.narrowed,
                original: member.original,
                is_batched: member.is_batched,
                seen_at: Instant::now(),
            })
            .collect();
        masks.into_iter().for_each(|mask| self.add_inheritable(mask));
    }

    /// Masks that come with batching go first, so that a new thread loses the policy if it may have inherited it.
    fn add_inheritable(&mut self, new: Inheritable) {
        let key = |mask: &Inheritable| (mask.pid, mask.narrowed, mask.is_batched);
        self.inheritable.retain(|old| key(old) != key(&new));
        self.inheritable.insert(if new.is_batched { 0 } else { self.inheritable.len() }, new);
    }
}

impl Drop for Gatherer {
    fn drop(&mut self) {
        let groups = std::mem::take(&mut self.groups).into_values().flatten();
        groups.flat_map(|group| group.members.into_values()).for_each(|member| member.restore(None));
        self.write_undo_log();
    }
}
