//! Names for addresses.

use std::collections::HashMap;
use std::sync::Arc;

use super::reader::{Found, Name, Reader};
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
    /// Whether it has ended a reader.
    is_unfit: bool,
}

/// A cache of debug information.
#[derive(Default)]
pub struct Symbols {
    reader: Option<Reader>,
    modules: Vec<Known>,
    frames: HashMap<Address, Vec<Frame>>,
}

impl Symbols {
    /// The frames at a code address, innermost first. There are several where calls were inlined.
    pub fn frames(&mut self, address: &Address) -> Vec<Frame> {
        if let Some(frames) = self.frames.get(address) {
            return frames.clone();
        }
        let module: Option<Text> = address.module.as_ref().map(|module| module.name.clone());
        let frame = |Name { name, file, line }| Frame {
            function: name.into(),
            file: file.map(Text::from),
            line,
            module: module.clone(),
        };
        let nameless = |name: String| vec![frame(Name { name, file: None, line: None })];
        let frames: Vec<Frame> = match (self.look_up(address), &module) {
            (Some(found), _) => found.inlined.into_iter().chain([found.symbol]).map(frame).collect(),
            (None, Some(module)) => nameless(format!("{module}+{:#x}", address.value)),
            (None, None) => nameless("[unknown code]".to_owned()),
        };
        self.frames.insert(address.clone(), frames.clone());
        frames
    }

    /// The variable that a data address lies in.
    pub fn variable(&mut self, address: &Address) -> Option<Symbol> {
        let Found { symbol, offset, size, .. } = self.look_up(address)?;
        Some(Symbol { name: symbol.name.into(), offset, size })
    }

    fn look_up(&mut self, address: &Address) -> Option<Found> {
        let module: &Arc<Module> = address.module.as_ref()?;
        if self.modules.len() >= MAX_MODULES || self.frames.len() >= MAX_ADDRESSES {
            *self = Self::default();
        }
        let known: Option<usize> = self.modules.iter().position(|known| Arc::ptr_eq(&known.module, module));
        let number: usize = known.unwrap_or_else(|| {
            self.modules.push(Known { module: module.clone(), is_unfit: false });
            self.modules.len() - 1
        });
        if self.modules[number].is_unfit {
            return None;
        }
        let mut reader: Reader = self.reader.take().or_else(|| Reader::start().ok())?;
        let Ok(found) = reader.look_up(number, &module.symbols, address.value) else {
            self.modules[number].is_unfit = true;
            return None;
        };
        self.reader = Some(reader);
        // A symbol of no size is only the nearest one before the address, which in a stripped file is far off.
        found.filter(|found| found.size.is_none_or(|size| found.offset < size))
    }
}
