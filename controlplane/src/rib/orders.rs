//! What operators have asked for at run time, which outlives a restart.

use std::collections::{BTreeMap, BTreeSet};

use peregrine_common::api::controlplane::Announcement;
use peregrine_common::configuration::Config;
use peregrine_common::{Asn, Prefix};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Orders {
    pub announced: BTreeMap<Prefix, Announcement>,
    /// Of those in the file.
    pub withdrawn: BTreeSet<Prefix>,
    pub preferred: BTreeMap<String, u32>,
    pub stopped: BTreeSet<String>,
    /// Origins that are no hijack.
    pub accepted: BTreeSet<(Prefix, Asn)>,
    pub draining: bool,
}

impl Orders {
    /// Drops the orders that a new file has overtaken.
    pub fn revise(&mut self, old: &Config, new: &Config) {
        self.withdrawn.retain(|prefix| new.router.announce.contains(prefix));
        let disabled: BTreeMap<_, _> =
            new.neighbors.iter().map(|neighbor| (&neighbor.endpoint, neighbor.disabled)).collect();
        for neighbor in &old.neighbors {
            let (now, name) = (disabled.get(&neighbor.endpoint), neighbor.endpoint.to_string());
            if now != Some(&neighbor.disabled) {
                self.stopped.remove(&name);
            }
            if now.is_none() {
                self.preferred.remove(&name);
            }
        }
    }
}
