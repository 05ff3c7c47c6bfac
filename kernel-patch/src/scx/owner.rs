//! Finds out what has started the sched_ext scheduler that is loaded, in order to say how to stop it.

use procfs::process::Process;

/// The advice that stops the scheduler `name`, if its process can be found.
pub fn how_to_stop(name: &str) -> Option<String> {
    let is_owner = |process: &Process| {
        process.pid as u32 != std::process::id()
            && process.stat().is_ok_and(|stat| stat.comm.starts_with("scx_") || stat.comm == name)
            && holds_struct_ops(process)
    };
    let owner = procfs::process::all_processes().ok()?.flatten().find(is_owner)?;
    let parent = Process::new(owner.stat().ok()?.ppid).and_then(|parent| parent.stat());
    if parent.is_ok_and(|parent| parent.comm == "scx_loader") {
        return Some("stop it with `scxctl stop`".to_owned());
    }
    let cgroups = owner.cgroups().ok()?;
    match cgroups.0.iter().find_map(|cgroup| system_service(&cgroup.pathname)) {
        Some("scx_loader.service") => Some("stop it with `scxctl stop`".to_owned()),
        // A scheduler that was started by hand is in the service of its terminal, which must not be stopped.
        Some(unit) if unit.contains("scx") || is_main_process(&owner) => {
            Some(format!("stop it with `systemctl stop {}`", unit.escape_debug()))
        }
        _ if name == "futexd" => None,
        _ => Some(format!("stop process {}, which has loaded it", owner.pid)),
    }
}

/// Whether `process` has the link of a `struct_ops` map open. If its files cannot be seen, it may have.
fn holds_struct_ops(process: &Process) -> bool {
    let Ok(files) = std::fs::read_dir(format!("/proc/{}/fdinfo", process.pid)) else { return true };
    files
        .flatten()
        .any(|file| std::fs::read_to_string(file.path()).is_ok_and(|info| info.contains("struct_ops")))
}

/// Whether systemd has started `process` itself.
fn is_main_process(process: &Process) -> bool {
    let started =
        process.environ().ok().and_then(|mut all| all.remove(std::ffi::OsStr::new("SYSTEMD_EXEC_PID")));
    started.is_some_and(|pid| pid == *process.pid.to_string())
}

/// The system service that the cgroup of this name belongs to.
fn system_service(cgroup: &str) -> Option<&str> {
    cgroup.strip_prefix("/system.slice/")?.split('/').find(|part| part.ends_with(".service"))
}
