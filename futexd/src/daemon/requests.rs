//! Answers clients' requests, within what each client's user may see and change.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futexd_link::MAX_SERVERS;
use futexd_migrate::{Backend, Mode};
use futexd_topology::Mask;

use super::assignment::ordinary_user;
use super::interposer::InterposerHandle;
use super::loan::Loan;
use super::log;
use super::managed::ManagedProcess;
use super::manager::Manager;
use super::process::{self, Process};
use super::registry::RegisteredCommand;
use super::socket::{Peer, refusal};
use super::store::PolicyOverride;
use crate::control::{Grant, Message, ProcessSet, RegistrationRequest, Request, Set, Status};
use crate::policy::Policy;
use crate::wake::Demand;

/// The most overrides that one ordinary user may have at a time.
const MAX_OVERRIDES: usize = 256;

impl Manager {
    /// Whether `request` needs the scheduler, and has to wait while that is loaded.
    pub fn must_defer(&mut self, request: &Request) -> bool {
        let needs_scheduler = match request {
            Request::Status { .. } => false,
            Request::Set(set) => set.policy == Some(Policy::Migrate),
            Request::Register(request) => request.migrate,
        };
        needs_scheduler && !self.shared.wakes.is_ready()
    }

    /// Carries out `request`, and returns the line to send back.
    pub fn answer(&mut self, peer: &Peer, request: Request) -> String {
        let reply: Result<String> = match request {
            Request::Status { pid } => Message::line(self.status(peer, pid)).map_err(Into::into),
            Request::Set(set) => {
                self.set(peer, set).and_then(|()| Ok(Message::line(self.status(peer, Some(set.pid)))?))
            }
            Request::Register(request) => {
                self.register(peer, request).and_then(|grant| Ok(Message::line(grant)?))
            }
        };
        reply.unwrap_or_else(|error| {
            self.totals.refusals += 1;
            log::routine(format_args!("refused user {}: {error:#}", peer.uid));
            refusal(format_args!("{error:#}"))
        })
    }

    fn status(&self, peer: &Peer, pid: Option<u32>) -> Status {
        let processes =
            self.processes.range(pid.map_or(0..=u32::MAX, |pid| pid..=pid)).map(|(_, managed)| managed);
        let wakes = &self.shared.wakes;
        Status {
            backend: wakes.best(),
            scheduler_attached: wakes.is_attached(),
            rules: self.sources.rules.len(),
            pool: self.shared.pool.settings.cpus.clone(),
            reserved: self.shared.pool.reserved().cpus().collect(),
            processes: processes
                .filter(|managed| managed.process.is_accessible_to(peer.uid))
                .map(|managed| managed.entry(wakes))
                .collect(),
        }
    }

    fn set(&mut self, peer: &Peer, Set { pid, policy, started_before_ns }: Set) -> Result<()> {
        let process = open_for(peer, pid)?;
        ensure!(
            started_before_ns.is_none_or(|limit| process.started() <= Duration::from_nanos(limit)),
            "process {pid} has ended, and another has its PID"
        );
        ensure!(pid != std::process::id(), "process {pid} is the daemon itself; name another");
        if let Some(policy) = policy {
            self.check_policy(peer, &process, policy)?;
            let policy_override = PolicyOverride { policy, uid: peer.uid };
            self.shared.store.save(process.id, policy_override).context("cannot save the override")?;
            self.sources.overrides.insert(process.id, policy_override);
        } else {
            self.shared.store.forget(process.id);
            self.sources.overrides.remove(&process.id);
        }
        let id = process.id;
        self.reconcile_process(process);
        // The process may have ended just now.
        if !self.processes.contains_key(&pid) && self.sources.overrides.remove(&id).is_some() {
            self.shared.store.forget(id);
        }
        Ok(())
    }

    /// Fails if `policy` cannot work for `process`, or is more than the peer may ask.
    fn check_policy(&mut self, peer: &Peer, process: &Process, policy: Policy) -> Result<()> {
        let (pid, user) = (process.id.pid, ordinary_user(peer.uid));
        let others = self
            .sources
            .overrides
            .iter()
            .filter(|(id, policy_override)| Some(policy_override.uid) == user && **id != process.id);
        ensure!(
            others.count() < MAX_OVERRIDES,
            "you have set {MAX_OVERRIDES} processes; ask root for a rule"
        );
        let needs_interposer = policy.needs_interposer();
        // A process with one thread passes, because the interposer creates its page only when a second thread
        // starts.
        ensure!(
            !needs_interposer || process.threads == 1 || InterposerHandle::find(process)?.is_some(),
            "process {pid} lacks the interposer, which {policy} needs; start it with `futexd run --managed`"
        );
        match policy {
            Policy::Rcl if !self.processes.get(&pid).is_some_and(|managed| managed.has_core_of(user)) => {
                self.shared.pool.check_quota(user)
            }
            Policy::Migrate if self.shared.wakes.choose(Demand::Required) != Backend::Affinity => {
                check_wake_access(peer, self.shared.wakes.available().is_some())
            }
            _ => Ok(()),
        }
    }

    /// Registers the peer's command, or updates its registration.
    fn register(&mut self, peer: &Peer, request: RegistrationRequest) -> Result<Grant> {
        let connection = peer.connection;
        if !self.sources.registry.commands.contains_key(&connection) {
            self.add_registration(peer, RegistrationRequest { migrate: false, ..request.clone() })?;
        }
        if let Err(error) = self.set_migrate(peer, request.migrate) {
            self.hang_up(peer);
            return Err(error);
        }
        let has_scx = self.shared.wakes.available() == Some(Backend::Scx);
        let command = &self.sources.registry.commands[&connection];
        Ok(Grant {
            has_scx,
            cores: command.loans.iter().filter_map(Loan::cpu).collect(),
            pool: self.shared.pool.settings.cpus.clone(),
            migrate: command
                .group
                .as_ref()
                .map(|group| self.shared.wakes.stats_of_group(group))
                .unwrap_or_default(),
        })
    }

    fn add_registration(&mut self, peer: &Peer, request: RegistrationRequest) -> Result<()> {
        let members: Vec<u32> = match request.processes {
            ProcessSet::Tree(root) => open_for(peer, root).map(|_| process::tree(root))?,
            _ if peer.uid == 0 => Vec::new(),
            _ => bail!("only root can name a cgroup, or all processes; use sudo, or --pid"),
        };
        let allowed = Mask::of(peer.pid).unwrap_or_default();
        let take_core =
            |_| self.shared.pool.grant(ordinary_user(peer.uid), Demand::IfHarmless, &allowed).ok();
        let cores = (0..request.servers.min(MAX_SERVERS)).map_while(take_core);
        let loans: Vec<Loan> = cores.map(|core| Loan::new(core, allowed)).collect();
        self.sources
            .registry
            .commands
            .insert(peer.connection, RegisteredCommand { peer: *peer, request, group: None, loans });
        self.sources.registry.add_members(peer.connection, &members);
        members.into_iter().for_each(|pid| self.reconcile_pid(pid));
        Ok(())
    }

    /// Switches wake placement on or off for the peer's registration.
    fn set_migrate(&mut self, peer: &Peer, migrate: bool) -> Result<()> {
        let command = &self.sources.registry.commands[&peer.connection];
        if command.request.migrate == migrate {
            return Ok(());
        }
        let mode = if command.request.always { Mode::Always } else { Mode::Adaptive };
        let group = command.group.clone().map_or_else(|| self.shared.wakes.new_group(mode), Ok)?;
        if migrate {
            // A command asks for the scheduler and reads its counters, so the patch cannot stand in.
            check_wake_access(peer, self.shared.wakes.is_scheduler_available())?;
        }
        self.sources.registry.commands.entry(peer.connection).and_modify(|command| {
            (command.request.migrate, command.group) = (migrate, Some(group));
        });
        self.covered_by(peer).into_iter().for_each(|pid| self.reconcile_pid(pid));
        // With nothing to migrate so far, the scheduler is attached later.
        let is_waiting = |managed: &ManagedProcess| {
            managed.assignment.is_command_of(peer.pid) && managed.assignment.policy == Policy::Migrate
        };
        match self.shared.wakes.why_detached() {
            Some(reason) if migrate && self.processes.values().any(is_waiting) => bail!("{reason}"),
            _ => Ok(()),
        }
    }

    /// The processes that the peer's registration may cover.
    fn covered_by(&self, peer: &Peer) -> Vec<u32> {
        match self.sources.registry.commands.get(&peer.connection).map(|command| &command.request.processes) {
            Some(ProcessSet::Tree(_)) => self.sources.registry.members_of(peer.connection),
            Some(ProcessSet::Cgroup(_) | ProcessSet::All) => process::all().collect(),
            None => Vec::new(),
        }
    }

    /// Ends the registration of the peer's connection, if it has one.
    pub fn hang_up(&mut self, peer: &Peer) {
        let covered = self.covered_by(peer);
        self.sources.registry.end(peer.connection);
        covered.into_iter().for_each(|pid| self.reconcile_pid(pid));
    }
}

/// Fails if the peer is an ordinary user, and the wake back end that it needs is not available to such users.
fn check_wake_access(peer: &Peer, is_available: bool) -> Result<()> {
    ensure!(
        peer.uid == 0 || is_available,
        "the scheduler is not attached, and only root can ask for it now; `futexd doctor` says why"
    );
    Ok(())
}

/// Opens the process that the peer means by `pid`, if the peer may change it.
fn open_for(peer: &Peer, pid: u32) -> Result<Process> {
    ensure!(
        Process::open(peer.pid).is_ok_and(|client| client.inner_pid.is_none()),
        "your PIDs are not the daemon's; ask from outside the PID namespace"
    );
    let process = Process::open(pid)?;
    ensure!(process.is_accessible_to(peer.uid), "process {pid} is not yours; use sudo");
    Ok(process)
}
