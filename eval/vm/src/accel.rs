//! Chooses between KVM and emulation.
//!
//! Being able to open `/dev/kvm` proves nothing: under some nested hypervisors a stock kernel hangs. So the
//! first boot is a trial. The guest gets its job only after its first message, so a failed trial has no
//! effects.

use std::fs::{self, File};
use std::time::Duration;

use anyhow::Result;

use crate::session::Session;
use crate::{BootOptions, Guest};

/// The time limit for a trial boot under KVM, which normally takes about a second.
const KVM_TRIAL_TIMEOUT: Duration = Duration::from_secs(8);
/// The time limit for any other boot. Emulation boots in seconds, but takes far longer with many virtual CPUs
/// on a busy host.
const BOOT_TIMEOUT: Duration = Duration::from_secs(120);
/// The cache file that holds the host's boot ID once a trial has failed.
const KVM_FAILED_FILE: &str = "kvm-failed";

/// How the guest's CPUs run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Accel {
    /// The CPUs run on the hardware.
    Kvm,
    /// QEMU translates the guest's code.
    Emulated,
}

impl Accel {
    /// Returns the value of [`GUEST_VAR`](crate::GUEST_VAR) for this mode.
    pub fn label(self) -> &'static str {
        match self {
            Self::Kvm => "kvm",
            Self::Emulated => "emulated",
        }
    }

    pub(crate) fn qemu_args(self) -> [&'static str; 4] {
        match self {
            Self::Kvm => ["-accel", "kvm", "-cpu", "host"],
            Self::Emulated => ["-accel", "tcg,thread=multi", "-cpu", "max"],
        }
    }
}

/// Why KVM is not worth a trial.
#[derive(Debug)]
pub enum NoKvm {
    /// `/dev/kvm` cannot be opened.
    Device(std::io::Error),
    /// A trial has failed since the host booted.
    TrialFailed,
}

impl NoKvm {
    /// Returns what the user can do to get KVM.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Device(_) => "enable virtualisation, and join the kvm group",
            Self::TrialFailed => {
                "use a host with working virtualisation; `futexd vm --accel kvm` tries again"
            }
        }
    }
}

impl std::fmt::Display for NoKvm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Device(error) => write!(f, "cannot open /dev/kvm: {error}"),
            Self::TrialFailed => f.write_str("a trial boot under KVM failed"),
        }
    }
}

/// Checks whether KVM is worth a trial boot.
pub fn kvm_usable() -> Result<(), NoKvm> {
    File::options().read(true).write(true).open("/dev/kvm").map_err(NoKvm::Device)?;
    let failed_boot_id: Option<Vec<u8>> =
        futexd_cache::location().ok().and_then(|dir| fs::read(dir.join(KVM_FAILED_FILE)).ok());
    if failed_boot_id.is_some() && failed_boot_id == boot_id() { Err(NoKvm::TrialFailed) } else { Ok(()) }
}

/// Boots `guest` in the fastest way that works.
pub(crate) fn boot(guest: &Guest, options: &BootOptions) -> Result<(Session, Accel)> {
    if let Some(accel) = guest.accel {
        return Ok((Session::boot(guest, options, accel, BOOT_TIMEOUT)?, accel));
    }
    let trial = kvm_usable().is_ok();
    if trial && let Ok(session) = Session::boot(guest, options, Accel::Kvm, KVM_TRIAL_TIMEOUT) {
        return Ok((session, Accel::Kvm));
    }
    let session = Session::boot(guest, options, Accel::Emulated, BOOT_TIMEOUT)?;
    // Only now is it clear that KVM was at fault and not the kernel image. If the failure cannot be recorded,
    // that costs only another trial.
    if trial && let (Ok(dir), Some(id)) = (futexd_cache::create(""), boot_id()) {
        let _ = fs::write(dir.join(KVM_FAILED_FILE), id);
    }
    Ok((session, Accel::Emulated))
}

fn boot_id() -> Option<Vec<u8>> {
    fs::read("/proc/sys/kernel/random/boot_id").ok()
}
