//! Starts and stops the QEMU process, and keeps the end of its log.

use std::collections::VecDeque;
use std::io::{PipeReader, pipe};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use command_fds::CommandFdExt;
use nix::sys::signal::Signal;

use crate::{Accel, BootOptions, Guest, INIT_ARG, protocol, share};

/// The emulator that must be on `PATH`.
pub const QEMU: &str = "qemu-system-x86_64";
/// What the user should do if QEMU is missing or [outdated](outdated_qemu).
pub const QEMU_REMEDY: &str =
    "install QEMU 8.1 or later (Debian 12: qemu-system-x86 from bookworm-backports)";

/// The first QEMU version that locks a page while it translates it. Older versions run stale code in more
/// ways than the one that [`stale`](crate::stale) repairs.
const MIN_VERSION: (u32, u32) = (8, 1);

/// How many bytes of the end of the kernel log are kept.
const LOG_BYTES: usize = 8 << 10;

/// Returns the version of the QEMU on `PATH`, if it is so old that its emulation can crash a guest.
pub fn outdated_qemu() -> Option<String> {
    let banner = String::from_utf8(Command::new(QEMU).arg("--version").output().ok()?.stdout).ok()?;
    let version = banner.split_whitespace().nth(3)?;
    let mut numbers = version.split('.').map(|number| number.parse::<u32>().ok());
    ((numbers.next()??, numbers.next()??) < MIN_VERSION).then(|| version.to_owned())
}

/// A running QEMU. It is killed when this is dropped, or when the thread that started it dies.
pub struct Qemu {
    child: Child,
    log: Option<JoinHandle<Vec<u8>>>,
    /// The connection to the debug stub, if the guest is emulated.
    pub debugger: Option<UnixStream>,
}

impl Qemu {
    /// Starts the guest, and returns it with the host's end of its port.
    pub fn start(guest: &Guest, options: &BootOptions, accel: Accel) -> Result<(Self, UnixStream)> {
        let (port, guest_port) = UnixStream::pair()?;
        let (log, log_writer) = pipe()?;

        let mut command = Command::new(QEMU);
        command
            .args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none"])
            .args(accel.qemu_args())
            .args(["-smp", &format!("{},sockets={},threads={}", guest.cpus, guest.sockets, options.smt)])
            // The memory is shared, because the virtiofs servers map it.
            .args(["-object", &format!("memory-backend-memfd,id=ram,size={}M,share=on", guest.memory_mib)])
            .args(["-machine", "pc,memory-backend=ram", "-m", &guest.memory_mib.to_string()])
            .args(["-serial", "stdio", "-append", &kernel_command_line(&options.kernel_args)?, "-kernel"])
            .arg(&guest.kernel)
            .args(["-device", "virtio-serial-pci,max_ports=2"]);

        let mut sockets: Vec<OwnedFd> = Vec::new();
        // This passes `socket` to QEMU as a character device, and returns the device's ID.
        let mut chardev = |command: &mut Command, socket: OwnedFd| -> String {
            let fd = socket.as_raw_fd();
            command.args(["-chardev", &format!("socket,id=fd{fd},fd={fd}")]);
            sockets.push(socket);
            format!("fd{fd}")
        };
        let mut debugger: Option<UnixStream> = None;
        if accel == Accel::Emulated {
            let (ours, theirs) = UnixStream::pair()?;
            let name = chardev(&mut command, theirs.into());
            command.args(["-gdb", &format!("chardev:{name}")]);
            debugger = Some(ours);
        }
        let mut attach = |socket: OwnedFd, device: String| {
            let name = chardev(&mut command, socket);
            command.args(["-device", &format!("{device},chardev={name}")]);
        };
        attach(guest_port.into(), format!("virtserialport,name={}", protocol::PORT));
        attach(share::root()?, format!("vhost-user-fs-pci,tag={}", protocol::ROOT_TAG));
        for (index, dir) in guest.writable.iter().enumerate() {
            attach(share::writable(dir)?, format!("vhost-user-fs-pci,tag={}", protocol::writable_tag(index)));
        }

        command
            .preserved_fds(sockets)
            .stdin(Stdio::null())
            .stdout(log_writer.try_clone()?)
            .stderr(log_writer);
        // SAFETY: the hook makes one system call, which is safe between `fork` and `exec`.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let child = command.spawn().with_context(|| format!("cannot start {QEMU}; {QEMU_REMEDY}"))?;
        let log = Some(std::thread::spawn(move || tail(log)));
        Ok((Self { child, log, debugger }, port))
    }

    /// Kills the guest, and returns the end of its kernel log with QEMU's own messages.
    pub fn stop(&mut self) -> String {
        // These two calls fail only if QEMU has been reaped already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log: Vec<u8> = self.log.take().and_then(|thread| thread.join().ok()).unwrap_or_default();
        // Control characters are removed, because the guest chose these bytes and they will be printed on a
        // terminal.
        String::from_utf8_lossy(&log).replace(|c: char| c.is_control() && c != '\n' && c != '\t', "")
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        self.stop();
    }
}

fn kernel_command_line(extra: &str) -> Result<String> {
    let init = std::env::current_exe().context("cannot find futexd's own binary")?;
    let init = init.to_str().filter(|path| !path.contains('"')).with_context(|| {
        format!("the guest's kernel cannot start {}; move it to a UTF-8 path without quotes", init.display())
    })?;
    // With `-no-reboot`, `panic=-1` makes QEMU exit on a panic. Under emulation the TSC is the only
    // cheap clock, and a busy host would otherwise make the kernel distrust it.
    Ok(format!(
        "console=ttyS0 panic=-1 oops=panic tsc=reliable no_timer_check cryptomgr.notests \
         root={} rootfstype=virtiofs ro {extra} init=\"{init}\" -- {INIT_ARG}",
        protocol::ROOT_TAG
    ))
}

/// Reads `log` to its end, and returns the last whole lines that fit in [`LOG_BYTES`].
fn tail(log: PipeReader) -> Vec<u8> {
    let mut kept: VecDeque<u8> = VecDeque::new();
    protocol::pump(log, |chunk| {
        kept.extend(chunk);
        while kept.len() > LOG_BYTES {
            while kept.pop_front().is_some_and(|byte| byte != b'\n') {}
        }
        Ok(())
    });
    kept.into()
}
