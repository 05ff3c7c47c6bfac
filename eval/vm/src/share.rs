//! Serves a host folder to the guest over virtiofs.
//!
//! The server is a thread of this process. It needs no privilege and cannot outlive futexd.

use std::fs::Permissions;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, unshare};
use vhost::vhost_user::Listener;
use vhost_user_backend::VhostUserDaemon;
use virtiofsd::filesystem::{FileSystem, SerializableFileSystem};
use virtiofsd::passthrough::read_only::PassthroughFsRo;
use virtiofsd::passthrough::{CachePolicy, Config, PassthroughFs};
use virtiofsd::vhost_user::{VhostUserFsBackend, VhostUserFsBackendBuilder};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

/// Serves `/`, and returns QEMU's end of the connection. The server refuses every write, so not
/// even a remount lets the guest change a file.
pub fn root() -> Result<OwnedFd> {
    // The server holds a descriptor for each file that the guest has looked up.
    futexd_os::process::raise_file_limit()?;

    // Without long-lived caches, each `exec` would read libc from the host again in the middle of a
    // benchmark.
    let cache_lifetime = Duration::from_secs(24 * 60 * 60);
    let config = Config {
        cache_policy: CachePolicy::Always,
        entry_timeout: cache_lifetime,
        attr_timeout: cache_lifetime,
        ..config(Path::new("/"))?
    };
    serve(config, PassthroughFsRo::new)
}

/// Serves `dir` for reading and writing, and returns QEMU's end of the connection.
pub fn writable(dir: &Path) -> Result<OwnedFd> {
    serve(config(dir)?, PassthroughFs::new)
}

fn config(dir: &Path) -> Result<Config> {
    let root_dir = dir
        .to_str()
        .with_context(|| format!("{} is not valid UTF-8; share a folder above it", dir.display()))?;
    Ok(Config {
        root_dir: root_dir.to_owned(),
        // Inode numbers are unique only within one of the host's file systems.
        announce_submounts: true,
        // Listing a folder would otherwise hold a descriptor for each of its entries.
        readdirplus: false,
        entry_timeout: Duration::ZERO,
        attr_timeout: Duration::ZERO,
        ..Config::default()
    })
}

/// A file system that vhost-user can serve.
trait Files: FileSystem + SerializableFileSystem + Send + Sync + 'static {}
impl<F: FileSystem + SerializableFileSystem + Send + Sync + 'static> Files for F {}

fn serve<F: Files>(config: Config, open: fn(Config) -> io::Result<F>) -> Result<OwnedFd> {
    // vhost-user requires a listening socket. The socket has a name only until this function has connected to
    // it, and only in a private folder.
    let dir = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o700))
        .tempdir()
        .context("cannot create a temporary folder; check TMPDIR")?;
    let path = dir.path().join("fs");
    let listener = Listener::new(&path, true)
        .with_context(|| format!("cannot listen on {}; set TMPDIR to a short path", path.display()))?;
    let client = UnixStream::connect(&path)?;

    let context = format!("cannot share {} with the guest", config.root_dir);
    let (started, outcome) = mpsc::channel::<Result<()>>();
    std::thread::spawn(move || match start(config, open, listener) {
        Ok(mut daemon) => {
            let _ = started.send(Ok(()));
            // This ends with "disconnected" when QEMU exits. Any other failure shows in the guest.
            let _ = daemon.wait();
        }
        Err(error) => drop(started.send(Err(error))),
    });
    outcome.recv()?.context(context)?;
    Ok(client.into())
}

fn start<F: Files>(
    config: Config,
    open: fn(Config) -> io::Result<F>,
    mut listener: Listener,
) -> Result<VhostUserDaemon<Arc<VhostUserFsBackend<F>>>> {
    // virtiofsd clears the umask and changes the working folder, which must not affect the rest of the
    // process.
    unshare(CloneFlags::CLONE_FS)?;
    let backend =
        VhostUserFsBackendBuilder::default().build(open(config)?).map_err(|error| anyhow!("{error}"))?;
    let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
    let mut daemon = VhostUserDaemon::new("virtiofs".to_owned(), Arc::new(backend), memory)
        .map_err(|error| anyhow!("{error}"))?;
    daemon.start(&mut listener).map_err(|error| anyhow!("{error}"))?;
    Ok(daemon)
}
