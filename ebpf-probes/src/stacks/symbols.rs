//! Names for addresses.

use std::collections::HashMap;
use std::sync::Arc;

use blazesym::symbolize::source::{Elf, Source};
use blazesym::symbolize::{CodeInfo, Input, Sym, Symbolizer};

use super::contain::contain;
use super::untrusted::{Snapshot, path_of};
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

struct Known {
    module: Arc<Module>,
    /// `None` if it has proved unfit.
    source: Option<Source<'static>>,
    /// blazesym knows it by descriptor number, so it must stay open for as long as that does.
    _snapshot: Option<Snapshot>,
}

impl Known {
    fn new(module: &Arc<Module>) -> Self {
        let snapshot: Option<Snapshot> = Snapshot::of(&module.symbols);
        let source = snapshot.as_ref().map(|snapshot| Source::Elf(Elf::new(path_of(&snapshot.file))));
        Self { module: module.clone(), source, _snapshot: snapshot }
    }
}

/// A cache of debug information.
pub struct Symbols {
    symbolizer: Symbolizer,
    modules: Vec<Known>,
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
        let source: &mut Option<Source<'static>> =
            match self.modules.iter().position(|known| Arc::ptr_eq(&known.module, module)) {
                Some(index) => &mut self.modules[index].source,
                None => &mut self.modules.push_mut(Known::new(module)).source,
            };
        let (symbolizer, input) = (&self.symbolizer, Input::VirtOffset(address.value));
        let Some(found) = contain(|| symbolizer.symbolize_single(source.as_ref()?, input).ok()) else {
            *source = None;
            return None;
        };
        let symbol: Sym<'_> = found?.into_sym()?;
        // A symbol of no size is only the nearest one before the address, which in a stripped file is far off.
        symbol.size.is_none_or(|size| symbol.offset < size).then_some(symbol)
    }
}
