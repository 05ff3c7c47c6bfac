//! Undoes the work of a daemon that was killed.
//!
//! The kernel detaches the scheduler by itself. What would stay is in the processes: pinned servers, gathered
//! threads and the patch's switch. Whoever next gets the daemon's lock sees to those, be it the guardian, which
//! does nothing but wait for that lock, or a new daemon.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futexd_migrate::patch::Window;
use nix::sys::signal::SigSet;

use super::log;
use super::runtime::Runtime;
use super::store::Store;
use crate::control::{Client, socket_path};

/// How long a new daemon waits for the old one to end, and for its guardian to finish.
const HANDOVER: Duration = Duration::from_secs(10);

/// A `futexd daemon --clean-up`.
pub struct Guardian(Child);

impl Guardian {
    pub fn start() -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("futexd").args(["daemon", "--clean-up"]).process_group(0).env_remove("NOTIFY_SOCKET");
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        child.map(Self).context("cannot start the daemon's guardian")
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// Starts another if it has been killed, and returns the PID.
    pub fn revive(&mut self) -> u32 {
        if self.0.try_wait().is_ok_and(|status| status.is_some()) {
            match Self::start() {
                Ok(new) => *self = new,
                Err(error) => log::warning(format_args!("{error:#}")),
            }
        }
        self.pid()
    }
}

/// The guardian's whole life.
pub fn clean_up() -> Result<()> {
    // What stops the daemon is often sent to all its processes.
    SigSet::all().thread_block()?;
    let _ = nix::sys::prctl::set_name(c"futexd-guardian");
    let store: Store = Store::open()?;
    let lock: File = store.lock_file()?;
    lock.lock()?;
    undo(&store);
    Ok(())
}

/// Makes the caller the one daemon, for as long as it keeps the file.
pub fn take_over(store: &Store) -> Result<File> {
    let (lock, started) = (store.lock_file()?, Instant::now());
    while lock.try_lock().is_err() {
        // A daemon that is being killed may still accept, but no longer answers.
        let answers = |mut client: Client| {
            client.ask::<serde::de::IgnoredAny>(&crate::control::Request::Status { pid: Some(0) }).is_ok()
        };
        ensure!(
            started.elapsed() < HANDOVER && !Client::find()?.is_some_and(answers),
            "a daemon is running at {:?} already; stop it, or send it SIGHUP to reload its rules",
            socket_path()
        );
        std::thread::sleep(Duration::from_millis(10));
    }
    undo(store);
    Ok(lock)
}

fn undo(store: &Store) {
    for (id, _mark) in store.marks() {
        let Some(process) = id.open() else { continue };
        // This fails on a kernel without the patch.
        let _ = Window::OFF.set(id.pid);
        if let Ok(Some(runtime)) = Runtime::find(&process) {
            runtime.recover();
        }
    }
}
