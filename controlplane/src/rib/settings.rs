//! A configuration, made ready for the RIB. Compiling policies can be slow, so it is done on another thread.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use peregrine_common::configuration::{
    Config, Direction, Endpoint, IgpCost, Neighbor, PeerKind, PolicyName, Router, Static,
};
use peregrine_common::{Asn, Family, Prefix};

use crate::peering::Session;
use crate::policy::{Compiler, Policy};
use crate::trie::Trie;

/// The keys that change the decision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DecisionOptions {
    pub always_compare_med: bool,
    pub multipath: u8,
    pub multipath_any_as: bool,
}

impl From<&Router> for DecisionOptions {
    fn from(router: &Router) -> Self {
        let &Router { always_compare_med, multipath, multipath_any_as, .. } = router;
        DecisionOptions { always_compare_med, multipath, multipath_any_as }
    }
}

pub struct Settings {
    pub config: Arc<Config>,
    pub(super) policies: Compiler,
    neighbors: HashMap<Endpoint, usize>,
    /// Each aggregate's place in the configuration.
    pub(super) aggregates: Trie,
    pub(super) statics: BTreeMap<Prefix, Static>,
    pub(super) decision: DecisionOptions,
    pub(super) public_asn: Asn,
    /// Whether a FIB or a kernel table is to be written.
    pub(super) forwards: bool,
    /// Whether any neighbour's blackhole requests are obeyed.
    pub(super) obeys_blackholes: bool,
    /// Whether a kernel route's realm is its IGP cost, in place of its metric.
    pub(super) cost_in_realm: bool,
    /// The policy for the kernel's table, unless it accepts every route.
    pub(super) kernel_export: Option<Arc<Policy>>,
}

impl Settings {
    pub fn new(config: Arc<Config>) -> Arc<Settings> {
        let mut aggregates = Trie::default();
        for (index, aggregate) in config.aggregates.iter().enumerate() {
            aggregates.insert(&aggregate.prefix, index as u32);
        }
        let policies = Compiler::new(config.clone());
        Arc::new(Settings {
            kernel_export: config
                .kernel
                .export
                .as_ref()
                .map(|list| policies.of_router(list))
                .filter(|it| !it.accepts_all()),
            policies,
            neighbors: config.neighbors.iter().enumerate().map(|(at, n)| (n.endpoint.clone(), at)).collect(),
            aggregates,
            statics: config.statics.iter().map(|route| (route.prefix, route.clone())).collect(),
            decision: (&config.router).into(),
            public_asn: config.router.public_asn(),
            forwards: config.dataplane.is_some() || config.kernel.export_table.is_some(),
            obeys_blackholes: config.neighbors.iter().any(|neighbor| neighbor.blackhole),
            cost_in_realm: config.kernel.igp_cost == IgpCost::Realm,
            config,
        })
    }

    pub(super) fn neighbor(&self, session: &Session) -> Option<&Neighbor> {
        self.neighbors.get(&session.endpoint).map(|&index| &self.config.neighbors[index])
    }

    /// Whether a session's neighbour is configured for `family`. If a reload has taken the family away, its routes are
    /// about to go and count towards no limit.
    pub(super) fn carries(&self, session: &Session, family: Family) -> bool {
        self.neighbor(session).is_some_and(|it| it.family_set()[family])
    }

    /// The policy for one direction. `None` is RFC 8212's default: outside our AS, nothing passes unasked.
    pub(super) fn policy(&self, neighbor: &Neighbor, session: &Session, direction: Direction) -> Option<Arc<Policy>> {
        let open = session.kind == PeerKind::Internal || neighbor.relationship.is_some();
        match if direction == Direction::Import { &neighbor.import } else { &neighbor.export } {
            Some(list) => Some(self.policies.of_neighbor(list, neighbor, session.asn, direction)),
            None => open.then(|| self.policies.get(&PolicyName::All)),
        }
    }
}
