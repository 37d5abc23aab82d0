//! The memory that the XDP program shares with the dataplane. The build turns this module into C.
//!
//! All forwarding state is the one value of one mmap-able array, so the program pays for one map lookup and
//! then follows plain offsets. The value is a [`State`], then the *trie region*, then the *notes region*, then
//! an [`Extension`]. Offsets count 32-bit words from the start of the value.
//!
//! The trie region holds copy-on-write blocks that are never changed once published:
//!
//! - a **root** (`ROOT_*`), which [`State::root`] points at. Storing that word publishes a generation;
//! - trie **nodes** of 256 entries, one for each value of an address byte. An entry below [`MAX_GROUPS`] is a
//!   group number, and any other is the offset of the next node. The first levels are plain arrays. Deeper
//!   nodes hold only the runs of equal entries, after eight pairs of words, one for each 32 entries: a bitmap
//!   of those that start a run, and the offset of the run before them. The nodes of IPv4's third byte, where
//!   nearly every lookup ends, are *flat* unless they have nodes below them: 256 group numbers, of one byte if all
//!   fit and else of two. Since format 3, an IPv6 node with few runs has a *list* in place of the pairs: a byte for
//!   each run, which counts the entries after it, with zeros up to a whole word. Its runs take a byte each if all fit;
//! - the **group table**, with an action word (`ACTION_*`) for each group;
//! - **multipath** lists: a count, then for each member the highest flow hash that it takes and its action.
//!
//! The notes region holds what only the writer needs to carry on after a restart.

mod extension;
mod filters;
mod flowspec;
mod outcomes;
mod protection;
mod rules;
mod sampling;
mod state;
mod tuples;
mod words;

pub use self::extension::*;
pub use self::filters::*;
pub use self::flowspec::*;
pub use self::outcomes::*;
pub use self::protection::*;
pub use self::rules::*;
pub use self::sampling::*;
pub use self::state::*;
pub use self::tuples::*;
pub use self::words::*;
pub use crate::compat::{COUNTERS, Reason};

/// The constants and structures of this module, in C.
pub fn c_header() -> String {
    let constants = [state::c_constants(), extension::c_constants(), outcomes::c_constants(), outcomes::c_reasons()];
    let rules = rules::c_constants() + &rules::c_structures();
    let sampling = sampling::c_constants() + &sampling::c_structures();
    let protection = protection::c_constants() + &protection::c_structures();
    let flowspec = flowspec::c_constants() + &flowspec::c_structures();
    let filters = filters::c_constants() + &filters::c_structures();
    let tuples = tuples::c_constants() + &tuples::c_structures();
    let steps = [rules, tuples, filters, flowspec, sampling, protection].concat();
    format!("#pragma once\n{}{}{}{steps}", constants.concat(), state::c_structures(), extension::c_structures())
}
