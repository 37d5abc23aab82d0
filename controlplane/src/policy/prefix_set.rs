//! Prefix sets, compiled so that a match costs one walk down a trie whatever their size.

use std::fmt;
use std::sync::Arc;

use peregrine_common::configuration::{PrefixRange, PrefixSet};
use peregrine_common::{PerFamily, Prefix};

use crate::trie::Trie;

pub(super) struct PrefixMatcher {
    /// Sorted.
    ranges: Arc<[PrefixRange]>,
    /// For each prefix but the default routes, the index of its first range.
    index: Trie,
    /// The lengths that the ranges of a default route match.
    lengths: PerFamily<ByteSet>,
    /// The first bytes that the prefixes in `index` cover. Most routes need no walk to pass a list of bogons.
    first_bytes: PerFamily<ByteSet>,
}

#[derive(Clone, Copy, Default)]
struct ByteSet([u64; 4]);

impl ByteSet {
    fn extend(&mut self, bytes: impl Iterator<Item = u8>) {
        bytes.for_each(|byte| self.0[usize::from(byte / 64)] |= 1 << (byte % 64));
    }

    #[inline]
    fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 != 0
    }
}

impl PrefixMatcher {
    pub fn new(set: &PrefixSet) -> Arc<PrefixMatcher> {
        let mut index = Trie::default();
        let (mut first, mut lengths, mut first_bytes) =
            (0, PerFamily::<ByteSet>::default(), PerFamily::<ByteSet>::default());
        for same in set.ranges().chunk_by(|a, b| a.prefix == b.prefix) {
            let prefix = same[0].prefix;
            if prefix.length() == 0 {
                lengths[prefix.family()].extend(same.iter().flat_map(|range| range.shortest..=range.longest));
            } else {
                let (byte, free_bits) = (prefix.octets()[0], u8::MAX.unbounded_shr(prefix.length().into()));
                first_bytes[prefix.family()].extend(byte..=byte | free_bits);
                index.insert(&prefix, first);
            }
            first += same.len() as u32;
        }
        Arc::new(PrefixMatcher { ranges: Arc::clone(set.ranges()), index, lengths, first_bytes })
    }

    #[inline]
    pub fn matches(&self, prefix: &Prefix) -> bool {
        self.lengths[prefix.family()].contains(prefix.length())
            || self.first_bytes[prefix.family()].contains(prefix.octets()[0]) && self.is_in_index(prefix)
    }

    fn is_in_index(&self, prefix: &Prefix) -> bool {
        let mut found = false;
        self.index.covering(prefix, |_, first| {
            let ranges = &self.ranges[first as usize..];
            let mut same = ranges.iter().take_while(|range| range.prefix == ranges[0].prefix);
            found = found || same.any(|range| (range.shortest..=range.longest).contains(&prefix.length()));
        });
        found
    }
}

impl PartialEq for PrefixMatcher {
    fn eq(&self, other: &Self) -> bool {
        self.ranges == other.ranges
    }
}

/// With this, comparing two `Arc`s of one matcher takes no time.
impl Eq for PrefixMatcher {}

impl fmt::Debug for PrefixMatcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} prefix ranges", self.ranges.len())
    }
}
