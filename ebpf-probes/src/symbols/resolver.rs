//! Resolves addresses that did not come from the probes, such as those that the interposer reports.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use futexd_os::file::open_regular;
use futexd_text::Text;

use super::SymbolCache;
use crate::profile::Frame;
use crate::stacks::{Address, Call, Module, Shared};

/// Looks up addresses, as the linker gave them, in files and their debug information. It needs no privilege.
#[derive(Default)]
pub struct SymbolResolver {
    modules: HashMap<PathBuf, Option<Shared<Module>>>,
    symbols: SymbolCache,
}

impl SymbolResolver {
    /// Returns the name of the variable that `address` lies in, with the offset if that is not zero.
    pub fn variable(&mut self, file: &Path, address: u64) -> Option<Text> {
        let address = self.address(file, address)?;
        let symbol = self.symbols.variable(&address)?;
        Some(if symbol.offset == 0 {
            symbol.name
        } else {
            format!("{}+{:#x}", symbol.name, symbol.offset).into()
        })
    }

    /// Returns the function that made the call which returns to `address`, and not a function that was
    /// inlined into it.
    pub fn caller(&mut self, file: &Path, address: u64) -> Option<Frame> {
        let address = self.address(file, address.saturating_sub(1))?;
        self.symbols.frames(&Call::Native(address)).pop()
    }

    fn address(&mut self, file: &Path, value: u64) -> Option<Address> {
        let read =
            || Module::read(open_regular(file)?, std::path::absolute(file).ok()?, None).map(Shared::new);
        Some(Address { module: self.modules.entry(file.to_owned()).or_insert_with(read).clone()?, value })
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;
    use std::process::Command;

    use object::{Object, ObjectSection, ObjectSymbol};

    use super::*;

    /// Builds a library that any user may change, and returns its path and an address in its function.
    fn library(dir: &Path, flags: &str) -> (PathBuf, u64) {
        let source = "int lock[9]; static inline int inner(int a) { return lock[a]++; } int outer(int a) { return inner(a) * inner(3); }";
        fs::write(dir.join("a.c"), source).unwrap();
        let flags = format!("-O2 -g -shared -fPIC -nostdlib -Wl,-z,noseparate-code a.c {flags}");
        assert!(
            Command::new("cc").args(flags.split_whitespace()).current_dir(dir).status().unwrap().success()
        );
        let path = dir.join("a.out");
        fs::set_permissions(&path, fs::Permissions::from_mode(0o666)).unwrap();
        let bytes = fs::read(&path).unwrap();
        (path, object::File::parse(&*bytes).unwrap().symbol_by_name("outer").unwrap().address() + 8)
    }

    fn function(resolver: &mut SymbolResolver, path: &Path, address: u64) -> String {
        resolver.caller(path, address).map(|frame| frame.function.to_string()).unwrap_or_default()
    }

    #[test]
    fn a_file_that_is_cut_short_while_in_use_costs_only_its_own_names() {
        let (dir, mut resolver) = (tempfile::tempdir().unwrap(), SymbolResolver::default());
        let (path, address) = library(dir.path(), "");
        assert_eq!(function(&mut resolver, &path, address), "outer");
        let other = dir.path().join("other");
        fs::copy(&path, &other).unwrap();
        fs::write(&path, "").unwrap();
        assert!(function(&mut resolver, &path, address + 1).starts_with("a.out+0x"));
        assert_eq!(function(&mut resolver, &other, address), "outer");
    }

    #[test]
    fn a_short_c_name_is_not_taken_for_a_type() {
        let dir = tempfile::tempdir().unwrap();
        let (path, _) = library(dir.path(), "-Dlock=m");
        let address =
            object::File::parse(&*fs::read(&path).unwrap()).unwrap().symbol_by_name("m").unwrap().address();
        assert_eq!(SymbolResolver::default().variable(&path, address), Some("m".into()));
    }

    #[test]
    fn endless_nesting_costs_only_the_names_and_a_link_to_a_pipe_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let pipe = dir.path().join("pipe");
        nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::empty()).unwrap();
        for (path, mode) in [(dir.path(), 0o755), (&pipe, 0o666)] {
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        // This DWARF unit has a line table, a function, and a million inlined calls, each inside the last.
        let kinds = [
            1, 0x11, 1, 0x10, 0x17, 0x11, 1, 0x12, 1, 0, 0, 2, 0x2e, 1, 0x11, 1, 0x12, 1, 0, 0, 3, 0x1d, 1,
            0, 0, 0,
        ];
        let range = [1_u64, 1 << 32].map(u64::to_le_bytes).concat();
        let unit = [
            &[4, 0, 0, 0, 0, 0, 8, 1, 0, 0, 0, 0][..],
            &range,
            &[2],
            &range,
            &vec![3; 1 << 20],
            &vec![0; 2 + (1 << 20)],
        ]
        .concat();
        fs::write(dir.path().join("kinds"), kinds).unwrap();
        fs::write(dir.path().join("unit"), [&(unit.len() as u32).to_le_bytes()[..], &unit].concat()).unwrap();
        fs::write(dir.path().join("link"), [pipe.as_os_str().as_encoded_bytes(), &[0; 8]].concat()).unwrap();

        for (change, expected) in [
            ("--strip-debug --add-section .gnu_debuglink=link", "outer"),
            (
                "-R .debug_aranges --update-section .debug_abbrev=kinds --update-section .debug_info=unit",
                "a.out+0x",
            ),
        ] {
            let (path, address) = library(dir.path(), "");
            assert!(
                Command::new("objcopy")
                    .args(change.split(' '))
                    .arg(&path)
                    .current_dir(&dir)
                    .status()
                    .unwrap()
                    .success()
            );
            let name = function(&mut SymbolResolver::default(), &path, address);
            assert!(name.starts_with(expected), "{change}: {name}");
        }
    }

    #[test]
    fn a_false_size_costs_the_lines_and_no_memory() {
        let dir = tempfile::tempdir().unwrap();
        let (path, address) = library(dir.path(), "-gz");
        assert_eq!(function(&mut SymbolResolver::default(), &path, address), "outer");
        let intact = fs::read(&path).unwrap();
        let info =
            object::File::parse(&*intact).unwrap().section_by_name(".debug_info").unwrap().file_range();
        for size in [1 << 45, u64::MAX] {
            let mut bytes = intact.clone();
            bytes[info.unwrap().0 as usize + 8..][..8].copy_from_slice(&size.to_le_bytes());
            fs::write(&path, bytes).unwrap();
            let frame = SymbolResolver::default().caller(&path, address).unwrap();
            assert_eq!((&*frame.function, frame.line), ("outer", None), "{size}");
        }
        fs::File::options().write(true).open(&path).unwrap().set_len(1 << 36).unwrap();
        assert_eq!(function(&mut SymbolResolver::default(), &path, address), "");
    }

    #[test]
    fn a_damaged_file_has_names_or_none() {
        let dir = tempfile::tempdir().unwrap();
        let (path, address) = library(dir.path(), "");
        futexd_fuzz::binary(&fs::read(&path).unwrap(), 1000, |bytes| {
            fs::write(&path, bytes).unwrap();
            function(&mut SymbolResolver::default(), &path, address) == "outer"
        });
    }
}
