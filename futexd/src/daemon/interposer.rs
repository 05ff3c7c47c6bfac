//! The daemon's access to the interposer in a process that `futexd run --managed` has started.
//!
//! The process can write all of its shared page. So the daemon never waits for a value in the page, and acts
//! on a thread ID only if the thread belongs to that process. No value that is read here publishes other
//! data, so the loads need no ordering.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futexd_link::slots::ThreadSlot;
use futexd_link::{Event, LockPolicy, Page, SharedPage, WaitPolicy};
use futexd_os::file::Unopened;
use futexd_os::process::is_thread_of;

use super::process::{self, Process};
use crate::interposer::RclStats;

/// How long a thread gets to finish restoring its own affinity mask.
const RESTORE_GRACE: Duration = Duration::from_millis(20);
/// How much of a memory map is searched. The process chooses the map's size, and the daemon has only one
/// thread.
const MAX_MAP_BYTES: u64 = 16 << 20;

/// The daemon's mapping of one process's shared page.
#[derive(Debug, Clone)]
pub struct InterposerHandle {
    pub page: SharedPage,
    pid: u32,
}

impl InterposerHandle {
    /// Maps the page of `process`. Returns `None` if the process lacks the interposer, or has not started a
    /// second thread.
    pub fn find(process: &Process) -> Result<Option<Self>> {
        let pid = process.id.pid;
        let name = Page::managed_path(process.inner_pid.unwrap_or(pid));
        let mut found = None;
        for dir in process::memory_folders(pid) {
            let file = File::open(format!("{dir}/maps")).context("cannot read its memory map")?;
            let mut lines =
                BufReader::new(file.take(MAX_MAP_BYTES)).split(b'\n').map_while(Result::ok).peekable();
            if lines.peek().is_some() {
                found = lines.find(|line| line.ends_with(name.as_bytes())).map(|line| map_file(&dir, &line));
                break;
            }
        }
        let Some(path) = found else { return Ok(None) };

        // The process may have mapped something else there by now, such as a device. That must not be opened.
        let mapped = Unopened::find(path.as_ref())
            .context("the daemon needs CAP_SYS_ADMIN to reach its interposer")?;
        ensure!(mapped.name()?.as_os_str() == &*name, "its interposer has moved");
        let file = mapped.open_regular(true)?.into();
        let page = SharedPage::map(&file).context("its interposer is from another futexd, so restart it")?;
        Ok(process.is_alive().then_some(Self { page, pid }))
    }

    fn slots(&self) -> impl Iterator<Item = &ThreadSlot> {
        self.page.slots.listed().map(|index| self.page.slots.get(index))
    }

    /// The server's thread ID in the process's own PID namespace, if there is a server.
    pub fn server(&self) -> Option<u32> {
        Some(self.page.server_pin.tid.load(Relaxed)).filter(|tid| *tid != 0)
    }

    /// The number of acquisitions that had to wait. The count wraps.
    pub fn waits(&self) -> u32 {
        // A freed thread slot keeps its count. Only the tuner takes it off the list.
        self.slots().fold(0, |sum, slot| sum.wrapping_add(slot.waits.load(Relaxed)))
    }

    /// The number of critical sections that threads have asked the server to run.
    pub fn requests(&self) -> u64 {
        self.page.total(Event::Requested)
    }

    /// The number of critical sections that have run on the server.
    pub fn delegated(&self) -> u64 {
        RclStats::read(&self.page).delegated
    }

    /// Returns every thread to glibc's locking, and unpins the server. The server goes on serving threads
    /// that have yet to notice.
    pub fn reset_locking(&self) {
        self.page.slots.set_policy(LockPolicy::None);
        self.page.slots.set_wait_policy(WaitPolicy::None);
        self.page.server_pin.unpin(|tid| is_thread_of(self.pid, tid));
    }

    /// Undoes all that a killed daemon may have done.
    pub fn recover(&self) {
        self.reset_locking();
        if self.slots().any(|slot| slot.affinity.is_changing()) {
            std::thread::sleep(RESTORE_GRACE);
        }
        for slot in self.slots().filter(|slot| slot.affinity.is_narrowed() || slot.affinity.is_changing()) {
            let tid = slot.tid.load(Relaxed);
            if is_thread_of(self.pid, tid) {
                slot.affinity.force_restore(tid);
            }
        }
    }
}

/// The path in `map_files` of the mapping that a line of `maps` describes.
fn map_file(dir: &str, line: &[u8]) -> String {
    let line = String::from_utf8_lossy(line);
    let ends = line.split([' ', '-']).take(2).map(|address| address.trim_start_matches('0'));
    format!("{dir}/map_files/{}", ends.collect::<Vec<_>>().join("-"))
}
