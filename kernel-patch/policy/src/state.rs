//! The memory that the scheduler and its loader share. All zeros is a valid initial state.

use crate::Word;
use crate::balance::HoldTimer;
use crate::counters::Counters;
use crate::fair::{Arbiter, Clock};
use crate::futex::{Key, Table};
use crate::handoff::IdleLatency;
use crate::wake::Mode;

/// CPU numbers are below this. It is a power of two, so that a mask bounds an index for the verifier.
pub const MAX_CPUS: usize = 1024;
/// How many of its nearest CPUs a CPU examines, to find an idle one or to steal a task.
pub const MAX_NEIGHBOURS: usize = 64;

/// The number of [`Group`]s, including number zero, which is never allocated. It is a power of two for the
/// same reason as [`MAX_CPUS`].
pub const MAX_GROUPS: usize = 4096;

/// All of the scheduler's state, apart from what it stores with each task.
#[derive(Debug)]
#[repr(C)]
pub struct State {
    /// The settings that the loader has made.
    pub config: Config,
    /// The record of why the kernel stopped the scheduler.
    pub exit: Exit,
    /// The history of each futex.
    pub futexes: Table,
    cpus: [Cpu; MAX_CPUS],
    /// The state of each CPU's own queue, followed by that of each cache domain's queue.
    queues: [Queue; 2 * MAX_CPUS],
    groups: [Group; MAX_GROUPS],
}

impl State {
    /// The state of CPU number `cpu`.
    #[inline(always)]
    pub fn cpu(&self, cpu: u32) -> &Cpu {
        &self.cpus[cpu as usize % MAX_CPUS]
    }

    /// The state of the queue `id`.
    #[inline(always)]
    pub fn queue(&self, id: QueueId) -> &Queue {
        &self.queues[id.0 as usize % (2 * MAX_CPUS)]
    }

    /// The state of group number `group`.
    #[inline(always)]
    pub fn group(&self, group: u64) -> &Group {
        &self.groups[group as usize % MAX_GROUPS]
    }

    /// The mode that applies to the wakes of a task in `group`.
    #[inline(always)]
    pub fn mode(&self, group: u64) -> Mode {
        if self.group(group).always.is_set() { Mode::Always } else { Mode::Adaptive }
    }

    /// Whether `cpu` is reserved for an RCL server.
    #[inline(always)]
    pub fn is_reserved(&self, cpu: u32) -> bool {
        self.config.reserved.is_set() && self.cpu(cpu).place.is_reserved.is_set()
    }

    /// The queue that `cpu` shares with the rest of its cache domain.
    #[inline(always)]
    pub fn shared_queue(&self, cpu: u32) -> QueueId {
        QueueId::of_domain(self.cpu(cpu).place.domain.get() as u32)
    }
}

/// The settings that the loader writes before it attaches the scheduler.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Config {
    /// Set if the targets are the processes that the loader has put in a [`Group`].
    pub groups_only: Word,
    /// The number of CPUs that are reserved for RCL servers. Unlike the other settings, it changes while the
    /// scheduler runs.
    pub reserved: Word,
    /// Set if the targets are the tasks with [`in_tree`](crate::task::Task::in_tree).
    pub tree_only: Word,
    /// If set, the targets are the tasks in or below the cgroup with this ID.
    pub cgroup: Word,
    /// The period of the scheduler tick, in nanoseconds.
    pub tick: Word,
    /// One more than the highest CPU number that the kernel can use.
    pub cpu_ids: Word,
    /// The number of CPUs that are online.
    pub online: Word,
    /// The number of cache domains. A cache domain is the set of CPUs that share a last-level cache.
    pub domains: Word,
    /// Set if any core has more than one CPU.
    pub smt: Word,
    /// The longest time for which a quota keeps a task waiting. It is well within the watchdog's time-out.
    pub max_throttle: Word,
}

/// A set of target processes that share a mode and counters. If the loader uses no groups, all targets are in
/// group zero.
#[derive(Debug)]
#[repr(C)]
pub struct Group {
    /// Set if the group's mode is [`Mode::Always`].
    pub always: Word,
    /// Set if the loader says which of the group's threads are gathered, so that the scheduler looks for none.
    pub is_directed: Word,
    /// The group's counts, which are not kept for group zero. Any CPU adds to them without a lock, so they
    /// may fall a little short.
    pub counters: Counters,
}

/// A copy of the kernel's `scx_exit_info`. The loader reads it after the scheduler has been detached.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Exit {
    /// The `scx_exit_kind` of the exit; zero while the scheduler runs.
    pub kind: Word,
    /// The exit's `scx_exit_code` flags.
    pub code: Word,
    /// The kernel's short reason for the exit, as a C string.
    pub reason: [Word; 16],
    /// The kernel's detailed message, as a C string.
    pub message: [Word; 128],
}

/// The ID of a queue, both in [`State`] and as a sched_ext dispatch queue.
///
/// A CPU's own queue has the tasks that are held there for a lock, and those with a narrow affinity.
/// All others share the queue of their cache domain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QueueId(pub u64);

impl QueueId {
    /// The own queue of `cpu`.
    #[inline(always)]
    pub fn of_cpu(cpu: u32) -> Self {
        Self(cpu.into())
    }

    /// The queue of cache domain `domain`.
    #[inline(always)]
    pub fn of_domain(domain: u32) -> Self {
        Self(MAX_CPUS as u64 + u64::from(domain))
    }

    /// The queue in which tasks wait on `cpu` for their cgroups' quotas, in order of release time. It has no
    /// [`Queue`].
    #[inline(always)]
    pub fn of_throttled(cpu: u32) -> Self {
        Self(2 * MAX_CPUS as u64 + u64::from(cpu))
    }

    /// Whether the queue is a CPU's own queue, and not a cache domain's.
    #[inline(always)]
    pub fn is_own(self) -> bool {
        self.0 < MAX_CPUS as u64
    }
}

/// The state that the scheduler keeps for one dispatch queue.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Queue {
    /// The queue's virtual clock.
    pub clock: Clock,
    /// The time from which other CPUs may steal from the queue, if it is a CPU's own queue.
    pub hold: HoldTimer,
    /// The number of CPUs that serve the queue.
    pub cpus: Word,
}

/// The state that the scheduler keeps for one CPU.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Cpu {
    /// The time at which the running task's slice began; zero while the CPU idles or runs a real-time task.
    pub busy_since: Word,
    /// The time at which a wakee was made the CPU's next task; zero once a task has started running.
    pub next_since: Word,
    /// Set if tasks may be waiting for the CPU. While it is clear, a wake need not look into the queues. Each
    /// tick corrects it.
    pub has_waiters: Word,
    /// The release time of the CPU's first throttled task; zero for none.
    pub next_release: Word,
    /// The arbiter that shares the CPU between its own queue and its cache domain's.
    pub arbiter: Arbiter,
    /// How long the CPU takes to leave idle.
    pub idle_latency: IdleLatency,
    /// The [`QueueId`], plus one, from which the CPU pulls a task at its next dispatch; zero for none.
    pub pull: Word,
    /// A count of ticks, which selects the CPU that this CPU next compares its load with.
    pub cursor: Word,
    /// The [`Key`] of the cluster that was last gathered on this CPU.
    leased_to: Word,
    /// The time at which that cluster's lease ends.
    lease_end: Word,
    /// The counts of the events on this CPU.
    pub counters: Counters,
    /// The CPU's place in the topology.
    pub place: Place,
}

impl Cpu {
    /// Whether the release time of a throttled task has come.
    #[inline(always)]
    pub fn has_release_due(&self, now: u64) -> bool {
        (1..=now).contains(&self.next_release.get())
    }

    /// Whether a cluster other than `key` is gathered on this CPU.
    #[inline(always)]
    pub fn is_leased_to_other(&self, key: Key, now: u64) -> bool {
        now < self.lease_end.get() && self.leased_to.get() != key.0
    }

    /// Records that the cluster `key` is gathered on this CPU, which keeps others off it until `until`.
    #[inline(always)]
    pub fn lease_to(&self, key: Key, until: u64) {
        self.leased_to.set(key.0);
        self.lease_end.set(until);
    }
}

/// A CPU's place in the topology. The loader writes the topology while the scheduler is detached, and the
/// system call that attaches the scheduler orders those writes before any read.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Place {
    /// The number of the CPU's cache domain.
    pub domain: Word,
    /// Set while the CPU is reserved for an RCL server. If a change is seen late, a task runs on the CPU for
    /// one more slice.
    pub is_reserved: Word,
    /// Set if the CPU has `nohz_full`, so that a task may run there without a tick.
    pub is_tickless: Word,
    /// The number of valid entries in `neighbours`; zero if the CPU is offline.
    pub count: Word,
    /// The online CPUs, nearest first. The first entry is this CPU itself.
    pub neighbours: [Word; MAX_NEIGHBOURS],
}

impl Place {
    /// The CPU at position `index` in `neighbours`.
    #[inline(always)]
    pub fn neighbour(&self, index: u32) -> u32 {
        self.neighbours[index as usize % MAX_NEIGHBOURS].get() as u32
    }
}
