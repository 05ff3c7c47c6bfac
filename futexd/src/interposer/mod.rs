//! Has a command load the interposer (`userspace-rcl/preload`), and reads what the interposer reports.

mod counters;
mod install;
mod profile;
mod program;
pub mod spinning;
pub mod support;

use std::env;
use std::ffi::{CStr, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use futexd_link::{Event, LINK_VAR, Link, LockPolicy, SETTINGS_VAR, Settings, SharedPage, WaitPolicy};
use futexd_topology::Topology;

pub use counters::{MutexeeStats, RclStats};
pub use profile::Profile;

/// The interposer's shared object. It is empty on an architecture that the interposer does not support.
static LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libfutexd.so"));

/// The interposer, made ready for one command.
pub struct Interposer {
    settings: Settings,
    wait_policy: WaitPolicy,
    library: PathBuf,
    link: Link,
    started: profile::Epoch,
}

impl Interposer {
    /// Fails if the interposer cannot do what `settings` ask for in `program`.
    pub fn prepare(settings: Settings, wait_policy: WaitPolicy, program: &OsStr) -> Result<Self> {
        let library = library_for(settings, program)?;
        let link = Link::create().context("cannot make shared memory for the counters")?;
        if settings.policy == LockPolicy::Mutexee {
            let usable = Topology::usable();
            if wait_policy == WaitPolicy::Spin {
                spinning::check(std::process::id(), usable.cpus.len())?;
            }
            spinning::publish_latencies(&link.page, &usable);
        }
        Ok(Self { settings, wait_policy, library, link, started: profile::Epoch::now() })
    }

    /// Sets the environment that makes `command` and its children load the interposer.
    /// `holder` is the process that keeps the page open, if that is a fork of this one.
    pub fn apply(&self, command: &mut Command, holder: Option<u32>) {
        preload(command, self.settings, &self.library);
        if self.wait_policy != WaitPolicy::None {
            command.env(name(SETTINGS_VAR), format!("{},{}", self.settings, self.wait_policy.word()));
        }
        command
            .env(name(LINK_VAR), holder.map_or_else(|| self.link.address(), |pid| self.link.address_in(pid)));
    }

    pub fn page(&self) -> &SharedPage {
        &self.link.page
    }

    pub fn rcl(&self) -> RclStats {
        RclStats::read(&self.link.page)
    }

    pub fn mutexee(&self) -> MutexeeStats {
        MutexeeStats::read(&self.link.page)
    }

    pub fn profile(&self) -> Option<Profile> {
        self.settings.profile.then(|| Profile::read(&self.link.page.profile, &self.started))
    }

    /// One line on what the policy did.
    pub fn summary(&self) -> Option<String> {
        match self.settings.policy {
            _ if self.settings.sample => None,
            LockPolicy::None => None,
            LockPolicy::Mutexee if self.wait_policy != WaitPolicy::None => Some(self.mutexee().as_waits()),
            LockPolicy::Mutexee => Some(self.mutexee().to_string()),
            LockPolicy::Rcl => Some(self.rcl().to_string()),
        }
    }

    /// A message for each thing that was asked for and that the interposer could not do.
    pub fn warnings(&self) -> impl Iterator<Item = &'static str> {
        let happened = |event: Event| self.link.page.total(event) != 0;
        let was_asked = self.settings.policy == LockPolicy::Rcl && !self.settings.sample;
        [
            (
                !self.settings.sample && !happened(Event::Loaded),
                "the interposer never reported, so the command may have run without it; \
                 check that it honours LD_PRELOAD and that /proc is mounted",
            ),
            (
                was_asked && happened(Event::OneCpu),
                "a process had one CPU, so it got no server; allow it more, or insist with --servers 1",
            ),
            (
                was_asked && happened(Event::Unsupported),
                "some threads kept their locks with glibc, because they use rseq, seccomp, a real-time \
                 priority or CPU state that cannot travel; --policy mutexee has no such limits",
            ),
        ]
        .into_iter()
        .filter_map(|(applies, warning)| applies.then_some(warning))
    }
}

/// Whether process `pid` has a shared page mapped, and makes its system calls through the interposer.
pub fn is_loaded_in(pid: u32) -> bool {
    let has_page = |maps: Vec<u8>| String::from_utf8_lossy(&maps).contains("/memfd:futexd-");
    std::fs::read(format!("/proc/{pid}/maps")).is_ok_and(has_page)
        && program::check(format!("/proc/{pid}/exe").as_ref()).is_ok()
}

/// Makes `command` load an interposer that waits for the daemon's orders, and needs no `futexd run` beside it.
pub fn manage(command: &mut Command) -> Result<()> {
    let library = library_for(Settings::MANAGED, command.get_program())?;
    preload(command, Settings::MANAGED, &library);
    command.env_remove(name(LINK_VAR));
    Ok(())
}

/// The path of the interposer's file, if the interposer can do what `settings` ask for in `program`.
fn library_for(settings: Settings, program: &OsStr) -> Result<PathBuf> {
    support::library()?;
    // A managed process that cannot delegate still has the other policies.
    if settings.policy == LockPolicy::Rcl && !settings.managed {
        support::delegation()?;
    }
    program::check(program)?;
    install::install(LIBRARY)
}

fn name(variable: &CStr) -> &OsStr {
    OsStr::from_bytes(variable.to_bytes())
}

fn preload(command: &mut Command, settings: Settings, library: &Path) {
    command.env(name(SETTINGS_VAR), settings.to_string());
    // The interposer comes last, since it calls glibc's mutex functions directly. An outer futexd's copy is removed.
    let inherited: OsString = env::var_os("LD_PRELOAD").unwrap_or_default();
    let others = inherited.as_bytes().split(|byte| b": ".contains(byte)).map(OsStr::from_bytes);
    let others = others.filter(|other| !other.is_empty() && !install::is_copy(other));
    command.env("LD_PRELOAD", others.chain([library.as_os_str()]).collect::<Vec<_>>().join(":".as_ref()));
    // A child with AddressSanitizer would refuse to start after any preloaded library.
    append(command, "ASAN_OPTIONS", "verify_asan_link_order=0");
    if settings.policy == LockPolicy::Rcl {
        // An rseq area belongs to a kernel thread, so a thread that has one cannot delegate.
        append(command, "GLIBC_TUNABLES", "glibc.pthread.rseq=0");
    }
}

/// Adds `item` to a variable that holds a list with colons.
fn append(command: &mut Command, variable: &str, item: &str) {
    let mut list: OsString = env::var_os(variable).unwrap_or_default();
    list.push(if list.is_empty() { "" } else { ":" });
    list.push(item);
    command.env(variable, list);
}
