//! The control plane's requests and replies. Each request names the type of the items that answer it.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};

use crate::configuration::{PeerKind, Relationship};
use crate::{Asn, Family, PerFamily, Prefix};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    /// One [`Summary`].
    ShowSummary,
    /// A [`Neighbor`] each.
    ShowNeighbors,
    /// A [`Route`] for each prefix with a matching path, in order of prefix.
    ShowRoutes(RouteFilter),
    /// A [`Hijack`] each.
    ShowHijacks,
    /// One [`Rpki`].
    ShowRpki,
    /// A [`Bfd`] each.
    ShowBfd,
    /// An [`Explanation`] for the longest prefix that covers `prefix`, and for shorter ones until one has a winner.
    Explain { prefix: Prefix },
    /// Originates a route until it is withdrawn or the router is stopped. No items.
    Announce(Announcement),
    /// No items.
    Withdraw { prefix: Prefix },
    /// No items. `neighbor` is a [`Neighbor::name`] or its address.
    Neighbor { neighbor: String, action: NeighborAction },
    /// Makes `origin` an owner of a flagged prefix. No items.
    AcceptHijack { prefix: Prefix, origin: Asn },
    /// Starts or ends graceful shutdown (RFC 8326) of every session. No items.
    Drain { on: bool },
    /// Reads the configuration file again. One [`Reload`].
    Reload {
        #[serde(default)]
        dry_run: bool,
        #[serde(default)]
        confirm_seconds: Option<u32>,
    },
    /// Keeps a reload that would be rolled back. No items.
    Confirm,
    /// A [`Route`] with the best path for each prefix, then one for each change, without end. A route with no
    /// paths is a withdrawal. Changes to one prefix coalesce while the reader is behind.
    Watch,
}

/// More requests, beside those of [`Request`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum ExtraRequest {
    /// A [`Problem`](crate::problems::Problem) for each fault that this process knows of.
    Problems,
    /// One list with a [`BestPath`](super::flows::BestPath) or nothing for each prefix, in order.
    BestPaths { prefixes: Vec<Prefix> },
    /// Reads the kept IRR answers again, and not the configuration file. Each set that changed, as a sentence.
    ReloadIrr,
    /// One [`RunningConfig`](super::reload::RunningConfig).
    ShowConfig,
    /// A [`Path`](super::flowspec::Path) for each source's version of each FlowSpec rule, in the order in which the
    /// rules apply. With `to`, only for the rules that can match traffic to that prefix.
    ShowFlowspec { to: Option<Prefix> },
    /// Originates a FlowSpec rule until it is withdrawn or expires, or the router is stopped. No items.
    AnnounceFlowspec(super::flowspec::Announcement),
    /// No items.
    WithdrawFlowspec {
        #[serde(rename = "match")]
        flow: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Announcement {
    pub prefix: Prefix,
    /// Where the traffic goes. Without it the route is only advertised, with this router as the next hop.
    #[serde(default)]
    pub next_hop: Option<IpAddr>,
    #[serde(default)]
    pub local_pref: Option<u32>,
    #[serde(default)]
    pub med: Option<u32>,
    /// Of any of the three kinds, spelt as in policies.
    #[serde(default)]
    pub communities: Vec<String>,
}

impl From<Prefix> for Announcement {
    fn from(prefix: Prefix) -> Self {
        Announcement { prefix, next_hop: None, local_pref: None, med: None, communities: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NeighborAction {
    Start,
    /// With an optional shutdown message (RFC 9003).
    Stop(Option<String>),
    Reset(Option<String>),
    /// Asks for the neighbour's routes again, and sends ours again.
    Refresh,
    /// Gives all its routes this local preference, whatever policy says. `None` ends that.
    Prefer(Option<u32>),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouteFilter {
    pub prefix: Option<Prefix>,
    pub scope: Scope,
    pub view: View,
    /// Whose routes; for [`View::Advertised`], where it is required, to whom.
    pub neighbor: Option<String>,
    /// A pattern, as in policies.
    pub as_path: Option<String>,
    pub community: Option<String>,
    pub family: Option<Family>,
    /// Only the best path of each prefix.
    pub best: bool,
}

/// How [`RouteFilter::prefix`] matches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scope {
    #[default]
    Exact,
    /// The longest prefix that covers it and has a matching path.
    LongestMatch,
    OrLonger,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum View {
    /// Paths that import let in, as it left them.
    #[default]
    Accepted,
    /// Adj-RIB-In: every path, as it came.
    Received,
    Rejected,
    /// Adj-RIB-Out.
    Advertised,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub asn: Asn,
    pub id: String,
    pub uptime_seconds: u64,
    /// Prefixes with a best path.
    pub prefixes: PerFamily<u64>,
    pub paths: u64,
    pub attribute_sets: u64,
    /// Changes of best path since the process started.
    pub route_changes: u64,
    /// Changes that the dataplane has yet to be sent.
    pub fib_pending: u64,
    pub dataplane_connected: bool,
    /// Everything received has been decided, handed to the sessions and acknowledged by the dataplane, if connected.
    pub converged: bool,
    /// Still waiting for End-of-RIB after a restart.
    pub restarting: bool,
    pub draining: bool,
}

/// RFC 4271 section 8.2.2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum State {
    #[default]
    Idle,
    Connect,
    Active,
    OpenSent,
    OpenConfirm,
    Established,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Neighbor {
    /// Its address, `address%interface` if that is link-local, or the interface if it is unnumbered.
    pub name: String,
    pub address: Option<IpAddr>,
    pub asn: Option<Asn>,
    pub description: Option<String>,
    pub kind: Option<PeerKind>,
    pub relationship: Option<Relationship>,
    pub state: State,
    /// Time in this state.
    pub state_seconds: u64,
    /// Held down by the operator or a prefix limit.
    pub stopped: bool,
    pub last_error: Option<String>,
    pub router_id: Option<Ipv4Addr>,
    pub local_address: Option<IpAddr>,
    pub hold_seconds: Option<u16>,
    /// Negotiated, once established.
    pub families: Vec<Family>,
    pub capabilities: Vec<String>,
    /// How often it has reached Established.
    pub established_count: u64,
    pub messages_received: u64,
    pub messages_sent: u64,
    pub routes: RouteCounts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteCounts {
    pub received: u64,
    pub accepted: u64,
    pub advertised: u64,
    /// Kept for a graceful restart.
    pub stale: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub prefix: Prefix,
    /// Best first.
    pub paths: Vec<Path>,
}

/// A [`Route`] with all that is known of its paths. Whatever is answered with a [`Route`] can be read as this too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RouteDetails {
    pub prefix: Prefix,
    /// Best first.
    pub paths: Vec<PathDetails>,
}

impl RouteDetails {
    pub fn new(prefix: Prefix, paths: Vec<PathDetails>) -> RouteDetails {
        RouteDetails { prefix, paths }
    }
}

impl From<RouteDetails> for Route {
    fn from(route: RouteDetails) -> Route {
        Route { prefix: route.prefix, paths: route.paths.into_iter().map(|details| details.path).collect() }
    }
}

/// A [`Path`], and more about it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PathDetails {
    #[serde(flatten)]
    pub path: Path,
    /// Time since the path was first received with its present attributes.
    #[serde(default)]
    pub age_seconds: Option<u64>,
    /// Why the next hop of an accepted path cannot be used, if it cannot.
    #[serde(default)]
    pub unreachable: Option<String>,
}

impl From<Path> for PathDetails {
    fn from(path: Path) -> PathDetails {
        PathDetails { path, ..PathDetails::default() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Path {
    /// A neighbour's name, or `announced`, `aggregate`, `static`, `connected` or `kernel`.
    pub from: String,
    pub path_id: Option<u32>,
    pub best: bool,
    /// It shares the traffic with the best path.
    pub multipath: bool,
    /// The step of the decision at which it lost.
    pub lost_at: Option<String>,
    /// Why import refused it.
    pub rejected: Option<String>,
    pub stale: bool,
    /// `valid`, `invalid` or `not-found`, with RPKI configured.
    pub rpki: Option<String>,
    /// `valid`, `invalid` or `unknown`, where the neighbour has a relationship.
    pub aspa: Option<String>,
    pub hijack: bool,
    #[serde(flatten)]
    pub attributes: Attributes,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Attributes {
    pub next_hop: Option<IpAddr>,
    pub link_local_next_hop: Option<IpAddr>,
    /// As in `64500 64501 {64502 64503}`, with confederation segments in `()` and `[]`.
    pub as_path: String,
    /// `igp`, `egp` or `incomplete`.
    pub origin: String,
    pub local_pref: Option<u32>,
    pub med: Option<u32>,
    pub communities: Vec<String>,
    pub extended_communities: Vec<String>,
    pub large_communities: Vec<String>,
    pub atomic_aggregate: bool,
    pub aggregator: Option<String>,
    pub originator_id: Option<Ipv4Addr>,
    pub cluster_list: Vec<Ipv4Addr>,
    pub only_to_customer: Option<Asn>,
    /// The type codes of attributes that are only passed on.
    pub unknown: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Explanation {
    pub prefix: Prefix,
    /// Every path received, best first.
    pub paths: Vec<ExplainedPath>,
    /// How the winner's next hop resolved, a step a line.
    pub resolution: Vec<String>,
    /// What the dataplane is told, in words. `None` if nothing.
    pub forwarding: Option<String>,
    pub advertised_to: Vec<String>,
    /// The other established neighbours, each with the reason.
    pub withheld_from: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExplainedPath {
    /// After import.
    #[serde(flatten)]
    pub path: Path,
    /// As it came, if import changed it.
    pub received: Option<Attributes>,
    /// The policy rules that matched, and what else import did.
    pub import: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hijack {
    pub prefix: Prefix,
    pub origin: Asn,
    /// `new-origin`, `more-specific` or `own-space`.
    pub kind: String,
    /// `prefix` itself, or the prefix that covers it.
    pub owned_prefix: Prefix,
    pub owner: Asn,
    pub neighbors: Vec<String>,
    pub age_seconds: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rpki {
    pub vrps: u64,
    pub aspas: u64,
    pub sources: Vec<RpkiSource>,
    /// Received paths in each state.
    pub valid: u64,
    pub invalid: u64,
    pub not_found: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RpkiSource {
    /// A cache's address, or the file.
    pub name: String,
    pub connected: bool,
    pub vrps: u64,
    pub aspas: u64,
    pub serial: Option<u32>,
    /// Since its data was last confirmed.
    pub age_seconds: Option<u64>,
    pub last_error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bfd {
    pub neighbor: String,
    pub address: IpAddr,
    pub multihop: bool,
    /// `AdminDown`, `Down`, `Init` or `Up`.
    pub state: String,
    pub state_seconds: u64,
    pub transmit_interval_ms: u32,
    pub detection_time_ms: u32,
    pub diagnostic: String,
    pub down_count: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reload {
    pub applied: bool,
    /// What differs, a sentence each.
    pub changes: Vec<String>,
    /// The sessions that reset or end.
    pub resets: Vec<String>,
    /// For a dry run: the neighbours whose routes would change.
    pub routes: Vec<RouteChange>,
    /// It is rolled back in this long unless confirmed.
    pub confirm_seconds: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteChange {
    pub neighbor: String,
    pub accepted_gained: u64,
    pub accepted_lost: u64,
    pub advertised_gained: u64,
    pub advertised_lost: u64,
}
