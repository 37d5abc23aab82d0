//! The RIB between mock neighbours and a mock dataplane, which learn only from the bytes that it sends them.

mod blackholes;
mod decision;
mod flowspec;
mod forwarding;
mod hijacks;
mod import;
mod model;
mod next_hops;
mod policy;
mod preview;
mod restart;
mod rfcs;
mod sending;
mod structure;
mod worst_neighbor;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use peregrine_common::api::controlplane::{self as api, RouteFilter, View};
use peregrine_common::channel::{Delta, Group, GroupId, Reader, Target, Writer};
use peregrine_common::configuration::{Config, Endpoint, PeerKind};
use peregrine_common::host::{Gateway, Host, KernelRoute, KernelTarget, Link};
use peregrine_common::{Asn, PerAfiSafi, Prefix};

use super::query::describe;
use super::{Listing, RestartState, Rib, Settings};
use crate::link::{Down, Format, SessionId};
use crate::peering::{Event, Restart, Session};
use crate::wire::attrs::{Attrs, AttrsBuf, Origin, code};
use crate::wire::batch::{Item, Nlri, UpdateBatch};
use crate::wire::decode::Decoder;
use crate::wire::flowspec::RuleUpdate;
use crate::wire::frame::{self, Kind};

const P: &str = "198.51.100.0/24";
const OPEN: &str = "import = 'all'\nexport = 'all'";
const FORWARDS: &str = "[dataplane]\ninterfaces = ['eth1', 'eth2', 'eth3', 'eth4', 'eth5', 'eth6', 'eth7', 'eth8']";

fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn path(asns: &[u32]) -> AttrsBuf {
    AttrsBuf::new(Origin::Igp, &asns.iter().copied().map(Asn).collect::<Vec<_>>())
}

fn with(mut attrs: AttrsBuf, code: u8, value: u32) -> AttrsBuf {
    attrs.set_number(code, value);
    attrs
}

/// Neighbour `n` is at 10.0.n.2, on the link with index `n`.
fn address(n: usize) -> IpAddr {
    ip(&format!("10.0.{n}.2"))
}

/// We are AS 100. `top` continues `[router]`, and the neighbours are numbered from 1.
fn config(top: &str, neighbors: &[(u32, &str)]) -> Arc<Config> {
    let mut text = format!("[router]\nasn = 100\nid = '10.255.0.1'\n{top}\n");
    for (at, (asn, more)) in neighbors.iter().enumerate() {
        text += &format!("[[neighbor]]\naddress = '{}'\nasn = {asn}\n{more}\n", address(at + 1));
    }
    Arc::new(Config::parse(&text).unwrap_or_else(|error| panic!("{error}\n{text}")))
}

struct Neighbor {
    session: Arc<Session>,
    table: BTreeMap<Nlri, api::Attributes>,
    /// What it was sent of FlowSpec.
    rules: Vec<RuleUpdate>,
    /// Routes announced and withdrawn to it.
    heard: usize,
    end_of_rib: bool,
    reading: bool,
}

#[derive(Default)]
struct Dataplane {
    reader: Option<Reader>,
    groups: HashMap<GroupId, Group>,
    /// Each with whether this connection has renewed it.
    routes: BTreeMap<Prefix, (Target, bool)>,
    batches: Vec<Vec<Delta>>,
    paused: bool,
}

struct Net {
    rib: Rib,
    host: Host,
    neighbors: BTreeMap<usize, Neighbor>,
    dataplane: Dataplane,
    sessions: u64,
}

impl Net {
    /// With every neighbour up.
    fn new(top: &str, neighbors: &[(u32, &str)]) -> Net {
        let mut net = Net::start(config(top, neighbors), None);
        (1..=neighbors.len()).for_each(|n| net.up(n));
        net
    }

    fn start(config: Arc<Config>, state: Option<RestartState>) -> Net {
        let link = |index: u32| Link {
            index,
            name: format!("eth{index}"),
            up: true,
            addresses: [format!("10.0.{index}.1/24"), format!("fd00:{index}::1/64")]
                .map(|text| text.parse::<ipnet::IpNet>().unwrap().into())
                .into(),
            ..Link::default()
        };
        let host = Host { links: (1..=8).map(|index| (index, link(index))).collect(), ..Host::default() };
        let rib = Rib::new(Settings::new(config), Arc::new((&host).into()), state, Instant::now());
        let mut net = Net { rib, host, neighbors: BTreeMap::new(), dataplane: Dataplane::default(), sessions: 0 };
        net.connect_dataplane();
        net
    }

    fn connect_dataplane(&mut self) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        self.rib.fib.connect_dataplane(self.rib.routes.table(), Writer::offer(&ours).unwrap());
        self.dataplane.reader = Some(Reader::accept(theirs).unwrap());
        self.dataplane.groups.clear();
        self.dataplane.routes.values_mut().for_each(|(_, renewed)| *renewed = false);
    }

    fn up(&mut self, n: usize) {
        self.up_with(n, |_| {});
    }

    fn up_with(&mut self, n: usize, adjust: impl FnOnce(&mut Session)) {
        self.up_from(n, address(n), n as u32, adjust);
    }

    /// Brings up, as neighbour `n`, one that is not alone on its link.
    fn up_from(&mut self, n: usize, address: IpAddr, link: u32, adjust: impl FnOnce(&mut Session)) {
        let config = self.rib.routes.settings().config.clone();
        let neighbor = config.neighbors.iter().find(|it| it.endpoint == Endpoint::Address(address)).unwrap();
        self.sessions += 1;
        let mut session = Session {
            id: SessionId(self.sessions),
            name: address.to_string(),
            endpoint: neighbor.endpoint.clone(),
            kind: neighbor.kind(&config.router),
            remote: (address, 179).into(),
            local: (ip(&format!("10.0.{link}.1")), 179).into(),
            interface: Some(link),
            asn: neighbor.asn.unwrap(),
            local_asn: neighbor.own_asn(&config.router),
            router_id: [1, 1, 1, n as u8].into(),
            families: PerAfiSafi::from_fn(|it| it.as_unicast().is_some() || neighbor.families.contains(&it)),
            send: Format::default(),
            receive: Format::default(),
            route_refresh: true,
            enhanced_refresh: true,
            restart: None,
            takes_long_lived_stale: false,
            sent_open: Default::default(),
            received_open: Default::default(),
            outbox: Default::default(),
        };
        adjust(&mut session);
        let session = Arc::new(session);
        self.rib.handle(Event::Up(session.clone()));
        self.neighbors.insert(
            n,
            Neighbor { session, table: BTreeMap::new(), rules: Vec::new(), heard: 0, end_of_rib: false, reading: true },
        );
    }

    fn down(&mut self, n: usize, graceful: bool) {
        let id = self.neighbors.remove(&n).unwrap().session.id;
        self.rib.handle(Event::Down(id, Down { cause: "test".into(), graceful, notification: None, lost: true }));
    }

    fn say(&mut self, n: usize, write: impl FnOnce(&mut UpdateBatch)) {
        let mut batch = UpdateBatch::default();
        write(&mut batch);
        self.rib.handle(Event::Updates(self.neighbors[&n].session.id, batch, None));
    }

    fn announce(&mut self, n: usize, text: &str, attrs: AttrsBuf) {
        self.announce_via(n, text, attrs, address(n));
    }

    fn announce_via(&mut self, n: usize, text: &str, attrs: AttrsBuf, next_hop: IpAddr) {
        self.say(n, |batch| batch.announce(attrs.view(), next_hop.into(), [prefix(text).into()]));
        self.run();
    }

    fn withdraw(&mut self, n: usize, text: &str) {
        self.say(n, |batch| batch.withdraw([prefix(text).into()]));
        self.run();
    }

    fn end_of_rib(&mut self, n: usize) {
        self.say(n, |batch| batch.items.extend(peregrine_common::Family::ALL.map(Item::EndOfRib)));
        self.run();
    }

    fn change_host(&mut self, change: impl FnOnce(&mut Host)) {
        change(&mut self.host);
        self.rib.host_changed(Arc::new((&self.host).into()));
    }

    fn set_link(&mut self, index: u32, up: bool) {
        self.change_host(|host| host.links.get_mut(&index).unwrap().up = up);
    }

    /// An IGP's route, through neighbour `n`.
    fn kernel_route(&mut self, text: &str, n: usize, metric: u32) {
        let target = KernelTarget::Forward(vec![Gateway { address: Some(address(n)), interface: n as u32, weight: 1 }]);
        let route = KernelRoute { metric, realm: None, protocol: 188, target };
        self.change_host(|host| _ = Arc::make_mut(&mut host.routes).insert(prefix(text), route));
    }

    fn wait(&mut self, seconds: u64) {
        self.rib.routes.set_time(self.rib.routes.now() + Duration::from_secs(seconds));
        self.rib.tick();
        self.run();
    }

    /// Works until nothing more can be done.
    fn run(&mut self) {
        for _ in 0..10_000 {
            if !self.step() {
                return;
            }
        }
        panic!("the RIB does not come to rest");
    }

    fn step(&mut self) -> bool {
        let mut busy = self.rib.work();
        for neighbor in self.neighbors.values_mut().filter(|neighbor| neighbor.reading) {
            busy |= neighbor.read();
        }
        busy | self.dataplane.read()
    }

    fn has(&self, n: usize, text: &str) -> Option<&api::Attributes> {
        self.neighbors[&n].table.get(&prefix(text).into())
    }

    fn list(&self, filter: RouteFilter) -> Vec<api::Route> {
        let (mut listing, mut routes) = (Listing::new(filter).unwrap(), Vec::new());
        while !listing.is_finished() {
            routes.extend(self.rib.view().list_routes(&mut listing).into_iter().map(api::Route::from));
        }
        routes
    }

    fn paths(&self, text: &str) -> Vec<api::Path> {
        let filter = RouteFilter { prefix: Some(prefix(text)), view: View::Received, ..RouteFilter::default() };
        self.list(filter).into_iter().flat_map(|route| route.paths).collect()
    }

    fn details(&self, text: &str) -> Vec<api::PathDetails> {
        let mut listing = Listing::new(RouteFilter { prefix: Some(prefix(text)), ..RouteFilter::default() }).unwrap();
        self.rib.view().list_routes(&mut listing).into_iter().flat_map(|route| route.paths).collect()
    }

    /// Whether the dataplane drops the traffic of exactly this prefix.
    fn drops(&self, text: &str) -> bool {
        matches!(self.dataplane.routes.get(&prefix(text)), Some((Target::Blackhole, _)))
    }

    fn roa(&mut self, text: &str, asn: u32) {
        let vrp = crate::rpki::Vrp { prefix: prefix(text), max_length: prefix(text).length(), asn: Asn(asn) };
        self.rib.rpki_changed(crate::rpki::Change { vrps: vec![(vrp, true)], ..Default::default() });
        self.run();
    }

    fn best(&self, text: &str) -> Option<IpAddr> {
        self.paths(text).into_iter().find(|path| path.best).map(|path| ip(&path.from))
    }

    /// The gateways that the dataplane would use.
    fn gateways(&self, text: &str) -> Vec<IpAddr> {
        match self.dataplane.routes.get(&prefix(text)) {
            Some((Target::Group(id), _)) => {
                self.dataplane.groups[id].primary.iter().filter_map(|g| g.address).collect()
            }
            _ => Vec::new(),
        }
    }
}

impl Neighbor {
    fn read(&mut self) -> bool {
        let (session, mut chunks) = (&self.session, VecDeque::new());
        session.outbox.take(&mut chunks);
        // As an internal neighbour, it hides nothing that it was sent.
        let mut decoder = Decoder::for_session(session.send, session.families, PeerKind::Internal);
        let mut batch = UpdateBatch::default();
        for chunk in &chunks {
            for frame in frame::frames(chunk).filter(|frame| frame.kind == Kind::Update) {
                assert!(frame.bytes.len() <= session.send.max_message);
                assert!(decoder.update(frame.body(), &mut batch).unwrap().is_none());
            }
            frame::frames(chunk).filter(|frame| frame.kind == Kind::Refresh).for_each(|it| decoder.refresh_rules(it));
            let _ = session.outbox.written(chunk.len());
        }
        self.heard += batch.nlri.len();
        self.rules.extend(decoder.take_rules());
        for item in batch.items {
            match item {
                Item::Announce { attrs, next_hop, nlri } => {
                    let attributes = describe::attributes(Attrs(&batch.attrs[attrs]), next_hop);
                    self.table.extend(batch.nlri[nlri].iter().map(|&nlri| (nlri, attributes.clone())));
                }
                Item::Withdraw { nlri } => {
                    batch.nlri[nlri]
                        .iter()
                        .for_each(|n| assert!(self.table.remove(n).is_some(), "{n:?} was never sent"));
                }
                Item::EndOfRib(_) => self.end_of_rib = true,
                Item::Refresh(..) => {}
            }
        }
        !chunks.is_empty()
    }
}

impl Dataplane {
    fn read(&mut self) -> bool {
        let (before, mut batch) = (self.batches.len(), Vec::new());
        let Some(reader) = self.reader.as_mut().filter(|_| !self.paused) else { return false };
        while let Some(generation) = reader.next_batch(&mut batch).unwrap() {
            let mut freed = std::collections::HashSet::new();
            for (at, delta) in batch.iter().enumerate() {
                match delta {
                    Delta::Group(id, group) => _ = self.groups.insert(*id, (**group).clone()),
                    Delta::FreeGroup(id) => {
                        // The routes are looked through once for each run of freed groups.
                        freed.insert(*id);
                        if !matches!(batch.get(at + 1), Some(Delta::FreeGroup(_))) {
                            let uses = |route: &_| matches!(route, (Target::Group(id), true) if freed.contains(id));
                            assert!(!self.routes.values().any(uses));
                            freed.clear();
                        }
                        self.groups.remove(id);
                    }
                    &Delta::Route { prefix, target, .. } => _ = self.routes.insert(prefix, (target, true)),
                    Delta::Withdraw(prefix) => _ = self.routes.remove(prefix),
                    Delta::Sweep => self.routes.retain(|_, (_, renewed)| *renewed),
                }
            }
            self.batches.push(batch.clone());
            reader.acknowledge(generation);
        }
        self.batches.len() > before
    }
}

fn graceful(session: &mut Session) {
    let forwarding = PerAfiSafi::from_fn(|_| Some(true));
    session.restart = Some(Restart { restart_seconds: 30, forwarding, ..Restart::default() });
}

/// `count` different /24s.
fn many(count: u32) -> impl Iterator<Item = Nlri> {
    (0..count).map(|n| Prefix::new(std::net::Ipv4Addr::from_bits((64 << 24) + (n << 8)).into(), 24).unwrap().into())
}

fn med(attrs: AttrsBuf, value: u32) -> AttrsBuf {
    with(attrs, code::MED, value)
}
