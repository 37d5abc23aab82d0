//! Longest-prefix match in a generation.

use std::net::IpAddr;

use peregrine_common::{Family, Prefix};

use super::Generation;
use super::descent::{Trie, Words};
use super::node::Node;

impl Generation {
    /// The group number for one address, or 0 if it has no route.
    pub fn lookup(&self, address: IpAddr) -> u32 {
        let host = Prefix::host(address);
        let (mut entry, mut level) = (self.trie(host.family()), 0);
        while let Some(node) = Node::at(&self.memory, entry, host.family(), level) {
            entry = node.entry(host.octets()[level]);
            level += 1;
        }
        if entry == 0 { self.default_group(host.family()) } else { entry }
    }

    /// Fills `groups` with the group number for each address (in host order), or 0 where it has no route.
    pub fn lookup_ipv4(&self, addresses: &[u32], groups: &mut [u32]) {
        if self.actions().len() <= 256 {
            self.whole_trie(Family::Ipv4).look_up_ipv4::<false>(addresses, groups);
        } else {
            self.whole_trie(Family::Ipv4).look_up_ipv4::<true>(addresses, groups);
        }
    }

    /// Like [`Generation::lookup_ipv4`], with addresses in network order.
    pub fn lookup_ipv6(&self, addresses: &[[u8; 16]], groups: &mut [u32]) {
        self.whole_trie(Family::Ipv6).look_up_ipv6(addresses, groups);
    }

    fn whole_trie(&self, family: Family) -> Trie<'_> {
        Trie { words: Words(self.memory.words()), top: self.trie(family), default: self.default_group(family) }
    }
}
