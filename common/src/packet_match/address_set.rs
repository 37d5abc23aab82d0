//! Large sets of addresses.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use super::stable_hash;
use crate::{Family, PerFamily, Prefix};

/// The addresses that some prefixes cover. Two sets are equal if their digests are.
pub struct AddressSet {
    ranges: PerFamily<Vec<(u128, u128)>>,
    digest: u64,
}

/// The first and last address of each run that the family's prefixes cover, in rising order. Addresses start at the
/// top bit as in [`Prefix::bits`], and the bits that IPv4 lacks are set in a last address.
pub fn address_ranges(family: Family, prefixes: impl IntoIterator<Item = Prefix>) -> Vec<(u128, u128)> {
    let range = |it: Prefix| (it.bits(), it.bits() | u128::MAX.checked_shr(it.length().into()).unwrap_or(0));
    let mut ranges: Vec<_> = prefixes.into_iter().filter(|prefix| prefix.family() == family).map(range).collect();
    ranges.sort_unstable();
    ranges.dedup_by(|next, kept| {
        let touches = next.0 <= kept.1.saturating_add(1);
        kept.1 = if touches { kept.1.max(next.1) } else { kept.1 };
        touches
    });
    ranges
}

impl AddressSet {
    pub fn new(prefixes: impl IntoIterator<Item = Prefix> + Clone) -> AddressSet {
        let ranges = PerFamily::from_fn(|family| address_ranges(family, prefixes.clone()));
        let ends = ranges.ipv4.iter().chain(&ranges.ipv6).flat_map(|&(first, last)| [first, last]);
        let digest = ends.fold(ranges.ipv4.len() as u64, |digest, end| {
            stable_hash(&(end ^ u128::from(digest)).to_le_bytes()).wrapping_add(digest.rotate_left(7))
        });
        AddressSet { ranges, digest }
    }

    /// Its addresses of one family, as [`address_ranges`] gives them.
    pub fn ranges(&self, family: Family) -> &[(u128, u128)] {
        &self.ranges[family]
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        let (ranges, bits) = (self.ranges(Family::of(address)), Prefix::host(address).bits());
        ranges.get(ranges.partition_point(|range| range.1 < bits)).is_some_and(|range| range.0 <= bits)
    }
}

impl PartialEq for AddressSet {
    fn eq(&self, other: &AddressSet) -> bool {
        self.digest == other.digest
    }
}

impl Eq for AddressSet {}

impl Hash for AddressSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest.hash(state);
    }
}

impl fmt::Debug for AddressSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AddressSet({} IPv4 and {} IPv6 ranges)", self.ranges.ipv4.len(), self.ranges.ipv6.len())
    }
}
