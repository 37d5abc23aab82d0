//! Which next hop a neighbour is sent: the route's own, ours, or none that it could use (RFC 4271 section 5.1.3).

use std::net::IpAddr;

use peregrine_common::configuration::{Neighbor, PeerKind};
use peregrine_common::linux::Host;
use peregrine_common::{Family, PerFamily, is_link_local};

use super::export::Withheld;
use crate::peering::Session;
use crate::policy::Changes;
use crate::rib::martians::martian_next_hop;
use crate::rib::table::{Hop, Tags, mark};
use crate::wire::attrs::NextHop;

#[derive(Clone, PartialEq)]
pub(super) struct NextHopRules {
    kind: PeerKind,
    own: PerFamily<Option<NextHop>>,
    /// The link that we share with the neighbour.
    interface: Option<u32>,
    /// The neighbour takes IPv6 next hops for IPv4 routes (RFC 8950).
    extended: bool,
    next_hop_self: bool,
    next_hop_self_ebgp: bool,
    /// This router forwards traffic.
    forwards: bool,
}

impl NextHopRules {
    pub fn new(neighbor: &Neighbor, session: &Session, host: &Host, forwards: bool) -> NextHopRules {
        NextHopRules {
            kind: session.kind,
            own: own_next_hops(session, host),
            interface: session.interface,
            extended: session.send.extended_next_hop,
            next_hop_self: neighbor.next_hop_self,
            next_hop_self_ebgp: neighbor.next_hop_self_ebgp,
            forwards,
        }
    }

    pub fn own(&self, family: Family) -> Result<NextHop, Withheld> {
        self.own[family].ok_or("we have no address of its family on the link, for a next hop")
    }

    /// The next hop for a route that has `hop`, and `next_hop` after the export policy made `changes`. `transparent`
    /// says that we pass it on as a route server.
    #[inline]
    pub fn choose(
        &self,
        family: Family,
        (hop, tags): (&Hop, Tags),
        (next_hop, changes): (NextHop, Changes),
        transparent: bool,
    ) -> Result<NextHop, Withheld> {
        let name_ourselves = self.next_hop_self
            || self.next_hop_self_ebgp && !tags.has(mark::LOCAL | mark::INTERNAL)
            || self.kind == PeerKind::External && !transparent;
        if changes.next_hop_self || name_ourselves && !changes.next_hop {
            return self.own(family);
        }
        // A route server or a reflector is not in the traffic's way, and must not put itself there.
        let reflected = self.kind == PeerKind::Internal && tags.has(mark::INTERNAL);
        let (address, same_link) =
            (next_hop.address, self.interface.is_some() && hop.key.is_some_and(|key| key.interface == self.interface));
        // A blackhole needs no next hop here, so it can be best with one that is invalid.
        let invalid = tags.has(mark::BLACKHOLE) && hop.resolution.invalid && !changes.next_hop;
        let only_on_its_link = is_link_local(address) || martian_next_hop(address).is_some();
        let (why, withhold) = if Family::of(address) != family && !(family == Family::Ipv4 && self.extended) {
            ("the neighbor does not take a next hop of the other family", transparent || reflected)
        } else if only_on_its_link && (!same_link || invalid) || address.is_unspecified() {
            ("its next hop means nothing on the neighbor's link", transparent || reflected && !self.forwards)
        } else if invalid && hop.key.is_some_and(|key| key.direct) {
            ("its next hop is invalid", transparent)
        } else {
            return Ok(NextHop { link_local: next_hop.link_local.filter(|_| same_link), ..next_hop });
        };
        if withhold { Err(why) } else { self.own(family) }
    }
}

/// Our address for each family, from the link that the session runs over.
fn own_next_hops(session: &Session, host: &Host) -> PerFamily<Option<NextHop>> {
    let local = session.local.ip();
    let holds_local = |link: &&peregrine_common::linux::Link| link.addresses.iter().any(|own| own.address == local);
    let shared = session.interface.and_then(|index| host.links.get(&index));
    let link = shared.or_else(|| host.links.values().find(holds_local));
    let addresses = || link.into_iter().flat_map(|link| &link.addresses).map(|own| own.address);
    let global = |family| {
        let fits = |&address: &IpAddr| Family::of(address) == family && !is_link_local(address);
        Some(local).filter(fits).or_else(|| addresses().filter(|address| !address.is_loopback()).find(fits))
    };
    let link_local = std::iter::once(local).chain(addresses()).find_map(|address| match address {
        IpAddr::V6(address) if address.is_unicast_link_local() && shared.is_some() => Some(address),
        _ => None,
    });
    let ipv6 = match global(Family::Ipv6) {
        Some(address) => Some(NextHop { address, link_local }),
        None => link_local.map(|address| IpAddr::V6(address).into()),
    };
    let over_ipv6 = local.is_ipv6() && session.send.extended_next_hop;
    PerFamily { ipv4: if over_ipv6 { ipv6 } else { global(Family::Ipv4).map(NextHop::from) }, ipv6 }
}
