//! Downloads debug files from the servers in `DEBUGINFOD_URLS` into the cache that gdb and perf use too.
//!
//! It calls elfutils' own client, as they do, so that its settings for proxies, time-outs and sizes all apply. The
//! library is loaded only if a server is set. Downloads run on a thread, and tracing goes on meanwhile.

use std::collections::HashSet;
use std::ffi::{CString, c_char, c_int, c_void};
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use libloading::Library;

const LIBRARY: &str = "libdebuginfod.so.1";

/// The loaded library.
struct Client {
    begin: unsafe extern "C" fn() -> *mut c_void,
    find_debuginfo: unsafe extern "C" fn(*mut c_void, *const c_char, c_int, *mut *mut c_char) -> c_int,
    end: unsafe extern "C" fn(*mut c_void),
    _library: Library,
}

impl Client {
    fn load() -> Result<Self, libloading::Error> {
        // SAFETY: the library's initialisers have no preconditions, and the types are those of `debuginfod.h`.
        unsafe {
            let library = Library::new(LIBRARY)?;
            Ok(Self {
                begin: *library.get(b"debuginfod_begin")?,
                find_debuginfo: *library.get(b"debuginfod_find_debuginfo")?,
                end: *library.get(b"debuginfod_end")?,
                _library: library,
            })
        }
    }

    /// Puts the debug file with this build ID into the cache. Returns `None` if no server has it.
    fn download(&self, id: &str) -> Option<OwnedFd> {
        let id = CString::new(id).ok()?;
        // SAFETY: a length of zero says that the ID is a C string, and the path may be null. A result that is not
        // negative is a new descriptor.
        unsafe {
            let session = Some((self.begin)()).filter(|session| !session.is_null())?;
            let file = (self.find_debuginfo)(session, id.as_ptr(), 0, std::ptr::null_mut());
            (self.end)(session);
            (file >= 0).then(|| OwnedFd::from_raw_fd(file))
        }
    }
}

/// The downloads of one session.
#[derive(Default)]
pub struct Downloads {
    requested: HashSet<String>,
    /// The channels that take build IDs to the thread, and bring back whether each was found.
    thread: Option<(Sender<String>, Receiver<bool>)>,
    pending: usize,
    is_unavailable: bool,
}

impl Downloads {
    /// Starts to download the debug file with this build ID, if the user has set a server.
    pub fn request(&mut self, id: String) {
        let has_server = std::env::var("DEBUGINFOD_URLS").is_ok_and(|urls| !urls.trim().is_empty());
        if !has_server || self.is_unavailable || !self.requested.insert(id.clone()) {
            return;
        }
        self.thread = self.thread.take().or_else(start);
        self.is_unavailable = self.thread.is_none();
        self.pending +=
            usize::from(self.thread.as_ref().is_some_and(|(requests, _)| requests.send(id).is_ok()));
    }

    /// Waits up to `patience` for the pending downloads. Returns whether a file has arrived since the last call.
    pub fn collect(&mut self, patience: Duration) -> bool {
        let (deadline, mut has_arrived) = (Instant::now() + patience, false);
        while self.pending > 0
            && let Some((_, results)) = &self.thread
            && let Ok(is_found) = results.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            self.pending -= 1;
            has_arrived |= is_found;
        }
        has_arrived
    }

    pub fn is_pending(&self) -> bool {
        self.pending > 0
    }

    /// Returns the reason why names from a server are missing, if there is one.
    pub fn problem(&self) -> Option<String> {
        if self.is_unavailable {
            Some(format!("DEBUGINFOD_URLS is set, but {LIBRARY} cannot be loaded; install libdebuginfod1"))
        } else {
            self.is_pending()
                .then(|| format!("{} debug files have yet to come from debuginfod", self.pending))
        }
    }
}

fn start() -> Option<(Sender<String>, Receiver<bool>)> {
    let client = Client::load().ok()?;
    let ((requests, ids), (answers, results)) = (channel::<String>(), channel::<bool>());
    let serve = move || {
        let _ = ids.iter().try_for_each(|id| answers.send(client.download(&id).is_some()));
        // The libraries that the client uses may still have threads, so it is never unloaded.
        std::mem::forget(client);
    };
    std::thread::Builder::new().name("debuginfod".to_owned()).spawn(serve).ok()?;
    Some((requests, results))
}
