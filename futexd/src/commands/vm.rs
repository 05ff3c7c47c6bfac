//! `futexd vm` runs a command in a QEMU guest.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{ValueEnum, value_parser};
use futexd_vm::{Accel, BootOptions, Guest, kernel};

/// Run a command as root in a QEMU guest that has sched_ext
///
/// The guest has no network. It sees the host's files at the same paths, read-only, and starts in
/// the same folder. The standard streams and the exit status are the command's own.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A kernel series, fetched from Debian once and cached; `patched`; or the path of an image
    #[arg(long, value_name = "SERIES|PATH", default_value = kernel::DEFAULT)]
    kernel: OsString,
    /// Virtual CPUs
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u16).range(1..=255))]
    cpus: u16,
    /// Sockets that the CPUs are split among, each with its own last-level cache
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    sockets: u16,
    /// SMT siblings in each core
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    smt: u16,
    /// Add these arguments to the kernel's command line, such as nohz_full=1 (may be repeated)
    #[arg(long, visible_alias = "append", value_name = "ARGS")]
    kernel_args: Vec<String>,
    /// Memory in MiB
    #[arg(long, value_name = "MIB", default_value_t = 2048, value_parser = value_parser!(u32).range(256..))]
    memory: u32,
    /// Let the guest change this host folder (may be repeated)
    #[arg(long, value_name = "DIR")]
    writable: Vec<PathBuf>,
    /// How the guest's CPUs run
    #[arg(long, value_enum, ignore_case = true, default_value_t = AccelChoice::Auto)]
    accel: AccelChoice,
    /// Fail if the command runs for longer than this, such as 90s or 10m
    #[arg(long, value_name = "DURATION", value_parser = super::parse_duration)]
    timeout: Option<Duration>,
    /// Fail if the guest's kernel shows no sign of life for this long
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_hang_timeout)]
    hang_timeout: Duration,
    #[command(flatten)]
    command: super::CommandArgs,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum AccelChoice {
    /// KVM where a trial boot works, else emulation
    Auto,
    /// KVM, or fail
    Kvm,
    /// Emulation
    Emulated,
}

fn parse_hang_timeout(text: &str) -> Result<Duration, String> {
    let timeout = super::parse_duration(text)?;
    if timeout < Duration::from_secs(2) {
        return Err("the guest reports once a second, so give at least 2s".to_owned());
    }
    Ok(timeout)
}

/// Runs the command in a new guest, and returns its exit status.
pub fn main(args: Args) -> Result<u8> {
    let command: Vec<OsString> = args.command.required("vm")?;
    let guest = Guest {
        kernel: kernel::resolve(&args.kernel)?,
        cpus: args.cpus,
        sockets: args.sockets,
        memory_mib: args.memory,
        accel: match args.accel {
            AccelChoice::Auto => None,
            AccelChoice::Kvm => Some(Accel::Kvm),
            AccelChoice::Emulated => Some(Accel::Emulated),
        },
        writable: args.writable,
        timeout: args.timeout,
        hang_timeout: args.hang_timeout,
    };
    guest.run_with(&BootOptions::default().smt(args.smt).kernel_args(&args.kernel_args.join(" "))?, command)
}
