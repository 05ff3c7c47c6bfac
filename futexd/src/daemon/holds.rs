//! What running `futexd run` and `futexd sched` commands have asked for, and which processes they cover.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use futexd_migrate::scx::Group;

use super::pool::Core;
use super::process::Process;
use super::socket::Peer;
use crate::control::{Hold, Subject};

pub struct Held {
    pub peer: Peer,
    pub hold: Hold,
    /// It stays while `migrate` is off, for its counters.
    pub group: Option<Group>,
    pub cores: Vec<Rc<Core>>,
}

/// Holds go by the numbers of their connections, so a later one has a higher number.
#[derive(Default)]
pub struct Holds {
    pub held: BTreeMap<u64, Held>,
    /// For each process in a held tree, those holds.
    members: HashMap<u32, Vec<u64>>,
}

impl Holds {
    pub fn enlist(&mut self, number: u64, pids: &[u32]) {
        pids.iter().for_each(|pid| self.members.entry(*pid).or_default().push(number));
    }

    /// Gives a new process the holds of its parent, and none of an earlier process with its PID.
    pub fn inherit(&mut self, parent: u32, child: u32) {
        match self.members.get(&parent).cloned() {
            Some(holds) => _ = self.members.insert(child, holds),
            None => self.leave(child),
        }
    }

    pub fn has(&self, pid: u32) -> bool {
        self.members.contains_key(&pid)
    }

    pub fn leave(&mut self, pid: u32) {
        self.members.remove(&pid);
    }

    /// Forgets the processes whose end may have been missed.
    pub fn retain(&mut self, is_alive: impl Fn(u32) -> bool) {
        self.members.retain(|pid, _| is_alive(*pid));
    }

    /// The processes in the tree of a hold.
    pub fn members_of(&self, number: u64) -> Vec<u32> {
        self.members.iter().filter(|(_, holds)| holds.contains(&number)).map(|(pid, _)| *pid).collect()
    }

    pub fn end(&mut self, number: u64) {
        self.held.remove(&number);
        self.members.retain(|_, holds| {
            holds.retain(|other| *other != number);
            !holds.is_empty()
        });
    }

    /// The latest hold on a tree that has `process`.
    pub fn of_tree(&self, process: &Process) -> Option<&Held> {
        let holds = self.members.get(&process.id.pid)?.iter().filter_map(|number| self.held.get(number));
        holds.filter(|held| process.is_open_to(held.peer.uid)).max_by_key(|held| held.peer.connection)
    }

    /// The latest hold on a cgroup that has `process`, or on everything. Only root has such holds.
    pub fn of_many(&self, process: &Process) -> Option<&Held> {
        self.held.values().rev().find(|held| match &held.hold.subject {
            Subject::Tree(_) => false,
            Subject::Cgroup(path) => process.cgroup().is_some_and(|cgroup| cgroup.starts_with(path)),
            Subject::All => true,
        })
    }
}
