//! The commands that have registered with the daemon, such as `futexd run`, and the processes that they
//! cover.

use std::collections::{BTreeMap, HashMap};

use futexd_migrate::scx::Group;

use super::assignment::ordinary_user;
use super::loan::Loan;
use super::pool::Pool;
use super::process::Process;
use super::socket::Peer;
use crate::control::{ProcessSet, RegistrationRequest};

/// One command's registration, which lasts as long as its connection.
pub struct RegisteredCommand {
    pub peer: Peer,
    pub request: RegistrationRequest,
    /// The scheduler's group for the command's processes. It is kept while `migrate` is off, so that its
    /// counters survive.
    pub group: Option<Group>,
    /// The server cores that are lent to the command.
    pub loans: Vec<Loan>,
}

/// All registered commands.
#[derive(Default)]
pub struct Registry {
    /// The commands by connection number, so a later command has a higher key.
    pub commands: BTreeMap<u64, RegisteredCommand>,
    /// For each process in a registered tree, the connection numbers of the commands that cover it.
    members: HashMap<u32, Vec<u64>>,
}

impl Registry {
    /// Adds `pids` to the tree of the command with this connection number.
    pub fn add_members(&mut self, connection: u64, pids: &[u32]) {
        pids.iter().for_each(|pid| self.members.entry(*pid).or_default().push(connection));
    }

    /// Puts a new process in its parent's trees, and in none of an earlier process with its PID.
    pub fn inherit(&mut self, parent: u32, child: u32) {
        match self.members.get(&parent).cloned() {
            Some(connections) => _ = self.members.insert(child, connections),
            None => self.remove_member(child),
        }
    }

    /// Whether process `pid` is in any registered tree.
    pub fn has(&self, pid: u32) -> bool {
        self.members.contains_key(&pid)
    }

    pub fn remove_member(&mut self, pid: u32) {
        self.members.remove(&pid);
    }

    /// Forgets the processes that are not alive, in case their exit events were lost.
    pub fn retain(&mut self, is_alive: impl Fn(u32) -> bool) {
        self.members.retain(|pid, _| is_alive(*pid));
    }

    /// The processes in the tree of the command with this connection number.
    pub fn members_of(&self, connection: u64) -> Vec<u32> {
        self.members
            .iter()
            .filter(|(_, connections)| connections.contains(&connection))
            .map(|(pid, _)| *pid)
            .collect()
    }

    /// Takes back the lent cores that idle, and grants those that are needed again. Returns whether there are loans.
    pub fn reconcile_loans(&mut self, pool: &mut Pool) -> bool {
        let borrowers = self.commands.iter().filter(|(_, command)| !command.loans.is_empty());
        let borrowers: Vec<(u64, Vec<u32>)> = borrowers.map(|(id, _)| (*id, self.members_of(*id))).collect();
        let has_loans = !borrowers.is_empty();
        for (connection, mut pids) in borrowers {
            let Some(RegisteredCommand { peer, loans, .. }) = self.commands.get_mut(&connection) else {
                continue;
            };
            pids.retain(|pid| Process::open(*pid).is_ok_and(|process| process.is_accessible_to(peer.uid)));
            let known: Vec<u32> = loans.iter().flat_map(Loan::threads).collect();
            loans.iter_mut().for_each(|loan| loan.reconcile(&pids, &known, ordinary_user(peer.uid), pool));
        }
        has_loans
    }

    /// Removes the command with this connection number.
    pub fn end(&mut self, connection: u64) {
        self.commands.remove(&connection);
        self.members.retain(|_, connections| {
            connections.retain(|other| *other != connection);
            !connections.is_empty()
        });
    }

    /// The latest command whose tree has `process`, and whose user may change that process.
    pub fn covering_tree(&self, process: &Process) -> Option<&RegisteredCommand> {
        let commands =
            self.members.get(&process.id.pid)?.iter().filter_map(|connection| self.commands.get(connection));
        commands
            .filter(|command| process.is_accessible_to(command.peer.uid))
            .max_by_key(|command| command.peer.connection)
    }

    /// The latest command that covers `process` through a cgroup, or covers all processes. Only root can
    /// register those.
    pub fn covering_cgroup_or_all(&self, process: &Process) -> Option<&RegisteredCommand> {
        self.commands.values().rev().find(|command| match &command.request.processes {
            ProcessSet::Tree(_) => false,
            ProcessSet::Cgroup(path) => process.cgroup().is_some_and(|cgroup| cgroup.starts_with(path)),
            ProcessSet::All => true,
        })
    }
}
