//! Runs the user's command so that, as far as can be, futexd is not there.
//!
//! futexd has to stay as the parent, to write its statistics before the caller sees the command end.
//! So it passes signals down, and dies the command's death.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use futexd_topology::Mask;
use nix::sched::sched_getcpu;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::siginfo;
use nix::unistd::{getpid, getsid};
use procfs::{Current, LoadAverage};

use crate::signals::Signals;

/// Whether futexd was started with SIGPIPE ignored. It is written once, before `main`.
static SIGPIPE_IGNORED: AtomicBool = AtomicBool::new(false);

/// Rust ignores SIGPIPE before `main` and resets it for children, so the caller's choice must be read
/// earlier still.
#[used]
#[unsafe(link_section = ".init_array")]
static REMEMBER_SIGPIPE: extern "C" fn() = {
    extern "C" fn remember() {
        SIGPIPE_IGNORED.store(set_ignored(libc::SIGPIPE, true), Relaxed);
    }
    remember
};

/// Ignores `signal` or gives it its default action, and returns whether it was ignored.
fn set_ignored(signal: libc::c_int, ignored: bool) -> bool {
    // SAFETY: neither disposition runs any code, and `signal` may be called between `fork` and `exec`.
    unsafe { libc::signal(signal, if ignored { libc::SIG_IGN } else { libc::SIG_DFL }) == libc::SIG_IGN }
}

/// The command could not be started.
#[derive(Debug)]
pub struct CannotRun(OsString, io::Error);

impl CannotRun {
    /// The status that a shell gives for this.
    pub fn status(&self) -> u8 {
        if self.1.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
    }
}

impl fmt::Display for CannotRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.1.kind() {
            io::ErrorKind::NotFound => write!(f, "command not found: {:?}; check its name and PATH", self.0),
            _ => write!(f, "cannot run {:?}: {}; check that it is an executable file", self.0, self.1),
        }
    }
}

impl std::error::Error for CannotRun {}

/// Fails if `program` plainly does not exist, so that nothing is loaded for it.
pub fn check(program: &OsStr) -> Result<(), CannotRun> {
    let is_path: bool = program.as_encoded_bytes().contains(&b'/');
    // With no PATH at all, `execvp` has a default of its own.
    let exists: bool = if is_path {
        std::fs::exists(program).unwrap_or(true)
    } else {
        std::env::var_os("PATH")
            .is_none_or(|path| std::env::split_paths(&path).any(|dir| dir.join(program).exists()))
    };
    if exists { Ok(()) } else { Err(CannotRun(program.to_owned(), io::ErrorKind::NotFound.into())) }
}

/// Starts `command` with the signal mask and the dispositions that futexd was started with.
pub fn spawn(command: &mut Command, signals: &Signals) -> Result<std::process::Child, CannotRun> {
    // While SIGCHLD is ignored, the kernel throws exit statuses away.
    let sigchld_ignored: bool = set_ignored(libc::SIGCHLD, false);
    let mask: SigSet = signals.original_mask;
    let restore = move || {
        set_ignored(libc::SIGCHLD, sigchld_ignored);
        set_ignored(libc::SIGPIPE, SIGPIPE_IGNORED.load(Relaxed));
        Ok(mask.thread_set_mask()?)
    };
    // SAFETY: `restore` makes only system calls that are safe between `fork` and `exec`.
    unsafe { command.pre_exec(restore) };
    command.spawn().map_err(|error| CannotRun(command.get_program().to_owned(), error))
}

/// Becomes `command`. It returns only if that fails.
pub fn exec(command: &mut Command) -> CannotRun {
    let restore = || {
        set_ignored(libc::SIGPIPE, SIGPIPE_IGNORED.load(Relaxed));
        Ok(())
    };
    // SAFETY: there is no fork, and `restore` makes one system call.
    let error: io::Error = unsafe { command.pre_exec(restore) }.exec();
    CannotRun(command.get_program().to_owned(), error)
}

/// Gives `command` this soft and hard limit on open files, whatever futexd's own has become.
pub fn limit_files(command: &mut Command, (soft, hard): (u64, u64)) {
    // SAFETY: the hook makes one system call, which is safe between `fork` and `exec`.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::RLIMIT_NOFILE, soft, hard)?)) };
}

/// The running command.
pub struct Child {
    process: std::process::Child,
    signals: Signals,
}

impl Child {
    /// Starts `command`. From here on, signals to futexd are meant for it.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        // Job control acts on the whole process group, and futexd must stop along with the command.
        let mut relayed = SigSet::all();
        [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU, Signal::SIGCONT]
            .into_iter()
            .for_each(|s| relayed.remove(s));
        let signals = Signals::catch(&relayed)?;
        let process = spawn(command, &signals)?;
        step_aside();
        Ok(Self { process, signals })
    }

    /// Waits for at most `timeout`, passing signals on. Returns the status if the command has ended.
    pub fn wait(&mut self, timeout: Duration) -> Result<Option<ExitStatus>> {
        // Its end brings a signal too.
        let Some(signal) = self.signals.next(timeout)? else { return Ok(None) };
        if self.is_for_command(&signal) {
            // SAFETY: `kill` touches no memory. The child is not reaped yet, so the ID is still its own.
            unsafe { libc::kill(self.process.id() as libc::pid_t, signal.ssi_signo as libc::c_int) };
        }
        Ok(self.process.try_wait()?)
    }

    /// Whether the command would have had this signal in futexd's place, and has not had it.
    fn is_for_command(&self, signal: &siginfo) -> bool {
        match signal.ssi_signo as libc::c_int {
            // The terminal sends these to the whole foreground group...
            libc::SIGINT | libc::SIGQUIT | libc::SIGWINCH if signal.ssi_code == libc::SI_KERNEL => false,
            // ...but a hang-up only to the session's leader.
            libc::SIGHUP if signal.ssi_code == libc::SI_KERNEL => getsid(None) == Ok(getpid()),
            libc::SIGCHLD if signal.ssi_code > 0 => false,
            // Not what the command sent to its own group, nor futexd's own SIGPIPE.
            _ => ![self.process.id(), std::process::id()].contains(&signal.ssi_pid),
        }
    }
}

/// Moves futexd off the CPU on which it has just started the command, and leaves its affinity as it was.
///
/// A process as young as futexd counts for a full load on its CPU, even asleep. Linux guesses a new thread's
/// utilisation by dividing the CPU's by that load (`post_init_entity_util_avg`), so the command's threads would look
/// light, and a kernel that packs light tasks would keep them on one CPU for tens of milliseconds.
fn step_aside() {
    // Any third task might be a real-time one, behind which futexd would be stuck.
    if LoadAverage::current().is_ok_and(|load| load.cur <= 2)
        && let (Ok(allowed), Ok(here)) = (Mask::of(0), sched_getcpu())
        // With one CPU this mask is empty, and refused.
        && allowed.cpus().filter(|cpu| *cpu as usize != here).collect::<Mask>().set(0).is_ok()
    {
        let _ = allowed.set(0);
    }
}

/// Ends as the command did: by the same signal, or else by returning its exit code.
pub fn imitate(status: ExitStatus) -> u8 {
    let Some(signal) = status.signal() else { return status.code().unwrap_or(1) as u8 };
    // futexd's core file would overwrite the command's.
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    let _ = nix::sys::prctl::set_dumpable(false);
    set_ignored(signal, false);
    let mut others = *SigSet::all().as_ref();
    // SAFETY: `others` is an initialised set, and the signal's default action runs none of our code.
    unsafe {
        libc::sigdelset(&mut others, signal);
        libc::pthread_sigmask(libc::SIG_SETMASK, &others, std::ptr::null_mut());
        libc::raise(signal);
    }
    128 + signal as u8
}
