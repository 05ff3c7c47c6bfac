//! Names for addresses.

use std::collections::HashMap;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use blazesym::symbolize::source::{Elf, Source};
use blazesym::symbolize::{CodeInfo, Input, Sym, Symbolizer};

use super::{Address, Module};
use crate::Text;
use crate::profile::Frame;

/// With more modules or addresses than this in the cache, it starts afresh.
const MAX_MODULES: usize = 512;
const MAX_ADDRESSES: usize = 100_000;

/// A variable.
#[derive(Debug, Clone)]
pub struct Symbol {
    pub name: Text,
    pub offset: usize,
    pub size: Option<usize>,
}

/// A cache of debug information.
pub struct Symbols {
    symbolizer: Symbolizer,
    /// blazesym knows these by descriptor number, so they must stay open for as long as it does.
    modules: Vec<Arc<Module>>,
    frames: HashMap<Address, Vec<Frame>>,
}

impl Default for Symbols {
    fn default() -> Self {
        // The debug file has been chosen already.
        let symbolizer =
            Symbolizer::builder().enable_auto_reload(false).set_debug_dirs(Some::<[&str; 0]>([])).build();
        Self { symbolizer, modules: Vec::new(), frames: HashMap::new() }
    }
}

impl Symbols {
    /// The frames at a code address, innermost first. There are several where calls were inlined.
    pub fn frames(&mut self, address: &Address) -> Vec<Frame> {
        if let Some(frames) = self.frames.get(address) {
            return frames.clone();
        }
        let module: Option<Text> = address.module.as_ref().map(|module| module.name.clone());
        let frame = |name: &str, code: Option<&CodeInfo<'_>>| Frame {
            function: name.into(),
            file: code.map(|code| code.to_path().to_string_lossy().into()),
            line: code.and_then(|code| code.line),
            module: module.clone(),
        };
        let frames: Vec<Frame> = match (self.look_up(address), &module) {
            (Some(symbol), _) => {
                (symbol.inlined.iter().rev().map(|inlined| frame(&inlined.name, inlined.code_info.as_ref())))
                    .chain([frame(&symbol.name, symbol.code_info.as_deref())])
                    .collect()
            }
            (None, Some(module)) => vec![frame(&format!("{module}+{:#x}", address.value), None)],
            (None, None) => vec![frame("[unknown code]", None)],
        };
        self.frames.insert(address.clone(), frames.clone());
        frames
    }

    /// The variable that a data address lies in.
    pub fn variable(&mut self, address: &Address) -> Option<Symbol> {
        self.look_up(address).map(|symbol| Symbol {
            name: (&*symbol.name).into(),
            offset: symbol.offset,
            size: symbol.size,
        })
    }

    fn look_up(&mut self, address: &Address) -> Option<Sym<'_>> {
        let module: &Arc<Module> = address.module.as_ref()?;
        if self.modules.len() >= MAX_MODULES || self.frames.len() >= MAX_ADDRESSES {
            *self = Self::default();
        }
        if !self.modules.iter().any(|known| Arc::ptr_eq(known, module)) {
            self.modules.push(module.clone());
        }
        let source = Source::Elf(Elf::new(format!("/proc/self/fd/{}", module.symbols.as_raw_fd())));
        let symbol: Sym<'_> =
            self.symbolizer.symbolize_single(&source, Input::VirtOffset(address.value)).ok()?.into_sym()?;
        // A symbol of no size is only the nearest one before the address, which in a stripped file is far off.
        symbol.size.is_none_or(|size| symbol.offset < size).then_some(symbol)
    }
}
