//! A configuration, made ready for the RIB. Compiling policies can be slow, so it is done on another thread.

use std::sync::Arc;

use foldhash::HashMap;
use peregrine_common::configuration::{Config, Endpoint, Neighbor, PeerKind, PolicyName};

use crate::link::Session;
use crate::policy::{Policies, Policy};
use crate::trie::Trie;

pub struct Settings {
    pub config: Arc<Config>,
    pub(super) policies: Policies,
    neighbors: HashMap<Endpoint, usize>,
    /// Each aggregate's place in the configuration.
    pub(super) aggregates: Trie,
}

impl Settings {
    pub fn new(config: Arc<Config>) -> Arc<Settings> {
        let mut aggregates = Trie::default();
        for (index, aggregate) in config.aggregates.iter().enumerate() {
            aggregates.insert(&aggregate.prefix, index as u32);
        }
        Arc::new(Settings {
            policies: Policies::new(&config),
            neighbors: config.neighbors.iter().enumerate().map(|(at, n)| (n.endpoint.clone(), at)).collect(),
            aggregates,
            config,
        })
    }

    pub(super) fn neighbor(&self, session: &Session) -> Option<&Neighbor> {
        self.neighbors.get(&session.endpoint).map(|&index| &self.config.neighbors[index])
    }

    /// The policy for one direction. `None` is RFC 8212's default: outside our AS, nothing passes unasked.
    pub(super) fn policy(
        &self,
        neighbor: &Neighbor,
        session: &Session,
        name: &Option<PolicyName>,
    ) -> Option<Arc<Policy>> {
        let open = session.kind == PeerKind::Internal || neighbor.relationship.is_some();
        name.as_ref().or(open.then_some(&PolicyName::All)).map(|name| self.policies.get(name))
    }
}
