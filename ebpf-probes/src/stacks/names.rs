//! Names addresses that did not come from the probes.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::module::open_regular;
use super::{Address, Module, Symbols};
use crate::Text;
use crate::profile::Frame;

/// Looks up addresses, as the linker gave them, in files and their debug information. It needs no privilege.
#[derive(Default)]
pub struct Names {
    modules: HashMap<PathBuf, Option<Arc<Module>>>,
    symbols: Symbols,
}

impl Names {
    /// The variable that `address` lies in, with the offset if that is not zero.
    pub fn variable(&mut self, file: &Path, address: u64) -> Option<Text> {
        let address: Address = self.address(file, address);
        let symbol = self.symbols.variable(&address)?;
        Some(if symbol.offset == 0 {
            symbol.name
        } else {
            format!("{}+{:#x}", symbol.name, symbol.offset).into()
        })
    }

    /// The function that made the call which returns to `address`, and not one inlined into it.
    pub fn caller(&mut self, file: &Path, address: u64) -> Option<Frame> {
        let address: Address = self.address(file, address.saturating_sub(1));
        self.symbols.frames(&address).pop().filter(|_| address.module.is_some())
    }

    fn address(&mut self, file: &Path, value: u64) -> Address {
        let module: &Option<Arc<Module>> = self.modules.entry(file.to_owned()).or_insert_with(|| {
            let name: Text = file.file_name()?.to_string_lossy().into();
            Module::read(open_regular(file)?, name, &["/usr/lib/debug".into()]).map(Arc::new)
        });
        Address { module: module.clone(), value }
    }
}
