//! The named sets of a configuration, as rules use them.

use std::collections::BTreeMap;
use std::sync::Arc;

use peregrine_common::configuration::{AsNumbers, BOGONS, Config, PrefixSet};

use super::prefix_set::PrefixMatcher;

/// Each prefix set is compiled once, when a rule first uses it. An unknown name, which loading refuses, is an empty set.
pub(super) struct Sets {
    config: Arc<Config>,
    compiled: BTreeMap<String, Arc<PrefixMatcher>>,
}

impl Sets {
    pub fn new(config: Arc<Config>) -> Sets {
        Sets { config, compiled: BTreeMap::new() }
    }

    pub fn prefixes(&mut self, name: &str) -> Arc<PrefixMatcher> {
        Arc::clone(self.compiled.entry(name.into()).or_insert_with(|| match self.config.prefix_sets.get(name) {
            Some(set) => PrefixMatcher::new(set),
            None if name.eq_ignore_ascii_case(BOGONS) => PrefixMatcher::new(&PrefixSet::bogons()),
            None => PrefixMatcher::new(&PrefixSet::default()),
        }))
    }

    pub fn asns(&self, name: &str) -> AsNumbers {
        match self.config.as_sets.get(name) {
            Some(set) => set.members().clone(),
            None if name.eq_ignore_ascii_case(BOGONS) => AsNumbers::bogons(),
            None => AsNumbers::default(),
        }
    }
}
