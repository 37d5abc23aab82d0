//! Which bits of a packet a tuple hashes or a candidate fixes, and the words that they are in.

use peregrine_common::Family;
use peregrine_ebpf::layout::*;

use super::candidates::Candidate;

/// Where the ports are in a service: the source's, and the destination's.
const PORT_LANES: [u64; 2] = [0xffff << (2 * SERVICE_LANE_BITS), 0xffff << SERVICE_LANE_BITS];

/// A prefix length for each address, and whether each port counts. Each pair is for the source and the destination.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Shape {
    pub lengths: [u8; 2],
    pub ports: [bool; 2],
}

impl Shape {
    pub fn of(candidate: &Candidate) -> Shape {
        let varying = candidate.service.least ^ candidate.service.most;
        Shape { lengths: candidate.networks.map(|it| it.1), ports: PORT_LANES.map(|lane| varying & lane == 0) }
    }

    /// Whether all the packets of a candidate of the `other` shape are in one bucket of this tuple.
    pub fn takes(self, other: Shape) -> bool {
        (0..2).all(|side| self.lengths[side] <= other.lengths[side] && self.ports[side] <= other.ports[side])
    }

    pub fn masks(self, family: Family) -> Words {
        let service = (0..2).map(|side| PORT_LANES[side] * u64::from(self.ports[side])).sum();
        Words::new(family, self.lengths.map(|length| !u128::MAX.checked_shr(length.into()).unwrap_or(0)), service)
    }
}

/// The words of a packet that a tuple space reads, or masks for them.
#[derive(Clone, Copy)]
pub struct Words {
    /// Only the first [`address_words`] count.
    pub addresses: [u64; 4],
    pub service: u64,
}

pub fn address_words(family: Family) -> usize {
    if family == Family::Ipv4 { 1 } else { 4 }
}

impl Words {
    fn new(family: Family, [source, destination]: [u128; 2], service: u64) -> Words {
        let addresses = match family {
            Family::Ipv4 => [source >> 96 << 32 | destination >> 96, 0, 0, 0],
            Family::Ipv6 => [source >> 64, source, destination >> 64, destination],
        };
        Words { addresses: addresses.map(|word| word as u64), service }
    }

    /// The packet that has the least of each of a candidate's ranges.
    pub fn least(family: Family, candidate: &Candidate) -> Words {
        Words::new(family, candidate.networks.map(|it| it.0), candidate.service.least)
    }

    /// Whether its addresses, ports and length are within a candidate's.
    pub fn is_within(&self, family: Family, candidate: &Candidate) -> bool {
        let (masks, least) = (Shape::of(candidate).masks(family), Words::least(family, candidate));
        let borrows = self.service.wrapping_sub(least.service) | candidate.service.most.wrapping_sub(self.service);
        borrows & SERVICE_BORROWS == 0
            && (0..4).all(|at| self.addresses[at] & masks.addresses[at] == least.addresses[at])
    }

    /// A hash of 15 bits. `bucket_of` in the XDP program's tuples.h is this function's twin.
    pub fn hash(&self, family: Family, masks: &Words) -> usize {
        let words = (0..address_words(family)).map(|at| self.addresses[at] & masks.addresses[at]);
        let add = |hash: u64, word| hash.wrapping_add(word).wrapping_mul(HASH_MULTIPLIER);
        (words.fold(self.service & masks.service, add) >> 49) as usize
    }
}
