//! `futexd doctor` checks which of futexd's features this machine supports.

use std::path::{Path, PathBuf};

use anyhow::Result;
use futexd_migrate::patch;
use futexd_migrate::scx::support::{self, Unsupported};
use futexd_os::cgroup::{self, Setting};
use futexd_vm::{QEMU, QEMU_REMEDY, kernel};
use serde::Serialize;

use crate::control::Client;
use crate::interposer;
use crate::output::print;

/// Show what this machine can do, and the remedy for what it cannot
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The command's result, as `--json` prints it.
#[derive(Debug, Serialize)]
struct Report {
    version: u32,
    kernel: String,
    checks: Vec<Check>,
}

#[derive(Debug, Serialize)]
struct Check {
    name: &'static str,
    /// The commands that need the checked feature.
    needed_by: &'static str,
    ok: bool,
    detail: String,
    remedy: Option<String>,
}

/// The result of one check: a description of what works, or else the problem and how to fix it.
type Finding = Result<String, (String, String)>;

/// The commands that need the sched_ext scheduler.
const SCHEDULER: &str = "run --backend scx, sched";

/// Prints the result of every check. The exit status is 0 even if checks fail.
pub fn main(args: &Args) -> Result<u8> {
    let scx = |result: Result<(), Unsupported>, detail: &str| -> Finding {
        result.map(|()| detail.to_owned()).map_err(|reason| (reason.cause(), reason.specific_advice()))
    };
    let findings: [(&str, &str, Finding); 13] = [
        ("probes", "top, record", probes()),
        ("sched_ext", SCHEDULER, scx(support::check_kernel(), "the kernel has sched_ext")),
        ("privilege", SCHEDULER, scx(support::check_privilege(), "this user may load BPF programs")),
        ("scheduler_slot", SCHEDULER, scx(support::check_none_loaded(), "no sched_ext scheduler is loaded")),
        ("cgroup_limits", SCHEDULER, cgroup_limits()),
        ("kernel_patch", "run --backend patch", kernel_patch()),
        ("interposer", "run --policy auto, rcl or mutexee, --backend affinity, --profile", interposer()),
        ("delegation", "run --policy rcl", delegation()),
        ("daemon", "status, set", daemon()),
        ("cgroup_v2", "--cgroup", cgroup_v2()),
        ("qemu", "vm", qemu()),
        ("guest_kernel", "vm", guest_kernel()),
        ("kvm", "vm", kvm()),
    ];
    let checks = findings.map(|(name, needed_by, finding)| match finding {
        Ok(detail) => Check { name, needed_by, ok: true, detail, remedy: None },
        Err((detail, remedy)) => Check { name, needed_by, ok: false, detail, remedy: Some(remedy) },
    });
    let kernel = nix::sys::utsname::uname()?.release().display().to_string();
    let report = Report { version: super::JSON_VERSION, kernel, checks: checks.into() };
    print(if args.json { serde_json::to_string(&report)? } else { text(&report) })?;
    Ok(0)
}

fn text(report: &Report) -> String {
    let mut lines = vec![format!("Linux {}", report.kernel)];
    for group in report.checks.chunk_by(|a, b| a.needed_by == b.needed_by) {
        lines.push(format!("\nFor {}:", group[0].needed_by));
        for check in group {
            lines.push(format!("  {:<4}{}", if check.ok { "ok" } else { "NO" }, check.detail));
            lines.extend(check.remedy.iter().map(|remedy| format!("      remedy: {remedy}")));
        }
    }
    lines.join("\n")
}

fn unsupported(detail: impl Into<String>, remedy: &str) -> Finding {
    Err((detail.into(), remedy.to_owned()))
}

fn probes() -> Finding {
    if !Path::new("/sys/kernel/btf/vmlinux").exists() {
        return unsupported(
            "this kernel has no BTF",
            "boot Linux 5.15 or later with CONFIG_DEBUG_INFO_BTF=y",
        );
    }
    match support::check_privilege() {
        Ok(()) => Ok("the kernel has BTF, and this user may attach probes".to_owned()),
        Err(_) => unsupported("attaching probes needs root", "use sudo"),
    }
}

fn cgroup_limits() -> Finding {
    let settings: Vec<String> = support::unenforced_settings().iter().map(Setting::to_string).collect();
    if settings.is_empty() {
        return Ok("no cgroup has a CPU setting that the scheduler would ignore".to_owned());
    }
    let (cause, remedy) = support::why_unenforced();
    unsupported(format!("the scheduler would not enforce {}, because {cause}", settings.join(", ")), remedy)
}

fn kernel_patch() -> Finding {
    if patch::is_present() {
        return Ok("the kernel has futexd's patch".to_owned());
    }
    unsupported("this kernel lacks futexd's patch", patch::ADVICE)
}

fn interposer() -> Finding {
    interposer::support::library().map(|()| "this futexd has the interposer".to_owned()).map_err(Into::into)
}

fn delegation() -> Finding {
    interposer::support::delegation()?;
    match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => unsupported(
            "there is one CPU, so none can be a server",
            "allow more CPUs, or use --policy mutexee",
        ),
        _ => Ok("the CPU and the kernel can move a context to a server".to_owned()),
    }
}

fn daemon() -> Finding {
    match Client::find() {
        Ok(Some(_)) => Ok("a daemon is running, and `run` and `sched` go through it".to_owned()),
        Ok(None) => unsupported("no daemon is running", "start one with `sudo futexd daemon`"),
        Err(error) => unsupported(format!("{error:#}"), "restart the daemon"),
    }
}

fn cgroup_v2() -> Finding {
    match cgroup::id(Path::new("/")) {
        Ok(_) => Ok("cgroup v2 is mounted".to_owned()),
        Err(_) => unsupported("cgroup v2 is not mounted", "mount cgroup2 on /sys/fs/cgroup, or use --pid"),
    }
}

fn qemu() -> Finding {
    match (which::which(QEMU), futexd_vm::outdated_qemu()) {
        (Ok(path), None) => Ok(format!("QEMU is {}", path.display())),
        (Ok(_), Some(version)) => {
            unsupported(format!("QEMU {version} now and then crashes an emulated guest"), QEMU_REMEDY)
        }
        (Err(_), _) => unsupported(format!("{QEMU} is not on PATH"), QEMU_REMEDY),
    }
}

fn guest_kernel() -> Finding {
    let cached: Option<PathBuf> = kernel::Series::parse(kernel::DEFAULT).and_then(kernel::cached);
    match (cached, which::which("apt-get")) {
        (Some(image), _) => Ok(format!("Linux {} is cached as {}", kernel::DEFAULT, image.display())),
        (None, Ok(_)) => Ok(format!("Linux {} will be downloaded on first use", kernel::DEFAULT)),
        (None, Err(_)) => unsupported(
            "no guest kernel is cached, and there is no apt-get to fetch one",
            "give --kernel the path of an image",
        ),
    }
}

fn kvm() -> Finding {
    match futexd_vm::kvm_usable() {
        Ok(()) => Ok("KVM will be used if a trial boot works".to_owned()),
        Err(no_kvm) => unsupported(format!("guests are emulated: {no_kvm}"), no_kvm.remedy()),
    }
}
