//! Routes that do not come from a neighbour.

use std::net::IpAddr;

use serde::{Deserialize, Deserializer, de};

use super::{List, PolicyList};
use crate::Prefix;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Static {
    pub prefix: Prefix,
    /// One address or several, resolved as BGP next hops are.
    #[serde(default, deserialize_with = "one_or_more")]
    pub via: Vec<IpAddr>,
    /// One for each `via`. The default is equal shares.
    #[serde(default)]
    pub weights: Vec<u16>,
    /// Needed with a link-local `via`. Without `via`, the prefix is on this link.
    pub interface: Option<String>,
    /// Drop the traffic, in place of `via` and `interface`.
    #[serde(rename = "type")]
    pub discard: Option<Discard>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Discard {
    Blackhole,
    Unreachable,
}

fn one_or_more<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpAddr>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected an address or a list of addresses")]
    enum Either {
        One(String),
        More(Vec<String>),
    }
    let texts = match Either::deserialize(deserializer)? {
        Either::One(text) => vec![text],
        Either::More(texts) => texts,
    };
    let parse = |text: &String| {
        text.parse().map_err(|_| {
            let hint = if text.contains('%') { ": give the link its own key, `interface`" } else { "" };
            de::Error::custom(format!("{text:?} is not an IP address{hint}"))
        })
    };
    texts.iter().map(parse).collect()
}

/// A prefix that is announced while a more specific BGP route exists.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Aggregate {
    pub prefix: Prefix,
    /// Keep the more specific routes from being advertised.
    #[serde(default)]
    pub summary_only: bool,
}

/// The policy through which each kind of route enters BGP.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Redistribute {
    pub connected: Option<PolicyList>,
    #[serde(rename = "static")]
    pub statics: Option<PolicyList>,
    pub kernel: Option<PolicyList>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Kernel {
    /// Write the best routes to this kernel table too, for the host's own traffic. The main table is 254.
    pub export_table: Option<u32>,
    /// Which routes are written. The default is all.
    pub export: Option<PolicyList>,
    /// The preferred source of the written routes, at most one for each family.
    #[serde(default)]
    pub source: List<IpAddr>,
    /// Write a route to a large main table even if the next shorter route around it leads the same way.
    #[serde(default)]
    pub export_redundant: bool,
    #[serde(default)]
    pub igp_cost: IgpCost,
}

/// Where the kernel's routes have the IGP's cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum IgpCost {
    #[default]
    Metric,
    /// For a route that has a realm. BIRD 2.0 leaves a route behind in the kernel when it changes its metric.
    Realm,
}
