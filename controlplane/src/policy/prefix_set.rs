//! Prefix sets, compiled so that a match costs one walk down a trie whatever their size.

use std::fmt;
use std::sync::Arc;

use peregrine_common::Prefix;
use peregrine_common::configuration::{PrefixRange, PrefixSet};

use crate::trie::Trie;

pub(super) struct PrefixMatcher {
    /// Sorted.
    ranges: Arc<[PrefixRange]>,
    /// For each prefix, the index of its first range.
    index: Trie,
}

impl PrefixMatcher {
    pub fn new(set: &PrefixSet) -> Arc<PrefixMatcher> {
        let mut index = Trie::default();
        let mut first = 0;
        for same in set.ranges().chunk_by(|a, b| a.prefix == b.prefix) {
            index.insert(&same[0].prefix, first);
            first += same.len() as u32;
        }
        Arc::new(PrefixMatcher { ranges: Arc::clone(set.ranges()), index })
    }

    #[inline]
    pub fn matches(&self, prefix: &Prefix) -> bool {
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
