//! Saves an emulated guest from code that QEMU has translated and the kernel has since changed.
//!
//! Linux patches a live instruction in steps: it makes the first byte an `int3`, changes the rest, and
//! then writes the new first byte. It does so at every load of a scheduler or a probe. QEMU drops the
//! translations of a byte *before* it stores that byte (`notdirty_write` in accel/tcg/cputlb.c), and
//! another CPU can translate the old one in between. That `int3` outlives the patch, so the kernel does
//! not expect it, and `exc_int3` calls `die("int3", regs, 0)`.
//!
//! A breakpoint on `die` catches this before it has had any effect. The repair drops the translation,
//! and returns from the trap to the instruction that is really there. Any other oops takes its course.

mod stub;

use std::collections::HashMap;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::Result;

use stub::{Register, Stub};

const INT3: u8 = 0xcc;
/// The offset of `ip` in `struct pt_regs`.
const SAVED_IP: u64 = 16 * 8;
/// An `int3` that is in memory too may be the next patch of the same place, so it is run again. One that
/// comes back this often is the kernel's own fault.
const MOST_DOUBTS: u32 = 16;

/// Guards the kernel whose `die` is at that address, from now until QEMU ends. QEMU has `patience` to
/// set the breakpoint.
pub fn guard(socket: UnixStream, die: u64, patience: Duration) -> Result<()> {
    socket.set_read_timeout(Some(patience))?;
    let mut stub: Stub = Stub::attach(socket.try_clone()?)?;
    stub.break_at(die)?;
    socket.set_read_timeout(None)?;
    std::thread::spawn(move || {
        let mut guard = Guard { stub, die, doubts: HashMap::new() };
        // An error means that QEMU has ended or that the kernel is past help. The session reports both.
        while guard.stub.resume().and_then(|()| guard.repair()).unwrap_or(false) {}
        let _ = guard.stub.detach();
    });
    Ok(())
}

struct Guard {
    stub: Stub,
    die: u64,
    /// For each trap frame, how often its `int3` was in memory too since the last one that was not.
    doubts: HashMap<u64, u32>,
}

impl Guard {
    /// Looks at the stopped CPU, and returns whether the kernel can go on.
    fn repair(&mut self) -> Result<bool> {
        let stub: &mut Stub = &mut self.stub;
        if stub.register(Register::Rip)? != self.die {
            return Ok(true);
        }
        let (reason, frame): (u64, u64) = (stub.register(Register::Rdi)?, stub.register(Register::Rsi)?);
        if stub.read(reason)? != *b"int3\0" {
            return Ok(false);
        }
        let saved_ip: u64 = frame.wrapping_add(SAVED_IP);
        let site: u64 = u64::from_le_bytes(stub.read(saved_ip)?).wrapping_sub(1);
        let byte: [u8; 1] = stub.read(site)?;
        if byte == [INT3] {
            let doubts: &mut u32 = self.doubts.entry(frame).or_default();
            *doubts += 1;
            if *doubts > MOST_DOUBTS {
                return Ok(false);
            }
        } else {
            self.doubts.clear();
        }
        // All CPUs stand between instructions, so this write cannot race as the kernel's did.
        stub.write(site, &byte)?;
        stub.write(saved_ip, &site.to_le_bytes())?;

        // `die` may return, and has not yet pushed anything.
        let stack: u64 = stub.register(Register::Rsp)?;
        let caller: u64 = u64::from_le_bytes(stub.read(stack)?);
        stub.set_register(Register::Rip, caller)?;
        stub.set_register(Register::Rsp, stack.wrapping_add(8))?;
        Ok(true)
    }
}
