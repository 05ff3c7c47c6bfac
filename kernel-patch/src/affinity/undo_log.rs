//! A file that says which affinity masks are narrowed, so that another process can restore them if futexd is killed.
//!
//! The file starts with one JSON document, which is overwritten in place. Whatever follows it is left over from a
//! longer one. An empty file means that no mask is narrowed.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;

use futexd_link::slots::ThreadSlots;
use futexd_link::{Page, batch};
use futexd_os::process::{children, is_thread_of, threads};
use futexd_topology::Mask;
use procfs::FromRead;
use procfs::process::Stat;
use serde::{Deserialize, Serialize};

use super::member::Member;

const VERSION: u32 = 1;

#[derive(Debug, Default, Serialize, Deserialize)]
struct Document {
    version: u32,
    /// When the first of the masks was narrowed, in clock ticks since boot. Only younger threads can have inherited one.
    since_ticks: u64,
    overrides: Vec<Entry>,
}

/// Threads of one process that have the same original mask and the same narrow one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    pid: u32,
    tids: Vec<u32>,
    original: Vec<u32>,
    narrowed: Vec<u32>,
    /// Whether the overrides are in the threads' slots. New threads then do not inherit the mask.
    hidden: bool,
    /// Whether the threads have been given the policy `SCHED_BATCH`.
    #[serde(default)]
    batched: bool,
}

pub(super) fn entries<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<Entry> {
    let members: Vec<&Member> = members.collect();
    let key = |member: &Member| {
        (member.pid, member.original, member.narrowed, member.is_hidden(), member.is_batched)
    };
    let entry = |alike: &[&Member]| Entry {
        pid: alike[0].pid,
        tids: alike.iter().map(|member| member.tid).collect(),
        original: alike[0].original.cpus().collect(),
        narrowed: alike[0].narrowed.cpus().collect(),
        hidden: alike[0].is_hidden(),
        batched: alike[0].is_batched,
    };
    members.chunk_by(|a, b| key(a) == key(b)).map(entry).collect()
}

/// The writing end.
#[derive(Debug)]
pub(super) struct UndoLog {
    file: File,
    written: Document,
}

impl UndoLog {
    pub fn new(file: File) -> Self {
        Self { file, written: Document::default() }
    }

    /// Replaces the file's contents, if they differ.
    pub fn write(&mut self, overrides: Vec<Entry>) -> io::Result<()> {
        if overrides != self.written.overrides {
            let since_ticks = if self.written.overrides.is_empty() {
                ticks_since_boot()?
            } else {
                self.written.since_ticks
            };
            let document = Document { version: VERSION, since_ticks, overrides };
            self.file.write_all_at(&serde_json::to_vec(&document)?, 0)?;
            self.written = document;
        }
        Ok(())
    }
}

fn ticks_since_boot() -> io::Result<u64> {
    let uptime = std::time::Duration::from(nix::time::ClockId::CLOCK_BOOTTIME.now()?);
    Ok(uptime.as_millis() as u64 * procfs::ticks_per_second() / 1000)
}

fn read(mut file: &File) -> Option<Document> {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).ok()?;
    serde_json::Deserializer::from_slice(&bytes).into_iter().next()?.ok()
}

/// Restores every mask that `file` lists and that is still in force, and those that have been inherited from them.
/// `page` has the slots of the hidden overrides. Without it, they are restored like the others.
pub fn undo(file: &File, page: Option<&Page>) {
    let Document { since_ticks, overrides, .. } = read(file).unwrap_or_default();
    for entry in overrides {
        let [original, narrowed] = [entry.original, entry.narrowed].map(Mask::from_iter);
        let restore = |tid: u32| {
            if entry.batched {
                batch::stop(tid);
            }
            if Mask::of(tid) == Ok(narrowed) {
                let _ = original.set(tid);
            }
        };
        for tid in entry.tids.into_iter().filter(|tid| is_thread_of(entry.pid, *tid)) {
            match page.filter(|_| entry.hidden) {
                Some(page) => page.slots.get(ThreadSlots::index_of(tid)).affinity.restore(tid),
                None => restore(tid),
            }
        }
        let mut pending = Vec::from_iter((!entry.hidden).then_some(entry.pid));
        while let Some(pid) = pending.pop() {
            let is_young = |tid: &u32| {
                Stat::from_file(format!("/proc/{pid}/task/{tid}/stat"))
                    .is_ok_and(|stat| stat.starttime >= since_ticks)
            };
            threads(pid).into_iter().filter(is_young).for_each(restore);
            pending.extend(children(pid));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn the_first_version_is_read_despite_what_a_longer_document_has_left() {
        let mut file = tempfile::tempfile().unwrap();
        assert!(read(&file).is_none());
        write!(file, "{}den\":true}}]}}", include_str!("../../samples/undo-log-v1.json").trim()).unwrap();
        let entry = Entry {
            pid: 70,
            tids: vec![71, 72],
            original: vec![0, 1],
            narrowed: vec![1],
            hidden: false,
            batched: false,
        };
        let document = read(&file).unwrap();
        assert_eq!((document.since_ticks, document.overrides), (1234, vec![entry]));
    }
}
