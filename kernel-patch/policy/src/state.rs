//! The memory that the scheduler and its loader share. All zeros is a valid start.

use crate::Word;
use crate::balance::Hold;
use crate::counters::Counters;
use crate::fair::{Arbiter, Clock};
use crate::futex::{Key, Table};
use crate::handoff::IdleLatency;
use crate::wake::Mode;

/// CPU numbers are below this. It is a power of two, so that a mask bounds an index for the verifier.
pub const MAX_CPUS: usize = 1024;
/// How many of its nearest CPUs a CPU looks at, to find an idle one or to steal.
pub const MAX_NEIGHBOURS: usize = 64;

/// How many [`Group`]s there are, with the unused number zero. A power of two as well.
pub const MAX_GROUPS: usize = 4096;

/// Everything.
#[derive(Debug)]
#[repr(C)]
pub struct State {
    /// What the loader asks for.
    pub config: Config,
    /// Why the kernel stopped the scheduler.
    pub exit: Exit,
    /// The futexes.
    pub futexes: Table,
    cpus: [Cpu; MAX_CPUS],
    /// Each CPU's own queue, and then each domain's.
    queues: [Queue; 2 * MAX_CPUS],
    groups: [Group; MAX_GROUPS],
}

impl State {
    /// CPU number `cpu`.
    #[inline(always)]
    pub fn cpu(&self, cpu: u32) -> &Cpu {
        &self.cpus[cpu as usize % MAX_CPUS]
    }

    /// The queue `id`.
    #[inline(always)]
    pub fn queue(&self, id: QueueId) -> &Queue {
        &self.queues[id.0 as usize % (2 * MAX_CPUS)]
    }

    /// Group number `group`.
    #[inline(always)]
    pub fn group(&self, group: u64) -> &Group {
        &self.groups[group as usize % MAX_GROUPS]
    }

    /// Which wakes of a task in `group` are moved.
    #[inline(always)]
    pub fn mode(&self, group: u64) -> Mode {
        if self.group(group).always.is_set() { Mode::Always } else { Mode::Adaptive }
    }

    /// Whether `cpu` belongs to a server.
    #[inline(always)]
    pub fn is_reserved(&self, cpu: u32) -> bool {
        self.config.reserved.is_set() && self.cpu(cpu).place.is_reserved.is_set()
    }

    /// The queue that `cpu` shares with the rest of its domain.
    #[inline(always)]
    pub fn shared_queue(&self, cpu: u32) -> QueueId {
        QueueId::of_domain(self.cpu(cpu).place.domain.get() as u32)
    }
}

/// What the loader sets before it attaches the scheduler.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Config {
    /// Set if the targets are the processes that the loader has put in a [`Group`].
    pub groups_only: Word,
    /// How many CPUs belong to servers. This one changes while the scheduler runs.
    pub reserved: Word,
    /// Set if the targets are the tasks with [`in_tree`](crate::task::Task::in_tree).
    pub tree_only: Word,
    /// If set, the targets are the tasks in or below the cgroup with this ID.
    pub cgroup: Word,
    /// The period of the scheduler tick.
    pub tick: Word,
    /// One more than the highest CPU number that the kernel can use.
    pub cpu_ids: Word,
    /// CPUs that are online.
    pub online: Word,
    /// Cache domains.
    pub domains: Word,
    /// Set if any core has more than one CPU.
    pub smt: Word,
}

/// Target processes that share a mode and counters. Where the loader names no groups, all are in number zero.
#[derive(Debug)]
#[repr(C)]
pub struct Group {
    /// Set for [`Mode::Always`].
    pub always: Word,
    /// Unused in number zero. Any CPU adds to them, so they may fall a little short.
    pub counters: Counters,
}

/// The kernel's `scx_exit_info`. The loader reads it once the scheduler is gone.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Exit {
    /// An `scx_exit_kind`; zero while the scheduler runs.
    pub kind: Word,
    /// Flags from `scx_exit_code`.
    pub code: Word,
    /// The bytes of a C string.
    pub reason: [Word; 16],
    /// The bytes of a C string.
    pub message: [Word; 128],
}

/// Names a queue, both here and as a sched_ext dispatch queue.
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

    /// Whether this is some CPU's own queue.
    #[inline(always)]
    pub fn is_own(self) -> bool {
        self.0 < MAX_CPUS as u64
    }
}

/// What goes with a dispatch queue.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Queue {
    /// Its virtual time.
    pub clock: Clock,
    /// When a CPU's own queue may be stolen from.
    pub hold: Hold,
    /// How many CPUs serve it.
    pub cpus: Word,
}

/// One CPU.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Cpu {
    /// When its present task's slice began; zero while it idles or runs a real-time task.
    pub busy_since: Word,
    /// When a wakee was made its next task, until that runs.
    pub next_since: Word,
    /// Shares it between its two queues.
    pub arbiter: Arbiter,
    /// How long it takes to leave idle.
    pub idle_latency: IdleLatency,
    /// A [`QueueId`] plus one, to take a task from at the next chance.
    pub pull: Word,
    /// Walks over the other CPUs, one for each tick.
    pub cursor: Word,
    /// The [`Key`] of the lock that is gathered here, and the end of its lease.
    tenant: Word,
    tenancy_end: Word,
    /// Its counts.
    pub counters: Counters,
    /// Where it is.
    pub place: Place,
}

impl Cpu {
    /// Whether a lock other than `key` is gathered here.
    #[inline(always)]
    pub fn is_let_to_another(&self, key: Key, now: u64) -> bool {
        now < self.tenancy_end.get() && self.tenant.get() != key.0
    }

    /// Reserves the CPU against other locks.
    #[inline(always)]
    pub fn let_to(&self, key: Key, until: u64) {
        self.tenant.set(key.0);
        self.tenancy_end.set(until);
    }
}

/// A CPU's place in the topology. The loader writes that while the scheduler is detached, and the
/// system call that attaches it orders those writes before any read.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Place {
    /// Its cache domain.
    pub domain: Word,
    /// Set while it belongs to a server. A task that sees a change late runs there for one more slice.
    pub is_reserved: Word,
    /// The number of `neighbours`.
    pub count: Word,
    /// Online CPUs in order of preference, itself first.
    pub neighbours: [Word; MAX_NEIGHBOURS],
}

impl Place {
    /// The CPU of rank `index`.
    #[inline(always)]
    pub fn neighbour(&self, index: u32) -> u32 {
        self.neighbours[index as usize % MAX_NEIGHBOURS].get() as u32
    }
}
