//! Provides other versions of glibc than the machine's. Each function returns a folder with the library and its loader.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use futexd_vm::kernel::Archive;

use crate::common::*;

/// Debian 13's glibc, unpacked below `work`.
pub fn debian_2_41(work: &Path) -> PathBuf {
    let files = Archive::open_suites(work, &["trixie"]).unwrap().unpack(&["libc6"]).unwrap();
    files.join("usr/lib/x86_64-linux-gnu")
}

/// The release that Debian 12's glibc is based on, without Debian's patches. It is built once, which takes minutes.
pub fn upstream_2_36() -> PathBuf {
    // Debian's copy of the release lacks the manual.
    const BUILD: &str = r#"
        tar xf glibc_2.36.orig.tar.xz && sed -i 's/ wctype manual / wctype /' glibc-2.36/Makeconfig &&
        mkdir build && cd build &&
        ../glibc-2.36/configure --prefix=/usr --disable-werror CFLAGS=-O2 MAKEINFO=: &&
        make -s -j"$(nproc)" lib
    "#;
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("glibc-2.36");
    if !folder.join("libc.so.6").exists() {
        let work = tempfile::tempdir().unwrap();
        let source =
            Archive::open_suites(work.path(), &["bookworm"]).unwrap().download_source("glibc").unwrap();
        // glibc refuses to build if the library path, which Cargo sets, could name the current folder.
        succeeds(Command::new("sh").args(["-c", BUILD]).current_dir(&source).env_remove("LD_LIBRARY_PATH"));
        fs::create_dir_all(&folder).unwrap();
        for (built, name) in [("elf/ld.so", "ld-linux-x86-64.so.2"), ("libc.so", "libc.so.6")] {
            fs::copy(source.join("build").join(built), folder.join(name)).unwrap();
        }
    }
    folder
}
