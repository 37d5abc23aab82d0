//! Ordered sets of prefixes.

use std::collections::BTreeSet;

use peregrine_common::Prefix;

/// The members of `set` that `prefix` covers, itself included.
pub fn covered<'a>(set: &'a BTreeSet<Prefix>, prefix: &'a Prefix) -> impl Iterator<Item = &'a Prefix> {
    set.range(prefix..).take_while(|inner| prefix.covers(inner))
}
