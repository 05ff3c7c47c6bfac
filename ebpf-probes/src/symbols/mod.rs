//! Turns the addresses of a stack into named frames.
//!
//! Naming can take seconds for a large binary, so it happens after unwinding, from files that are held open. Names
//! can also come late: from a download, or from a perf map that a runtime writes when it exits.

mod debug_files;
mod debuginfod;
mod generated;
mod names;
mod reader;
mod resolver;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futexd_text::Text;

use crate::profile::{Frame, UNKNOWN_CODE};
use crate::runtimes::perf_map::PerfMapFile;
use crate::stacks::{Address, Call, Module, Shared};
use debug_files::Folders;
use debuginfod::Downloads;
use generated::PerfMap;
use names::{Function, Lookup, TableEntry};
use reader::SymbolReader;
pub use resolver::SymbolResolver;

/// The cache is emptied when it reaches this many modules or addresses.
const MAX_MODULES: usize = 512;
const MAX_ADDRESSES: usize = 100_000;
/// The most memory that the entries of all perf maps take together.
const MAX_PERF_MAP_BYTES: usize = 32 << 20;
/// The least time between two requests to a JVM for its perf map.
const REQUEST_INTERVAL: Duration = Duration::from_secs(2);

/// The static variable that an address lies in.
#[derive(Debug, Clone)]
pub struct Symbol {
    pub name: Text,
    /// The address's offset from the start of the variable, in bytes.
    pub offset: u64,
    /// The variable's size in bytes.
    pub size: u64,
}

struct CachedModule {
    module: Shared<Module>,
    /// Whether a reader has crashed or passed a limit on this module, which is then not read again.
    has_failed: bool,
}

#[derive(Default)]
struct CachedPerfMap {
    map: PerfMap,
    /// Whether an address was not in the map since it was last requested, and the time of that request.
    has_missed: bool,
    requested_at: Option<Instant>,
}

/// The sources of names that have changed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct NewNames {
    pub in_debug_files: bool,
    pub in_perf_maps: bool,
}

/// A cache of debug information.
pub struct SymbolCache {
    folders: Folders,
    reader: Option<SymbolReader>,
    modules: Vec<CachedModule>,
    frames: HashMap<Address, Vec<Frame>>,
    perf_maps: HashMap<Shared<PerfMapFile>, CachedPerfMap>,
    pub downloads: Downloads,
}

impl Default for SymbolCache {
    fn default() -> Self {
        Self::new("/usr/lib/debug".into())
    }
}

impl SymbolCache {
    pub fn new(debug_dir: PathBuf) -> Self {
        Self {
            folders: Folders::new(debug_dir),
            reader: None,
            modules: Vec::new(),
            frames: HashMap::new(),
            perf_maps: HashMap::new(),
            downloads: Downloads::default(),
        }
    }

    /// Returns the frames of one call, innermost first. There are several where calls were inlined.
    pub fn frames(&mut self, call: &Call) -> Vec<Frame> {
        match call {
            Call::Native(address) => self.native_frames(address),
            Call::Interpreted(frame) => vec![frame.clone()],
            Call::Generated(file, address) => {
                let found = file.as_ref().and_then(|file| {
                    let cached = self.perf_maps.entry(file.clone()).or_default();
                    let frame = cached.map.frame(*address, file.runtime);
                    cached.has_missed |= frame.is_none();
                    frame
                });
                vec![found.unwrap_or_else(|| Frame { function: UNKNOWN_CODE.into(), ..Frame::default() })]
            }
        }
    }

    fn native_frames(&mut self, address: &Address) -> Vec<Frame> {
        if let Some(frames) = self.frames.get(address) {
            return frames.clone();
        }
        let module = &address.module.name;
        let mut functions = self.look_up(address).functions;
        if functions.is_empty() {
            functions.push(Function {
                name: format!("{module}+{:#x}", address.value),
                file: None,
                line: None,
            });
        }
        let frame = |Function { name, file, line }| Frame {
            function: name.into(),
            file: file.map(Text::from),
            line,
            module: Some(module.clone()),
        };
        self.frames.entry(address.clone()).or_insert(functions.into_iter().map(frame).collect()).clone()
    }

    /// Returns the variable that a data address lies in.
    pub fn variable(&mut self, address: &Address) -> Option<Symbol> {
        let TableEntry { name, offset, size } = self.look_up(address).symbol?;
        Some(Symbol { name: name.into(), offset, size })
    }

    /// Reads what is new in the perf maps, and waits up to `patience` for downloads. `is_last` says that no further
    /// update will follow.
    pub fn update(&mut self, patience: Duration, is_last: bool) -> NewNames {
        let mut new = NewNames { in_debug_files: self.downloads.collect(patience), in_perf_maps: false };
        if new.in_debug_files {
            self.forget_modules();
        }
        self.perf_maps.retain(|file, _| Arc::strong_count(&file.0) > 1);
        let mut total: usize = self.perf_maps.values().map(|cached| cached.map.bytes).sum();
        for (file, cached) in &mut self.perf_maps {
            if cached.has_missed
                && (is_last || cached.requested_at.is_none_or(|at| at.elapsed() >= REQUEST_INTERVAL))
            {
                (cached.has_missed, cached.requested_at) = (false, Some(Instant::now()));
                file.request();
            }
            total -= cached.map.bytes;
            let room = MAX_PERF_MAP_BYTES.saturating_sub(total);
            new.in_perf_maps |=
                file.open().is_some_and(|file| cached.map.update(&file, room).unwrap_or(false));
            total += cached.map.bytes;
        }
        new
    }

    /// Returns whether any of the process's generated code has a name.
    pub fn has_entries(&self, file: &Shared<PerfMapFile>) -> bool {
        self.perf_maps.get(file).map_or_else(|| file.open().is_some(), |cached| cached.map.bytes > 0)
    }

    /// Returns the PID of the reader process, which is a child of this one.
    pub fn reader_pid(&self) -> Option<u32> {
        self.reader.as_ref().map(|reader| reader.pid)
    }

    fn forget_modules(&mut self) {
        (self.reader, self.modules, self.frames) = Default::default();
    }

    fn look_up(&mut self, address: &Address) -> Lookup {
        if self.modules.len() >= MAX_MODULES || self.frames.len() >= MAX_ADDRESSES {
            self.forget_modules();
        }
        let known = self.modules.iter().position(|known| known.module == address.module);
        let number = known.unwrap_or_else(|| {
            self.modules.push(CachedModule { module: address.module.clone(), has_failed: false });
            self.modules.len() - 1
        });
        if self.modules[number].has_failed {
            return Lookup::default();
        }
        let Some(mut reader) = self.reader.take().or_else(|| SymbolReader::start(&self.folders).ok()) else {
            return Lookup::default();
        };
        let Ok(mut found) = reader.look_up(number, &address.module, address.value) else {
            self.modules[number].has_failed = true;
            return Lookup::default();
        };
        self.reader = Some(reader);
        found.missing.drain(..).for_each(|id| self.downloads.request(id));
        found
    }
}
