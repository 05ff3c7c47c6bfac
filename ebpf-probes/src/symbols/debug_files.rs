//! Finds a binary's separate debug information, in the places where gdb and perf look.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use futexd_os::file::{open_in_root, open_regular};
use memmap2::Mmap;
use nix::unistd::{Uid, setfsuid};
use object::{Object, ObjectSection};

use crate::untrusted::{NOBODY, is_trusted};

/// A mapped ELF file. It stays mapped for as long as the reader process lives.
pub struct Elf {
    pub bytes: &'static [u8],
    pub object: object::File<'static>,
    /// The path by which the file was found.
    pub path: PathBuf,
}

impl Elf {
    pub fn map(file: &File, path: &Path) -> Option<Self> {
        // SAFETY: the file may change or shrink. That ends only the reader process, which exists for this reason.
        let bytes: &'static [u8] = Box::leak(Box::new(unsafe { Mmap::map(file) }.ok()?));
        Some(Self { bytes, object: object::File::parse(bytes).ok()?, path: path.to_owned() })
    }

    pub fn build_id(&self) -> Option<&'static [u8]> {
        self.object.build_id().ok()?.filter(|id| id.len() >= 2)
    }

    pub fn has_dwarf(&self) -> bool {
        self.object.section_by_name(".debug_info").is_some_and(|section| section.size() > 0)
    }
}

/// Returns a build ID as text.
pub fn hex(id: &[u8]) -> String {
    id.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The folders that hold debug files by their build ID.
#[derive(Debug, Clone)]
pub struct Folders {
    /// The folder of `--debug-dir`.
    debug: PathBuf,
    debuginfod_cache: PathBuf,
    perf_cache: PathBuf,
}

impl Folders {
    /// Takes the caches' places from the environment, by the rules of their own tools.
    pub fn new(debug: PathBuf) -> Self {
        let variable =
            |name: &str| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let home = variable("HOME").unwrap_or_else(|| "/".into());
        let debuginfod_cache = variable("DEBUGINFOD_CACHE_PATH")
            .or_else(|| Some(home.join(".debuginfod_client_cache")).filter(|legacy| legacy.is_dir()))
            .unwrap_or_else(|| {
                variable("XDG_CACHE_HOME").unwrap_or_else(|| home.join(".cache")).join("debuginfod_client")
            });
        let perf_cache = variable("PERF_BUILDID_DIR").unwrap_or_else(|| home.join(".debug"));
        Self { debug: std::path::absolute(&debug).unwrap_or(debug), debuginfod_cache, perf_cache }
    }
}

/// The search for the debug files of one binary.
pub struct Search {
    folders: Folders,
    /// The root folder of the process that has loaded the binary. Each path is tried there first.
    root: Option<File>,
    /// The user whose rights open a path that the binary names, if another user can change the binary.
    owner: Option<Uid>,
    /// The build IDs of the files that were looked for in vain.
    pub missing: Vec<String>,
}

impl Search {
    pub fn new(binary: &File, root: Option<File>, folders: Folders) -> Self {
        let uid = binary.metadata().ok().map(|metadata| metadata.uid()).filter(|uid| *uid != 0);
        let owner = (!is_trusted(binary)).then(|| Uid::from_raw(uid.unwrap_or(NOBODY)));
        Self { folders, root, owner, missing: Vec::new() }
    }

    /// Finds the file that has the DWARF or the symbols which were stripped from `binary`.
    pub fn debug_file(&mut self, binary: &Elf) -> Option<Elf> {
        let (id, link) = (binary.build_id(), binary.object.gnu_debuglink().ok().flatten());
        let matches = |file: &Elf| match (id, file.build_id()) {
            (Some(id), Some(found)) => id == found,
            _ => link.is_some_and(|(_, checksum)| crc32fast::hash(file.bytes) == checksum),
        };
        let (folder, name) = (binary.path.parent()?, binary.path.file_name()?);
        let mut paths: Vec<PathBuf> = Vec::new();
        let linked = link.map(|(name, _)| OsStr::from_bytes(name));
        paths.extend(linked.iter().flat_map(|name| [folder.join(name), folder.join(".debug").join(name)]));
        // The debug folder mirrors the tree. A package may know as `/lib` what the kernel calls `/usr/lib`.
        for inner in ["/", "/usr"].into_iter().filter_map(|prefix| folder.strip_prefix(prefix).ok()) {
            let names = linked
                .map(PathBuf::from)
                .into_iter()
                .chain([Path::new(name).with_added_extension("debug"), name.into()]);
            paths.extend(names.map(|name| self.folders.debug.join(inner).join(name)));
        }

        let found = self.by_build_id(id).into_iter().chain(paths.iter().flat_map(|path| self.named(path)));
        let mut best: Option<Elf> = None;
        for file in found.filter(matches) {
            if file.has_dwarf() {
                return Some(file);
            }
            best = best.or(Some(file).filter(|file| file.object.symbol_table().is_some()));
        }
        self.missing.extend(id.map(hex));
        best
    }

    /// Finds the file in which `dwz` has put what the DWARF of `debug` shares with other binaries.
    pub fn supplement(&mut self, debug: &Elf) -> Option<Elf> {
        let gnu_link = debug.object.gnu_debugaltlink().ok().flatten();
        let (name, id) = gnu_link.or_else(|| standard_link(debug))?;
        let path = debug.path.parent()?.join(OsStr::from_bytes(name));
        // A package that is unpacked elsewhere still names its installed place.
        let moved = path.strip_prefix("/usr/lib/debug").map(|inner| self.folders.debug.join(inner));
        let found = (self.by_build_id(Some(id)).into_iter())
            .chain([path].into_iter().chain(moved).flat_map(|path| self.named(&path)))
            .find(|file| file.build_id().or_else(|| Some(standard_link(file)?.1)) == Some(id));
        self.missing.extend((found.is_none() && gnu_link.is_some()).then(|| hex(id)));
        found
    }

    /// Opens a path that a binary has named, in the process's root and in futexd's.
    pub fn named(&self, path: &Path) -> Vec<Elf> {
        // Only access to files changes, so the owner can neither signal nor trace the reader.
        let _ = self.owner.map(setfsuid);
        let files = self.open(path);
        setfsuid(Uid::effective());
        files
    }

    fn open(&self, path: &Path) -> Vec<Elf> {
        let in_root = self.root.as_ref().and_then(|root| open_in_root(root, path));
        in_root.into_iter().chain(open_regular(path)).filter_map(|file| Elf::map(&file, path)).collect()
    }

    /// Opens the files that are stored under a build ID. Their paths cannot leave the folders.
    fn by_build_id(&self, id: Option<&[u8]>) -> Vec<Elf> {
        let Some(id) = id.filter(|id| id.len() >= 2).map(hex) else { return Vec::new() };
        let nested = format!(".build-id/{}/{}", &id[..2], &id[2..]);
        let Folders { debug, debuginfod_cache, perf_cache } = &self.folders;
        let cached = [
            debug.join(&id).join("debuginfo"),
            debuginfod_cache.join(&id).join("debuginfo"),
            perf_cache.join(&nested).join("debug"),
            perf_cache.join(&nested).join("elf"),
        ];
        let mut files = self.open(&debug.join(nested + ".debug"));
        files.extend(cached.iter().filter_map(|path| Elf::map(&open_regular(path)?, path)));
        files
    }
}

/// Returns the file name and the checksum in DWARF 5's `.debug_sup`, which follow a version and a flag.
fn standard_link(file: &Elf) -> Option<(&'static [u8], &'static [u8])> {
    let data = file.object.section_by_name(".debug_sup")?.data().ok()?.get(3..)?;
    let (name, rest) = data.split_at(data.iter().position(|byte| *byte == 0)?);
    Some((name, rest.get(2..2 + usize::from(*rest.get(1)?))?))
}
