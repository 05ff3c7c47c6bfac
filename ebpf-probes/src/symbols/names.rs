//! Looks addresses up in one binary's symbol tables and DWARF. It runs in the reader process.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use addr2line::{Context, LookupContinuation, LookupResult, SplitDwarfLoad};
use gimli::{Dwarf, DwarfPackage, EndianSlice, LittleEndian, SectionId};
use object::{Object, ObjectSection, ObjectSymbol, SymbolKind};
use serde::{Deserialize, Serialize};

use super::debug_files::{Elf, Search};

type Slice = EndianSlice<'static, LittleEndian>;

/// A function, with the place of an address in its source.
#[derive(Debug, Serialize, Deserialize)]
pub struct Function {
    pub name: String,
    pub file: Option<String>,
    pub line: Option<u32>,
}

/// The entry of a symbol table that an address lies in.
#[derive(Debug, Serialize, Deserialize)]
pub struct TableEntry {
    pub name: String,
    /// The address's offset from the start of the symbol, in bytes.
    pub offset: u64,
    pub size: u64,
}

/// What was found at an address.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Lookup {
    /// The function at the address, after those that were inlined into it there.
    pub functions: Vec<Function>,
    pub symbol: Option<TableEntry>,
    /// The build IDs of the debug files that were missing. Only the first lookup in a binary has them.
    pub missing: Vec<String>,
}

/// The names in one binary and its debug files.
pub struct Names {
    /// The start, the size and the name of each symbol, sorted by the start. Of aliases, the plainest is last.
    symbols: Vec<(u64, u64, &'static str)>,
    dwarf: Option<Context<Slice>>,
    /// The `.dwp` file, which holds all units of a binary with split DWARF.
    package: Option<DwarfPackage<Slice>>,
    path: PathBuf,
    search: Search,
}

impl Names {
    pub fn read(binary: &Elf, mut search: Search) -> Self {
        let separate = if binary.has_dwarf() { None } else { search.debug_file(binary) };
        let debug = separate.as_ref().unwrap_or(binary);
        let mut dwarf = load_dwarf(debug, |id| Some(id.name()));
        if let Some(supplement) = search.supplement(debug) {
            dwarf.set_sup(load_dwarf(&supplement, |id| Some(id.name())));
        }
        let package = search.named(&binary.path.with_added_extension("dwp")).first().and_then(|file| {
            let load = |id: SectionId| Ok::<Slice, gimli::Error>(section(file, id.dwo_name()));
            DwarfPackage::load(load, section(file, None)).ok()
        });

        let mini = mini_debug_info(binary);
        let files = [Some(&binary.object), separate.as_ref().map(|file| &file.object), mini.as_ref()];
        let mut symbols: Vec<(u64, u64, &str)> = (files.into_iter().flatten())
            .flat_map(|file| file.symbols().chain(file.dynamic_symbols()))
            // A symbol of no size would be only the nearest one before an address, which in a stripped file is far off.
            .filter(|symbol| symbol.size() > 0 && !symbol.is_undefined() && symbol.kind() != SymbolKind::Tls)
            .filter_map(|symbol| Some((symbol.address(), symbol.size(), symbol.name().ok()?)))
            .collect();
        symbols.sort_unstable_by_key(|(start, _, name)| {
            (*start, Reverse((name.starts_with('_'), name.len(), *name)))
        });
        Self { symbols, dwarf: Context::from_dwarf(dwarf).ok(), package, path: binary.path.clone(), search }
    }

    pub fn look_up(&mut self, address: u64) -> Lookup {
        let before = &self.symbols[..self.symbols.partition_point(|(start, ..)| *start <= address)];
        // A small symbol may lie inside a larger one.
        let symbol = before.iter().rev().take(8).find(|(start, size, _)| address - start < *size);
        let symbol_name = symbol.and_then(|(.., name)| name.split('@').next());

        let mut functions = self.functions(address).unwrap_or_default();
        if functions.is_empty() {
            functions.push(Function { name: String::new(), file: None, line: None });
        }
        // With line tables alone, DWARF has a function's name without its namespace.
        if let (Some(outer), Some(name)) = (functions.last_mut(), symbol_name)
            && (outer.name.is_empty() || (demangle(&outer.name).is_none() && demangle(name).is_some()))
        {
            name.clone_into(&mut outer.name);
        }
        functions.retain(|function| !function.name.is_empty());
        let readable = |name: &str| demangle(name).unwrap_or_else(|| name.to_owned());
        functions.iter_mut().for_each(|function| function.name = readable(&function.name));
        let symbol = symbol.zip(symbol_name).map(|((start, size, _), name)| TableEntry {
            name: readable(name),
            offset: address - start,
            size: *size,
        });
        Lookup { functions, symbol, missing: std::mem::take(&mut self.search.missing) }
    }

    /// Returns the functions that DWARF has at `address`, innermost first, with their names still mangled.
    fn functions(&self, address: u64) -> Option<Vec<Function>> {
        let mut step = self.dwarf.as_ref()?.find_frames(address);
        let mut frames = loop {
            match step {
                LookupResult::Output(frames) => break frames.ok()?,
                LookupResult::Load { load, continuation } => {
                    step = continuation.resume(self.split_unit(&load))
                }
            }
        };
        let mut functions: Vec<Function> = Vec::new();
        while let Some(frame) = frames.next().ok()? {
            let name = frame.function.as_ref().and_then(|function| function.raw_name().ok());
            functions.push(Function {
                name: name.unwrap_or_default().into_owned(),
                file: frame.location.as_ref().and_then(|location| location.file).map(String::from),
                line: frame.location.and_then(|location| location.line),
            });
        }
        Some(functions)
    }

    /// Loads a unit of split DWARF from the package, or else from its `.dwo` file.
    fn split_unit(&self, load: &SplitDwarfLoad<Slice>) -> Option<Arc<Dwarf<Slice>>> {
        if let Some(package) = &self.package {
            return package.find_cu(load.dwo_id, &load.parent).ok()?.map(Arc::new);
        }
        let path = |slice: Slice| Path::new(OsStr::from_bytes(slice.slice()));
        let name = path(load.path?);
        let places = [load.comp_dir.map(path), self.path.parent()];
        let files = places.into_iter().flatten().flat_map(|folder| self.search.named(&folder.join(name)));
        let mut dwarf = files.map(|file| load_dwarf(&file, SectionId::dwo_name)).find(|dwarf| {
            let header = dwarf.units().next().ok().flatten();
            header.and_then(|header| dwarf.unit(header).ok()?.dwo_id) == Some(load.dwo_id)
        })?;
        dwarf.make_dwo(&load.parent);
        Some(Arc::new(dwarf))
    }
}

/// Loads the DWARF of a file whose sections are named by `name`.
fn load_dwarf(file: &Elf, name: fn(SectionId) -> Option<&'static str>) -> Dwarf<Slice> {
    use SectionId::*;
    // The places of variables and the macros are large, and are not needed.
    let is_needed = |id: &SectionId| !matches!(id, DebugLoc | DebugLocLists | DebugMacinfo | DebugMacro);
    let load = |id: SectionId| {
        Ok::<Slice, std::convert::Infallible>(section(file, Some(id).filter(is_needed).and_then(name)))
    };
    let Ok(dwarf) = Dwarf::load(load);
    dwarf
}

/// Returns a section's contents, decompressed from zlib or zstd. They are empty if it is missing or damaged.
fn section(file: &Elf, name: Option<&str>) -> Slice {
    let data = name.and_then(|name| file.object.section_by_name(name)?.uncompressed_data().ok());
    let bytes: &'static [u8] = match data.unwrap_or_default() {
        Cow::Borrowed(bytes) => bytes,
        Cow::Owned(bytes) => bytes.leak(),
    };
    EndianSlice::new(bytes, LittleEndian)
}

/// Returns the ELF file in `.gnu_debugdata`, in which Fedora and RHEL keep the names of a stripped binary's functions.
fn mini_debug_info(binary: &Elf) -> Option<object::File<'static>> {
    let mut compressed = binary.object.section_by_name(".gnu_debugdata")?.data().ok()?;
    let mut bytes: Vec<u8> = Vec::new();
    lzma_rs::xz_decompress(&mut compressed, &mut bytes).ok()?;
    object::File::parse(&*bytes.leak()).ok()
}

/// Demangles a Rust or C++ name. A C name is never taken for a mangled type, which would call the mutex `m`
/// "unsigned long".
fn demangle(name: &str) -> Option<String> {
    match rustc_demangle::try_demangle(name) {
        Ok(rust) => Some(format!("{rust:#}")),
        Err(_) if name.starts_with("_Z") => cpp_demangle::Symbol::new(name).ok()?.demangle().ok(),
        Err(_) => None,
    }
}
