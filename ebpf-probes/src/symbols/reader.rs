//! Reads symbols and debug information, in a process of its own.
//!
//! A traced user chooses these bytes. They can make a parser panic, overflow its stack, take all memory or
//! never return; they can name further files to open; and a mapped file can shrink. None of that may end a
//! trace. So the reader has limits, and opens the files that a binary names with the rights of its owner.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use futexd_os::process::close_all_except;
use nix::libc;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::{ForkResult, Gid, alarm, fork, setfsgid, setgroups};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use rustix::process::{Pid, PidfdFlags, WaitId, WaitIdOptions, pidfd_open, waitid};

use super::debug_files::{Elf, Folders, Search};
use super::names::{Lookup, Names};
use crate::stacks::Module;
use crate::untrusted::{NOBODY, is_trusted};

/// The limit on the reader's heap, for all files together.
const MAX_HEAP_BYTES: u64 = 4 << 30;
/// The time limit for looking up one address in a file that another user can change.
const MAX_SECONDS: u32 = if cfg!(test) { 2 } else { 20 };
const MAX_REPLY_BYTES: u64 = 1 << 20;

/// A request to the reader. It is sent as three numbers and the path, and carries the files' descriptors.
struct Request {
    number: u64,
    address: u64,
    path: PathBuf,
    binary: File,
    root: Option<File>,
}

/// A handle to the reader process, which ends when the handle is dropped or when futexd exits.
pub struct SymbolReader {
    socket: BufReader<UnixStream>,
    process: OwnedFd,
    pub pid: u32,
}

impl SymbolReader {
    pub fn start(folders: &Folders) -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        // SAFETY: the child needs no lock that another thread may hold, but for the allocator's, which glibc
        // frees in a child. It never returns.
        match unsafe { fork() }? {
            ForkResult::Child => {
                let _ = std::panic::catch_unwind(|| confine(&theirs).and_then(|()| serve(&theirs, folders)));
                exit_child()
            }
            ForkResult::Parent { child } => {
                let pid = Pid::from_raw(child.as_raw()).ok_or(io::ErrorKind::NotFound)?;
                let process = pidfd_open(pid, PidfdFlags::empty())?;
                Ok(Self { socket: BufReader::new(socket), process, pid: child.as_raw() as u32 })
            }
        }
    }

    /// Looks `address` up in `module`, which must always be given the same `number`. After an error, the reader
    /// cannot be used again.
    pub fn look_up(&mut self, number: usize, module: &Module, address: u64) -> io::Result<Lookup> {
        let path = module.path.as_os_str().as_bytes();
        let numbers = [number as u64, address, path.len() as u64];
        let files: Vec<BorrowedFd<'_>> =
            [&module.file].into_iter().chain(&module.root).map(AsFd::as_fd).collect();
        let mut space = [std::mem::MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&files));
        let request = [IoSlice::new(bytemuck::bytes_of(&numbers)), IoSlice::new(path)];
        sendmsg(self.socket.get_ref(), &request, &mut control, SendFlags::NOSIGNAL)?;
        let mut reply: Vec<u8> = Vec::new();
        self.socket.by_ref().take(MAX_REPLY_BYTES).read_until(b'\n', &mut reply)?;
        Ok(serde_json::from_slice(&reply)?)
    }
}

impl Drop for SymbolReader {
    fn drop(&mut self) {
        let _ = self.socket.get_ref().shutdown(Shutdown::Both);
        // This fails if the caller reaps all of its children, and has already reaped this one.
        let _ = waitid(WaitId::PidFd(self.process.as_fd()), WaitIdOptions::EXITED);
    }
}

fn exit_child() -> ! {
    // SAFETY: it ends the process, without running what the parent has registered.
    unsafe { libc::_exit(0) }
}

/// Closes every descriptor that the child has inherited except `socket`, drops its groups and sets its
/// limits.
fn confine(socket: &UnixStream) -> io::Result<()> {
    // The parent's panic hook may restore a terminal, which the child must not do.
    std::panic::set_hook(Box::new(|_| exit_child()));
    // SAFETY: the child never uses or drops the owners of the other descriptors.
    unsafe { close_all_except(&[socket.as_raw_fd()]) };
    // SAFETY: the default action runs no code of ours.
    unsafe { signal(Signal::SIGALRM, SigHandler::SigDfl) }?;
    SigSet::from(Signal::SIGALRM).thread_unblock()?;
    // These fail only where the limit is lower already, or there is no privilege to give up.
    let _ = setrlimit(Resource::RLIMIT_DATA, MAX_HEAP_BYTES, MAX_HEAP_BYTES);
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    let _ = setgroups(&[]);
    setfsgid(Gid::from_raw(NOBODY));
    Ok(nix::sys::prctl::set_name(c"futexd-symbols")?)
}

/// Answers requests until the parent closes the socket.
fn serve(mut socket: &UnixStream, folders: &Folders) -> io::Result<()> {
    let mut modules: HashMap<u64, Option<Names>> = HashMap::new();
    while let Some(Request { number, address, path, binary, root }) = receive(socket)? {
        if !is_trusted(&binary) {
            alarm::set(MAX_SECONDS);
        }
        let names = modules.entry(number).or_insert_with(|| {
            Some(Names::read(&Elf::map(&binary, &path)?, Search::new(&binary, root, folders.clone())))
        });
        let found = names.as_mut().map(|names| names.look_up(address)).unwrap_or_default();
        alarm::cancel();
        socket.write_all((serde_json::to_string(&found)? + "\n").as_bytes())?;
    }
    Ok(())
}

/// Receives a request. Returns `None` once the socket is closed.
fn receive(mut socket: &UnixStream) -> io::Result<Option<Request>> {
    let mut numbers = [0_u64; 3];
    let mut space = [std::mem::MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut buffers = [IoSliceMut::new(bytemuck::bytes_of_mut(&mut numbers))];
    recvmsg(socket, &mut buffers, &mut control, RecvFlags::WAITALL)?;
    let Some(RecvAncillaryMessage::ScmRights(files)) = control.drain().next() else { return Ok(None) };
    let [number, address, path_bytes] = numbers;
    let mut path: Vec<u8> = vec![0; path_bytes as usize];
    socket.read_exact(&mut path)?;
    let (path, mut files) = (OsString::from_vec(path).into(), files.map(File::from));
    Ok(files.next().map(|binary| Request { number, address, path, binary, root: files.next() }))
}
