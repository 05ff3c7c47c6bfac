//! The back end for any kernel: threads that share hot locks are confined to one CPU, core, cache or node.

mod groups;
mod guardian;
mod homes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::SharedPage;
use futexd_link::seats::{Seat, Seats};
use futexd_topology::{Level, Mask, Placement, Topology};
use nix::libc;
use serde::Serialize;

pub use groups::groups;
use guardian::Guardian;
use homes::Home;
pub use homes::claim;

use crate::is_thread_of;

/// A member that has stopped locking is freed when it has run for this many clock ticks.
const COLD_TICKS: u64 = 2;
/// Reading a thread's CPU time is slow, so each call looks at only this many.
const COLD_CHECKS: usize = 4;

/// A thread, as its seat shows it.
#[derive(Debug, Clone)]
pub struct Thread {
    /// Its ID.
    pub tid: u32,
    /// The seats that it shares locks with.
    pub peers: Vec<usize>,
    /// Whether it has locked often of late.
    pub is_hot: bool,
}

/// What has been done. The field names are part of the JSON interface.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Stats {
    /// Times that a group was given a home, trials included.
    pub gatherings: u64,
    /// Times that a thread was moved to one.
    pub moves: u64,
    /// The most threads that were gathered at once.
    pub most_threads: usize,
}

#[derive(Debug)]
struct Member {
    tid: u32,
    pid: u32,
    group: usize,
    /// Its CPU time when it was first found not to lock.
    cold_since: Option<u64>,
}

/// Gathers the threads of any number of processes. Dropping it frees them all.
#[derive(Debug)]
pub struct Gatherer {
    page: SharedPage,
    machine: Topology,
    /// By seat.
    members: BTreeMap<usize, Member>,
    homes: BTreeMap<usize, Home>,
    next_group: usize,
    next_check: usize,
    rotation: usize,
    stats: Stats,
    guardian: Option<Guardian>,
}

impl Gatherer {
    /// For a caller that has its own way to undo everything if it is killed.
    pub fn new(page: SharedPage, machine: Topology) -> Self {
        Self {
            page,
            machine,
            members: BTreeMap::new(),
            homes: BTreeMap::new(),
            next_group: 0,
            next_check: 0,
            rotation: 0,
            stats: Stats::default(),
            guardian: None,
        }
    }

    /// Starts a small process, which undoes everything if this one is killed.
    pub fn guarded(mut self) -> std::io::Result<Self> {
        self.guardian = Some(Guardian::start(&self.page.seats)?);
        Ok(self)
    }

    /// The totals so far.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// Prefers other homes from now on, as after a trial that has lost.
    pub fn rotate(&mut self) {
        self.rotation += 1;
    }

    /// Gathers the hot groups among all the `threads` of process `pid`, adds newcomers to them, and frees
    /// members that have turned to other work. `may_move` is asked before a thread's first move. Returns
    /// whether any thread was moved.
    pub fn tend(
        &mut self,
        pid: u32,
        threads: &[Thread],
        level: Level,
        may_move: impl Fn(u32) -> bool,
    ) -> bool {
        let by_seat: BTreeMap<usize, &Thread> =
            threads.iter().map(|thread| (Seats::number(thread.tid), thread)).collect();
        self.drop_strays(pid, &by_seat);
        let moves: u64 = self.stats.moves;
        let eligible =
            by_seat.iter().filter(|(seat, thread)| thread.is_hot || self.members.contains_key(seat));
        for set in groups(eligible.map(|(seat, thread)| (*seat, &thread.peers[..]))) {
            // Groups that turn out to share a lock move in with the oldest.
            let known: Option<usize> =
                set.iter().filter_map(|seat| Some(self.members.get(seat)?.group)).min();
            let is_wanted = |seat: &&usize| match self.members.get(seat) {
                Some(member) => Some(member.group) != known,
                None => is_ordinary(by_seat[seat].tid) && may_move(by_seat[seat].tid),
            };
            let newcomers: Vec<u32> = set.iter().filter(is_wanted).map(|seat| by_seat[seat].tid).collect();
            if let Some(group) = known.or_else(|| self.found(&newcomers, level)) {
                newcomers.into_iter().for_each(|tid| self.admit(pid, tid, group));
            }
        }
        self.close_empty_homes();
        self.stats.moves != moves
    }

    /// Frees the threads of process `pid`. They are spread out first, since the kernel would take its time.
    pub fn release(&mut self, pid: u32) {
        let members: Vec<u32> = self
            .members
            .extract_if(.., |_, member| member.pid == pid)
            .map(|(_, member)| member.tid)
            .collect();
        let usable: Topology = self.machine.within(&Mask::of(0).unwrap_or_default());
        let mut stops = usable.place(Placement::Balanced, members.len()).into_iter();
        members.into_iter().for_each(|tid| self.restore(pid, tid, stops.next()));
        self.close_empty_homes();
    }

    fn seat(&self, tid: u32) -> &Seat {
        self.page.seats.get(Seats::number(tid))
    }

    fn restore(&self, pid: u32, tid: u32, by_way_of: Option<u32>) {
        // A process could keep the seat of a thread that has ended, until a stranger has its ID.
        if self.seat(tid).tid.load(Relaxed) == tid && is_thread_of(pid, tid) {
            self.seat(tid).leash.release(tid, by_way_of);
        }
    }

    /// Makes a group, if these threads have more than one domain in common.
    fn found(&mut self, tids: &[u32], level: Level) -> Option<usize> {
        let common: Mask = tids.iter().filter_map(|tid| Mask::of(*tid).ok()).reduce(|a, b| a.and(&b))?;
        let usable: Topology = self.machine.within(&common);
        if tids.len() < 2 || usable.span() <= level {
            return None;
        }
        let taken: Vec<Mask> = self.homes.values().map(|home| home.cpus).collect();
        self.next_group += 1;
        self.homes.insert(self.next_group, homes::choose(&usable, level, self.rotation, &taken)?);
        self.stats.gatherings += 1;
        Some(self.next_group)
    }

    fn admit(&mut self, pid: u32, tid: u32, group: usize) {
        if self.members.remove(&Seats::number(tid)).is_some() {
            self.restore(pid, tid, None);
        }
        self.guardian.iter().for_each(|guardian| guardian.watch(tid));
        let seat: &Seat = self.seat(tid);
        if seat.leash.narrow(tid, &self.homes[&group].cpus, || seat.tid.load(Relaxed) == tid) {
            self.members.insert(Seats::number(tid), Member { tid, pid, group, cold_since: None });
            self.stats.moves += 1;
            self.stats.most_threads = self.stats.most_threads.max(self.members.len());
        }
    }

    /// Forgets the members that have ended or taken their masks back, and frees those that run without locking.
    fn drop_strays(&mut self, pid: u32, threads: &BTreeMap<usize, &Thread>) {
        let mut cold: Vec<usize> = Vec::new();
        self.members.retain(|seat, member| {
            match threads.get(seat).filter(|thread| thread.tid == member.tid) {
                _ if member.pid != pid => {}
                Some(_) if !self.page.seats.get(*seat).leash.is_narrowed() => return false,
                Some(thread) if thread.is_hot => member.cold_since = None,
                Some(_) => cold.push(*seat),
                None => return false,
            }
            true
        });
        self.next_check = self.next_check.wrapping_add(COLD_CHECKS);
        for seat in
            cold.iter().cycle().skip(self.next_check % cold.len().max(1)).take(COLD_CHECKS.min(cold.len()))
        {
            let Some(member) = self.members.get_mut(seat) else { continue };
            let (tid, now) = (member.tid, cpu_ticks(pid, member.tid).unwrap_or(0));
            if now >= *member.cold_since.get_or_insert(now) + COLD_TICKS {
                self.members.remove(seat);
                self.restore(pid, tid, None);
            }
        }
        self.close_empty_homes();
    }

    fn close_empty_homes(&mut self) {
        let inhabited: BTreeSet<usize> = self.members.values().map(|member| member.group).collect();
        self.homes.retain(|group, _| inhabited.contains(group));
    }
}

impl Drop for Gatherer {
    fn drop(&mut self) {
        self.members.values().for_each(|member| self.restore(member.pid, member.tid, None));
    }
}

/// Real-time threads that share a CPU may never let each other run.
fn is_ordinary(tid: u32) -> bool {
    // SAFETY: it touches no memory.
    let policy: libc::c_int = unsafe { libc::sched_getscheduler(tid as libc::pid_t) };
    [libc::SCHED_OTHER, libc::SCHED_BATCH, libc::SCHED_IDLE].contains(&(policy & !libc::SCHED_RESET_ON_FORK))
}

fn cpu_ticks(pid: u32, tid: u32) -> Option<u64> {
    let stat = procfs::process::Process::new(pid as i32).ok()?.task_from_tid(tid as i32).ok()?.stat().ok()?;
    Some(stat.utime + stat.stime)
}
