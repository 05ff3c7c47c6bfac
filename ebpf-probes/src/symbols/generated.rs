//! Names generated code from a perf map, whose lines are `START SIZE NAME` with both numbers in hexadecimal.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use crate::profile::Frame;
use crate::runtimes::perf_map::Runtime;

/// The longest line that is read, in bytes. A longer one is skipped.
const MAX_LINE_BYTES: u64 = 4096;
/// The most bytes that one update reads. The rest of the file is read by later ones.
const MAX_UPDATE_BYTES: u64 = 64 << 20;
/// The memory that an entry takes besides its name, in bytes.
const ENTRY_BYTES: usize = 64;

/// The part of a perf map that has been read.
#[derive(Default)]
pub struct PerfMap {
    /// The end and the name of each piece of code, by its start. The pieces do not overlap.
    entries: BTreeMap<u64, (u64, Box<str>)>,
    /// The memory that the entries take.
    pub bytes: usize,
    /// The offset up to which the file has been read, and the line that ended there.
    offset: u64,
    last_line: Vec<u8>,
    modified: Option<SystemTime>,
}

impl PerfMap {
    /// Reads what is new in `file`, as long as the entries take at most `max_bytes`. Returns whether there was any.
    pub fn update(&mut self, mut file: &File, max_bytes: usize) -> io::Result<bool> {
        let metadata = file.metadata()?;
        let is_modified = self.modified.replace(metadata.modified()?) != self.modified;
        // V8 appends to its map, and HotSpot writes it anew.
        let mut found: Vec<u8> = vec![0; self.last_line.len()];
        let is_same = file.read_exact_at(&mut found, self.offset - self.last_line.len() as u64).is_ok()
            && found == self.last_line;
        if !is_same || (is_modified && metadata.len() == self.offset) {
            (self.offset, self.last_line) = (0, Vec::new());
        }
        let start = file.seek(SeekFrom::Start(self.offset))?;
        let mut reader = BufReader::new(file.take(MAX_UPDATE_BYTES));
        let mut line: Vec<u8> = Vec::new();
        while reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
            let is_whole = line.ends_with(b"\n");
            if !is_whole && line.len() < MAX_LINE_BYTES as usize {
                // The writer is in the middle of this line.
                break;
            }
            if is_whole && self.last_line.last().is_none_or(|byte| *byte == b'\n') {
                self.add(String::from_utf8_lossy(&line).trim(), max_bytes);
            }
            self.offset += line.len() as u64;
            std::mem::swap(&mut self.last_line, &mut line);
            line.clear();
        }
        Ok(self.offset > start)
    }

    /// Adds the entry in `line`, if it is one. It replaces those that it overlaps, whose code has been freed.
    fn add(&mut self, line: &str, max_bytes: usize) -> Option<()> {
        let hex = |text: &str| u64::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16).ok();
        let (start, rest) = line.split_once([' ', '\t'])?;
        let (size, name) = rest.trim_start().split_once([' ', '\t'])?;
        let (start, name) = (hex(start)?, name.trim_start());
        let end = start.checked_add(hex(size)?).filter(|end| *end > start)?;
        while let Some((&old, _)) = self.entries.range(..end).next_back().filter(|(_, (end, _))| *end > start)
        {
            self.bytes -= self.entries.remove(&old)?.1.len() + ENTRY_BYTES;
        }
        self.bytes = Some(self.bytes + name.len() + ENTRY_BYTES).filter(|bytes| *bytes <= max_bytes)?;
        self.entries.insert(start, (end, name.into()));
        Some(())
    }

    /// Returns the frame at `address`.
    pub fn frame(&self, address: u64, runtime: Runtime) -> Option<Frame> {
        let (_, (_, name)) =
            self.entries.range(..=address).next_back().filter(|(_, (end, _))| address < *end)?;
        let named = |module: Option<&str>| Frame {
            function: name.into(),
            module: module.map(Into::into),
            ..Frame::default()
        };
        // What is no method or function is one of the runtime's own stubs.
        Some(match runtime {
            Runtime::HotSpot => java_method(name).unwrap_or_else(|| named(Some("libjvm.so"))),
            Runtime::Node => javascript_function(name).unwrap_or_else(|| named(Some("node"))),
            Runtime::Other => javascript_function(name).unwrap_or_else(|| named(None)),
        })
    }
}

/// Parses a name such as `boolean bank.Ledger.post(long)`.
fn java_method(name: &str) -> Option<Frame> {
    let method = name.split_once('(')?.0.rsplit(' ').next().filter(|method| method.contains('.'))?;
    // A hidden class has a slash before its address, which the interpreter's name for it has as a plus sign.
    Some(Frame { function: method.replace('/', "+").into(), ..Frame::default() })
}

/// Parses a name such as `JS:*post /srv/ledger.js:11:25`. The line is the one on which the function starts.
fn javascript_function(name: &str) -> Option<Frame> {
    let (tag, rest) = name.split_once(':')?;
    if !["JS", "LazyCompile", "Function", "InterpretedFunction", "Script", "Eval"].contains(&tag) {
        return None;
    }
    // The mark before the name is the compiler's tier. Both the name and the path may have spaces.
    let rest = rest.trim_start_matches(['~', '^', '+', '*', '\'']);
    let space =
        [" /", " file:", " node:"].iter().filter_map(|start| rest.find(start)).min().or(rest.rfind(' '))?;
    let (function, mut file, mut line) = (&rest[..space], &rest[space + 1..], None);
    for _ in ["column", "line"] {
        if let Some((before, Ok(number))) =
            file.rsplit_once(':').map(|(before, number)| (before, number.parse()))
        {
            (file, line) = (before, Some(number));
        }
    }
    Some(Frame {
        function: if function.is_empty() { "(anonymous)" } else { function }.into(),
        file: Some(file.strip_prefix("file://").unwrap_or(file).into()),
        line,
        module: None,
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    const SAMPLE: &[u8] = b"1000 20 JS:~get size /srv/my app/a.js:11:25\r\n\
        0x0000000000002000 0x0000000000000100 boolean bank.Ledger.post(long, java.lang.String)\n\
        no entry\n3000 8 caf\xe9\n4000 8 Eval:~ file:///srv/b.mjs:1:1\n";

    fn name(map: &PerfMap, address: u64, runtime: Runtime) -> String {
        map.frame(address, runtime).map(|frame| frame.to_string()).unwrap_or_default()
    }

    fn read(bytes: &[u8], max_bytes: usize) -> (File, PerfMap) {
        let (mut file, mut map) = (tempfile::tempfile().unwrap(), PerfMap::default());
        file.write_all(bytes).unwrap();
        map.update(&file, max_bytes).unwrap();
        (file, map)
    }

    #[test]
    fn each_runtimes_names_are_parsed() {
        let (_, map) = read(SAMPLE, 1 << 20);
        assert_eq!(name(&map, 0x101f, Runtime::Node), "get size (a.js:11)");
        assert_eq!(map.frame(0x1000, Runtime::Node).unwrap().file, Some("/srv/my app/a.js".into()));
        assert_eq!(name(&map, 0x1020, Runtime::Node), "");
        assert_eq!(name(&map, 0x2010, Runtime::HotSpot), "bank.Ledger.post");
        assert_eq!(name(&map, 0x3000, Runtime::Other), "caf\u{fffd}");
        assert_eq!(name(&map, 0x4000, Runtime::Node), "(anonymous) (b.mjs:1)");
    }

    #[test]
    fn appended_half_written_and_rewritten_lines_are_followed() {
        let (file, mut map) = read(b"10 10 old\n18 4 ne", 1 << 20);
        assert_eq!(name(&map, 0x18, Runtime::Other), "old");
        file.write_all_at(b"w\n", 17).unwrap();
        assert!(map.update(&file, 1 << 20).unwrap() && !map.update(&file, 1 << 20).unwrap());
        assert_eq!([0x10, 0x18].map(|address| name(&map, address, Runtime::Other)), ["", "new"]);
        file.write_all_at(b"30 4 written anew, and longer\n", 0).unwrap();
        map.update(&file, 1 << 20).unwrap();
        assert_eq!(name(&map, 0x30, Runtime::Other), "written anew, and longer");
    }

    #[test]
    fn long_lines_and_too_many_entries_are_skipped() {
        let text = format!("{}10 1 tail\n20 1 kept\n30 1 beyond\n", "x".repeat(MAX_LINE_BYTES as usize));
        let (_, map) = read(text.as_bytes(), 100);
        assert_eq!([0x10, 0x20, 0x30].map(|address| name(&map, address, Runtime::Other)), ["", "kept", ""]);
    }

    #[test]
    fn a_damaged_map_has_names_or_none() {
        futexd_fuzz::text(SAMPLE, 2000, |bytes| {
            let (_, map) = read(bytes, 1 << 20);
            !name(&map, 0x2000, Runtime::HotSpot).is_empty() & !name(&map, 0x1000, Runtime::Node).is_empty()
        });
    }
}
