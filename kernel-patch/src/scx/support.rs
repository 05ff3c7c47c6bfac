//! Checks whether this machine can run the scheduler.

use std::fmt;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use futexd_os::cgroup::Setting;

use super::cgroups::Settings;
use super::features::FEATURES;
use super::owner;
#[doc(hidden)]
pub use crate::compat::support::*;

const SYSFS: &str = "/sys/kernel/sched_ext";

const CAP_SYS_ADMIN: u64 = 1 << 21;
const CAP_PERFMON: u64 = 1 << 38;
const CAP_BPF: u64 = 1 << 39;
/// The fixed inode of the only user namespace whose capabilities count for BPF.
const INITIAL_USER_NAMESPACE: u64 = 0xEFFF_FFFD;
/// The fixed inode of the only cgroup namespace that shows every cgroup.
const INITIAL_CGROUP_NAMESPACE: u64 = 0xEFFF_FFFB;

/// Why the scheduler cannot be loaded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Unsupported {
    /// The machine is not x86-64, whose registers the scheduler reads.
    Architecture,
    /// The kernel lacks `CONFIG_SCHED_CLASS_EXT`.
    NoSchedExt,
    /// The kernel was booted with `isolcpus=`.
    Isolated,
    /// The process may not load BPF programs.
    NoPrivilege,
    /// A scheduler of this name is loaded, and the kernel takes only one.
    Occupied(String),
}

impl Unsupported {
    /// Says what is wrong.
    pub fn cause(&self) -> String {
        match self {
            Self::Architecture => "the scheduler runs only on x86-64".to_owned(),
            Self::NoSchedExt => "this kernel has no sched_ext".to_owned(),
            Self::Isolated => "sched_ext does not run with isolcpus=".to_owned(),
            Self::NoPrivilege => "loading a scheduler needs root".to_owned(),
            Self::Occupied(name) if name == "futexd" => {
                "another futexd has its scheduler loaded, and the kernel takes only one".to_owned()
            }
            Self::Occupied(name) => {
                format!("the sched_ext scheduler {name:?} is loaded, and the kernel takes only one")
            }
        }
    }

    /// Says what the user can do about it.
    pub fn advice(&self) -> &'static str {
        match self {
            Self::Architecture => "use an x86-64 machine",
            Self::NoSchedExt => {
                "boot Linux 6.12 or later with CONFIG_SCHED_CLASS_EXT=y, or try it in `futexd vm`"
            }
            Self::Isolated => "boot without it, or use --backend affinity",
            Self::NoPrivilege => "use sudo, or grant CAP_BPF and CAP_PERFMON",
            Self::Occupied(name) if name == "futexd" => {
                "wait for it, or cover both programs with one `futexd sched`"
            }
            Self::Occupied(_) => "stop it first",
        }
    }

    /// Like [`advice`](Self::advice), but names the command that stops a loaded scheduler, or else the usual ones.
    pub fn specific_advice(&self) -> String {
        let Self::Occupied(name) = self else { return self.advice().to_owned() };
        let usual = if name == "futexd" { "" } else { ", with `scxctl stop` or `systemctl stop scx`" };
        owner::how_to_stop(name).unwrap_or_else(|| format!("{}{usual}", self.advice()))
    }
}

impl fmt::Display for Unsupported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause(), self.specific_advice())
    }
}

impl std::error::Error for Unsupported {}

/// Checks everything that loading the scheduler needs, and returns the first thing that is missing.
pub fn check() -> Result<(), Unsupported> {
    check_kernel().and_then(|()| check_privilege()).and_then(|()| check_none_loaded())
}

/// Whether no cgroup has a CPU setting that the scheduler would stop enforcing. A container does not show every
/// cgroup, so there the kernel must report all settings.
pub fn breaks_no_cpu_limit() -> bool {
    (is_in_namespace("cgroup", INITIAL_CGROUP_NAMESPACE) || FEATURES.reports_quotas && FEATURES.reports_idle)
        && unenforced_settings().is_empty()
}

/// The CPU settings of cgroups that the scheduler cannot enforce on this kernel.
pub fn unenforced_settings() -> Vec<Setting> {
    Settings::read().unenforced()
}

/// Says why [`unenforced_settings`] are not enforced, and what the user can do about it.
pub fn why_unenforced() -> (&'static str, &'static str) {
    if !FEATURES.reports_weights {
        ("this kernel tells sched_ext nothing of cgroups", "boot a kernel with CONFIG_EXT_GROUP_SCHED=y")
    } else if !FEATURES.reports_quotas {
        (
            "this kernel does not report quotas to sched_ext",
            "boot Linux 6.17 or later, or use cpusets instead",
        )
    } else {
        ("there are too many cgroups with the CPU controller", "enable that controller for at most 8,192")
    }
}

/// Whether futexd may load the scheduler although the user did not ask for it by name: loading must be
/// possible, and must break no CPU limit.
pub fn may_load_unasked() -> bool {
    check().is_ok() && breaks_no_cpu_limit()
}

/// Checks that the kernel has sched_ext and allows its use.
pub fn check_kernel() -> Result<(), Unsupported> {
    if !cfg!(target_arch = "x86_64") {
        return Err(Unsupported::Architecture);
    }
    if !Path::new(SYSFS).is_dir() {
        return Err(Unsupported::NoSchedExt);
    }
    let isolated = fs::read_to_string("/sys/devices/system/cpu/isolated").unwrap_or_default();
    if isolated.trim().is_empty() { Ok(()) } else { Err(Unsupported::Isolated) }
}

/// Checks that this process may load BPF programs.
pub fn check_privilege() -> Result<(), Unsupported> {
    // Without /proc the check passes, and the kernel gives the answer at load time.
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    let has = |wanted: u64| status.as_ref().map_or(true, |status| status.capeff & wanted == wanted);
    if is_in_namespace("user", INITIAL_USER_NAMESPACE) && (has(CAP_SYS_ADMIN) || has(CAP_BPF | CAP_PERFMON)) {
        Ok(())
    } else {
        Err(Unsupported::NoPrivilege)
    }
}

/// Checks that no sched_ext scheduler is loaded.
pub fn check_none_loaded() -> Result<(), Unsupported> {
    read("root/ops").map_or(Ok(()), |name| Err(Unsupported::Occupied(name)))
}

/// Waits for a few seconds at most while the kernel unloads a scheduler. A service manager starts the next one as
/// soon as the process of the last has ended, which can be before that.
pub(super) fn wait_while_unloading() {
    for _ in (0..500).take_while(|_| read("state").is_some_and(|state| state == "disabling")) {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

/// Whether some sched_ext scheduler has finished loading, and is in force.
pub fn is_enabled() -> bool {
    read("state").is_some_and(|state| state == "enabled")
}

/// A count that changes whenever a CPU goes offline or online.
pub(super) fn hotplug_count() -> Option<String> {
    read("hotplug_seq")
}

fn is_in_namespace(kind: &str, inode: u64) -> bool {
    fs::metadata(format!("/proc/self/ns/{kind}")).map_or(true, |namespace| namespace.ino() == inode)
}

fn read(name: &str) -> Option<String> {
    fs::read_to_string(Path::new(SYSFS).join(name)).ok().map(|text| text.trim().to_owned())
}
