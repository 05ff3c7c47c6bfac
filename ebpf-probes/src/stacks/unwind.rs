//! Walks a copy of a stack from frame to frame.
//!
//! A frame is unwound by its module's tables if they cover it, else by reading its function's epilogue, and else by its
//! frame pointer. Generated code has only the last way.

use std::collections::HashMap;
use std::io::Read;

use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64};
use framehop::{FrameAddress, Unwinder as _};
use futexd_probe_abi::{FrameRecord, Sample};

use super::Address;
use super::instructions::{self, Epilogue};
use super::memory_map::MemoryMap;

const MAX_FRAMES: usize = 128;
/// Machine code is read in blocks of this size.
const BLOCK_BYTES: usize = 256;
/// The cache of rules is emptied at this size.
const MAX_RULES: usize = 50_000;

/// What a sample has of a thread's memory.
pub struct StackCopy<'a> {
    pub sample: &'a Sample,
    pub bytes: &'a [u8],
    pub frame_records: &'a [FrameRecord],
}

impl StackCopy<'_> {
    /// Returns the word that was at `address`, if it was copied.
    pub fn word(&self, address: u64) -> Option<u64> {
        let offset = address.wrapping_sub(self.sample.stack_base) as usize;
        let copied =
            self.bytes.get(offset..).and_then(<[u8]>::first_chunk).map(|bytes| u64::from_le_bytes(*bytes));
        copied.or_else(|| {
            let places =
                [self.sample.bp].into_iter().chain(self.frame_records.iter().map(|record| record.caller_bp));
            places.zip(self.frame_records).find_map(|(bp, record)| match address.wrapping_sub(bp) {
                0 => Some(record.caller_bp),
                8 => Some(record.return_address),
                _ => None,
            })
        })
    }
}

/// The registers of one frame.
#[derive(Debug, Clone, Copy)]
pub struct Registers {
    /// The address after the frame's call. Even the innermost is past its instruction, a system call or a stall.
    pub ip: u64,
    pub sp: u64,
    pub bp: u64,
}

/// The result of a walk.
pub struct Walk {
    /// The frames, with the innermost first.
    pub frames: Vec<Registers>,
    /// Whether the walk ended at a return address that the map does not have as code.
    pub left_the_map: bool,
}

/// The way to unwind the code at one address of a module.
enum Rule {
    Tables,
    /// The first of these epilogues that leads to a call is used, and otherwise the frame pointer.
    Epilogues(Vec<Epilogue>),
}

/// The caches that the walks of all processes share.
#[derive(Default)]
pub struct Unwinder {
    tables: CacheX86_64,
    rules: HashMap<Address, Rule>,
    /// Whether each address that an epilogue has led to follows a call.
    return_addresses: HashMap<Address, bool>,
}

impl Unwinder {
    pub fn walk(&mut self, map: &MemoryMap, stack: &StackCopy<'_>) -> Walk {
        let Sample { ip, sp, bp, .. } = *stack.sample;
        let mut frames = vec![Registers { ip, sp, bp }];
        while frames.len() < MAX_FRAMES
            && let Some(caller) = self.caller(map, stack, frames[frames.len() - 1], frames.len() == 1)
        {
            if !map.is_code(caller.ip) {
                return Walk { frames, left_the_map: caller.ip != 0 };
            }
            frames.push(caller);
        }
        Walk { frames, left_the_map: false }
    }

    /// Forgets the rules, which keep their modules open.
    pub fn clear(&mut self) {
        self.rules.clear();
        self.return_addresses.clear();
    }

    fn caller(
        &mut self,
        map: &MemoryMap,
        stack: &StackCopy<'_>,
        frame: Registers,
        is_first: bool,
    ) -> Option<Registers> {
        // A thread may be about to run the instruction at the first address. The others may be past their function.
        let looked_up = frame.ip.wrapping_sub((!is_first).into());
        let Some(address) = map.locate(looked_up) else { return by_frame_pointer(stack, frame) };
        if self.rules.len() + self.return_addresses.len() >= MAX_RULES {
            self.clear();
        }
        let rule = self.rules.entry(address).or_insert_with_key(|Address { module, value }| {
            if module.has_unwind_entry(*value) {
                return Rule::Tables;
            }
            let next = value.wrapping_add((!is_first).into());
            let mut blocks: HashMap<u64, Vec<u8>> = HashMap::new();
            let read = |at: u64, buffer: &mut [u8]| {
                // Blocks overlap, so that no instruction is cut.
                let start = at - at % BLOCK_BYTES as u64;
                let new = || module.contents(start, &mut [0; 2 * BLOCK_BYTES]).to_vec();
                let mut rest =
                    blocks.entry(start).or_insert_with(new).get((at - start) as usize..).unwrap_or_default();
                rest.read(buffer).unwrap_or(0)
            };
            Rule::Epilogues(instructions::epilogues(next, read))
        });
        match rule {
            Rule::Tables => {
                let address = if is_first {
                    FrameAddress::from_instruction_pointer(frame.ip)
                } else {
                    FrameAddress::from_return_address(frame.ip)?
                };
                let mut registers = UnwindRegsX86_64::new(frame.ip, frame.sp, frame.bp);
                let mut read = |address: u64| stack.word(address).ok_or(());
                let ip = map
                    .unwinder
                    .unwind_frame(address, &mut registers, &mut self.tables, &mut read)
                    .ok()??;
                Some(Registers { ip, sp: registers.sp(), bp: registers.bp() })
            }
            Rule::Epilogues(epilogues) => (epilogues.iter())
                .filter_map(|epilogue| by_epilogue(stack, frame, epilogue))
                .find(|caller| follows_call(map, caller.ip, &mut self.return_addresses))
                .or_else(|| by_frame_pointer(stack, frame)),
        }
    }
}

fn by_frame_pointer(stack: &StackCopy<'_>, frame: Registers) -> Option<Registers> {
    let (bp, ip) = (stack.word(frame.bp)?, stack.word(frame.bp.checked_add(8)?)?);
    (bp != frame.bp).then_some(Registers { ip, sp: frame.bp.checked_add(16)?, bp })
}

fn by_epilogue(stack: &StackCopy<'_>, frame: Registers, epilogue: &Epilogue) -> Option<Registers> {
    let slot = frame.sp.checked_add_signed(epilogue.return_address)?;
    let bp = match epilogue.saved_bp {
        Some(offset) => stack.word(frame.sp.checked_add_signed(offset)?)?,
        None => frame.bp,
    };
    Some(Registers { ip: stack.word(slot)?, sp: slot.checked_add(8)?, bp })
}

/// Returns whether `ip` can be a return address. Generated code is not in a file, so any address in it can.
fn follows_call(map: &MemoryMap, ip: u64, cache: &mut HashMap<Address, bool>) -> bool {
    const LONGEST_CALL: usize = 8;
    let check = |Address { module, value }: &Address| {
        instructions::ends_with_call(
            module.contents(value.wrapping_sub(LONGEST_CALL as u64), &mut [0; LONGEST_CALL]),
        )
    };
    map.is_code(ip) && map.locate(ip).is_none_or(|address| *cache.entry(address).or_insert_with_key(check))
}
