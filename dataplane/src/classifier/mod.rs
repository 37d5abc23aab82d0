//! The packet classifier, and the pinned memory in which filters and FlowSpec keep their rules and counters.
//!
//! It is a bit-vector classifier that looks at only a few words of each vector. [`peregrine_ebpf::layout`] describes
//! the memory. [`compile()`] builds it in these steps:
//!
//! | Module | Step |
//! |---|---|
//! | `fields` | Turns each rule into a set of values for each field |
//! | `classes` | Divides a field's values into classes that all rules treat alike |
//! | `partition` | Anchors each rule on a field, and groups the rules that a class of that field can match |
//! | `compile` | Writes each class's words |
//! | `tree` | Writes the trees and tables that lead from a value to its class |
//! | `tuples` | Adds a hash table for the XDP program's fast path, if that is quicker than the bit vectors |

mod address_sets;
mod classes;
mod compile;
mod fields;
mod image;
mod key;
mod lookup;
mod meters;
mod partition;
mod policer;
mod store;
#[cfg(test)]
pub(crate) mod tests;
mod tree;
mod tuples;

pub use peregrine_common::packet_match::stable_hash;
pub use peregrine_ebpf::RuleMemory;
pub use peregrine_ebpf::layout::Key;

pub use self::address_sets::SetIndex;
pub(crate) use self::compile::compile_bit_vectors;
pub use self::compile::{compile, compile_with_sets};
pub use self::image::Image;
pub use self::key::{key_of, read_key};
pub use self::lookup::Classifier;
pub use self::meters::{Limit, MeterId, Reading};
pub use self::policer::Lane;
pub use self::store::{Block, Store};

/// The most rules of one classifier.
pub const MAX_RULES: usize = 65_000;
/// How many different offsets the patterns of one classifier may have. Sources and destinations count apart.
pub const MAX_PATTERN_OFFSETS: usize = 4;

/// Why rules cannot be put in force.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("there are more than {MAX_RULES} rules")]
    TooManyRules,
    #[error("the rules use more than {MAX_PATTERN_OFFSETS} different offsets into addresses")]
    TooManyOffsets,
    #[error("the rules have too many ranges, or too many of them overlap in every field")]
    TooComplex,
    #[error(
        "{} MiB more are needed for rules, and the {} MiB of rule-memory-mib have no room for them",
        .needed.div_ceil(1 << 20), .size >> 20
    )]
    OutOfMemory { needed: usize, size: u32 },
    #[error("all {} counters for rules are in use", peregrine_ebpf::layout::MAX_METERS)]
    OutOfMeters,
}
