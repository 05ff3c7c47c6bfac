//! The choice between KVM and emulation.
//!
//! An openable `/dev/kvm` proves nothing: under some nested hypervisors a stock kernel hangs. So
//! the first boot is a trial. The guest gets its job only after it has spoken, so a failed trial has
//! no effects.

use std::fs::{self, File};
use std::time::Duration;

use anyhow::Result;

use crate::Guest;
use crate::session::Session;

/// KVM boots in about a second.
const KVM_TRIAL: Duration = Duration::from_secs(8);
/// Emulation boots in seconds, but in far more with many virtual CPUs on a busy host.
const BOOT: Duration = Duration::from_secs(120);
/// The cache file that holds the host's boot ID once a trial has failed.
const VERDICT: &str = "kvm-failed";

/// How the guest's CPUs run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Accel {
    /// On the hardware.
    Kvm,
    /// In QEMU's translator.
    Emulated,
}

impl Accel {
    /// The value of [`GUEST_VAR`](crate::GUEST_VAR).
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
    /// What to do about it.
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

/// Whether KVM is worth a trial.
pub fn kvm_usable() -> Result<(), NoKvm> {
    File::options().read(true).write(true).open("/dev/kvm").map_err(NoKvm::Device)?;
    let verdict: Option<Vec<u8>> =
        futexd_cache::location().ok().and_then(|dir| fs::read(dir.join(VERDICT)).ok());
    if verdict.is_some() && verdict == boot_id() { Err(NoKvm::TrialFailed) } else { Ok(()) }
}

/// Boots `guest` in the fastest way that works.
pub(crate) fn boot(guest: &Guest) -> Result<(Session, Accel)> {
    if let Some(accel) = guest.accel {
        return Ok((Session::boot(guest, accel, BOOT)?, accel));
    }
    let trial: bool = kvm_usable().is_ok();
    if trial && let Ok(session) = Session::boot(guest, Accel::Kvm, KVM_TRIAL) {
        return Ok((session, Accel::Kvm));
    }
    let session = Session::boot(guest, Accel::Emulated, BOOT)?;
    // Only now is it clear that KVM was at fault and not the kernel image. Losing the verdict costs
    // no more than another trial.
    if trial && let (Ok(dir), Some(id)) = (futexd_cache::create(""), boot_id()) {
        let _ = fs::write(dir.join(VERDICT), id);
    }
    Ok((session, Accel::Emulated))
}

fn boot_id() -> Option<Vec<u8>> {
    fs::read("/proc/sys/kernel/random/boot_id").ok()
}
