//! Tells before a program starts whether it can load the interposer.

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statvfs::{FsFlags, fstatvfs};
use nix::unistd::{getgid, getuid};
use object::read::ReadCache;
use object::read::elf::{ElfFile64, FileHeader, ProgramHeader};
use object::{Architecture, Endianness, Object, ObjectSection, SectionIndex};

/// The kernel's limits on the length of a `#!` line, and on the depth of scripts that name other scripts.
const LINE: u64 = 256;
const DEPTH: usize = 5;

/// A program that cannot load the interposer, and the reason.
#[derive(Debug)]
pub struct UnsupportedProgram {
    file: PathBuf,
    reason: &'static str,
}

impl UnsupportedProgram {
    pub fn cause(&self) -> String {
        format!("the interposer cannot enter {:?}: {}", self.file, self.reason)
    }
}

impl fmt::Display for UnsupportedProgram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; the policies auto, batch and migrate and `futexd top` still work on it", self.cause())
    }
}

impl std::error::Error for UnsupportedProgram {}

/// Fails if `program` cannot load the interposer. A file that cannot be found or read passes, since starting it will
/// give the better error.
pub fn check(program: &OsStr) -> Result<(), UnsupportedProgram> {
    let Ok(mut path) = which::which(program) else { return Ok(()) };
    for _ in 0..DEPTH {
        let Some((file, head)) = open(&path) else { break };
        match head.strip_prefix(b"#!") {
            Some(line) => {
                let word: Option<&[u8]> = line.split(u8::is_ascii_whitespace).find(|word| !word.is_empty());
                path = OsStr::from_bytes(word.unwrap_or_default()).into();
            }
            None if head.starts_with(b"\x7fELF") => {
                return unsupported_reason(file)
                    .map_or(Ok(()), |reason| Err(UnsupportedProgram { file: path, reason }));
            }
            None => break,
        }
    }
    Ok(())
}

fn open(path: &Path) -> Option<(File, Vec<u8>)> {
    let file = path.is_file().then(|| File::open(path).ok())??;
    let mut head: Vec<u8> = Vec::new();
    (&file).take(LINE).read_to_end(&mut head).ok()?;
    Some((file, head))
}

fn unsupported_reason(file: File) -> Option<&'static str> {
    if gains_privilege(&file) == Some(true) {
        return Some("it is setuid, setgid or has capabilities, so the loader ignores LD_PRELOAD");
    }
    let data: ReadCache<File> = ReadCache::new(file);
    let Some(elf) = ElfFile64::<Endianness, _>::parse(&data)
        .ok()
        .filter(|elf| elf.architecture() == Architecture::X86_64)
    else {
        return Some("it is not a sound 64-bit x86 program");
    };
    let loader: Option<&[u8]> =
        elf.elf_program_headers().iter().find_map(|header| header.interpreter(elf.endian(), &data).ok()?);
    // Asking for names one by one would be a system call each.
    let strings = |index: usize| {
        elf.section_by_index(SectionIndex(index)).and_then(|table| table.data()).unwrap_or(&[])
    };
    let sections: &[u8] = strings(elf.elf_header().e_shstrndx(elf.endian()).into());
    let symbols: &[u8] = strings(elf.elf_dynamic_symbol_table().string_section().0);
    let has =
        |names: &[u8], wanted: &[&[u8]]| names.split(|byte| *byte == 0).any(|name| wanted.contains(&name));
    match loader {
        _ if has(sections, &[b".go.buildinfo"]) => Some("it is a Go program, whose locks are not pthread's"),
        // glibc's loader is static itself, and takes LD_PRELOAD when it is run by name.
        None if !has(symbols, &[b"_rtld_global"]) => Some("it is statically linked"),
        Some(loader) if loader.windows(4).any(|part| part == b"musl") => Some("it uses musl and not glibc"),
        _ if has(symbols, &[b"__asan_init", b"__tsan_init", b"__msan_init"]) => {
            Some("its sanitizer has an interposer of its own")
        }
        _ => None,
    }
}

/// Whether the kernel would start the program in secure mode, in which the loader ignores `LD_PRELOAD`.
fn gains_privilege(file: &File) -> Option<bool> {
    let metadata: std::fs::Metadata = file.metadata().ok()?;
    let has_capabilities = || rustix::fs::fgetxattr(file, "security.capability", &mut [0_u8; 32]).is_ok();
    let would = metadata.mode() & libc::S_ISUID != 0 && metadata.uid() != getuid().as_raw()
        || metadata.mode() & libc::S_ISGID != 0 && metadata.gid() != getgid().as_raw()
        || !getuid().is_root() && has_capabilities();
    Some(would && !fstatvfs(file).ok()?.flags().contains(FsFlags::ST_NOSUID))
}
