//! The code that `top` and `record` share: the options that choose what to trace, and the tracing loop.

mod container;
mod subject;

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use futexd_migrate::scx::support;
use futexd_os::cgroup;
use futexd_os::process::{has_exited, open_process};
use futexd_probes::profile::Profile;
use futexd_probes::{Hook, Options, Scope, Session};
use nix::sys::signal::{SigSet, Signal};
use rustix::process::{Pid, WaitOptions, pidfd_send_signal, wait};

use crate::child;
use crate::signals::Signals;
use subject::Subject;

/// How long a command's processes get to exit after SIGTERM, before futexd stops waiting for them.
const COMMAND_GRACE: Duration = Duration::from_secs(2);
/// How long a write to futexd's output gets to finish after a stop signal.
const WRITE_GRACE: Duration = Duration::from_secs(1);
/// How long the downloads of debug files get to finish once tracing has ended.
const DOWNLOAD_GRACE: Duration = Duration::from_secs(60);
/// The time between polls while a command starts, so that a costly hook is soon replaced, and how long that lasts.
const EARLY_POLL: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));
const STOP_SIGNALS: [Signal; 4] = [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM, Signal::SIGHUP];

/// What to trace, and how.
#[derive(Debug, clap::Args)]
#[group(id = "trace")]
pub struct Args {
    #[command(flatten)]
    subject: subject::Args,
    /// Stop after this long, such as 30 or 5m. A command's processes that still run then get SIGTERM
    #[arg(long, value_name = "D", value_parser = crate::commands::parse_duration)]
    duration: Option<Duration>,
    /// Where waits are seen; by default, the cheapest that the kernel allows
    #[arg(long, value_enum, ignore_case = true)]
    hook: Option<HookChoice>,
    /// The folder whose .build-id/ holds debug files
    #[arg(long, value_name = "DIR", default_value = "/usr/lib/debug")]
    debug_dir: PathBuf,
    /// Do not set JAVA_TOOL_OPTIONS and NODE_OPTIONS, which give the command's Java and JavaScript frames their names
    #[arg(long)]
    keep_env: bool,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum HookChoice {
    /// On the kernel's futex functions
    Fentry,
    /// On every system call
    Tracepoint,
    /// On context switches; a wait call that does not sleep is not seen
    Scheduler,
}

/// The reason that tracing ended.
#[derive(Debug, Clone, Copy)]
pub enum EndReason {
    /// The command ended, and then its descendants did or the time of `--duration` ran out.
    Command(ExitStatus),
    /// The process of `--pid` and its descendants exited, or the time of `--duration` ran out.
    Finished,
    /// A stop signal arrived, or the reader of the profiles went away.
    Stopped,
}

impl EndReason {
    /// Returns futexd's exit status. If the command ended, that is the command's own status, as a shell would
    /// give it.
    pub fn status(self) -> u8 {
        match self {
            Self::Command(status) => {
                status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
            }
            Self::Finished | Self::Stopped => 0,
        }
    }
}

/// Runs `write` on another thread, and returns whether to go on. Stop signals are blocked during a trace, so
/// without this they could not end a write to a stalled reader. `is_stopping` says that such a signal has
/// arrived already.
pub fn write_until_stopped(
    mut is_stopping: bool,
    write: impl FnOnce() -> Result<bool> + Send + 'static,
) -> Result<bool> {
    let (done, result) = channel::<Result<bool>>();
    std::thread::Builder::new().spawn(move || done.send(write()))?;
    loop {
        match result.recv_timeout(WRITE_GRACE) {
            Ok(goes_on) => return Ok(goes_on? && !is_stopping),
            Err(RecvTimeoutError::Timeout) if !is_stopping => {
                is_stopping =
                    Signals::catch(&SigSet::from_iter(STOP_SIGNALS))?.next(Duration::ZERO)?.is_some();
            }
            Err(_) => return Ok(false),
        }
    }
}

/// A running trace, which holds the probes' session and the command or the process that is traced.
pub struct Trace {
    session: Session,
    signals: Signals,
    duration: Option<Duration>,
    root: Root,
}

/// The process whose tree is traced.
enum Root {
    /// The whole machine or a cgroup is traced.
    None,
    /// The process of `--pid`, by its pidfd.
    Process(OwnedFd),
    /// The command, with its status once it has been reaped.
    Command(Pid, Option<ExitStatus>),
}

impl Trace {
    /// Attaches the probes, and then starts the command, if any, with the streams that `redirect` sets.
    pub fn start(args: Args, redirect: impl FnOnce(&mut Command) -> Result<()>) -> Result<Self> {
        let subject = args.subject.resolve()?;
        let mut root = Root::None;
        let (scope, description) = match &subject {
            Subject::Machine => (Scope::All, "all processes".to_owned()),
            Subject::Process(pid) => {
                root = Root::Process(open_process(*pid)?);
                (Scope::Tree(*pid), format!("process {pid}"))
            }
            Subject::Cgroup(path, description) => (Scope::Cgroup(cgroup::id(path)?), description.clone()),
            Subject::Command(words) => {
                child::check(&words[0])?;
                // Orphans then stay in futexd's tree.
                nix::sys::prctl::set_child_subreaper(true)?;
                (Scope::Tree(std::process::id()), words.join(" ".as_ref()).to_string_lossy().into_owned())
            }
        };
        support::check_privilege().map_err(|_| anyhow!("attaching probes needs root; use sudo"))?;

        let hook = args.hook.map(|choice| match choice {
            HookChoice::Fentry => Hook::Fentry,
            HookChoice::Tracepoint => Hook::Tracepoint,
            HookChoice::Scheduler => Hook::Scheduler,
        });
        let signals = Signals::catch(&(SigSet::from_iter(STOP_SIGNALS) | Signal::SIGCHLD))?;
        let file_limits = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
        let mut session =
            Session::start(&Options { scope, subject: description, hook, debug_dir: args.debug_dir })?;

        if let Subject::Command(words) = subject {
            let mut command = Command::new(&words[0]);
            redirect(command.args(&words[1..]))?;
            if !args.keep_env {
                command.envs(session.runtime_variables());
            }
            child::limit_files(&mut command, file_limits);
            quoted(&words).inspect(|line| session.set_command(line));
            root = Root::Command(Pid::from_child(&child::spawn(&mut command, &signals)?), None);
        }
        Ok(Self { session, signals, duration: args.duration, root })
    }

    /// Passes `show` a profile after `first` and then at every `interval`, until tracing ends. Returns the
    /// final profile, which `show` has not been given, and the reason for the end.
    pub fn follow(
        &mut self,
        first: Duration,
        interval: Duration,
        mut show: impl FnMut(Profile) -> Result<ControlFlow<()>>,
    ) -> Result<(Profile, EndReason)> {
        let started = Instant::now();
        let deadline = self.duration.map(|duration| started + duration);
        let (mut next_profile, mut next_poll) = (started + first, started + EARLY_POLL.0);
        let poll_time =
            || Instant::now() + if started.elapsed() < EARLY_POLL.1 { EARLY_POLL.0 } else { Session::POLL };
        let end = loop {
            let wake_at = next_profile.min(next_poll).min(deadline.unwrap_or(next_poll));
            // The timeout is rounded up, because the wait counts whole milliseconds.
            let timeout = wake_at.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
            let is_stopped = is_stop(self.signals.next(timeout)?);
            let (now, root_end) = (Instant::now(), self.root_end());
            if let Some(end) = root_end
                && self.session.processes()?.is_empty()
            {
                break end;
            } else if is_stopped {
                break EndReason::Stopped;
            } else if deadline.is_some_and(|deadline| now >= deadline) {
                break root_end.unwrap_or(EndReason::Finished);
            } else if now >= next_profile {
                let mut profile = self.session.profile()?;
                let note = "the first process has ended, and its descendants are traced until they do";
                profile.diagnostics.extend(root_end.map(|_| note.into()));
                if show(profile)?.is_break() {
                    break EndReason::Stopped;
                }
                (next_profile, next_poll) = ((next_profile + interval).max(Instant::now()), poll_time());
            } else if now >= next_poll {
                self.session.poll();
                next_poll = poll_time();
            }
        };
        let ended = Instant::now();
        let is_interrupted = || self.signals.next(Duration::ZERO).map_or(true, is_stop);
        let keeps_waiting =
            || !matches!(end, EndReason::Stopped) && ended.elapsed() < DOWNLOAD_GRACE && !is_interrupted();
        Ok((self.session.final_profile(keeps_waiting)?, end))
    }

    /// Waits until a signal asks futexd to stop.
    pub fn wait_for_signal(&mut self) -> Result<()> {
        while !is_stop(self.signals.next(Duration::MAX)?) {}
        Ok(())
    }

    /// Reaps every child that has ended. If the root of the traced tree has ended, returns that as a reason.
    fn root_end(&mut self) -> Option<EndReason> {
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
            if matches!(self.root, Root::Command(command, None) if command == pid) {
                self.root = Root::Command(pid, Some(ExitStatus::from_raw(status.as_raw())));
            }
        }
        match &self.root {
            Root::None => None,
            Root::Process(process) => has_exited(process).then_some(EndReason::Finished),
            Root::Command(_, status) => status.map(EndReason::Command),
        }
    }

    /// Sends SIGTERM to each process of the command's tree. Returns whether there was any.
    fn terminate_tree(&mut self) -> Result<bool> {
        let pids = self.session.processes()?.into_iter();
        let opened: Vec<(u32, OwnedFd)> =
            pids.filter_map(|pid| Some((pid, open_process(pid).ok()?))).collect();
        // A PID that is still in the tree after it was opened has not gone to a stranger in between.
        let living = self.session.processes()?;
        for (_, process) in opened.iter().filter(|(pid, _)| living.contains(pid)) {
            let _ = pidfd_send_signal(process, rustix::process::Signal::TERM);
        }
        Ok(!living.is_empty())
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        let Root::Command(..) = self.root else { return };
        let started = Instant::now();
        let mut has_processes = self.terminate_tree().unwrap_or(false);
        // A process that starts from now on is cleaning up for one that has been signalled, and is left to finish.
        while has_processes && let Some(left) = COMMAND_GRACE.checked_sub(started.elapsed()) {
            let _ = self.signals.next(left);
            has_processes = self.session.processes().is_ok_and(|living| !living.is_empty());
        }
        self.root_end();
    }
}

fn is_stop(signal: Option<nix::sys::signalfd::siginfo>) -> bool {
    signal.is_some_and(|signal| signal.ssi_signo != Signal::SIGCHLD as u32)
}

/// Returns a command as a shell would read it, if all of its words are text.
fn quoted(words: &[OsString]) -> Option<String> {
    shlex::try_join(words.iter().map(|word| word.to_str()).collect::<Option<Vec<&str>>>()?).ok()
}
