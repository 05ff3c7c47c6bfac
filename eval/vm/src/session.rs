//! The host's side of the protocol: waits for the boot, sends the job and relays its streams.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, bail};
use nix::unistd::{getpgrp, tcgetpgrp};

use crate::protocol::{self, Job, Report};
use crate::qemu::Qemu;
use crate::{Accel, BootOptions, Guest, QEMU_REMEDY, outdated_qemu, stale};

/// A guest that has booted and waits for its job.
pub struct Session {
    qemu: Qemu,
    port: UnixStream,
}

impl Session {
    /// Starts the guest, and waits for at most `timeout` for the first message from its `init`.
    pub fn boot(guest: &Guest, options: &BootOptions, accel: Accel, timeout: Duration) -> Result<Self> {
        let (qemu, port) = Qemu::start(guest, options, accel)?;
        let mut session = Self { qemu, port };
        session.port.set_read_timeout(Some(timeout))?;
        let Ok(Report::Booted { die }) = protocol::receive(&session.port) else {
            return Err(session.fail("did not boot (its kernel needs virtiofs and virtio-serial built in)"));
        };
        if let (Some(debugger), Some(die)) = (session.qemu.debugger.take(), die)
            && let Err(error) = stale::start_repairer(debugger, die, timeout)
        {
            return Err(session.fail(&format!("was lost while QEMU set a breakpoint ({error:#})")));
        }
        Ok(session)
    }

    /// Runs `job`, relays its standard streams, and returns its exit status.
    pub fn run(mut self, job: Job, timeout: Option<Duration>, hang_timeout: Duration) -> Result<u8> {
        let started = Instant::now();
        self.port.set_read_timeout(Some(hang_timeout))?;
        let port = self.port.try_clone()?;
        std::thread::spawn(move || send_input(&port, &job));

        loop {
            let relayed: io::Result<()> = match protocol::receive::<Report>(&self.port) {
                Ok(Report::Booted { .. } | Report::Alive) => Ok(()),
                Ok(Report::Stdout(bytes)) => relay(io::stdout(), &bytes),
                Ok(Report::Stderr(bytes)) => relay(io::stderr(), &bytes),
                Ok(Report::Exit(status)) => return Ok(status),
                Ok(Report::Failed(why)) => bail!("in the guest: {why}"),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(self.fail(&format!("hung: it was silent for {hang_timeout:?}")));
                }
                Err(_) => return Err(self.fail("crashed or shut down before the command ended")),
            };
            match relayed {
                // The command would have died of SIGPIPE if it had written to the closed pipe itself.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(128 + libc::SIGPIPE as u8),
                Err(error) => bail!("cannot pass on the command's output: {error}"),
                Ok(()) => {}
            }
            if let Some(limit) = timeout.filter(|limit| started.elapsed() > *limit) {
                return Err(self.fail(&format!("was still running the command after {limit:?}")));
            }
        }
    }

    /// Stops the guest, and returns an error that says `what` it did, with the end of its kernel log.
    fn fail(&mut self, what: &str) -> Error {
        let log = self.qemu.stop();
        let hint: Option<String> = (log.contains("int3").then(outdated_qemu).flatten())
            .map(|version| format!("\nQEMU {version} is known to cause this crash; {QEMU_REMEDY}"));
        anyhow!(
            "the guest {what}. The end of its kernel log:\n{}{}",
            log.trim_end(),
            hint.unwrap_or_default()
        )
    }
}

fn relay(mut to: impl Write, bytes: &[u8]) -> io::Result<()> {
    to.write_all(bytes)?;
    to.flush()
}

/// Sends the job, and then standard input. A write fails only if the guest is gone, which the
/// reading side reports.
fn send_input(port: &UnixStream, job: &Job) -> io::Result<()> {
    protocol::send(port, job)?;
    // Reading the terminal from a background job would stop the process.
    let stdin = io::stdin();
    if !stdin.is_terminal() || tcgetpgrp(&stdin) == Ok(getpgrp()) {
        protocol::pump(stdin, |chunk| protocol::send(port, &chunk));
    }
    protocol::send(port, &Vec::<u8>::new())
}
