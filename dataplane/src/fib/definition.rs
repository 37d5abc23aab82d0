//! What a next-hop group is meant to do, and how that is written to the notes for the next process.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::channel::{Group, MAX_GATEWAYS};
use peregrine_common::linux::Gateway;

use super::adjacency::Address;

const GATEWAY_WORDS: usize = 6;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Definition {
    Gateways(Group),
    /// The gateways of a kernel route, and the MTU that it has.
    Limited(Group, u32),
    Local,
    Kernel,
    Blackhole,
    Unreachable,
}

impl Definition {
    /// The primary gateways and the backup ones.
    pub fn sets(&self) -> [&[Gateway]; 2] {
        match self {
            Definition::Gateways(group) | Definition::Limited(group, _) => [&group.primary, &group.backup],
            _ => [&[], &[]],
        }
    }

    pub fn mtu(&self) -> Option<u32> {
        if let Definition::Limited(_, mtu) = self { Some(*mtu) } else { None }
    }

    /// The most words that one takes.
    pub const MAX_WORDS: usize = 1 + GATEWAY_WORDS * 2 * MAX_GATEWAYS;

    pub fn words(&self) -> usize {
        1 + GATEWAY_WORDS * self.sets().iter().map(|set| set.len()).sum::<usize>() + usize::from(self.mtu().is_some())
    }

    /// A word for the kind, `learned` and the two counts, then each gateway, then any MTU.
    pub fn encode(&self, learned: bool) -> Vec<u32> {
        let kind = match self {
            Definition::Gateways(_) => 0,
            Definition::Local => 1,
            Definition::Kernel => 2,
            Definition::Blackhole => 3,
            Definition::Unreachable => 4,
            Definition::Limited(..) => 5,
        };
        let [primary, backup] = self.sets();
        let mut words = vec![u32::from_le_bytes([kind, learned.into(), primary.len() as u8, backup.len() as u8])];
        for gateway in primary.iter().chain(backup) {
            let address = gateway.address.map_or(Address { version: 0, words: [0; 2] }, Address::from);
            words.extend([gateway.interface, address.version << 16 | u32::from(gateway.weight)]);
            words.extend(address.words.into_iter().flat_map(|word| [word as u32, (word >> 32) as u32]));
        }
        words.extend(self.mtu());
        words
    }

    /// The definition at the start of `words`, whether it is learned, and its length.
    pub fn decode(words: &[AtomicU32]) -> Option<(Definition, bool, u32)> {
        let [kind, learned, primaries, backups] = words.first()?.load(Relaxed).to_le_bytes();
        let length = 1 + GATEWAY_WORDS * (usize::from(primaries) + usize::from(backups));
        let mut gateways = words.get(1..length)?.as_chunks::<GATEWAY_WORDS>().0.iter().map(|words| {
            let [interface, kind, a, b, c, d] = words.each_ref().map(|word| word.load(Relaxed));
            let address = Address {
                version: kind >> 16,
                words: [[a, b], [c, d]].map(|[low, high]| u64::from(high) << 32 | u64::from(low)),
            };
            Gateway { address: (address.version != 0).then(|| address.to_ip()), interface, weight: kind as u16 }
        });
        let definition = match kind {
            0 => {
                let primary = gateways.by_ref().take(primaries.into()).collect();
                Definition::Gateways(Group { primary, backup: gateways.collect() })
            }
            1 => Definition::Local,
            2 => Definition::Kernel,
            3 => Definition::Blackhole,
            4 => Definition::Unreachable,
            5 => Definition::Limited(
                Group { primary: gateways.collect(), backup: Vec::new() },
                words.get(length)?.load(Relaxed),
            ),
            _ => return None,
        };
        let length = definition.words() as u32;
        Some((definition, learned != 0, length))
    }
}
