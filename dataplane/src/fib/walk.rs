//! Reading routes back out of a generation.

use std::net::IpAddr;

use peregrine_common::{Family, Prefix};

use super::Generation;
use super::node::{Node, Rank, Record};

/// One route of the FIB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: Prefix,
    /// The FIB's number for its group.
    pub group: u16,
    pub(super) rank: Rank,
}

impl Route {
    /// `above` is the part of the address that leads to the record's node.
    fn new(above: Prefix, record: Record) -> Route {
        Route { prefix: extended(above, record.byte(), record.bits()), group: record.group(), rank: record.rank() }
    }
}

fn extended(above: Prefix, byte: u8, bits: u8) -> Prefix {
    let address = above.bits() | u128::from(byte) << 120 >> above.length();
    Prefix::from_bits(above.family(), address, above.length() + bits).unwrap_or(above)
}

impl Generation {
    /// The route that packets for `address` follow.
    pub fn longest_match(&self, address: IpAddr) -> Option<Route> {
        let host = Prefix::host(address);
        self.match_from(self.trie(host.family()), 0, host)
    }

    /// The longest match in the node that `entry` points at, or below it. The deepest records are read first, since
    /// each node's cost a cache miss.
    fn match_from(&self, entry: u32, level: usize, host: Prefix) -> Option<Route> {
        let byte = *host.octets().get(level)?;
        let node = Node::at(&self.memory, entry, host.family(), level)?;
        self.match_from(node.entry(byte), level + 1, host).or_else(|| {
            let record = node.records().rfind(|record| record.span().contains(&byte.into()))?;
            Some(Route::new(host.shortened(8 * level as u8), record))
        })
    }

    /// The route in use for each prefix that `within` covers, in order.
    pub fn routes(&self, within: Prefix) -> Vec<Route> {
        let mut routes: Vec<Route> = Vec::new();
        self.each_route(within, &mut |route| match routes.last_mut() {
            Some(outranked) if outranked.prefix == route.prefix => *outranked = route,
            _ => routes.push(route),
        });
        routes
    }

    /// Visits every route that `within` covers, by prefix and then by rising rank.
    pub(super) fn each_route(&self, within: Prefix, visit: &mut impl FnMut(Route)) {
        self.descend(self.trie(within.family()), Prefix::default_route(within.family()), within, visit);
    }

    fn descend(&self, entry: u32, above: Prefix, within: Prefix, visit: &mut impl FnMut(Route)) {
        let family: Family = above.family();
        let Some(node) = Node::at(&self.memory, entry, family, usize::from(above.length() / 8)) else { return };
        if !within.covers(&above) && !above.covers(&within) {
            return;
        }
        let mut entries = [0; 256];
        node.expand(&mut entries);
        let mut records = node.records().peekable();
        for (byte, entry) in (0..=u8::MAX).zip(entries) {
            while let Some(record) = records.next_if(|record| record.byte() == byte) {
                let route = Route::new(above, record);
                if within.covers(&route.prefix) {
                    visit(route);
                }
            }
            if super::node::is_node(entry) {
                self.descend(entry, extended(above, byte, 8), within, visit);
            }
        }
    }
}
