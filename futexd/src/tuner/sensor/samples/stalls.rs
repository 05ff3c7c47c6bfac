//! Tells whether a sample has caught a thread in an atomic operation, a spin loop or a system call.
//!
//! A timer interrupt waits for the instruction in progress, so a slow instruction's samples have the address of the next
//! one. x86 code cannot be decoded backwards, so this only looks for bytes that make such an instruction end there. A
//! rare mistake costs no more than a trial.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// The longest locked instruction that is recognised, in bytes.
const WINDOW: usize = 12;
/// The cache is emptied at this size, since a JIT compiler reuses addresses.
const MAX_CACHED: usize = 4096;

const PAUSE: &[u8] = &[0xf3, 0x90];
const SYSCALL: &[u8] = &[0x0f, 0x05];

/// A slow instruction. A contended thread spends its time in the first two.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stall {
    Atomic,
    /// The hint that a spin loop gives to the CPU.
    Pause,
    /// The kernel enters and leaves a system call with interrupts off, so part of its time is sampled in user mode.
    Syscall,
}

/// The code of one process.
pub struct Code {
    memory: File,
    stalls: HashMap<u64, Option<Stall>>,
}

impl Code {
    /// This needs the right to trace thread `tid`, which a security module may deny to the thread's own user.
    pub fn open(tid: u32) -> Option<Self> {
        Some(Self { memory: File::open(format!("/proc/{tid}/mem")).ok()?, stalls: HashMap::new() })
    }

    /// The stall that ends at `address`, if the instruction before it is one.
    pub fn stall_at(&mut self, address: u64) -> Option<Stall> {
        if self.stalls.len() >= MAX_CACHED {
            self.stalls.clear();
        }
        *self.stalls.entry(address).or_insert_with(|| {
            let mut code = [0; WINDOW];
            self.memory.read_exact_at(&mut code, address.saturating_sub(WINDOW as u64)).ok()?;
            if code.ends_with(PAUSE) {
                Some(Stall::Pause)
            } else if code.ends_with(SYSCALL) {
                Some(Stall::Syscall)
            } else {
                ends_with_atomic(&code).then_some(Stall::Atomic)
            }
        })
    }
}

fn ends_with_atomic(code: &[u8]) -> bool {
    (0..code.len()).any(|start| match &code[start..] {
        // `xchg` with memory needs no prefix to be atomic.
        [0x86 | 0x87, operand @ ..] => is_memory_operand(operand, 0),
        [0xf0, 0x40..=0x4f, rest @ ..] | [0xf0, rest @ ..] => match rest {
            [0x0f, 0xba, operand @ ..] | [0x80 | 0x83, operand @ ..] => is_memory_operand(operand, 1),
            [0x81, operand @ ..] => is_memory_operand(operand, 4),
            [0x0f, _, operand @ ..] | [0x00..=0x31 | 0x86 | 0x87 | 0xfe | 0xff, operand @ ..] => {
                is_memory_operand(operand, 0)
            }
            _ => false,
        },
        _ => false,
    })
}

/// Whether `bytes` are exactly one memory operand, followed by an immediate value of `immediate` bytes.
fn is_memory_operand(bytes: &[u8], immediate: usize) -> bool {
    let Some(modrm) = bytes.first() else { return false };
    let has_sib = modrm & 7 == 4;
    let base = if has_sib { bytes.get(1).map_or(0, |sib| sib & 7) } else { modrm & 7 };
    let displacement = match modrm >> 6 {
        0 if base == 5 => 4,
        0 => 0,
        1 => 1,
        2 => 4,
        _ => return false,
    };
    bytes.len() == 1 + usize::from(has_sib) + displacement + immediate
}

#[cfg(test)]
mod tests {
    use super::ends_with_atomic;

    #[test]
    fn only_an_atomic_instruction_that_ends_at_the_address_counts() {
        let stalls: [&[u8]; 4] = [
            b"\x31\xc0\xf0\x0f\xb1\x17",             // lock cmpxchg [rdi], edx
            b"\xf0\x48\x0f\xc1\x05\x10\x20\x00\x00", // lock xadd [rip+0x2010], rax
            b"\xf0\x83\x44\x24\xc0\x00",             // lock add dword [rsp-0x40], 0
            b"\x41\x87\x46\x10",                     // xchg [r14+0x10], eax
        ];
        let others: [&[u8]; 3] = [
            b"\xf0\x0f\xb1\x17\x75\x05", // A jump follows the atomic instruction.
            b"\x87\xd8",                 // xchg eax, ebx
            b"\x8b\x45\xf0\x01\xd0",     // 0xf0 is the displacement of a load.
        ];
        assert_eq!((stalls.map(ends_with_atomic), others.map(ends_with_atomic)), ([true; 4], [false; 3]));
    }
}
