//! Putting the addresses and sizes of the XDP program's large arrays into its instructions.
//!
//! The kernel can put the address of an array's only value into an instruction, which saves a dozen for a lookup. aya
//! asks for that only for global variables, whose contents it overwrites. So the program uses undefined symbols
//! (`LINKED` in kernel.h), which aya passes over, and this module fills them in first.

use std::os::fd::{AsRawFd, BorrowedFd};

use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget, SectionKind};
use zerocopy::IntoBytes;

use crate::Cause;

/// The kernel's `BPF_PSEUDO_MAP_VALUE`, in the place of an instruction's source register.
const MAP_VALUE: u8 = 2 << 4;

/// What a symbol stands for.
#[derive(Clone, Copy)]
pub(crate) enum Linked<'a> {
    Number(u64),
    /// The address of an array's only value. The descriptor must stay open until the program is loaded.
    Value(BorrowedFd<'a>),
}

/// A copy of an ELF object with its undefined symbols filled in. It is in words, since aya wants it aligned.
pub(crate) fn link(elf: &[u8], symbols: &[(&str, Linked)]) -> Result<Vec<u64>, Cause> {
    let (file, mut words) = (object::File::parse(elf)?, vec![0; elf.len().div_ceil(8)]);
    let copy = words.as_mut_bytes();
    copy[..elf.len()].copy_from_slice(elf);
    for section in file.sections().filter(|section| section.kind() == SectionKind::Text) {
        let (start, _) = section.file_range().ok_or("a section of code has no place")?;
        for (offset, relocation) in section.relocations() {
            let RelocationTarget::Symbol(index) = relocation.target() else { continue };
            let Some(symbol) = Some(file.symbol_by_index(index)?).filter(ObjectSymbol::is_undefined) else { continue };
            let name = symbol.name()?;
            let (source, number) = match symbols.iter().find(|it| it.0 == name) {
                Some(&(_, Linked::Number(number))) => (0, number),
                Some(&(_, Linked::Value(array))) => (MAP_VALUE, array.as_raw_fd() as u64),
                None => return Err(format!("{name} is not defined").into()),
            };
            // The instruction takes two slots, each of which ends in half of its number.
            let instruction = &mut copy[(start + offset) as usize..][..16];
            instruction[1] |= source;
            instruction[4..8].copy_from_slice(&number.to_le_bytes()[..4]);
            instruction[12..].copy_from_slice(&number.to_le_bytes()[4..]);
        }
    }
    Ok(words)
}
