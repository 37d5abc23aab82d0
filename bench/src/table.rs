//! The routing table of a benchmark, and a copy of part of it that packets may be sent to.
//!
//! A real table's addresses belong to strangers. So traffic goes only to 240.0.0.0/4 and 3fff::/20, which the
//! receiving node holds, and those blocks are filled with prefixes that have the real table's shape.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use peregrine_common::{Family, Prefix};

use crate::feed;
use crate::lab::Node;

/// The size of the Internet's table in May 2026.
const FULL_TABLE: (usize, usize) = (1_042_325, 246_175);

/// Where a benchmark's prefixes come from.
#[derive(Clone, Debug, clap::Args)]
pub struct TableArgs {
    /// A list of prefixes, one a line; may be repeated [default: a generated table]
    #[arg(long, value_name = "FILE")]
    table: Vec<PathBuf>,
    /// The size of the generated table
    #[arg(long, value_name = "N", conflicts_with = "table", default_value_t = (FULL_TABLE.0 + FULL_TABLE.1) as u32,
          value_parser = clap::value_parser!(u32).range(1000..=6_000_000))]
    prefixes: u32,
}

impl TableArgs {
    /// The prefixes, sorted and distinct.
    pub fn load(&self) -> Result<Vec<Prefix>> {
        let mut prefixes = Vec::new();
        for path in &self.table {
            prefixes.extend(feed::read_prefixes(path)?);
        }
        if self.table.is_empty() {
            let ipv6 = self.prefixes as usize * FULL_TABLE.1 / (FULL_TABLE.0 + FULL_TABLE.1);
            prefixes = feed::generate(self.prefixes as usize - ipv6, ipv6, 1);
        }
        ensure!(!prefixes.is_empty(), "the table has no prefixes");
        prefixes.sort();
        prefixes.dedup();
        Ok(prefixes)
    }

    /// The word by which the report says whether the table is real or generated.
    pub fn kind(&self) -> &'static str {
        if self.table.is_empty() { "generated" } else { "real" }
    }
}

/// A table as a router in a lab gets it.
pub(crate) struct LabTable {
    /// Routes that carry no traffic.
    pub idle: Vec<Prefix>,
    /// Routes within the blocks of [`hold_blocks`].
    pub reachable: Vec<Prefix>,
}

impl LabTable {
    /// Copies the routes in 192.0.0.0/4, a dense part of the table, and every second IPv6 prefix into the blocks that
    /// the tester holds.
    pub fn new(table: &[Prefix]) -> LabTable {
        let [ours, block4, block6, dense] = ["10.0.0.0/8", "240.0.0.0/4", "3fff::/20", "192.0.0.0/4"].map(constant);
        let taken = [ours, constant("fd00::/8"), block4, block6];
        let mut idle = table.to_vec();
        idle.retain(|prefix| !taken.iter().any(|block| block.covers(prefix)));

        let ipv4 = idle.iter().filter(|prefix| dense.covers(prefix)).filter_map(|prefix| moved(prefix, block4));
        let ipv6 = idle.iter().filter(|prefix| prefix.family() == Family::Ipv6).step_by(2);
        let mut reachable: Vec<_> = ipv4.chain(ipv6.filter_map(|prefix| moved(prefix, block6))).collect();
        // The last address is IPv4's broadcast address.
        reachable.retain(|prefix| !prefix.contains([255; 4].into()));
        reachable.sort();
        reachable.dedup();
        LabTable { idle, reachable }
    }

    pub fn all(&self) -> impl Iterator<Item = &Prefix> {
        self.idle.iter().chain(&self.reachable)
    }
}

/// Gives `node` every address that a benchmark sends to.
pub fn hold_blocks(node: &Node) -> Result<()> {
    node.ip("route add local 240.0.0.0/4 dev lo; route add local 3fff::/20 dev lo").map(drop)
}

/// Any address in `prefix`.
pub fn random_address(prefix: &Prefix, random: &mut fastrand::Rng) -> IpAddr {
    let host = random.u128(..).checked_shr(prefix.length().into()).unwrap_or(0);
    with_bits(prefix, prefix.bits() | host, prefix.family().bits()).address()
}

/// `prefix` with its first bits replaced by those of `block`, or `None` unless `prefix` is longer than `block`.
fn moved(prefix: &Prefix, block: Prefix) -> Option<Prefix> {
    let bits = block.bits() | prefix.bits() & u128::MAX >> block.length();
    (prefix.length() > block.length()).then(|| with_bits(prefix, bits, prefix.length()))
}

fn with_bits(like: &Prefix, bits: u128, length: u8) -> Prefix {
    Prefix::from_bits(like.family(), bits, length).expect("the length comes from the same family")
}

fn constant(text: &str) -> Prefix {
    text.parse().expect("the constant is a prefix")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_destination_lies_in_a_block_that_the_lab_holds() {
        let mut table = feed::generate(20_000, 5_000, 7);
        table.extend(["0.0.0.0/0", "192.0.0.0/4", "207.255.255.0/24", "::/0", "2000::/3"].map(constant));
        let reachable = LabTable::new(&table).reachable;
        let mut random = fastrand::Rng::with_seed(1);
        assert!(Family::ALL.iter().all(|&family| reachable.iter().any(|prefix| prefix.family() == family)));
        for prefix in &reachable {
            let address = random_address(prefix, &mut random);
            assert!(prefix.contains(address) && !prefix.contains([255; 4].into()));
            assert!(constant("240.0.0.0/4").contains(address) || constant("3fff::/20").contains(address), "{address}");
        }
    }
}
