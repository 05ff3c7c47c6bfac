//! Runs a command in a QEMU guest whose kernel has sched_ext.
//!
//! The guest has no disk image. Its root file system is the host's, served read-only over virtiofs
//! by a thread of this process, and its `init` is the calling program, which must hand control to
//! [`guest::init`] when it is started with [`INIT_ARG`]. The two halves talk over one virtio-serial
//! port.

mod accel;
mod boot_options;
pub mod guest;
pub mod kernel;
mod protocol;
mod qemu;
mod session;
mod share;
mod stale;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub use accel::{Accel, NoKvm, kvm_usable};
pub use boot_options::BootOptions;
pub use qemu::{QEMU, QEMU_REMEDY, outdated_qemu};

/// The only argument that the guest's `init` is started with.
pub const INIT_ARG: &str = "vm-init";

/// The variable that tells a command in the guest how the guest runs: `emulated` or `kvm`.
pub const GUEST_VAR: &str = "FUTEXD_GUEST";

/// The configuration of a guest.
#[derive(Debug, Clone)]
pub struct Guest {
    /// The kernel image; see [`kernel::resolve`].
    pub kernel: PathBuf,
    /// The number of virtual CPUs.
    pub cpus: u16,
    /// The number of sockets, which must divide `cpus`.
    pub sockets: u16,
    /// The memory size in MiB.
    pub memory_mib: u32,
    /// KVM or emulation; `None` takes KVM where a trial boot works.
    pub accel: Option<Accel>,
    /// Host folders that the guest may change.
    pub writable: Vec<PathBuf>,
    /// How long the command may run, if there is a limit.
    pub timeout: Option<Duration>,
    /// How long the guest may be silent before it counts as hung.
    pub hang_timeout: Duration,
}

impl Guest {
    /// Boots the guest, runs `command` on this process's standard streams, and returns its exit
    /// status as a shell would give it.
    ///
    /// Serving files raises this process's limit on open files.
    ///
    /// # Errors
    /// If the guest does not boot, hangs, panics or runs out of time, the error holds the end of its
    /// kernel log.
    pub fn run(self, command: Vec<OsString>) -> Result<u8> {
        self.run_with(&BootOptions::default(), command)
    }

    /// Like [`run`](Self::run), with further settings.
    pub fn run_with(mut self, options: &BootOptions, command: Vec<OsString>) -> Result<u8> {
        ensure!(
            self.cpus.is_multiple_of(self.sockets),
            "{} CPUs do not fill {} sockets evenly; change one",
            self.cpus,
            self.sockets
        );
        ensure!(
            (self.cpus / self.sockets).is_multiple_of(options.smt),
            "the CPUs of a socket do not fill cores of {} siblings evenly; change their number",
            options.smt
        );
        for dir in &mut self.writable {
            *dir = dir.canonicalize().with_context(|| {
                format!("cannot share {} with the guest; name an existing folder", dir.display())
            })?;
            ensure!(dir.is_dir(), "{} is not a folder; name the folder that holds it", dir.display());
            ensure!(dir.parent().is_some(), "the guest's root cannot be writable; name a folder below /");
        }
        // A parent must be mounted before its children, or it would hide them.
        self.writable.sort();
        self.writable.dedup();

        let cwd = std::env::current_dir().context("cannot find the current folder")?;
        let (session, accel) = accel::boot(&self, options)?;
        let mut env: Vec<(OsString, OsString)> = std::env::vars_os()
            // These name host folders that the guest cannot write to.
            .filter(|(name, _)| name != "TMPDIR" && name != "XDG_RUNTIME_DIR")
            .collect();
        env.push((GUEST_VAR.into(), accel.label().into()));
        let job = protocol::Job {
            command,
            env,
            cwd: cwd.into(),
            kernel_config: kernel::config_of(&self.kernel).map(OsString::from),
            writable: self.writable.iter().map(OsString::from).collect(),
        };
        session.run(job, self.timeout, self.hang_timeout)
    }
}
