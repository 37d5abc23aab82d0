//! The accepted paths as an MRT table dump, a page at a time. Each prefix is as it was when its page was made.

use std::net::Ipv4Addr;
use std::ops::ControlFlow;

use foldhash::HashMap;
use peregrine_common::{Family, Prefix};

use crate::link::SessionId;
use crate::monitor::mrt;
use crate::rib::table::{Path, PrefixId, Routes};

/// A page ends after this many entries and paths.
const PAGE: usize = 4096;

/// A dump under way.
pub struct Dump {
    writer: mrt::Writer,
    /// Places in the peer index. Our own routes have place 0, and a session that comes up later has none.
    places: HashMap<SessionId, u16>,
    next: Option<Prefix>,
}

impl Dump {
    pub fn is_finished(&self) -> bool {
        self.next.is_none()
    }

    /// Begins a dump, and returns its first page too.
    pub fn begin(routes: &Routes) -> (Dump, Vec<u8>) {
        let router = &routes.settings().config.router;
        let mut peers = vec![mrt::Peer { id: router.id, address: Ipv4Addr::UNSPECIFIED.into(), asn: router.asn }];
        let (mut places, mut page) = (HashMap::default(), Vec::new());
        for (_, _, session) in routes.peers().neighbors() {
            places.insert(session.id, peers.len() as u16);
            peers.push(mrt::Peer { id: session.router_id, address: session.address(), asn: session.asn });
        }
        let writer = mrt::Writer::begin(&mut page, router.id, &peers);
        (Dump { writer, places, next: Some(Prefix::default_route(Family::Ipv4)) }, page)
    }

    pub fn page(&mut self, routes: &Routes) -> Vec<u8> {
        let (mut page, mut work) = (Vec::new(), 0);
        let Some(start) = self.next else { return page };
        self.next = routes.table().walk_from(&start, |prefix, id| {
            if work >= PAGE {
                return ControlFlow::Break(prefix);
            }
            let paths = &routes.table()[id].paths;
            let mut entries: Vec<_> = paths.iter().filter_map(|path| self.entry(routes, id, path)).collect();
            self.writer.prefix(&mut page, prefix, &mut entries);
            work += 1 + paths.len();
            ControlFlow::Continue(())
        });
        page
    }

    fn entry(&self, routes: &Routes, id: PrefixId, path: &Path) -> Option<mrt::Entry> {
        let (prefix, route) = (routes.table()[id].prefix, routes.accepted(path)?);
        let session = route.peer.session.as_deref();
        Some(mrt::Entry {
            peer: session.map_or(Some(0), |session| self.places.get(&session.id).copied())?,
            path_id: session.is_some_and(|session| session.receive.add_path[prefix.family()]).then_some(path.path_id()),
            age_seconds: routes.age_seconds(id, path),
            attrs: route.attributes(),
            next_hop: routes.next_hops()[route.attr_set.next_hop].next_hop(),
        })
    }
}
