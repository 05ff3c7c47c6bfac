//! Reads the memory map of a traced process, and opens its modules.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use framehop::Unwinder;
use framehop::x86_64::UnwinderX86_64;
use futexd_os::file::{open_in_root, open_regular};
use procfs::FromBufRead;
use procfs::process::{self as proc, MMPermissions, MMapPath};

use super::module::{Bytes, Module};
use super::{Address, FileOffset, Location, Shared};

/// The modules that are open, by the start of their file. Processes that have loaded the same file share one.
pub type OpenModules = HashMap<FileOffset, Weak<Module>>;

struct Mapping {
    addresses: Range<u64>,
    is_executable: bool,
    /// The file offset of the mapping's start, if it is shared.
    shared: Option<FileOffset>,
}

/// A module, and where one process has loaded it.
struct LoadedModule {
    module: Shared<Module>,
    extent: Range<u64>,
    bias: u64,
    /// The entry of `map_files` for the module's code, unless the module cannot be unloaded.
    link: Option<PathBuf>,
}

/// The memory map of one process image at one time.
pub struct MemoryMap {
    modules: Vec<LoadedModule>,
    /// Every mapping, in the order of their addresses.
    mappings: Vec<Mapping>,
    pub unwinder: UnwinderX86_64<Bytes>,
}

/// Reads a text file of `/proc`. File and thread names need not be UTF-8.
pub fn read_text(path: &Path) -> Option<String> {
    std::fs::read(path).ok().map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

/// Opens the root folder of the process whose folder in `/proc` is `dir`.
pub fn open_root(dir: &Path) -> Option<File> {
    File::options().read(true).custom_flags(nix::libc::O_PATH).open(dir.join("root")).ok()
}

impl MemoryMap {
    /// Reads the map in `dir`, which is a folder of `/proc`. Returns `None` if its task has exited.
    pub fn read(dir: &Path, open: &mut OpenModules) -> Option<Self> {
        let maps = proc::MemoryMaps::from_buf_read(read_text(&dir.join("maps"))?.as_bytes()).ok()?;
        let file_of =
            |map: &proc::MemoryMap, offset: u64| FileOffset { device: map.dev, inode: map.inode, offset };
        let mut this = Self { modules: Vec::new(), mappings: Vec::new(), unwinder: UnwinderX86_64::new() };
        // A module is a file whose start is mapped, followed by some of it as code.
        let mut last_start: Option<&proc::MemoryMap> = None;
        for map in &maps {
            let is_executable = map.perms.contains(MMPermissions::EXECUTE);
            let shared = map.perms.contains(MMPermissions::SHARED).then(|| file_of(map, map.offset));
            this.mappings.push(Mapping { addresses: map.address.0..map.address.1, is_executable, shared });
            // Small segments may all begin in the file's first page, and then the first is the start.
            let continues = |start: &proc::MemoryMap| {
                file_of(start, 0) == file_of(map, 0) && start.address.1 == map.address.0
            };
            if map.inode != 0 && map.offset == 0 && !last_start.is_some_and(continues) {
                last_start = Some(map);
            }
            if is_executable
                && let Some(start) = last_start.take_if(|start| file_of(start, 0) == file_of(map, 0))
                && this.modules.last().is_none_or(|last| !last.extent.contains(&start.address.0))
            {
                // `map_files` leads to the very file, in any mount namespace and even if it has been deleted.
                let link = dir.join(format!("map_files/{:x}-{:x}", map.address.0, map.address.1));
                let known = open.get(&file_of(map, 0)).and_then(Weak::upgrade).map(Shared);
                let Some(module) = known.or_else(|| open_module(dir, &link, &map.pathname)) else { continue };
                open.insert(file_of(map, 0), Arc::downgrade(&module.0));
                let bias = module.bias(start.address.0);
                this.unwinder.add_module(module.unwind_tables(bias));
                // The program itself, which comes first, and the C library are never unloaded.
                let is_permanent = !module.name.contains(".so") && this.modules.is_empty()
                    || module.name.starts_with("libc.so");
                let link = (!is_permanent).then_some(link);
                this.modules.push(LoadedModule { extent: module.extent(bias), bias, module, link });
            }
        }
        (!this.mappings.is_empty()).then_some(this)
    }

    fn mapping(&self, address: u64) -> Option<&Mapping> {
        let index = self.mappings.partition_point(|mapping| mapping.addresses.end <= address);
        self.mappings.get(index).filter(|mapping| mapping.addresses.contains(&address))
    }

    pub fn is_mapped(&self, address: u64) -> bool {
        self.mapping(address).is_some()
    }

    pub fn is_code(&self, address: u64) -> bool {
        self.mapping(address).is_some_and(|mapping| mapping.is_executable)
    }

    /// Converts an address in the process to one within its module, if it has one.
    pub fn locate(&self, address: u64) -> Option<Address> {
        let loaded = self.modules.iter().find(|loaded| loaded.extent.contains(&address))?;
        Some(Address { module: loaded.module.clone(), value: address.wrapping_sub(loaded.bias) })
    }

    pub fn location(&self, address: u64) -> Location {
        match self.mapping(address) {
            Some(Mapping { addresses, shared: Some(start), .. }) => {
                Location::Shared(FileOffset { offset: start.offset + (address - addresses.start), ..*start })
            }
            _ => self.locate(address).map_or(Location::Private, Location::Static),
        }
    }

    /// Returns the address in the process of a runtime's dynamic symbol. As for the linker, the first module wins.
    pub fn export(&self, name: &str) -> Option<u64> {
        self.modules.iter().find_map(|loaded| Some(loaded.module.export(name)?.wrapping_add(loaded.bias)))
    }

    /// Returns whether one of the modules for whose addresses `is_used` holds is no longer where this map has it.
    pub fn is_outdated(&self, is_used: impl Fn(&Range<u64>) -> bool) -> bool {
        self.modules.iter().filter(|loaded| is_used(&loaded.extent)).any(|loaded| {
            let Some(link) = &loaded.link else { return false };
            match (std::fs::metadata(link), loaded.module.file.metadata()) {
                (Ok(mapped), Ok(held)) => mapped.ino() != held.ino(),
                (Err(error), _) => error.kind() == ErrorKind::NotFound,
                _ => false,
            }
        })
    }
}

fn open_module(dir: &Path, link: &Path, name: &MMapPath) -> Option<Shared<Module>> {
    let MMapPath::Path(path) = name else { return None };
    let (path, root) = (path.as_os_str().as_bytes(), open_root(dir));
    let path = Path::new(OsStr::from_bytes(path.strip_suffix(b" (deleted)").unwrap_or(path)));
    let file = open_regular(link).or_else(|| open_in_root(root.as_ref()?, path))?;
    Module::read(file, path.to_owned(), root).map(Shared::new)
}
