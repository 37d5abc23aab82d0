//! What operators have asked for at run time, which outlives a restart.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use peregrine_common::api::controlplane::Announcement;
use peregrine_common::api::flowspec;
use peregrine_common::configuration::Config;
use peregrine_common::{Asn, Prefix};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Overrides {
    pub announced: BTreeMap<Prefix, Announcement>,
    /// The prefixes of the file's `announce` that were withdrawn.
    pub withdrawn: BTreeSet<Prefix>,
    /// The local preference given to all of a neighbour's routes, by the neighbour's name.
    pub preferred: BTreeMap<String, u32>,
    pub stopped: BTreeSet<String>,
    /// The origins that were accepted as no hijack.
    pub accepted: BTreeSet<(Prefix, Asn)>,
    pub draining: bool,
    /// The FlowSpec rules that we originate, by the text of their flow.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub flowspec: BTreeMap<String, OriginatedRule>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OriginatedRule {
    /// What was asked for, but for the expiry.
    pub announcement: flowspec::Announcement,
    /// Since the Unix epoch.
    pub expires_at_ms: Option<u64>,
}

impl OriginatedRule {
    /// The seconds from `now` until the rule expires, rounded up. `now` is since the Unix epoch.
    pub fn seconds_left(&self, now: Duration) -> Option<u64> {
        Some(self.expires_at_ms?.saturating_sub(now.as_millis() as u64).div_ceil(1000))
    }
}

impl Overrides {
    /// Drops the overrides that a new file has overtaken.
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
