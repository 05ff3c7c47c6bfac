//! Names the Java methods that HotSpot interprets. A perf map calls them all "Interpreter", and a program's outer loop
//! often stays interpreted for good.
//!
//! HotSpot exports the layout of its own structures for its debugger, in tables called VMStructs. So no offset here
//! depends on the version.

use std::collections::HashMap;
use std::ops::Range;

use futexd_text::Text;

use crate::memory::Memory;
use crate::profile::Frame;

/// The table of fields, the size of its entries, and the place in an entry of the type's name, the field's name, the
/// field's offset and a static field's address.
const FIELD_TABLE: [&str; 6] = [
    "gHotSpotVMStructs",
    "gHotSpotVMStructEntryArrayStride",
    "gHotSpotVMStructEntryTypeNameOffset",
    "gHotSpotVMStructEntryFieldNameOffset",
    "gHotSpotVMStructEntryOffsetOffset",
    "gHotSpotVMStructEntryAddressOffset",
];
/// The table of types, the size of its entries, and the place in an entry of the type's name and size.
const TYPE_TABLE: [&str; 4] = [
    "gHotSpotVMTypes",
    "gHotSpotVMTypeEntryArrayStride",
    "gHotSpotVMTypeEntryTypeNameOffset",
    "gHotSpotVMTypeEntrySizeOffset",
];
/// The symbol by which HotSpot is recognised.
pub const MAIN_EXPORT: &str = FIELD_TABLE[0];

pub fn exports() -> impl Iterator<Item = &'static str> {
    FIELD_TABLE.into_iter().chain(TYPE_TABLE)
}

/// An interpreted frame has the pointer to its method this many bytes below its frame pointer.
pub const METHOD_BELOW_BP: u64 = 24;
/// The most entries that are read from a table. Each has about a thousand.
const MAX_ENTRIES: usize = 8192;
const MAX_CACHED: usize = 4096;

/// The interpreter of one JVM, with the byte offsets that lead from a method to its name.
pub struct Interpreter {
    /// The addresses of the interpreter's generated code.
    pub code: Range<u64>,
    method_const: u64,
    const_pool: u64,
    const_name_index: u64,
    pool_holder: u64,
    pool_entries: u64,
    class_name: u64,
    symbol_length: u64,
    symbol_body: u64,
    names: HashMap<u64, Text>,
}

impl Interpreter {
    /// Finds the interpreter, once the JVM has generated it. `export` gives the address of a dynamic symbol.
    pub fn find(memory: Memory, export: impl Fn(&str) -> Option<u64>) -> Option<Self> {
        let value = |name: &str| memory.field::<u64>(export(name)?, 0);
        let name_at = |entry: u64, offset: u64| {
            let mut name = [0_u8; 64];
            memory.fill(memory.pointer(entry, offset)?, &mut name);
            Some(Text::from_c_bytes(&name))
        };
        // A table ends with an entry that has no type name.
        let entries = |table: u64, stride: u64, type_name: u64| {
            let addresses =
                (0..MAX_ENTRIES as u64).map(move |index| table.wrapping_add(index.wrapping_mul(stride)));
            addresses.map_while(move |entry| Some((entry, name_at(entry, type_name)?)))
        };

        let [table, stride, type_name, field_name, offset, address] = FIELD_TABLE.map(value);
        let fields: Vec<(u64, Text)> = entries(table?, stride?, type_name?).collect();
        let field = |owner: &str, name: &str, column: Option<u64>| {
            let is_it = |entry: u64| field_name.and_then(|at| name_at(entry, at)).as_deref() == Some(name);
            let (entry, _) = fields.iter().find(|(entry, found)| &**found == owner && is_it(*entry))?;
            memory.field::<u64>(*entry, column?)
        };
        let stubs = memory.pointer(field("AbstractInterpreter", "_code", address)?, 0)?;
        let start = memory.pointer(stubs, field("StubQueue", "_stub_buffer", offset)?)?;
        let length: u32 = memory.field(stubs, field("StubQueue", "_buffer_limit", offset)?)?;

        let [table, stride, type_name, size] = TYPE_TABLE.map(value);
        let (pool, _) = entries(table?, stride?, type_name?).find(|(_, name)| &**name == "ConstantPool")?;
        Some(Self {
            code: start..start.saturating_add(length.into()),
            method_const: field("Method", "_constMethod", offset)?,
            const_pool: field("ConstMethod", "_constants", offset)?,
            const_name_index: field("ConstMethod", "_name_index", offset)?,
            pool_holder: field("ConstantPool", "_pool_holder", offset)?,
            pool_entries: memory.field(pool, size?)?,
            class_name: field("Klass", "_name", offset)?,
            symbol_length: field("Symbol", "_length", offset)?,
            symbol_body: field("Symbol", "_body", offset)?,
            names: HashMap::new(),
        })
    }

    /// Returns the frame of the `Method` at this address, named as compiled methods are.
    pub fn frame(&mut self, memory: Memory, method: u64) -> Option<Frame> {
        if !self.names.contains_key(&method) {
            if self.names.len() >= MAX_CACHED {
                self.names.clear();
            }
            self.names.insert(method, self.read_name(memory, method)?);
        }
        Some(Frame { function: self.names.get(&method)?.clone(), ..Frame::default() })
    }

    fn read_name(&self, memory: Memory, method: u64) -> Option<Text> {
        let symbol = |address: u64| {
            let length: u16 = memory.field(address, self.symbol_length)?;
            String::from_utf8(memory.bytes(address.wrapping_add(self.symbol_body), length.into())?).ok()
        };
        let constants = memory.pointer(method, self.method_const)?;
        let pool = memory.pointer(constants, self.const_pool)?;
        let index: u16 = memory.field(constants, self.const_name_index)?;
        let name = symbol(memory.pointer(pool, self.pool_entries.wrapping_add(8 * u64::from(index)))?)?;
        let class = symbol(memory.pointer(memory.pointer(pool, self.pool_holder)?, self.class_name)?)?;
        Some(format!("{}.{name}", class.replace('/', ".")).into())
    }
}
