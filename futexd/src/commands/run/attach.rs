//! `futexd run --pid` and `--cgroup`: tunes processes that are already running.

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futexd_migrate::affinity::{Unmovable, check_movable};
use futexd_os::cgroup;
use futexd_os::process::{has_exited, open_process, proc_shows_own_namespace};

use super::Args;
use super::session::Session;
use crate::control::ProcessSet;
use crate::policy::Policy;
use crate::signals::Signals;
use crate::tuner::Target;

/// Returns once the process has ended, the duration has passed or futexd is interrupted, with everything undone.
pub fn run(args: &Args, policy: Policy) -> Result<()> {
    ensure!(
        !policy.needs_interposer(),
        "{policy} needs the interposer, which cannot enter a running process; use --policy auto, or restart the \
         program under `futexd run`"
    );
    ensure!(
        proc_shows_own_namespace(),
        "/proc does not show futexd's PID namespace; mount a new one, as `unshare --mount-proc` does"
    );
    let pidfd = args.pid.map(open_process).transpose()?;
    let (processes, target) = match (args.pid, &args.cgroup) {
        (None, Some(path)) => {
            (ProcessSet::Cgroup(cgroup::name(path)?), Target::Cgroup(cgroup::folder(path)?))
        }
        (pid, _) => {
            let pid = pid.unwrap_or_default();
            ensure!(
                check_movable(pid) != Err(Unmovable::NoPermission),
                "process {pid} is not yours; use sudo"
            );
            (ProcessSet::Tree(pid), Target::Trees { roots: vec![pid], marker: None })
        }
    };
    let signals = Signals::catch_termination()?;
    let mut session = Session::prepare(args, policy, processes, None)?;
    session.start(target);
    tune_until(&mut session, &signals, pidfd.as_ref(), args.duration.unwrap_or(Duration::MAX))?;
    session.finish(0)
}

/// Keeps `session` going until the process of `pidfd` ends, `duration` passes or a signal comes. Returns whether it
/// was a signal.
pub fn tune_until(
    session: &mut Session<'_>,
    signals: &Signals,
    pidfd: Option<&OwnedFd>,
    duration: Duration,
) -> Result<bool> {
    let started = Instant::now();
    while let Some(left) = duration.checked_sub(started.elapsed()).filter(|_| !pidfd.is_some_and(has_exited))
    {
        if signals.next_unless(pidfd.map(AsFd::as_fd), session.poll().min(left))?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
