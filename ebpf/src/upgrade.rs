//! Converting the FIB that an earlier release left pinned.
//!
//! The conversion writes a new array and only reads the old one, from which the attached program is still
//! forwarding. So a process that dies at any point of it leaves traffic flowing, and the next one starts over.

use std::sync::atomic::Ordering::Relaxed;

use crate::layout::{KIND_PORT, KIND_VLAN, MAX_PORTS};
use crate::{Memory, Result};

/// A copy of a FIB in this build's format. Format 3 only added a form of node, so every earlier trie is valid as it is.
pub fn convert(old: &Memory) -> Result<Memory> {
    let new = old.enlarged(old.regions())?;
    if old.converted_from() == Some(1) {
        fill_in_extension(&new);
    }
    Ok(new)
}

/// Format 1 had no extension, and told an interface's kind by its number.
fn fill_in_extension(new: &Memory) {
    let records = new.state().interfaces.iter().zip(&new.extension().interfaces).enumerate();
    for (number, (record, extension)) in records.filter(|(_, (record, _))| record.ifindex.load(Relaxed) != 0) {
        extension.kind.store(if number < MAX_PORTS { KIND_PORT } else { KIND_VLAN }, Relaxed);
        extension.lower.store(record.port.load(Relaxed), Relaxed);
    }
    // The bits have a new meaning, and a trace ends with its process anyway.
    new.state().traced.store(0, Relaxed);
}
