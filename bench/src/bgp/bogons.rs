//! The prefixes that no network takes from the Internet, for BIRD's filters and for the check of the result.

use std::sync::LazyLock;

use peregrine_common::configuration::{PrefixRange, PrefixSet};
use peregrine_common::{Family, Prefix};

/// Peregrine's built-in set of bogons, and the lengths that are not routed.
static RANGES: LazyLock<Vec<PrefixRange>> = LazyLock::new(|| {
    let lengths = LENGTHS.iter().filter_map(|range| range.parse().ok());
    PrefixSet::bogons().ranges().iter().copied().chain(lengths).collect()
});

/// The prefixes that are too short or too long, as ranges in a policy.
pub(super) const LENGTHS: [&str; 4] = ["0.0.0.0/0 le 7", "0.0.0.0/0 ge 25", "::/0 le 15", "::/0 ge 49"];

pub(super) fn contains(prefix: &Prefix) -> bool {
    RANGES
        .iter()
        .any(|range| (range.shortest..=range.longest).contains(&prefix.length()) && range.prefix.covers(prefix))
}

/// Defines BIRD's prefix sets `BOGONS4` and `BOGONS6`. They include the lengths, so that one lookup tests both.
pub(super) fn for_bird() -> String {
    let set = |family| {
        let ranges = RANGES.iter().filter(|range| range.prefix.family() == family);
        Vec::from_iter(ranges.map(|it| format!("{}{{{},{}}}", it.prefix, it.shortest, it.longest))).join(", ")
    };
    format!("define BOGONS4 = [{}];\ndefine BOGONS6 = [{}];\n", set(Family::Ipv4), set(Family::Ipv6))
}
