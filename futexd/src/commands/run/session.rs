//! Everything that `futexd run` holds while a policy is in force, and what it reports at the end.

use std::ffi::OsStr;
use std::fs::File;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futexd_link::{LockPolicy, Settings};
use futexd_migrate::scx::Options;
use futexd_migrate::{Backend, Stats, affinity};
use futexd_rcl_core::placement;
use futexd_topology::Mask;
use serde::Serialize;

use super::Args;
use super::backend::{ActiveBackend, RunSummary};
use crate::commands::JSON_VERSION;
use crate::control::{ProcessSet, Registration, RegistrationRequest};
use crate::interposer::{self, Interposer, MutexeeStats, Profile, RclStats};
use crate::output::{OutputFile, say};
use crate::policy::Policy;
use crate::tuner::{self, AutoStats, Scope, TUNER_VAR, Target, Tuner};
use crate::wake::{self, WakeBackend};

/// The document of `--stats`.
#[derive(Debug, Serialize)]
struct Report {
    version: u32,
    policy: Policy,
    backend: Option<Backend>,
    migrate: Stats,
    affinity: affinity::Stats,
    auto: Option<AutoStats>,
    rcl: RclStats,
    mutexee: MutexeeStats,
    profile: Option<Profile>,
}

/// One policy, in force for one set of processes.
pub struct Session<'a> {
    args: &'a Args,
    policy: Policy,
    /// The process whose tree the policy covers, unless it covers a cgroup.
    root: Option<u32>,
    /// The remedies that the tuner may use, if the policy has a tuner.
    scope: Option<Scope>,
    registration: Option<Registration>,
    interposer: Option<Interposer>,
    active: ActiveBackend,
    readings: Option<File>,
    stats_file: Option<OutputFile>,
}

impl<'a> Session<'a> {
    /// Does all that can fail, so that nothing is started in vain. `program` is the command that is about to start.
    pub fn prepare(
        args: &'a Args,
        policy: Policy,
        processes: ProcessSet,
        program: Option<&OsStr>,
    ) -> Result<Self> {
        let stats_file = args.stats.as_deref().map(OutputFile::prepare).transpose()?;
        let create = |path| File::create(path).with_context(|| format!("cannot write {path:?}"));
        let readings = args.readings.as_ref().map(create).transpose()?;
        let root = if let ProcessSet::Tree(pid) = processes { Some(pid) } else { None };
        let registration = register(args, policy, processes);
        let daemon_has_scx = registration.as_ref().is_some_and(|registration| registration.grant.has_scx);
        // The patch is switched on for each process, and only a new command passes it on to all its descendants.
        let best = || match Backend::best() {
            _ if daemon_has_scx => Backend::Scx,
            Backend::Patch if program.is_none() => Backend::Affinity,
            best => best,
        };
        let backend = (policy == Policy::Migrate).then(|| args.backend.unwrap_or_else(best));
        let scope = match backend {
            Some(Backend::Affinity) if args.mode.always => Some(Scope::Always(tuner::GATHER_ON_ONE_CPU)),
            Some(Backend::Affinity) => Some(Scope::Gathering),
            _ if policy == Policy::Batch => Some(Scope::Always(tuner::BATCH_ON_ONE_CPU)),
            _ => (policy == Policy::Auto).then_some(Scope::Everything),
        };
        ensure!(
            args.progress.is_none() || matches!(scope, Some(Scope::Everything | Scope::Gathering)),
            "this policy makes no trials, so it has no use for --progress; use --policy auto"
        );
        let interposer =
            program.map(|program| prepare_interposer(args, policy, scope, program)).transpose()?.flatten();
        if let Some((interposer, Registration { grant, .. })) = interposer.as_ref().zip(registration.as_ref())
        {
            let [cores, pool] =
                [&grant.cores, &grant.pool].map(|cpus| cpus.iter().copied().collect::<Mask>());
            interposer.page().granted_cpus.grant(&cores, &pool);
        }
        let active = match backend {
            Some(Backend::Scx) => {
                let cgroup = args.cgroup.clone().map(futexd_migrate::Target::Cgroup);
                let target = cgroup.unwrap_or(futexd_migrate::Target::Tree(root.unwrap_or_default()));
                ActiveBackend::Wakes(WakeBackend::start_scheduler(&Options::new(target, args.mode.mode()))?)
            }
            Some(Backend::Patch) => {
                ensure!(
                    program.is_some(),
                    "the patch back end needs a command; use --policy auto, which tries it too"
                );
                ActiveBackend::Wakes(WakeBackend::start_patch(args.mode.mode())?)
            }
            Some(Backend::Affinity) | None => ActiveBackend::Nothing,
        };
        Ok(Self { args, policy, root, scope, registration, interposer, active, readings, stats_file })
    }

    /// Whether futexd has nothing to do once the command has started.
    pub fn is_idle(&self) -> bool {
        self.scope.is_none()
            && self.interposer.is_none()
            && self.registration.is_none()
            && !self.must_finish_first()
    }

    /// Whether futexd has to finish before its caller sees the command end. A file must be complete by then, and a
    /// scheduler must have made way for the next.
    pub fn must_finish_first(&self) -> bool {
        self.stats_file.is_some() || self.args.profile || matches!(self.active, ActiveBackend::Wakes(_))
    }

    /// Sets the environment of `command`. `detached` is the process that continues the session, if it is not this one.
    pub fn apply(&self, command: &mut Command, detached: Option<u32>) {
        self.interposer.iter().for_each(|interposer| interposer.apply(command, detached));
        if self.scope.is_some() {
            command.env(TUNER_VAR, detached.unwrap_or(std::process::id()).to_string());
        }
    }

    /// Starts the tuner, if the policy has one.
    pub fn start(&mut self, target: Target) {
        let Some(scope) = self.scope else { return };
        // The tuner keeps a descriptor or two open for each thread.
        let _ = futexd_os::process::raise_file_limit();
        let tuner = Tuner::new(tuner::Options {
            target,
            scope,
            goal: self.args.goal.unwrap_or_default(),
            page: self.interposer.as_ref().map(|interposer| interposer.page().clone()),
            progress: self.args.progress.clone(),
            undo_log: None,
            log: self.readings.take(),
        });
        // The scheduler is detached right after each trial, so that the baseline is the kernel's own.
        let wakes = match self.root.zip(self.registration.as_ref()) {
            Some((root, registration)) if registration.grant.has_scx => {
                WakeBackend::on_demand_from_daemon(root)
            }
            _ => WakeBackend::on_demand(Duration::ZERO, wake::tell_user),
        };
        self.active = ActiveBackend::Tuner(Box::new(tuner), wakes);
    }

    /// Does what is due, and returns the time until more is.
    pub fn poll(&mut self) -> Duration {
        let timeout = self.registration.as_mut().map_or(Duration::MAX, |registration| {
            registration.poll();
            Registration::POLL_INTERVAL
        });
        timeout.min(self.active.poll())
    }

    /// The processes that the tuner knows to be running, but for `except`.
    pub fn running(&mut self, except: u32) -> Vec<u32> {
        if let ActiveBackend::Tuner(tuner, _) = &mut self.active { tuner.running(except) } else { Vec::new() }
    }

    /// Undoes the policy without a word.
    pub fn stop(&mut self) -> RunSummary {
        std::mem::replace(&mut self.active, ActiveBackend::Nothing).stop()
    }

    /// Undoes the policy, and reports. `survivors` is the number of processes that will go on being tuned.
    pub fn finish(&mut self, survivors: usize) -> Result<()> {
        let tell = |message: String| (!self.args.quiet).then(|| say(message));
        // This comes first, since the caller of a detached futexd has already seen the command end.
        let tuned =
            if let ActiveBackend::Tuner(tuner, _) = &self.active { Some(tuner.message()) } else { None };
        tuned.and_then(|message| match survivors {
            0 => tell(message),
            1 => tell(format!("the command has ended, and futexd goes on tuning a process that it has left running. So far it {message}")),
            _ => tell(format!("the command has ended, and futexd goes on tuning {survivors} processes that it has left running. So far it {message}")),
        });
        let RunSummary { message, backend, migrate, affinity, auto } = self.stop();
        let interposer = self.interposer.as_ref();
        let profile = interposer.and_then(Interposer::profile);
        interposer.into_iter().flat_map(Interposer::warnings).for_each(say);
        if !self.args.quiet {
            message.into_iter().chain(interposer.and_then(Interposer::summary)).for_each(say);
            profile.iter().for_each(say);
        }
        let Some(file) = self.stats_file.take() else { return Ok(()) };
        let report = Report {
            version: JSON_VERSION,
            policy: self.policy,
            backend,
            migrate,
            affinity,
            auto,
            rcl: interposer.map(Interposer::rcl).unwrap_or_default(),
            mutexee: interposer.map(Interposer::mutexee).unwrap_or_default(),
            profile,
        };
        file.write(format!("{}\n", serde_json::to_string(&report)?).as_bytes())
    }
}

/// Keeps a daemon's rules off the processes, and borrows its server cores.
fn register(args: &Args, policy: Policy, processes: ProcessSet) -> Option<Registration> {
    let default = || placement::default_servers(Mask::of(0).map_or(0, |mask| mask.count()));
    let servers = if policy == Policy::Rcl { args.servers.unwrap_or_else(default) } else { 0 };
    let registration =
        Registration::register(RegistrationRequest { processes, migrate: false, always: false, servers })
            .inspect_err(|error| say(format_args!("working without the daemon: {error:#}")))
            .ok()??;
    let lent = registration.grant.cores.len();
    if lent < servers && !args.quiet {
        say(format_args!(
            "the daemon can lend {lent} of {servers} server cores; the others are not reserved"
        ));
    }
    Some(registration)
}

/// The interposer, if the policy has a use for it. The tuner does without it where `program` cannot load it.
fn prepare_interposer(
    args: &Args,
    policy: Policy,
    scope: Option<Scope>,
    program: &OsStr,
) -> Result<Option<Interposer>> {
    let may_delegate = || {
        Mask::of(0).is_ok_and(|mask| mask.count() >= tuner::CPUS_FOR_RCL)
            && interposer::support::delegation().is_ok()
    };
    let settings = Settings {
        policy: match policy {
            Policy::Auto if may_delegate() => LockPolicy::Rcl,
            Policy::Rcl => LockPolicy::Rcl,
            _ if policy.wait_policy().is_some() => LockPolicy::Mutexee,
            _ => LockPolicy::None,
        },
        all_locks: args.all_locks,
        servers: args.servers,
        profile: args.profile,
        sample: scope.is_some(),
        managed: false,
    };
    let prepare = || Interposer::prepare(settings, policy.wait_policy().unwrap_or_default(), program);
    match (settings != Settings::default()).then(prepare).transpose() {
        Err(_) if scope.is_some() && !args.profile => Ok(None),
        prepared => prepared,
    }
}
