//! Where a neighbour is, as the host's links and routes have it.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use peregrine_common::is_link_local;
use peregrine_common::linux::{Gateway, Host, Link};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Location {
    /// The neighbour's address. That of an unnumbered neighbour is `None` until it is discovered.
    pub address: Option<IpAddr>,
    /// The index of the link that we share with the neighbour.
    pub link: Option<u32>,
    /// Whether the shared link is up.
    pub up: bool,
}

impl Location {
    pub fn find(host: &Host, address: Option<IpAddr>, interface: Option<&str>) -> Location {
        let link = match interface {
            Some(name) if address.is_none_or(is_link_local) => host.link_named(name),
            _ => address.and_then(|address| shared_link(host, address, interface)),
        };
        Location { address, link: link.map(|link| link.index), up: link.is_some_and(|link| link.up) }
    }

    pub fn socket_address(&self, port: u16) -> Option<SocketAddr> {
        Some(match self.address? {
            IpAddr::V6(address) if address.is_unicast_link_local() => {
                SocketAddrV6::new(address, port, 0, self.link?).into()
            }
            address => (address, port).into(),
        })
    }
}

/// The link that `address` is directly on, a working one if there is one.
fn shared_link<'a>(host: &'a Host, address: IpAddr, interface: Option<&str>) -> Option<&'a Link> {
    let allowed = |link: &&Link| interface.is_none_or(|name| link.name == name);
    let networks =
        host.links.values().filter(allowed).flat_map(|link| link.addresses.iter().map(move |own| (link, own)));
    let connected = networks.filter(|(_, own)| own.network.contains(address));
    if let Some((link, _)) = connected.max_by_key(|(link, own)| (link.up, !host.is_in_vrf(link), own.network.length()))
    {
        return Some(link);
    }
    // Hosts with a /32 reach their neighbour by a route that names only the link.
    let (_, route) = host.routes_to(address).find(|(prefix, _)| prefix.length() > 0)?;
    match route.gateways() {
        [Gateway { address: None, interface, .. }] => host.links.get(interface).filter(allowed),
        _ => None,
    }
}
