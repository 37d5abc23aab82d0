//! Tables with the shape of the Internet's: its spread of prefix lengths, in runs of neighbours, and with IPv6
//! crowded into a few blocks. The spread was counted in a RIPE RIS table of May 2026.

use fastrand::Rng;
use foldhash::HashSet;
use peregrine_common::{Family, Prefix};

/// How many prefixes there were of each length, from /8 to /24.
const IPV4_LENGTHS: [usize; 17] =
    [16, 14, 39, 95, 297, 584, 1201, 2129, 13635, 8347, 13387, 25516, 45627, 52463, 113_741, 107_869, 657_365];

/// The same from /20 to /48.
const IPV6_LENGTHS: [usize; 29] = [
    14, 3, 6, 6, 42, 12, 17, 18, 161, 5435, 827, 341, 26740, 5407, 5197, 1837, 9424, 1208, 2677, 1829, 23096, 1697,
    2924, 1453, 24860, 4511, 5640, 8925, 111_866,
];

/// The first sixteen bits of the regional registries' blocks, each of which is taken as a /12.
const IPV6_BLOCKS: [u16; 5] = [0x2400, 0x2600, 0x2800, 0x2a00, 0x2c00];

/// Exactly so many distinct prefixes, sorted. None is private to a lab, link-local or multicast.
pub fn generate(ipv4: usize, ipv6: usize, seed: u64) -> Vec<Prefix> {
    let mut random = Rng::with_seed(seed);
    let mut table = Vec::with_capacity(ipv4 + ipv6);
    fill(&mut table, Family::Ipv4, (8, &IPV4_LENGTHS), ipv4, &mut random);
    fill(&mut table, Family::Ipv6, (20, &IPV6_LENGTHS), ipv6, &mut random);
    table.sort_unstable_by_key(|prefix| (prefix.family(), prefix.bits(), prefix.length()));
    table
}

fn fill(table: &mut Vec<Prefix>, family: Family, (shortest, spread): (u8, &[usize]), count: usize, random: &mut Rng) {
    let whole: usize = spread.iter().sum();
    let holders: Vec<u128> = (0..count.div_ceil(12)).map(|_| ipv6_address(random) >> 96 << 96).collect();
    let (mut share, mut made) = (0, 0);
    // What does not fit in half of the space at one length goes to the next, so very large tables reach past /24.
    for length in shortest..=family.bits() {
        share += spread.get(usize::from(length - shortest)).unwrap_or(&0);
        let room = if family == Family::Ipv4 { 110 << (length - 8) } else { 2 << (length.min(48) - 12) };
        let wanted = (count * share / whole - made).min(room);
        let mut seen = HashSet::default();
        while seen.len() < wanted {
            let start = match family {
                Family::Ipv4 => u128::from(random.u32(1 << 24..224 << 24)) << 96,
                Family::Ipv6 if length <= 32 => ipv6_address(random),
                Family::Ipv6 => {
                    // A few holders announce most of the more specific routes.
                    let holder = holders[(random.f64().powi(3) * holders.len() as f64) as usize];
                    holder | random.u128(..) >> 32
                }
            };
            let run = (0..random.u128(1..=8)).map(|step| start + (step << (128 - length)));
            let run = run.filter_map(|bits| Prefix::from_bits(family, bits, length));
            let is_special = |prefix: &Prefix| matches!(prefix.octets()[..2], [10 | 127 | 224.., _] | [169, 254]);
            for prefix in run.filter(|prefix| family == Family::Ipv6 || !is_special(prefix)) {
                if seen.len() < wanted && seen.insert(prefix.bits()) {
                    table.push(prefix);
                }
            }
        }
        made += wanted;
    }
}

fn ipv6_address(random: &mut Rng) -> u128 {
    u128::from(IPV6_BLOCKS[random.usize(..IPV6_BLOCKS.len())]) << 112 | random.u128(..) >> 12
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_has_the_size_asked_for_and_the_real_share_of_the_commonest_lengths() {
        for (ipv4, ipv6) in [(0, 0), (1, 1), (7, 13), (20_000, 5000)] {
            let table = generate(ipv4, ipv6, 3);
            assert!(table.is_sorted_by(|a, b| a < b));
            assert_eq!((table.partition_point(|p| p.family() == Family::Ipv4), table.len()), (ipv4, ipv4 + ipv6));
        }
        let table = generate(20_000, 5000, 3);
        let count = |family, length| table.iter().filter(|p| (p.family(), p.length()) == (family, length)).count();
        assert_eq!((count(Family::Ipv4, 24) / 200, count(Family::Ipv6, 48) / 50), (63, 45));
        assert_eq!(table, generate(20_000, 5000, 3));
    }
}
