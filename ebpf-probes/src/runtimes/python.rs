//! Reads the threads and the functions of CPython 3.11 to 3.13 from its memory. It needs neither symbols nor a flag.
//!
//! The loader finds each thread's state and tells the probes. They copy the thread's frames as pairs of addresses, and
//! the loader turns each pair into a function, a file and a line.

use std::collections::HashMap;

use futexd_probe_abi::python::{self, Layout, MAX_THREADS, NO_CFRAME};
use futexd_text::Text;

use crate::memory::Memory;
use crate::profile::Frame;

const RUNTIME: &str = "_PyRuntime";
const VERSION: &str = "Py_Version";
const CODE_TYPE: &str = "PyCode_Type";
pub const EXPORTS: [&str; 3] = [RUNTIME, VERSION, CODE_TYPE];

/// The function that runs Python's bytecode. The native frames from there outward stand for Python's own.
pub const EVALUATOR: &str = "_PyEval_EvalFrameDefault";

/// The most code objects that are cached for one process.
const MAX_CACHED: usize = 4096;
const MAX_INTERPRETERS: usize = 64;
/// The limits on a name in characters, and on a line table and the fixed part of a code object in bytes.
const MAX_NAME_CHARS: usize = 1024;
const MAX_TABLE_BYTES: usize = 64 << 10;
const MAX_HEADER_BYTES: u64 = 512;

/// The byte offsets of the fields that are read, each named after its structure and its member.
#[derive(Debug, Clone, Copy)]
struct Offsets {
    walk: Layout,
    runtime_interpreters: u64,
    interpreter_next: u64,
    interpreter_threads: u64,
    state_next: u64,
    object_type: u64,
    code_filename: u64,
    code_name: u64,
    code_linetable: u64,
    code_firstlineno: u64,
    code_instructions: u64,
    bytes_size: u64,
    bytes_data: u64,
    string_length: u64,
    string_state: u64,
    /// The offset of the characters in a string that has only ASCII, and in any other.
    string_data: [u64; 2],
}

const PYTHON_3_11: Offsets = Offsets {
    walk: Layout {
        state_thread_id: 152,
        state_frame: 56,
        cframe_frame: 8,
        frame_previous: 48,
        frame_code: 32,
        frame_instruction: 56,
    },
    runtime_interpreters: 40,
    interpreter_next: 0,
    interpreter_threads: 16,
    state_next: 8,
    object_type: 8,
    code_filename: 112,
    code_name: 120,
    code_linetable: 136,
    code_firstlineno: 72,
    code_instructions: 184,
    bytes_size: 16,
    bytes_data: 32,
    string_length: 16,
    string_state: 32,
    string_data: [48, 72],
};

const PYTHON_3_12: Offsets = Offsets {
    walk: Layout {
        state_thread_id: 136,
        cframe_frame: 0,
        frame_previous: 8,
        frame_code: 0,
        ..PYTHON_3_11.walk
    },
    interpreter_threads: 72,
    code_firstlineno: 68,
    code_instructions: 192,
    string_data: [40, 56],
    ..PYTHON_3_11
};

impl Offsets {
    /// Takes the offsets from the `_Py_DebugOffsets` with which the runtime of 3.13 starts. A free-threaded build has
    /// other offsets than the usual one.
    fn from_table_of_3_13(table: &[u64]) -> Self {
        let short = |index: usize| table[index] as u32;
        Self {
            walk: Layout {
                state_thread_id: short(24),
                state_frame: short(23),
                cframe_frame: NO_CFRAME,
                frame_previous: short(29),
                frame_code: short(30),
                frame_instruction: short(31),
            },
            runtime_interpreters: table[5],
            interpreter_next: table[8],
            interpreter_threads: table[9],
            state_next: table[21],
            object_type: table[45],
            code_filename: table[35],
            code_name: table[36],
            code_linetable: table[38],
            code_firstlineno: table[39],
            code_instructions: table[43],
            bytes_size: table[65],
            bytes_data: table[66],
            string_length: table[69],
            string_state: table[68],
            string_data: [table[70], table[70].wrapping_add(16)],
        }
    }
}

/// What has been read from one code object.
struct Code {
    /// The addresses of its name, file and line table. They change if the object's memory is reused.
    identity: [u64; 3],
    name: Text,
    file: Text,
    first_line: i32,
    line_table: Vec<u8>,
}

/// The CPython runtime of one process.
pub struct Interpreter {
    runtime: u64,
    code_type: u64,
    offsets: Offsets,
    codes: HashMap<u64, Code>,
}

impl Interpreter {
    /// Finds the runtime of a supported version. `export` gives the address of a dynamic symbol in the process.
    pub fn find(memory: Memory, export: impl Fn(&str) -> Option<u64>) -> Option<Self> {
        let runtime = export(RUNTIME)?;
        let offsets = match memory.field::<u32>(export(VERSION)?, 0)? >> 16 {
            0x30b => PYTHON_3_11,
            0x30c => PYTHON_3_12,
            0x30d => Offsets::from_table_of_3_13(&memory.field::<[u64; 71]>(runtime, 0)?),
            _ => return None,
        };
        Some(Self { runtime, code_type: export(CODE_TYPE)?, offsets, codes: HashMap::new() })
    }

    /// Finds the state of the thread that has this thread pointer.
    pub fn thread(&self, memory: Memory, thread_pointer: u64) -> Option<python::Thread> {
        let offsets = &self.offsets;
        let list = move |head: Option<u64>, next: u64| {
            std::iter::successors(head, move |at| memory.pointer(*at, next))
        };
        let state =
            list(memory.pointer(self.runtime, offsets.runtime_interpreters), offsets.interpreter_next)
                .take(MAX_INTERPRETERS)
                .flat_map(|interpreter| {
                    list(memory.pointer(interpreter, offsets.interpreter_threads), offsets.state_next)
                })
                .take(MAX_THREADS as usize)
                .find(|state| {
                    memory.field(*state, offsets.walk.state_thread_id.into()) == Some(thread_pointer)
                })?;
        Some(python::Thread { state, layout: offsets.walk })
    }

    /// Names a frame. There is no name for the frames that the interpreter inserts where C calls Python.
    pub fn frame(&mut self, memory: Memory, frame: &python::Frame) -> Option<Frame> {
        // Once the process has exited, only the cache is left.
        if let Some(header) =
            memory.bytes(frame.code, self.offsets.code_instructions.min(MAX_HEADER_BYTES) as usize)
        {
            self.update_cache(memory, frame.code, &header)?;
        }
        let code = self.codes.get(&frame.code).filter(|code| &*code.name != "<interpreter trampoline>")?;
        let offset =
            frame.instruction.saturating_sub(frame.code.wrapping_add(self.offsets.code_instructions));
        Some(Frame {
            function: code.name.clone(),
            file: Some(code.file.clone()),
            line: u32::try_from(line_at(&code.line_table, code.first_line, offset / 2)).ok(),
            module: None,
        })
    }

    /// Makes sure that the cache has the code object at `address`, which starts with `header`.
    fn update_cache(&mut self, memory: Memory, address: u64, header: &[u8]) -> Option<()> {
        let offsets = &self.offsets;
        let word = |offset: u64| Some(u64::from_le_bytes(*header.get(offset as usize..)?.first_chunk()?));
        if word(offsets.object_type)? != self.code_type {
            return None;
        }
        let identity @ [name, file, table] =
            [word(offsets.code_name)?, word(offsets.code_filename)?, word(offsets.code_linetable)?];
        if self.codes.get(&address).is_some_and(|code| code.identity == identity) {
            return Some(());
        }
        let table_bytes = memory.field::<usize>(table, offsets.bytes_size)?.min(MAX_TABLE_BYTES);
        let code = Code {
            identity,
            name: self.string(memory, name)?,
            file: self.string(memory, file)?,
            first_line: word(offsets.code_firstlineno)? as i32,
            line_table: memory.bytes(table.wrapping_add(offsets.bytes_data), table_bytes)?,
        };
        if self.codes.len() >= MAX_CACHED {
            self.codes.clear();
        }
        self.codes.insert(address, code);
        Some(())
    }

    /// Reads a compact string, whose characters follow its header and have one, two or four bytes each.
    fn string(&self, memory: Memory, address: u64) -> Option<Text> {
        let length = memory.field::<usize>(address, self.offsets.string_length)?.min(MAX_NAME_CHARS);
        // The state's bits are `interned` (2), `kind` (3), `compact` and `ascii`.
        let state: u8 = memory.field(address, self.offsets.string_state)?;
        let (width, is_compact, is_ascii) =
            (usize::from(state >> 2 & 7), state & 0x20 != 0, state & 0x40 != 0);
        if !is_compact || ![1, 2, 4].contains(&width) {
            return None;
        }
        let data = address.wrapping_add(self.offsets.string_data[usize::from(!is_ascii)]);
        let character = |bytes: &[u8]| {
            let value = bytes.iter().rev().fold(0, |value, byte| value << 8 | u32::from(*byte));
            char::from_u32(value).unwrap_or(char::REPLACEMENT_CHARACTER)
        };
        Some(memory.bytes(data, length * width)?.chunks(width).map(character).collect::<String>().into())
    }
}

/// Returns the line of instruction number `index`, by a `co_linetable`.
///
/// Only the first byte of an entry has its top bit set. That byte also has the entry's form in four bits, and the
/// number of instructions that it covers, less one, in three.
fn line_at(table: &[u8], first_line: i32, mut index: u64) -> i32 {
    let mut line = first_line;
    for entry in table.chunk_by(|_, next| next & 0x80 == 0) {
        line = line.wrapping_add(match entry[0] >> 3 & 15 {
            form @ 10..=12 => i32::from(form - 10),
            13 | 14 => signed_varint(&entry[1..]),
            _ => 0,
        });
        match index.checked_sub(u64::from(entry[0] & 7) + 1) {
            Some(rest) => index = rest,
            None => break,
        }
    }
    line
}

/// Decodes a number that has six bits in each byte, lowest first, and its sign in the lowest bit.
fn signed_varint(bytes: &[u8]) -> i32 {
    let length = bytes.iter().position(|byte| byte & 0x40 == 0).map_or(0, |last| last + 1);
    let value = bytes[..length].iter().rev().fold(0_u32, |value, byte| value << 6 | u32::from(byte & 0x3f));
    if value & 1 == 0 { (value >> 1) as i32 } else { -((value >> 1) as i32) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the line table of each function in `argparse`, with its first line and the line of each instruction.
    fn real_tables() -> Vec<(Vec<u8>, i32, Vec<Option<i32>>)> {
        let script = "import argparse, json
codes = [f.__code__ for f in vars(argparse.ArgumentParser).values() if hasattr(f, '__code__')]
print(json.dumps([[list(c.co_linetable), c.co_firstlineno, [p[0] for p in c.co_positions()]] for c in codes]))";
        let output = std::process::Command::new("/usr/bin/python3").args(["-c", script]).output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap()
    }

    #[test]
    fn lines_agree_with_pythons_own() {
        let tables = real_tables();
        assert!(tables.len() > 20);
        for (table, first_line, lines) in tables {
            for (index, line) in
                lines.into_iter().enumerate().filter_map(|(index, line)| Some((index, line?)))
            {
                assert_eq!(line_at(&table, first_line, index as u64), line);
            }
        }
    }

    #[test]
    fn a_damaged_line_table_gives_some_line() {
        let (table, first_line, _) = real_tables().swap_remove(0);
        let last = line_at(&table, first_line, u64::MAX);
        futexd_fuzz::binary(&table, 2000, |damaged| line_at(damaged, first_line, u64::MAX) == last);
    }

    #[test]
    fn a_circular_list_of_threads_ends() {
        let mut words = [0_u64; 32];
        let own_address = words.as_ptr() as u64;
        words.fill(own_address);
        let runtime = std::hint::black_box(&words).as_ptr() as u64;
        let interpreter = Interpreter { runtime, code_type: 0, offsets: PYTHON_3_11, codes: HashMap::new() };
        assert!(interpreter.thread(Memory::own(), runtime).is_some());
        assert!(interpreter.thread(Memory::own(), 1).is_none());
    }
}
