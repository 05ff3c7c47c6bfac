//! Checks what unwind tables cover, and whether those that another user has written are safe.
//!
//! They may hold expressions, which framehop evaluates without a limit on steps. One with a jump could loop for
//! ever, and compilers emit none. So tables with a jump are not used.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use gimli::{
    BaseAddresses, CallFrameInstruction, CallFrameInstructionIter, CieOrFde, EhFrame, EhFrameHdr, Encoding,
    EndianSlice, LittleEndian, Operation, UnwindSection,
};

use super::module::Bytes;

type Slice<'a> = EndianSlice<'a, LittleEndian>;
/// A section's addresses and contents.
pub type Table = (Range<u64>, Bytes);

/// Returns whether `eh_frame` has an entry for the code at `address`. Without an index, this takes linear time.
pub fn covers(eh_frame: &Table, index: Option<&Table>, address: u64) -> bool {
    let bases = BaseAddresses::default().set_eh_frame(eh_frame.0.start).set_text(0).set_got(0);
    let bases = bases.set_eh_frame_hdr(index.map_or(0, |(addresses, _)| addresses.start));
    let section = EhFrame::new(&eh_frame.1, LittleEndian);
    let header = index.and_then(|(_, bytes)| EhFrameHdr::new(bytes, LittleEndian).parse(&bases, 8).ok());
    match header.as_ref().and_then(|header| header.table()) {
        Some(table) => table.fde_for_address(&section, &bases, address, EhFrame::cie_from_offset).is_ok(),
        None => section.fde_for_address(&bases, address, EhFrame::cie_from_offset).is_ok(),
    }
}

/// Returns whether unwinding with `eh_frame`, and with its index if it has one, is sure to terminate. The
/// check takes linear time.
pub fn always_terminates(eh_frame: &Table, index: Option<&Table>) -> bool {
    let bases = BaseAddresses::default().set_eh_frame(eh_frame.0.start).set_text(0).set_got(0);
    let check = || -> gimli::Result<bool> {
        let Some(functions) = functions(&EhFrame::new(&eh_frame.1, LittleEndian), &bases)? else {
            return Ok(false);
        };
        // The index could lead to an entry that hides inside another.
        let Some((addresses, bytes)) = index else { return Ok(true) };
        let bases = bases.clone().set_eh_frame_hdr(addresses.start);
        let header = EhFrameHdr::new(bytes, LittleEndian).parse(&bases, 8)?;
        let (Some(table), start) = (header.table(), header.eh_frame_ptr().direct()?) else { return Ok(true) };
        let mut rows = table.iter(&bases);
        while let Some((_, entry)) = rows.next()? {
            if !functions.contains(&entry.direct()?.wrapping_sub(start)) {
                return Ok(false);
            }
        }
        Ok(true)
    };
    check().unwrap_or(false)
}

/// Returns the offset of each function's entry, or `None` if an expression in any entry has a jump.
fn functions(section: &EhFrame<Slice<'_>>, bases: &BaseAddresses) -> gimli::Result<Option<HashSet<u64>>> {
    let (mut common, mut functions) = (HashMap::new(), HashSet::new());
    let mut entries = section.entries(bases);
    while let Some(entry) = entries.next()? {
        let jumps = match entry {
            CieOrFde::Cie(cie) => {
                let jumps = has_jump(section, cie.instructions(section, bases), cie.encoding())?;
                common.insert(cie.offset(), cie);
                jumps
            }
            CieOrFde::Fde(partial) => {
                let unknown = gimli::Error::NoUnwindInfoForAddress;
                let fde = partial.parse(|_, _, offset| common.get(&offset.0).cloned().ok_or(unknown))?;
                functions.insert(fde.offset() as u64);
                has_jump(section, fde.instructions(section, bases), fde.cie().encoding())?
            }
        };
        if jumps {
            return Ok(None);
        }
    }
    Ok(Some(functions))
}

fn has_jump<'a>(
    section: &EhFrame<Slice<'a>>,
    mut instructions: CallFrameInstructionIter<'_, Slice<'a>>,
    encoding: Encoding,
) -> gimli::Result<bool> {
    // An instruction that does not parse also ends an unwind, so what follows it need not be checked.
    while let Ok(Some(instruction)) = instructions.next() {
        let (CallFrameInstruction::DefCfaExpression { expression }
        | CallFrameInstruction::Expression { expression, .. }
        | CallFrameInstruction::ValExpression { expression, .. }) = instruction
        else {
            continue;
        };
        let mut operations = expression.get(section)?.operations(encoding);
        while let Ok(Some(operation)) = operations.next() {
            if matches!(operation, Operation::Skip { .. } | Operation::Bra { .. }) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
