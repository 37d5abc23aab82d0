//! The `[[neighbor]]` tables of a configuration, and which of them a neighbour falls under.

use std::collections::BTreeMap;
use std::sync::Arc;

use peregrine_common::Prefix;
use peregrine_common::configuration::{Config, Endpoint, Neighbor};

use super::address_of;
use crate::session::peer::Settings;
use crate::session::profile::Profile;

pub(super) struct Tables {
    pub all: BTreeMap<Endpoint, Arc<Settings>>,
    /// The tables with a `range`, longest first.
    pub ranges: Vec<(Prefix, Arc<Settings>)>,
}

impl Tables {
    pub fn new(config: &Config) -> Tables {
        let table = |neighbor: &Neighbor| {
            let settings = Settings { neighbor: neighbor.clone(), profile: Profile::new(&config.router, neighbor) };
            (neighbor.endpoint.clone(), Arc::new(settings))
        };
        let mut tables = Tables { all: config.neighbors.iter().map(table).collect(), ranges: Vec::new() };
        for (endpoint, settings) in &tables.all {
            if let Endpoint::Range(range) = endpoint {
                tables.ranges.push((*range, settings.clone()));
            }
        }
        tables.ranges.sort_by_key(|(range, _)| std::cmp::Reverse(range.length()));
        tables
    }

    /// The table that the neighbour at `key` falls under.
    pub fn find(&self, key: &Endpoint) -> Option<&Arc<Settings>> {
        self.all.get(key).or_else(|| {
            let address = address_of(key)?;
            let on_its_link = |settings: &Settings| match (key, &settings.neighbor.interface) {
                (Endpoint::LinkLocal(_, interface), Some(only)) => interface == only,
                _ => true,
            };
            let found = self.ranges.iter().find(|(range, settings)| range.contains(address) && on_its_link(settings));
            found.map(|(_, settings)| settings).filter(|settings| !settings.neighbor.disabled)
        })
    }
}
