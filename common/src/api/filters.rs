//! The dataplane's replies about filters.

use serde::{Deserialize, Serialize};

use crate::Prefix;
use crate::configuration::{FilterAction, FilterDirection};

/// A rule that is in force, or the end of a filter, with its counters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterRule {
    pub filter: String,
    /// Counted from 1. `None` for the end of the filter, which accepts.
    pub rule: Option<usize>,
    pub name: Option<String>,
    #[serde(rename = "match")]
    pub conditions: String,
    pub action: FilterAction,
    pub limit: Option<String>,
    /// The packets that it decided, and the bytes of their IP packets.
    pub packets: u64,
    pub bytes: u64,
    /// Those of the packets that were dropped for being over its limit.
    pub exceeded: u64,
    /// The interfaces that the file gives the filter to.
    pub filter_in: Vec<String>,
    pub filter_out: Vec<String>,
}

impl FilterRule {
    /// The end of a filter that no interface has, with nothing counted.
    pub fn end_of(filter: &str) -> FilterRule {
        FilterRule {
            filter: filter.into(),
            rule: None,
            name: None,
            conditions: "any".into(),
            action: FilterAction::Accept,
            limit: None,
            packets: 0,
            bytes: 0,
            exceeded: 0,
            filter_in: Vec::new(),
            filter_out: Vec::new(),
        }
    }
}

/// Some traffic. What is not set may be anything.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Traffic {
    pub destination: Prefix,
    pub source: Option<Prefix>,
    pub protocol: Option<u8>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    /// Where it comes in.
    pub interface: Option<String>,
}

impl Traffic {
    /// All traffic to a destination.
    pub fn to(destination: Prefix) -> Traffic {
        Traffic {
            destination,
            source: None,
            protocol: None,
            source_port: None,
            destination_port: None,
            interface: None,
        }
    }
}

/// What one filter does with some [`Traffic`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterExplanation {
    pub filter: String,
    pub direction: FilterDirection,
    /// Those of the interfaces with this filter that the traffic may pass.
    pub interfaces: Vec<String>,
    /// The first few rules that match some of the traffic, and how many more there are.
    pub may_match: Vec<FilterRule>,
    pub more: usize,
    /// The rule that decides all the rest of it.
    pub decides: FilterRule,
}

impl FilterExplanation {
    /// The explanation of traffic that one rule decides.
    pub fn new(direction: FilterDirection, interfaces: Vec<String>, decides: FilterRule) -> FilterExplanation {
        let filter = decides.filter.clone();
        FilterExplanation { filter, direction, interfaces, may_match: Vec::new(), more: 0, decides }
    }
}
