//! What the packet samples say of the traffic, and what the RIB adds to them.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::dataplane::Verdict;
use crate::{Asn, Prefix};

/// Which of the recent samples to sum up, and how.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct FlowsQuery {
    /// How far back to look, up to [`FlowsQuery::MAX_SECONDS`].
    pub seconds: u32,
    /// How many rows each list has at most, up to [`FlowsQuery::MAX_COUNT`].
    pub count: u32,
    /// Whether the largest are those with the most packets, and not the most bytes.
    pub by_packets: bool,
    /// Whether to sum up the samples that FlowSpec rules asked for, and not the random ones.
    pub rules: bool,
}

impl FlowsQuery {
    pub const MAX_SECONDS: u32 = 60;
    pub const MAX_COUNT: u32 = 100;
}

impl Default for FlowsQuery {
    fn default() -> Self {
        FlowsQuery { seconds: 10, count: 10, by_packets: false, rules: false }
    }
}

/// The largest parts of the sampled traffic. Each list has the largest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flows {
    /// Whether the configuration has an `[sflow]` table. Without one, all else is empty.
    pub sampling: bool,
    /// The time that the figures cover.
    pub seconds: f64,
    pub total: Traffic,
    pub flows: Vec<Talker<Flow>>,
    pub sources: Vec<Talker<IpAddr>>,
    pub destinations: Vec<Talker<IpAddr>>,
    /// By the longest match in the FIB.
    pub source_prefixes: Vec<Talker<Prefix>>,
    pub destination_prefixes: Vec<Talker<Prefix>>,
    /// By the origin AS of the best path.
    pub source_asns: Vec<Talker<Asn>>,
    pub destination_asns: Vec<Talker<Asn>>,
}

/// An amount of traffic, estimated from samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// How many samples the estimate rests on.
    pub samples: u64,
    pub packets: u64,
    /// Of Ethernet frames, without their check sequence.
    pub bytes: u64,
    pub packets_per_second: u64,
    pub bits_per_second: u64,
}

/// The traffic of one flow, address, prefix or AS.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Talker<K> {
    pub key: K,
    #[serde(flatten)]
    pub traffic: Traffic,
}

impl<K> Talker<K> {
    pub fn new(key: K, traffic: Traffic) -> Talker<K> {
        Talker { key, traffic }
    }
}

/// Packets that have their addresses, protocol and ports in common, and their way through the router.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    /// Where the packets came in.
    pub interface: String,
    pub verdict: Verdict,
    pub out_interface: Option<String>,
    /// For a drop, the name that metrics use.
    pub reason: Option<String>,
}

impl Flow {
    /// A flow with no ports, interfaces or reason.
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8, verdict: Verdict) -> Flow {
        let (source_port, destination_port, interface, out_interface, reason) = Default::default();
        Flow { source, destination, protocol, source_port, destination_port, interface, verdict, out_interface, reason }
    }
}

/// As much of a best path as an sFlow sample has room for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BestPath {
    pub next_hop: Option<IpAddr>,
    /// Nearest first, without a confederation's members. A longer path than [`BestPath::MAX_ITEMS`] loses its middle.
    pub as_path: Vec<PathMember>,
    /// The first [`BestPath::MAX_ITEMS`] standard communities.
    pub communities: Vec<u32>,
    pub local_pref: u32,
}

impl BestPath {
    /// The most AS numbers, and the most communities.
    pub const MAX_ITEMS: usize = 64;
    /// The most prefixes that one request may ask for.
    pub const MAX_PREFIXES: usize = 1024;
}

/// An AS of a path, and whether it stands in an AS_SET.
pub type PathMember = (Asn, bool);
