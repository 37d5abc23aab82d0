//! The `[sflow]` table.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::Deserialize;

use super::List;
use super::error::Fault;
use super::validate::{Places, is_interface_name, is_unicast};
use crate::Family;

const DEFAULT_PORT: u16 = 6343;
const MAX_COLLECTORS: usize = 8;
const MAX_ONE_IN: u32 = 1 << 24;

/// Packet sampling, for sFlow collectors and for `show flows`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Sflow {
    /// Where the datagrams go. With none, the samples only feed `show flows`.
    pub collectors: List<SflowCollector>,
    /// One in so many of the packets that a port receives is sampled. 0 samples none.
    pub sample_one_in: u32,
    /// Other rates for single ports and bonds, by name.
    pub interface: BTreeMap<String, SflowInterface>,
    /// How much of each sampled frame is exported.
    pub header_bytes: u16,
    /// How often each port's counters are exported. 0 is never.
    pub counters_seconds: u32,
    /// The address by which collectors know this router. The default is the router id.
    pub agent_address: Option<IpAddr>,
    /// The addresses that datagrams are sent from, one for each family. By default the kernel chooses.
    pub source: List<IpAddr>,
    /// The most packets a second that FlowSpec's sample action exports.
    pub rule_samples_per_second: u32,
}

impl Default for Sflow {
    fn default() -> Self {
        Sflow {
            collectors: List::default(),
            sample_one_in: 1000,
            interface: BTreeMap::new(),
            header_bytes: 128,
            counters_seconds: 10,
            agent_address: None,
            source: List::default(),
            rule_samples_per_second: 100,
        }
    }
}

/// An `[sflow.interface.NAME]` table.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct SflowInterface {
    /// Like [`Sflow::sample_one_in`], for this port or bond.
    pub sample_one_in: u32,
}

/// A collector's address and UDP port. The file may leave the port out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SflowCollector {
    pub address: SocketAddr,
}

impl FromStr for SflowCollector {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let address = text.parse().or_else(|_| text.parse().map(|address| SocketAddr::new(address, DEFAULT_PORT)));
        let usable = address.ok().filter(|address| is_unicast(address.ip()) && address.port() != 0);
        usable.map(|address| SflowCollector { address }).ok_or(
            "a collector is a unicast address with an optional port, such as \"192.0.2.9\" or \"[2001:db8::9]:6343\"",
        )
    }
}

impl fmt::Display for SflowCollector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

impl Sflow {
    /// The sampling rate of the port or bond with this name.
    pub fn one_in_on(&self, name: &str) -> u32 {
        self.interface.get(name).map_or(self.sample_one_in, |interface| interface.sample_one_in)
    }

    pub(super) fn check(&self, has_dataplane: bool, places: Places<'_>) -> Result<(), Fault> {
        let require = |holds, key, message: &str| places.require(holds, &["sflow", key], message);
        places.require(has_dataplane, &["sflow"], "[sflow] needs a [dataplane], whose packets it samples")?;
        let rate = format!("`sample-one-in` must be at most {MAX_ONE_IN}");
        require(self.sample_one_in <= MAX_ONE_IN, "sample-one-in", &rate)?;
        for (name, interface) in &self.interface {
            let path = ["sflow", "interface", name, "sample-one-in"];
            places.require(is_interface_name(name), &path[..3], format!("{name:?} is not an interface name"))?;
            places.require(interface.sample_one_in <= MAX_ONE_IN, &path, &rate)?;
        }
        let few = self.collectors.len() <= MAX_COLLECTORS;
        require(few, "collectors", &format!("there can be at most {MAX_COLLECTORS} collectors"))?;
        for (at, collector) in self.collectors.iter().enumerate() {
            require(!self.collectors[..at].contains(collector), "collectors", &format!("{collector} is listed twice"))?;
        }
        require((64..=256).contains(&self.header_bytes), "header-bytes", "`header-bytes` must be from 64 to 256")?;
        let agent = self.agent_address.is_none_or(is_unicast);
        require(agent, "agent-address", "`agent-address` must be a unicast address")?;
        let one_of = |family| self.source.iter().filter(|&&address| Family::of(address) == family).count() <= 1;
        let sources = Family::ALL.into_iter().all(one_of) && self.source.iter().copied().all(is_unicast);
        require(sources, "source", "`source` takes one unicast address for each family")?;
        let rules = self.rule_samples_per_second <= 100_000;
        require(rules, "rule-samples-per-second", "`rule-samples-per-second` must be at most 100000")
    }
}
