//! Decides which policy a process is to have.
//!
//! The first of these that applies wins: `futexd set`, a command that has registered the process's tree, the
//! rules in order, and a `futexd sched` for a cgroup or for all processes.

use std::collections::BTreeMap;

use futexd_migrate::scx::Group;

use super::config::{Rule, Users};
use super::process::{Identity, Process};
use super::registry::{RegisteredCommand, Registry};
use super::store::PolicyOverride;
use crate::control::ProcessSet;
use crate::policy::{Goal, Policy};
use crate::wake::Demand;

/// Where an assignment comes from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Origin {
    /// A rule, with its number counted from 1.
    Rule(usize),
    Set,
    /// A registered command, with its process ID and the scheduler's group that counts its wakes.
    Command(u32, Option<Group>),
}

/// The policy that a process is to have, and who has asked for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Assignment {
    pub policy: Policy,
    /// What `auto` is to improve. Only a rule can name another goal than the default.
    pub goal: Goal,
    pub origin: Origin,
    /// The ordinary user who has asked. `None` stands for root and the rules.
    pub user: Option<u32>,
}

impl Assignment {
    pub fn is_command(&self) -> bool {
        matches!(self.origin, Origin::Command(..))
    }

    pub fn is_command_of(&self, client: u32) -> bool {
        matches!(self.origin, Origin::Command(pid, _) if pid == client)
    }

    /// How strongly this assignment may ask for the scheduler.
    pub fn demand(&self) -> Demand {
        if self.user.is_none() && self.policy != Policy::Auto { Demand::Required } else { Demand::IfHarmless }
    }
}

/// Returns `uid`, unless it is root's.
pub fn ordinary_user(uid: u32) -> Option<u32> {
    (uid != 0).then_some(uid)
}

/// Everything that can assign a policy to a process.
#[derive(Default)]
pub struct PolicySources {
    pub rules: Vec<Rule>,
    pub users: Users,
    pub overrides: BTreeMap<Identity, PolicyOverride>,
    pub registry: Registry,
}

impl PolicySources {
    /// Whether no process can have an assignment.
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.overrides.is_empty() && self.registry.commands.is_empty()
    }

    /// Whether a move to another cgroup can change a process's assignment.
    pub fn depend_on_cgroups(&self) -> bool {
        self.rules.iter().any(Rule::names_cgroup)
            || self
                .registry
                .commands
                .values()
                .any(|command| matches!(command.request.processes, ProcessSet::Cgroup(_)))
    }

    /// The assignment that `process` should have now, if any.
    pub fn assignment_for(&self, process: &Process) -> Option<Assignment> {
        let from_command = |command: &RegisteredCommand| Assignment {
            policy: if command.request.migrate { Policy::Migrate } else { Policy::None },
            goal: Goal::default(),
            origin: Origin::Command(command.peer.pid, command.group.clone()),
            user: ordinary_user(command.peer.uid),
        };
        let from_rules = || {
            let index = Rule::first_match(&self.rules, process, &self.users)?;
            let Rule { policy, goal, .. } = self.rules[index];
            Some(Assignment { policy, goal, origin: Origin::Rule(index + 1), user: None })
        };
        // A user's override lapses if the process has since become another user's.
        (self
            .overrides
            .get(&process.id)
            .filter(|policy_override| process.is_accessible_to(policy_override.uid)))
        .map(|policy_override| Assignment {
            policy: policy_override.policy,
            goal: Goal::default(),
            origin: Origin::Set,
            user: ordinary_user(policy_override.uid),
        })
        .or_else(|| self.registry.covering_tree(process).map(from_command))
        .or_else(from_rules)
        .or_else(|| self.registry.covering_cgroup_or_all(process).map(from_command))
    }
}
