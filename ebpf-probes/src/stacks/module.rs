//! A module is a binary or a library. It is held open, so that it can be read after its process has exited or
//! its file has been deleted.

use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use framehop::ExplicitModuleSectionInfo;
use futexd_text::Text;
use object::read::elf::{ElfFile64, Sym, VersionTable};
use object::{Object, ObjectSection, ObjectSegment, ReadCache};

use super::unwind_tables::{self, Table};
use crate::runtimes;
use crate::untrusted::{MemoryReservation, is_trusted};

/// The size of the largest unwind table that is read. A browser's is a tenth of this.
const MAX_TABLE_BYTES: u64 = 256 << 20;

pub type Bytes = Arc<[u8]>;

/// An open ELF file, with its unwind tables in memory.
#[derive(Debug)]
pub struct Module {
    /// The module's file name.
    pub name: Text,
    /// The module's path, as the process that has loaded it sees it.
    pub path: PathBuf,
    pub file: File,
    /// The root folder of that process.
    pub root: Option<File>,
    /// The address of each of the [`runtimes::exports`] that the module defines.
    exports: Vec<(&'static str, u64)>,
    /// The addresses of each segment's contents, with their offset in the file.
    segments: Vec<(Range<u64>, u64)>,
    /// The range of addresses that the module's segments cover, including any `.bss`.
    extent: Range<u64>,
    eh_frame: Option<Table>,
    eh_frame_hdr: Option<Table>,
    _reservations: Vec<MemoryReservation>,
}

impl Module {
    /// Reads an ELF file.
    pub fn read(file: File, path: PathBuf, root: Option<File>) -> Option<Self> {
        // The file's headers can make the parser read any part of it, so its whole size is reserved while it
        // is parsed.
        let whole = MemoryReservation::for_reading(&file, file.metadata().ok()?.len())?;
        let cache = ReadCache::new(&file);
        let elf = object::File::parse(&cache).ok()?;
        drop(whole);
        let mut reservations: Vec<MemoryReservation> = Vec::new();
        let mut table = |name: &str| {
            let section = elf.section_by_name(name)?;
            let (offset, size) = section.file_range().filter(|(_, size)| *size <= MAX_TABLE_BYTES)?;
            reservations.push(MemoryReservation::for_reading(&file, size)?);
            let mut bytes: Vec<u8> = vec![0; size as usize];
            file.read_exact_at(&mut bytes, offset).ok()?;
            Some((span(section.address(), size), Bytes::from(bytes)))
        };
        let eh_frame_hdr = table(".eh_frame_hdr");
        let eh_frame = table(".eh_frame").filter(|eh_frame| {
            is_trusted(&file) || unwind_tables::always_terminates(eh_frame, eh_frame_hdr.as_ref())
        });
        let contents = |segment: object::Segment<'_, '_, _>| {
            let (offset, size) = segment.file_range();
            (span(segment.address(), size), offset)
        };
        Some(Self {
            name: Text::from_c_bytes(path.file_name()?.as_bytes()),
            path,
            root,
            exports: if let object::File::Elf64(elf) = &elf { find_exports(elf) } else { Vec::new() },
            segments: elf.segments().map(contents).collect(),
            extent: elf
                .segments()
                .map(|segment| span(segment.address(), segment.size()))
                .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))?,
            eh_frame,
            eh_frame_hdr,
            file: file.try_clone().ok()?,
            _reservations: reservations,
        })
    }

    /// Returns the load bias, which is added to the module's addresses in a process that maps the start of
    /// the file at `start`.
    pub fn bias(&self, start: u64) -> u64 {
        start.wrapping_sub(self.extent.start & !0xfff)
    }

    /// Returns the addresses that the module occupies in a process that has loaded it with `bias`.
    pub fn extent(&self, bias: u64) -> Range<u64> {
        self.extent.start.wrapping_add(bias)..self.extent.end.wrapping_add(bias)
    }

    /// Returns the address of one of the [`runtimes::exports`], if the module defines it.
    pub fn export(&self, name: &str) -> Option<u64> {
        self.exports.iter().find(|(known, _)| *known == name).map(|(_, address)| *address)
    }

    /// Fills `buffer` with the module's contents at `address`, and returns the part that was filled.
    pub fn contents<'a>(&self, address: u64, buffer: &'a mut [u8]) -> &'a [u8] {
        let segment = self.segments.iter().find(|(range, _)| range.contains(&address));
        let read = |(range, offset): &(Range<u64>, u64)| {
            self.file.read_at(buffer, offset.checked_add(address - range.start)?).ok()
        };
        let length = segment.and_then(read).unwrap_or(0);
        &buffer[..length]
    }

    /// Returns whether the unwind tables have an entry for the code at `address`.
    pub fn has_unwind_entry(&self, address: u64) -> bool {
        self.eh_frame
            .as_ref()
            .is_some_and(|table| unwind_tables::covers(table, self.eh_frame_hdr.as_ref(), address))
    }

    /// Returns the module's unwind tables for a process that has loaded it with `bias`.
    pub fn unwind_tables(&self, bias: u64) -> framehop::Module<Bytes> {
        let (eh_frame_svma, eh_frame) = self.eh_frame.clone().unzip();
        let (eh_frame_hdr_svma, eh_frame_hdr) = self.eh_frame_hdr.clone().unzip();
        let sections = ExplicitModuleSectionInfo {
            eh_frame_svma,
            eh_frame,
            eh_frame_hdr_svma,
            eh_frame_hdr,
            ..Default::default()
        };
        framehop::Module::new(String::new(), self.extent(bias), bias, sections)
    }
}

/// Looks the runtimes' symbols up in the hash table of the dynamic linker, which is far quicker than a search.
fn find_exports<'a>(
    elf: &ElfFile64<'a, object::Endianness, &'a ReadCache<&File>>,
) -> Vec<(&'static str, u64)> {
    let (endian, sections, symbols) = (elf.endian(), elf.elf_section_table(), elf.elf_dynamic_symbol_table());
    let gnu = sections.gnu_hash(endian, elf.data()).ok().flatten();
    let classic = if gnu.is_none() { sections.hash(endian, elf.data()).ok().flatten() } else { None };
    let find = |name: &'static str| {
        let (bytes, versions) = (name.as_bytes(), &VersionTable::default());
        let (_, symbol) = match (&gnu, &classic) {
            (Some((table, _)), _) => {
                table.find(endian, bytes, object::elf::gnu_hash(bytes), None, symbols, versions)
            }
            (_, Some((table, _))) => {
                table.find(endian, bytes, object::elf::hash(bytes), None, symbols, versions)
            }
            _ => None,
        }?;
        (!symbol.is_undefined(endian)).then(|| (name, symbol.st_value(endian)))
    };
    runtimes::exports().filter_map(find).collect()
}

fn span(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(size)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::process::Command;

    use framehop::Unwinder;
    use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64, UnwinderX86_64};
    use object::ObjectSymbol;

    use super::*;

    fn as_another_users(path: &std::path::Path) -> Module {
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o666)).unwrap();
        Module::read(File::open(path).unwrap(), path.into(), None).unwrap()
    }

    #[test]
    fn another_users_tables_are_used_unless_they_can_loop() {
        let dir = tempfile::tempdir().unwrap();
        // DW_CFA_def_cfa_expression with rsp + 8, a jump to itself, and a loop that pushes.
        for (escape, is_used) in
            [("2,0x77,8", true), ("3,0x2f,0xfd,0xff", false), ("4,0x30,0x2f,0xfc,0xff", false)]
        {
            let source = format!("f: .cfi_startproc\n.cfi_escape 0x0f,{escape}\nret\n.cfi_endproc\n");
            std::fs::write(dir.path().join("a.s"), source).unwrap();
            let built = Command::new("cc").args(["-shared", "-nostdlib", "a.s"]).current_dir(&dir).status();
            assert!(built.unwrap().success());
            assert_eq!(as_another_users(&dir.path().join("a.out")).eh_frame.is_some(), is_used, "{escape}");
        }
        for real in [std::env::current_exe().unwrap(), "/lib/x86_64-linux-gnu/libc.so.6".into()] {
            let copy = dir.path().join("copy");
            std::fs::copy(&real, &copy).unwrap();
            assert!(as_another_users(&copy).eh_frame.is_some(), "{real:?}");
        }
    }

    #[test]
    fn damaged_unwind_tables_give_a_frame_or_none() {
        let dir = tempfile::tempdir().unwrap();
        let script =
            "echo 'int g(int (*f)(int)) { return f(1) + f(2) + f(3); }' | cc -shared -nostdlib -xc -";
        assert!(Command::new("sh").args(["-c", script]).current_dir(&dir).status().unwrap().success());
        let path = dir.path().join("a.out");
        let intact = std::fs::read(&path).unwrap();
        let elf = object::File::parse(&*intact).unwrap();
        let ip = elf.symbol_by_name("g").unwrap().address() + 24;
        let [(start, _), (last, size)] = [".eh_frame_hdr", ".eh_frame"]
            .map(|name| elf.section_by_name(name).unwrap().file_range().unwrap());
        let file = File::options().read(true).write(true).open(&path).unwrap();
        futexd_fuzz::binary(&intact[start as usize..(last + size) as usize], 3000, |tables| {
            file.write_all_at(tables, start).unwrap();
            let mut unwinder = UnwinderX86_64::<Bytes>::new();
            unwinder.add_module(as_another_users(&path).unwind_tables(0));
            let (mut registers, mut cache) = (UnwindRegsX86_64::new(ip, 0x7000, 0x7100), CacheX86_64::new());
            let address = framehop::FrameAddress::from_instruction_pointer(ip);
            unwinder.unwind_frame(address, &mut registers, &mut cache, &mut |at| Ok(at)) == Ok(Some(0x7108))
        });
    }
}
