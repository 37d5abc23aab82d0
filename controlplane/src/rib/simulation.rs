//! A router with no sockets, for trying routes on a configuration.
//!
//! It is the real RIB, given sessions that exist only in memory and a host on which every next hop is on the link. So
//! a route meets every check that it would in a running router, and not the policies alone.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use peregrine_common::api::controlplane::{self as api, Explanation, RouteFilter};
use peregrine_common::configuration::{Config, Endpoint, Neighbor, PeerKind, Relationship, Validity};
use peregrine_common::linux::{Address, Gateway, Host, Link, Route as KernelRoute, Target as KernelTarget};
use peregrine_common::{Asn, Family, PerAfiSafi, PerFamily, Prefix};

use super::inbound::Batch;
use super::table::{Local, mark};
use super::{Listing, Rib, Settings};
use crate::link::{Format, SessionId};
use crate::peering::{Event, Session};
use crate::rpki::{Change, Vrp};
use crate::wire::as_path::SegmentKind;
use crate::wire::attrs::{AttrsBuf, code};
use crate::wire::batch::{Nlri, UpdateBatch};

/// Our address and a neighbour's, where the configuration has none of a family. They are from 192.0.0.0/24 and
/// 2001:2::/48, which no real session uses.
const OURS: PerFamily<IpAddr> = PerFamily {
    ipv4: IpAddr::V4(Ipv4Addr::new(192, 0, 0, 1)),
    ipv6: IpAddr::V6(Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1)),
};
const THEIRS: PerFamily<IpAddr> = PerFamily {
    ipv4: IpAddr::V4(Ipv4Addr::new(192, 0, 0, 2)),
    ipv6: IpAddr::V6(Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 2)),
};

/// A configuration, compiled once for any number of [`Simulation`]s.
pub struct Blueprint(Arc<Settings>);

impl Blueprint {
    /// Forwarding, flap damping and the limits on prefixes are turned off.
    pub fn new(mut config: Config) -> Blueprint {
        (config.dataplane, config.kernel.export_table) = (None, None);
        for neighbor in &mut config.neighbors {
            (neighbor.max_prefixes, neighbor.max_accepted_prefixes, neighbor.damping) = (None, None, false);
            neighbor.advertisement_interval_seconds = 0;
        }
        Blueprint(Settings::new(Arc::new(config)))
    }

    /// A router that has its own routes and no session.
    pub fn start(&self) -> Simulation {
        let rib = Rib::new(self.0.clone(), Arc::default(), None, Instant::now());
        let mut simulation = Simulation { rib, host: Host::default(), sessions: BTreeMap::new() };
        for route in &self.0.config.statics {
            let link = simulation.link(route.interface.as_deref().unwrap_or_default());
            route.via.iter().for_each(|&via| simulation.put_on_link(link, Prefix::host(via)));
        }
        simulation.host_changed();
        simulation
    }
}

/// One run of a [`Blueprint`]. Neighbours are named as they are in commands.
pub struct Simulation {
    rib: Rib,
    host: Host,
    sessions: BTreeMap<String, Arc<Session>>,
}

impl Simulation {
    /// Brings up the session with a neighbour, unless it is up, and returns the neighbour's own name. `asn` is needed
    /// where the file leaves it open, and `interface` names the link if the file does not.
    ///
    /// # Errors
    /// The file has no such neighbour, or its AS is not known.
    pub fn connect(&mut self, name: &str, asn: Option<Asn>, interface: Option<&str>) -> Result<String, String> {
        let config = self.rib.routes.settings().config.clone();
        let (neighbor, address) = find(&config, name).ok_or_else(|| format!("the file has no neighbor {name}"))?;
        let ranged = matches!(neighbor.endpoint, Endpoint::Range(_));
        let name = if ranged { address.to_string() } else { neighbor.endpoint.to_string() };
        if self.sessions.contains_key(&name) {
            return Ok(name);
        }
        let asn = neighbor.asn.or(asn).ok_or_else(|| format!("neighbor {name} may be in any AS, so say which"))?;
        let link = self.link(interface.or(neighbor.interface.as_deref()).unwrap_or_default());
        for address in [address, THEIRS.ipv4, THEIRS.ipv6] {
            self.put_on_link(link, Prefix::host(address));
        }
        self.host_changed();
        let format = Format { extended_next_hop: address.is_ipv6(), ..Format::default() };
        let session = Arc::new(Session {
            id: SessionId(self.sessions.len() as u64),
            name: name.clone(),
            endpoint: neighbor.endpoint.clone(),
            kind: neighbor.kind(&config.router),
            remote: (address, 179).into(),
            local: (neighbor.local_address.unwrap_or(OURS[Family::of(address)]), 179).into(),
            interface: Some(link),
            asn,
            local_asn: neighbor.own_asn(&config.router),
            router_id: Ipv4Addr::from_bits(1 + self.sessions.len() as u32),
            families: PerAfiSafi::from_unicast(neighbor.family_set()),
            send: format,
            receive: format,
            route_refresh: false,
            enhanced_refresh: false,
            restart: None,
            takes_long_lived_stale: false,
            sent_open: Default::default(),
            received_open: Default::default(),
            outbox: Default::default(),
        });
        self.rib.handle(Event::Up(session.clone()));
        self.sessions.insert(name.clone(), session);
        Ok(name)
    }

    /// Whether a connected neighbour's session carries routes of `family`.
    pub fn carries(&self, name: &str, family: Family) -> bool {
        self.sessions.get(name).is_some_and(|session| session.families[family])
    }

    /// Puts a connected neighbour's AS in front of a path, if it would do so and the path does not start with it.
    pub fn pass_through(&self, name: &str, attrs: &mut AttrsBuf) {
        let Some(session) = self.sessions.get(name).filter(|it| it.kind == PeerKind::External) else { return };
        let neighbor = self.rib.routes.settings().neighbor(session);
        let prepends =
            neighbor.is_some_and(|it| it.enforce_first_as.unwrap_or(it.relationship != Some(Relationship::Rs)));
        if prepends && attrs.view().as_path().first() != Some(session.asn) {
            attrs.prepend(SegmentKind::Sequence, &[session.asn]);
        }
    }

    /// Has a connected neighbour announce a route, by default with itself as the next hop.
    pub fn announce(&mut self, name: &str, nlri: Nlri, mut attrs: AttrsBuf, next_hop: Option<IpAddr>) {
        let family = nlri.prefix.family();
        let Some(session) = self.sessions.get(name).filter(|session| session.families[family]).cloned() else { return };
        if session.kind == PeerKind::External {
            attrs.remove_all(&[code::LOCAL_PREF, code::ORIGINATOR_ID, code::CLUSTER_LIST]);
        }
        if let Some((address, link)) = next_hop.zip(session.interface) {
            self.put_on_link(link, Prefix::host(address));
            self.host_changed();
        }
        let own = Some(session.address()).filter(|&address| Family::of(address) == family).unwrap_or(THEIRS[family]);
        let mut batch = UpdateBatch::default();
        batch.announce(attrs.view(), next_hop.unwrap_or(own).into(), [nlri]);
        self.receive(session.id, batch);
    }

    /// Has a connected neighbour withdraw a route.
    pub fn withdraw(&mut self, name: &str, nlri: Nlri) {
        let Some(session) = self.sessions.get(name) else { return };
        let mut batch = UpdateBatch::default();
        batch.withdraw([nlri]);
        self.receive(session.id, batch);
    }

    fn receive(&mut self, session: SessionId, batch: UpdateBatch) {
        if let Some(&peer) = self.rib.sessions.get(&session) {
            self.rib.receive(peer, &Batch::new(batch));
        }
    }

    /// Originates a route, as `peregrine announce` does.
    pub fn originate(&mut self, prefix: Prefix, attrs: AttrsBuf, next_hop: Option<IpAddr>) {
        if let Some(address) = next_hop {
            let link = self.link("");
            self.put_on_link(link, Prefix::host(address));
            self.host_changed();
        }
        let route = (attrs, next_hop.unwrap_or(prefix.family().unspecified()).into());
        self.rib.inbound.set_local(&mut self.rib.routes, Local::Announced, prefix, Some(route));
    }

    /// Gives the host a connected network on a link.
    pub fn add_connected(&mut self, prefix: Prefix, interface: &str) {
        let link = self.link(interface);
        self.put_on_link(link, prefix);
        self.host_changed();
    }

    /// Gives the host a kernel route that leaves by a link.
    pub fn add_kernel_route(&mut self, prefix: Prefix, interface: &str) {
        let target = KernelTarget::Forward(vec![Gateway { address: None, interface: self.link(interface), weight: 1 }]);
        Arc::make_mut(&mut self.host.routes).main.insert(prefix, vec![KernelRoute::new(target, 0)]);
        self.host_changed();
    }

    /// Adds a ROA that gives the route from `origin` to `prefix` this state.
    pub fn set_validity(&mut self, prefix: Prefix, origin: Asn, validity: Validity) {
        let asn = if validity == Validity::Valid { origin } else { Asn(0) };
        let vrp = (validity != Validity::NotFound).then_some((Vrp { prefix, max_length: prefix.length(), asn }, true));
        self.rib.rpki_changed(Change { vrps: vrp.into_iter().collect(), ..Change::default() });
        self.settle();
    }

    /// Lets the RIB finish its work. The questions below are answered as things stood then.
    pub fn settle(&mut self) {
        let mut busy = true;
        while busy {
            busy = self.rib.work();
            for session in self.sessions.values() {
                let mut chunks = VecDeque::new();
                session.outbox.take(&mut chunks);
                busy |= !chunks.is_empty();
                let _ = session.outbox.written(chunks.iter().map(|chunk| chunk.len()).sum());
            }
        }
    }

    /// What `peregrine explain` would say of exactly this prefix.
    pub fn explain(&self, prefix: Prefix) -> Option<Explanation> {
        self.rib.view().explain(&prefix).into_iter().find(|explanation| explanation.prefix == prefix)
    }

    /// Visits what `peregrine show routes` would list.
    ///
    /// # Errors
    /// The filter is not valid.
    pub fn for_each_route(&self, filter: RouteFilter, mut visit: impl FnMut(api::Route)) -> Result<(), String> {
        let mut listing = Listing::new(filter)?;
        while !listing.is_finished() {
            self.rib.view().list_routes(&mut listing).into_iter().map(api::Route::from).for_each(&mut visit);
        }
        Ok(())
    }

    /// Whether the FIB would drop the traffic of the best path to exactly this prefix.
    pub fn is_blackholed(&self, prefix: Prefix) -> bool {
        let routes = &self.rib.routes;
        let best = routes.table().find(&prefix).and_then(|id| routes.table()[id].best_attrs());
        best.is_some_and(|attrs| routes.attr_sets()[attrs].tags.has(mark::BLACKHOLE))
    }

    /// The index of the link with this name, which is made if need be.
    fn link(&mut self, name: &str) -> u32 {
        let known = self.host.link_named(name).map(|link| link.index);
        let index = known.unwrap_or(1 + self.host.links.len() as u32);
        let link: &mut Link = self.host.links.entry(index).or_default();
        (link.index, link.name, link.up) = (index, name.into(), true);
        index
    }

    fn put_on_link(&mut self, link: u32, network: Prefix) {
        let address = Address { address: OURS[network.family()], network };
        if let Some(link) = self.host.links.get_mut(&link).filter(|link| !link.addresses.contains(&address)) {
            link.addresses.push(address);
            Arc::make_mut(&mut self.host.routes).add(network, KernelRoute::connected(link.index));
        }
    }

    fn host_changed(&mut self) {
        self.rib.host_changed(Arc::new(self.host.clone()));
    }
}

/// The table of the neighbour that `name` stands for, and the neighbour's address.
fn find<'a>(config: &'a Config, name: &str) -> Option<(&'a Neighbor, IpAddr)> {
    let (address, link) = name.split_once('%').unwrap_or((name, ""));
    let wanted = address.parse::<IpAddr>().ok();
    let fits = config.neighbors.iter().filter_map(|neighbor| {
        let (address, closeness) = match &neighbor.endpoint {
            Endpoint::Address(address) if wanted == Some(*address) => (*address, u8::MAX),
            Endpoint::LinkLocal(address, on) if wanted == Some(*address) && on == link => (*address, u8::MAX),
            Endpoint::Interface(on) if on == name => (Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2).into(), u8::MAX),
            Endpoint::Range(range) => (wanted.filter(|&address| range.contains(address))?, range.length()),
            _ => return None,
        };
        Some((closeness, neighbor, address))
    });
    fits.max_by_key(|&(closeness, ..)| closeness).map(|(_, neighbor, address)| (neighbor, address))
}
