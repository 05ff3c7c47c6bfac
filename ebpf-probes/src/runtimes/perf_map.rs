//! Finds the file `/tmp/perf-PID.map`, in which a process names the code that it generates.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, SystemTime};

use futexd_os::file::{Unopened, path_of};
use rustix::fs::{AtFlags, Mode, OFlags, openat, unlinkat};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};

use super::environment::{JAVA_FRAME_POINTERS, NODE_FLAGS};

/// The folder of perf maps and of the JVM's socket. Runtimes ignore `TMPDIR` for both.
pub const FOLDER: &str = "/tmp";
/// The symbol by which Node.js is recognised.
pub const NODE_EXPORT: &str = "node_module_register";
/// How long a JVM gets to write its map.
const JVM_TIMEOUT: Duration = Duration::from_millis(500);

/// The runtime that generates a process's code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Runtime {
    HotSpot,
    Node,
    Other,
}

/// The place of one process's perf map, which may not exist yet. It can be opened after the process has exited.
#[derive(Debug)]
pub struct PerfMapFile {
    pub runtime: Runtime,
    /// The process's ID in futexd's PID namespace, and in its own.
    pub pid: u32,
    pub own_pid: u32,
    /// The user that the process runs as.
    pub uid: u32,
    /// A time shortly before the process started. An older file is that of an earlier process with the same ID.
    pub started: SystemTime,
    /// The process's own [`FOLDER`].
    pub folder: File,
    /// Whether the map is written only because of futexd's variables, so that futexd asks for it and removes it.
    pub is_ours: bool,
}

impl PerfMapFile {
    fn name(&self) -> String {
        format!("perf-{}.map", self.own_pid)
    }

    /// Looks up a name in the folder. Any user can put a file there, so it must not be a link or a third user's.
    fn find(&self, name: &str) -> Option<File> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let found = File::from(openat(&self.folder, name, flags, Mode::empty()).ok()?);
        let metadata = found.metadata().ok()?;
        let is_current = metadata.modified().is_ok_and(|time| time >= self.started);
        // A hard link could present any of root's files as a map.
        let is_own = [0, self.uid].contains(&metadata.uid()) && metadata.nlink() == 1;
        (is_own && is_current && !metadata.is_symlink()).then_some(found)
    }

    pub fn open(&self) -> Option<File> {
        Unopened::find(&path_of(&self.find(&self.name())?)).ok()?.open_regular(false).ok()
    }

    /// Has a JVM that futexd has started write its map now, as `jcmd PID Compiler.perfmap` would.
    pub fn request(&self) {
        if (self.runtime, self.is_ours) == (Runtime::HotSpot, true)
            && let Some(socket) = self.find(&format!(".java_pid{}", self.own_pid))
        {
            // If this fails, the names come when the JVM exits.
            let _ = send_command(&path_of(&socket), "Compiler.perfmap");
        }
    }

    /// Returns a sentence that says how to get the names of this process's generated code.
    pub fn hint(&self) -> String {
        let pid = self.pid;
        match self.runtime {
            Runtime::HotSpot => format!(
                "Java methods of process {pid} have no names; start java with {JAVA_FRAME_POINTERS}, and run \
                 `jcmd {pid} Compiler.perfmap` while it is traced"
            ),
            Runtime::Node => {
                format!("JavaScript functions of process {pid} have no names; start node with {NODE_FLAGS}")
            }
            Runtime::Other => {
                format!(
                    "generated code of process {pid} has no names; have it write {FOLDER}/{}",
                    self.name()
                )
            }
        }
    }
}

impl Drop for PerfMapFile {
    fn drop(&mut self) {
        if self.is_ours && self.find(&self.name()).is_some() {
            let _ = unlinkat(&self.folder, self.name(), AtFlags::empty());
        }
    }
}

/// Sends a diagnostic command to a JVM's attach socket, and waits until it has been carried out.
fn send_command(socket: &Path, command: &str) -> std::io::Result<()> {
    // A blocking connection would wait for ever on a JVM that is stopped.
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let mut stream = UnixStream::from(socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?);
    connect(&stream, &SocketAddrUnix::new(socket)?)?;
    // A request is the protocol's version, an operation and three arguments.
    stream.write_all(format!("1\0jcmd\0{command}\0\0\0").as_bytes())?;
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(JVM_TIMEOUT))?;
    stream.read(&mut [0; 256]).map(drop)
}
