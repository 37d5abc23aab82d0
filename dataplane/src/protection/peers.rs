//! The XDP program's table of the addresses whose BGP and BFD are not a stranger's.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use peregrine_common::Prefix;
use peregrine_common::configuration::{Config, Endpoint};
use peregrine_common::linux::Host;
use peregrine_ebpf::{Peer, ProtectionMaps};
use tracing::error;

const LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0);

#[derive(Default)]
pub struct Peers {
    endpoints: Vec<Endpoint>,
    installed: BTreeSet<Peer>,
}

impl Peers {
    pub fn configure(&mut self, file: &Config) {
        let trusted = file.protection.trusted.iter().copied().map(Endpoint::Range);
        self.endpoints = file.neighbors.iter().map(|neighbor| neighbor.endpoint.clone()).chain(trusted).collect();
    }

    /// Brings the table into line with the configuration and the host's links.
    pub fn apply(&mut self, host: &Host, maps: &mut ProtectionMaps) {
        let of_prefix = |prefix: Prefix, link| Peer::new(prefix.address(), prefix.length(), link);
        let peer = |endpoint: &Endpoint| match endpoint {
            Endpoint::Address(address) => Some(of_prefix(Prefix::host(*address), 0)),
            Endpoint::Range(range) => Some(of_prefix(*range, 0)),
            Endpoint::LinkLocal(address, link) => Some(of_prefix(Prefix::host(*address), host.link_named(link)?.index)),
            Endpoint::Interface(link) => Some(Peer::new(LINK_LOCAL.into(), 10, host.link_named(link)?.index)),
        };
        let wanted: BTreeSet<Peer> = self.endpoints.iter().filter_map(peer).collect();
        // Additions go first, so that an address which moves from a range to a table of its own is never a stranger.
        let added = wanted.difference(&self.installed).copied().collect::<Vec<_>>();
        let applied =
            added.into_iter().try_for_each(|peer| maps.add_peer(peer).map(|()| _ = self.installed.insert(peer)));
        let removed = self.installed.extract_if(.., |peer| !wanted.contains(peer));
        if let Err(error) = removed.map(|peer| maps.remove_peer(peer)).fold(applied, Result::and) {
            error!("{:#}", anyhow::Error::from(error));
        }
    }
}
