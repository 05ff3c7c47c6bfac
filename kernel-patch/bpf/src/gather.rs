// SPDX-License-Identifier: GPL-2.0-only
//! Measures clusters of threads, and tells where a gathered thread belongs. The decisions are in
//! `futexd_policy::gather`.

use futexd_policy::futex::Key;
use futexd_policy::gather::Gathering;
use futexd_policy::state::QueueId;
use futexd_policy::task::Task as TaskState;
use futexd_policy::wake::Mode;

use crate::kernel::{self, Task};
use crate::{STATE, target};

/// The encoding of `pause`, the hint that a spin loop gives to the CPU.
const PAUSE: u32 = 0x90f3;

/// The CPU that a thread is gathered on, and the time at which that ends. It is no `Option`, because the
/// verifier objects when LLVM moves the undefined payload of a `None`.
#[derive(Clone, Copy)]
pub struct Lease {
    pub cpu: u32,
    /// The end of the lease, or zero if the thread is not gathered.
    pub end: u64,
}

impl Lease {
    const NONE: Self = Self { cpu: 0, end: 0 };
}

/// Returns the lease that covers `task`, and notes in `state` whether there is one.
#[inline(always)]
pub fn lease(task: Task, state: &TaskState, now: u64) -> Lease {
    let lease = if STATE.group(state.group.get()).is_directed.is_set() {
        // The loader's choice has no end, so this lease is renewed each time that the task is queued.
        let end = now + 4 * STATE.config.tick.get();
        task.directed_cpu().map_or(Lease::NONE, |cpu| Lease { cpu, end })
    } else if let Some((_, gathering)) = cluster(state)
        && let Some(end) = gathering.lease(now)
        && let Some(cpu) = gathering.cpu()
        && state.member.has_been_since(gathering.lease_start())
    {
        Lease { cpu, end }
    } else {
        Lease::NONE
    };
    state.is_gathered.set((lease.end != 0).into());
    lease
}

/// Whether `task`, which is running, is gathered on another CPU and can go there.
#[inline(always)]
pub fn belongs_elsewhere(task: Task, state: &TaskState, now: u64) -> bool {
    let Lease { cpu, end } = lease(task, state, now);
    end != 0 && cpu != task.cpu() && task.allowed().has(cpu) && is_available(cpu)
}

/// Whether the scheduler has `cpu` to give away: it is online, and no real-time task or RCL server has it.
#[inline(always)]
pub fn is_available(cpu: u32) -> bool {
    !STATE.is_reserved(cpu)
        && (STATE.cpu(cpu).busy_since.is_set() || kernel::with_idle(false, |idle| idle.has(cpu)))
}

/// Records that the task of `waker` wakes `task`.
#[inline(always)]
pub fn record_wake(waker: &TaskState, task: Task, state: &TaskState, budget: u64, now: u64) {
    waker.member.record_wake(&state.member, Key::of_cluster(task.id(), now), now);
    waker.member.credit_wake(waker.is_gathered.is_set(), budget, now);
    state.member.credit_wake(state.is_gathered.is_set(), budget, now);
    if let Some(key) = state.member.cluster()
        && let Some(slot) = STATE.futexes.claim(key, now)
    {
        slot.gathering().observe_wake(now);
    }
}

/// Records that a task has run for `time`.
#[inline(always)]
pub fn charge(state: &TaskState, time: u64, now: u64) {
    if let Some((_, gathering)) = cluster(state)
        && gathering.lease(now).is_none()
    {
        gathering.turns.observe_runtime(time);
    }
    state.member.charge(state.is_gathered.is_set(), time);
}

/// Samples `task`, which a tick of `cpu` has found running. If that starts a lease, the task's cluster is
/// gathered on this CPU.
#[inline(always)]
pub fn tick(task: Task, state: &TaskState, cpu: u32, now: u64) {
    if !target::in_tree(state) || !target::in_group(task, state) {
        return;
    }
    let group = state.group.get();
    if STATE.mode(group) == Mode::Always || STATE.group(group).is_directed.is_set() {
        return;
    }
    let (tick, budget) = (STATE.config.tick.get(), STATE.cpu(cpu).idle_latency.budget());
    let registers = task.registers();
    let is_spinning = !registers.is_in_call() && follows_pause(registers.ip, cpu);
    let at_lock = state.membership.observe(&registers) || is_spinning || registers.yields();
    let is_gathered = lease(task, state, now).end != 0;

    if let Some((key, gathering)) = cluster(state) {
        if is_gathered {
            if gathering.observe_gathered_tick(is_spinning, STATE.cpu(cpu).busy_since.age(now), now) {
                lease_cpu(key, gathering.cpu().unwrap_or(cpu), now);
            }
        } else if !STATE.cpu(cpu).is_leased_to_other(key, now)
            && !STATE.is_reserved(cpu)
            && let Some(end) = gathering.observe_turns(tick, budget, now).or_else(
                #[inline(always)]
                || gathering.observe_tick(at_lock, tick, now),
            )
        {
            gathering.set_cpu(cpu);
            lease_cpu(key, cpu, end);
        }
    }
    if at_lock {
        state.member.credit_stall(is_gathered, tick, budget, now);
    }
}

/// The key and the state of the task's cluster, if it is a member of one that has a slot.
#[inline(always)]
fn cluster(state: &TaskState) -> Option<(Key, &'static Gathering)> {
    let key = state.member.cluster()?;
    Some((key, STATE.futexes.find(key)?.gathering()))
}

/// Keeps other clusters off `cpu`, and other CPUs from stealing its tasks, until `end`.
#[inline(always)]
fn lease_cpu(key: Key, cpu: u32, end: u64) {
    STATE.cpu(cpu).lease_to(key, end);
    STATE.queue(QueueId::of_cpu(cpu)).hold.reset(end);
}

/// Whether the task on `cpu` was interrupted in a spin loop. An interrupt waits for the slow instruction in
/// progress, so `ip` is that of the next one.
#[inline(always)]
fn follows_pause(ip: u64, cpu: u32) -> bool {
    // For a tickless CPU, another CPU runs the tick's callback, in another address space.
    cpu == kernel::this_cpu() && kernel::read_user(ip.wrapping_sub(4)).is_some_and(|code| code >> 16 == PAUSE)
}
