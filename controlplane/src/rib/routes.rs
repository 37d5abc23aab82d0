//! All that the RIB knows, apart from whom it has told.

use std::collections::BTreeMap;
use std::sync::Arc;

use peregrine_common::configuration::Static;
use peregrine_common::host::Host;
use peregrine_common::{Asn, Prefix};

use super::decision::{Candidate, Candidates, Options};
use super::next_hop::NextHops;
use super::peer::Peers;
use super::store::{Record, Store, mark};
use super::table::{Path, Table};
use crate::rpki::{self, Validity};
use crate::wire::attrs::{AttrsBuf, code};

pub struct Routes {
    pub table: Table,
    pub store: Store,
    pub hops: NextHops,
    pub peers: Peers,
    pub rpki: rpki::Tables,
    pub host: Arc<Host>,
    pub statics: BTreeMap<Prefix, Static>,
    pub options: Options,
    pub public_asn: Asn,
    /// Whether a FIB or a kernel table is written.
    pub forwards: bool,
    /// Whether RPKI is configured.
    pub validates: bool,
    pub cost_in_realm: bool,
    /// The dataplane's interfaces. Without a dataplane, every link counts as a port.
    pub ports: Option<Vec<String>>,
}

impl Routes {
    pub fn is_port(&self, index: u32) -> bool {
        let Some(ports) = &self.ports else { return true };
        let named = |index| self.host.links.get(&index).is_some_and(|link| ports.contains(&link.name));
        named(index) || self.host.links.get(&index).and_then(|link| link.vlan).is_some_and(|(parent, _)| named(parent))
    }

    /// The path as import left it, if it was let in.
    #[inline]
    pub fn accepted<'a>(&'a self, path: &'a Path) -> Option<Candidate<'a>> {
        let attrs = path.verdict.accepted()?;
        Some(Candidate { path, attrs, record: &self.store[attrs], peer: &self.peers[path.peer], metric: 0 })
    }

    /// The path, if it takes part in the decision.
    #[inline]
    pub fn candidate<'a>(&'a self, prefix: &Prefix, path: &'a Path) -> Option<Candidate<'a>> {
        let candidate = self.accepted(path)?;
        let hop = &self.hops[candidate.record.next_hop];
        // Traffic that is to be dropped needs no next hop.
        let usable = hop.serves(prefix) || hop.alive && candidate.record.tags.has(mark::BLACKHOLE);
        usable.then_some(Candidate { metric: hop.resolution.metric, ..candidate })
    }

    #[inline]
    pub fn candidates<'a>(&'a self, prefix: &Prefix, paths: &'a [Path]) -> Candidates<'a> {
        paths.iter().filter_map(|path| self.candidate(prefix, path)).collect()
    }

    /// RFC 6811 section 2.
    #[inline]
    pub fn validity(&self, prefix: &Prefix, record: &Record) -> Validity {
        if self.rpki.vrps() == 0 {
            return Validity::NotFound;
        }
        let origin = if record.began_here() { self.public_asn } else { record.origin_as };
        self.rpki.validate(prefix, Some(origin).filter(|asn| asn.0 != 0))
    }
}

impl Candidate<'_> {
    /// Its attributes, with those that import keeps beside the bytes written in.
    pub fn attributes(&self) -> AttrsBuf {
        let mut attrs = AttrsBuf::from(self.record.attrs());
        attrs.set_number(code::LOCAL_PREF, self.record.tags.local_pref);
        if self.record.tags.has(mark::IMPLIED_OTC) {
            attrs.set_number(code::ONLY_TO_CUSTOMER, self.peer.import.peer_asn.0);
        }
        attrs
    }
}
