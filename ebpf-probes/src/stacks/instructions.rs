//! Reads x86-64 machine code, to find what a sampled thread was stalled on, and to unwind code that has no tables.

use std::collections::{HashSet, VecDeque};

use futexd_probe_abi::CODE_BYTES;
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};

/// The general registers, in the order in which a sample has them.
const SAVED_REGISTERS: [Register; 15] = {
    use Register::*;
    [R15, R14, R13, R12, RBP, RBX, R11, R10, R9, R8, RAX, RCX, RDX, RSI, RDI]
};
/// The most instructions that are followed in search of a function's end, and the most ends that are returned.
const MAX_STEPS: usize = 3000;
const MAX_EPILOGUES: usize = 3;

/// A slow instruction that a CPU sample has caught.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stall {
    /// An atomic operation on the word at this address.
    Atomic(u64),
    /// The hint that a spin loop gives to the CPU.
    Pause,
}

/// Decodes every instruction that could end where `code` does, at the address `end`, with the longest first. Machine
/// code cannot be decoded backwards, so some are the tail of another instruction.
fn ending_at(code: &[u8], end: u64) -> impl Iterator<Item = Instruction> {
    (0..code.len()).filter_map(move |start| {
        let bytes = &code[start..];
        let instruction =
            Decoder::with_ip(64, bytes, end.wrapping_sub(bytes.len() as u64), DecoderOptions::NONE).decode();
        (!instruction.is_invalid() && instruction.len() == bytes.len()).then_some(instruction)
    })
}

/// Returns the stall that ends at `ip`. An interrupt waits for the instruction in progress, so the samples of a slow
/// instruction have the address of the next one.
pub fn stall(code: &[u8; CODE_BYTES], ip: u64, sp: u64, registers: &[u64; 15]) -> Option<Stall> {
    let value = |register: Register, _: usize, _: usize| match register.full_register() {
        Register::RSP => Some(sp),
        // Only FS and GS have a base, and what they address belongs to one thread.
        Register::DS | Register::SS | Register::ES | Register::CS => Some(0),
        full => SAVED_REGISTERS.iter().position(|saved| *saved == full).map(|index| registers[index]),
    };
    ending_at(code, ip).find_map(|instruction| {
        // `xchg` with memory needs no prefix to be atomic.
        let is_atomic = instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg;
        if is_atomic && instruction.op0_kind() == OpKind::Memory {
            instruction.virtual_address(0, 0, value).filter(|address| *address != 0).map(Stall::Atomic)
        } else {
            (instruction.mnemonic() == Mnemonic::Pause).then_some(Stall::Pause)
        }
    })
}

/// Returns whether `code` may end with a call, as the code before a return address does.
pub fn ends_with_call(code: &[u8]) -> bool {
    ending_at(code, 0).any(|instruction| instruction.mnemonic() == Mnemonic::Call)
}

/// What a function does to the stack on one way from some address to its `ret`. Offsets are in bytes from the stack
/// pointer at that address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Epilogue {
    /// The offset of the return address.
    pub return_address: i64,
    /// The offset from which `rbp` is restored, or `None` if it still has the caller's value.
    pub saved_bp: Option<i64>,
}

/// Follows the code from `start` to the nearest returns, as a debugger does where there are no unwind tables. musl has
/// none, and keeps no frame pointer either. `read` fills a buffer with the code at an address, and returns its length.
///
/// A way that leads through a call which never returns gives a wrong answer, so the caller must check each. There is no
/// answer for a function that restores its stack pointer from its frame pointer.
pub fn epilogues(start: u64, mut read: impl FnMut(u64, &mut [u8]) -> usize) -> Vec<Epilogue> {
    let (mut found, mut seen) = (Vec::new(), HashSet::new());
    let mut pending = VecDeque::from([(start, Epilogue::default())]);
    while found.len() < MAX_EPILOGUES
        && seen.len() < MAX_STEPS
        && let Some((ip, state)) = pending.pop_front()
    {
        if !seen.insert((ip, state)) {
            continue;
        }
        let mut code = [0_u8; CODE_BYTES];
        let length = read(ip, &mut code);
        let instruction = Decoder::with_ip(64, &code[..length], ip, DecoderOptions::NONE).decode();
        if restores_from_bp(&instruction) {
            return Vec::new();
        }
        let Some(state) = after(&instruction, state) else { continue };
        let (next, target) = ((instruction.next_ip(), state), (instruction.near_branch_target(), state));
        match instruction.flow_control() {
            FlowControl::Next | FlowControl::Call | FlowControl::IndirectCall => pending.push_back(next),
            FlowControl::ConditionalBranch => pending.extend([next, target]),
            FlowControl::UnconditionalBranch => pending.push_back(target),
            FlowControl::Return if state.return_address >= 0 && !found.contains(&state) => found.push(state),
            _ => {}
        }
    }
    found
}

fn restores_from_bp(instruction: &Instruction) -> bool {
    let sources = [instruction.op1_register(), instruction.memory_base()];
    instruction.mnemonic() == Mnemonic::Leave
        || (instruction.op0_register() == Register::RSP && sources.contains(&Register::RBP))
}

/// Returns the state after `instruction`, or `None` if the stack pointer gets a value that is not known.
fn after(instruction: &Instruction, state: Epilogue) -> Option<Epilogue> {
    let Epilogue { return_address: sp, saved_bp } = state;
    let moved = |by: i64| Some(Epilogue { return_address: sp.checked_add(by)?, saved_bp });
    // A slot below the first stack pointer was filled on the way, with the value that `rbp` has now.
    let restored = |slot: i64| Some(slot).filter(|slot| *slot >= 0);
    let immediate = || instruction.try_immediate(1).ok().map(|value| value as i64);
    let is_on_stack =
        (instruction.memory_base(), instruction.memory_index()) == (Register::RSP, Register::None);
    let displacement = instruction.memory_displacement64() as i64;
    match (instruction.mnemonic(), instruction.op0_register()) {
        (Mnemonic::Pop, Register::RBP) => Some(Epilogue { saved_bp: restored(sp), ..moved(8)? }),
        (Mnemonic::Pop, _) => moved(8),
        (Mnemonic::Push, _) => moved(-8),
        (Mnemonic::Mov, Register::RBP) if is_on_stack => {
            Some(Epilogue { saved_bp: restored(sp.checked_add(displacement)?), ..state })
        }
        (Mnemonic::Add, Register::RSP) => moved(immediate()?),
        (Mnemonic::Sub, Register::RSP) => moved(immediate()?.checked_neg()?),
        (Mnemonic::Lea, Register::RSP) if is_on_stack => moved(displacement),
        (Mnemonic::Cmp | Mnemonic::Test, _) => Some(state),
        (_, Register::RSP) => None,
        _ => Some(state),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stall_after(bytes: &[u8]) -> Option<Stall> {
        let mut code = [0x90; CODE_BYTES];
        code[CODE_BYTES - bytes.len()..].copy_from_slice(bytes);
        stall(&code, 0x4000, 0x7000, &std::array::from_fn(|index| 0x100 * (index as u64 + 1)))
    }

    fn epilogues_of(code: &[u8]) -> Vec<(i64, Option<i64>)> {
        let read = |address: u64, buffer: &mut [u8]| {
            std::io::Read::read(&mut code.get(address as usize..).unwrap_or_default(), buffer).unwrap()
        };
        epilogues(0, read).iter().map(|end| (end.return_address, end.saved_bp)).collect()
    }

    #[test]
    fn an_atomic_instruction_gives_the_address_of_its_operand() {
        // lock cmpxchg [rdi], edx; lock xadd [rip+0x2010], rax; xchg [r14+0x10], eax
        assert_eq!(stall_after(b"\xf0\x0f\xb1\x17"), Some(Stall::Atomic(0xf00)));
        assert_eq!(stall_after(b"\xf0\x48\x0f\xc1\x05\x10\x20\x00\x00"), Some(Stall::Atomic(0x6010)));
        assert_eq!(stall_after(b"\x41\x87\x46\x10"), Some(Stall::Atomic(0x210)));
        assert_eq!(stall_after(b"\xf3\x90"), Some(Stall::Pause));
        // A jump follows the atomic instruction; two registers are exchanged; 0xf0 is the displacement of a load.
        for other in [&b"\xf0\x0f\xb1\x17\x75\x05"[..], b"\x87\xd8", b"\x8b\x45\xf0\x01\xd0"] {
            assert_eq!(stall_after(other), None);
        }
    }

    #[test]
    fn an_epilogue_is_found_past_a_loop() {
        // syscall; test eax, eax; jnz back; add rsp, 0x18; pop rbx; pop rbp; pop r12; ret
        assert_eq!(
            epilogues_of(b"\x0f\x05\x85\xc0\x75\xfa\x48\x83\xc4\x18\x5b\x5d\x41\x5c\xc3"),
            [(48, Some(32))]
        );
        // push rbp; pop rbp; ret
        assert_eq!(epilogues_of(b"\x55\x5d\xc3"), [(0, None)]);
        // leave; ret, and a loop that pushes for ever
        assert_eq!([epilogues_of(b"\xc9\xc3"), epilogues_of(b"\x50\xeb\xfd")], [[], []]);
    }

    #[test]
    fn any_bytes_are_decoded_or_refused() {
        futexd_fuzz::binary(
            b"\x0f\x05\x85\xc0\x75\xfa\x48\x83\xc4\x18\x5b\x5d\x41\x5c\xc3\xf0\x0f\xb1\x17",
            2000,
            |code| {
                stall_after(&code[code.len().saturating_sub(CODE_BYTES)..]).is_some()
                    & !epilogues_of(code).is_empty()
            },
        );
    }
}
