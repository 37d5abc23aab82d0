//! The dataplane's control socket.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::configuration::{Engine, ReversePath, XdpMode};
use crate::{PerFamily, Prefix};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    /// One [`Status`].
    Status,
    /// One [`FibEntry`]: the longest match.
    Lookup { address: IpAddr },
    /// One list with a [`Matched`] for each address, in order, from one generation.
    Match { addresses: Vec<IpAddr> },
    /// A [`FibEntry`] for each prefix, in order, from one generation. With `within`, only those that it covers.
    Fib { within: Option<Prefix> },
    /// A [`Neighbor`] for each entry of the ARP and IPv6 neighbour cache.
    Arp,
    /// An [`Interface`] for each configured interface and each sub-interface.
    Interfaces,
    /// A [`TracedPacket`] for each packet that matches, until the client hangs up. One trace runs at a time.
    Trace(TraceFilter),
    /// Reads the file again. One [`Reloaded`].
    Reload {
        #[serde(default)]
        dry_run: bool,
    },
}

/// More requests, beside those of [`Request`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum ExtraRequest {
    /// A [`Problem`](crate::problems::Problem) for each fault that this process knows of.
    Problems,
    /// An [`Enforcement`](super::flowspec::Enforcement) for each FlowSpec rule, in the order in which they apply. With
    /// `to`, only for the rules that can match traffic to that prefix.
    Flowspec { to: Option<Prefix> },
    /// One [`Flows`](super::flows::Flows).
    Flows(super::flows::FlowsQuery),
    /// A [`ClassStatus`](super::protection::ClassStatus) for each class of self-protection.
    Protection,
    /// A [`FilterRule`](super::filters::FilterRule) for each rule that is in force, and for the end of each filter.
    Filters,
    /// A [`FilterExplanation`](super::filters::FilterExplanation) for each filter that some traffic may pass.
    ExplainFilters { traffic: super::filters::Traffic },
    /// Applies only the file's filters, and brings the earlier ones back unless a reload follows in time.
    TryFilters { confirm_seconds: u32 },
    /// Reads the kept IRR answers again for the filters that are in force.
    ReloadIrr,
}

/// The length of the longest match and the gateways that its packets go to, or `None` if there is no route.
pub type Matched = Option<(u8, Vec<IpAddr>)>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// Never `auto`.
    pub engine: Engine,
    pub zero_copy: bool,
    /// Workers that are running. 0 while sockets are being bound.
    pub workers: usize,
    /// Whether this process took over a FIB that was forwarding.
    pub adopted: bool,
    pub controlplane_connected: bool,
    /// Counts atomic changes to the FIB.
    pub generation: u64,
    /// From every source.
    pub prefixes: PerFamily<u64>,
    pub max_prefixes: PerFamily<u64>,
    /// The control plane's routes, stale ones included.
    pub controlplane_routes: u64,
    /// Routes of an earlier connection that have been neither renewed nor swept.
    pub stale_routes: u64,
    /// Routes refused for lack of room since the control plane last sent its whole table.
    pub refused_routes: u64,
    pub groups: u64,
    pub neighbors: u64,
    pub fib_used_bytes: u64,
    pub fib_total_bytes: u64,
    /// Packet buffers that the workers own, and how many of them are neither free nor in a ring.
    pub frames: u64,
    pub frames_unaccounted: u64,
}

/// The whole answer to [`Request::Status`]. A client may read it as a [`Status`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FullStatus {
    /// The engine, the FIB and the workers.
    #[serde(flatten)]
    pub status: Status,
    /// The size of the workers' packet buffers.
    #[serde(default)]
    pub packet_buffer_bytes: u64,
    /// An estimate of the kernel's memory for the workers' sockets, which no process is charged for.
    #[serde(default)]
    pub socket_kernel_bytes: u64,
}

impl From<Status> for FullStatus {
    fn from(status: Status) -> FullStatus {
        FullStatus { status, packet_buffer_bytes: 0, socket_kernel_bytes: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FibEntry {
    /// `None` when nothing matches.
    pub prefix: Option<Prefix>,
    /// Those that carry traffic now.
    pub next_hops: Vec<NextHop>,
    pub action: Action,
    pub source: Option<RouteSource>,
    /// Those that take over when no primary's link is up.
    pub backup: Vec<NextHop>,
    pub on_backup: bool,
    pub stale: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NextHop {
    /// `None` when the destination itself is on the link.
    pub address: Option<IpAddr>,
    pub interface: String,
    pub weight: u16,
    /// `None` until the neighbour is resolved.
    pub mac: Option<String>,
}

/// Declares an enum whose variants have one name in JSON and in text.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $text)] $variant,)*
        }

        impl $name {
            pub const ALL: &[$name] = &[$($name::$variant),*];

            pub const fn name(self) -> &'static str {
                match self {
                    $($name::$variant => $text,)*
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}

named! {
    /// What the FIB does with a packet.
    Action {
        Forward = "forward",
        /// The address is the host's own.
        Local = "local",
        /// Passed to the kernel, since the route leaves by a device that is not a port.
        Kernel = "kernel",
        Blackhole = "blackhole",
        Unreachable = "unreachable",
        /// Every next hop's link is down.
        LinkDown = "link-down",
        NoRoute = "no-route",
    }
}

named! {
    RouteSource {
        Local = "local",
        Connected = "connected",
        Static = "static",
        Kernel = "kernel",
        Bgp = "bgp",
    }
}

named! {
    /// The states of RFC 4861 section 7.3.2, for ARP as well.
    NeighborState {
        Incomplete = "incomplete",
        Reachable = "reachable",
        Stale = "stale",
        Probe = "probe",
        /// A gateway that does not answer. It is still being asked.
        Failed = "failed",
        /// A permanent entry of the kernel's.
        Static = "static",
    }
}

named! {
    Verdict {
        Forward = "forward",
        /// Passed to the kernel.
        Host = "host",
        /// Waiting for its neighbour to be resolved.
        Hold = "hold",
        Drop = "drop",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbor {
    pub address: IpAddr,
    pub interface: String,
    pub mac: Option<String>,
    pub state: NeighborState,
    /// Whether a route points at it.
    pub gateway: bool,
    /// Since the state was entered.
    pub age_seconds: u64,
    pub held_packets: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    /// `None` while no link has the name.
    pub index: Option<u32>,
    pub up: bool,
    /// Why it is not forwarding, other than lack of carrier.
    pub problem: Option<String>,
    pub mac: Option<String>,
    pub mtu: u32,
    /// With their lengths, as in `192.0.2.1/24`.
    pub addresses: Vec<String>,
    pub parent: Option<String>,
    pub vlan: Option<u16>,
    pub reverse_path: ReversePath,
    /// `None` while the program is not attached.
    pub xdp_mode: Option<XdpMode>,
    /// Whether the XDP program can send out of it. If not, a worker does.
    pub takes_redirects: bool,
    /// A sub-interface's traffic is counted on its port.
    pub counters: Counters,
    pub queues: Vec<Queue>,
}

/// Since the process started. Once nothing is in flight, `rx_packets` = `forwarded` + `to_host` + all `drops`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub rx_packets: u64,
    pub rx_bytes: u64,
    /// What the dataplane sent out of this port, its own ICMP and ARP included.
    pub tx_packets: u64,
    pub tx_bytes: u64,
    /// Packets that came in here and were sent on.
    pub forwarded: u64,
    /// Those of `forwarded` that the XDP program sent on by itself.
    pub forwarded_in_xdp: u64,
    pub to_host: u64,
    /// Packets that came in here and were dropped, by reason. Reasons that never occurred are left out.
    pub drops: BTreeMap<String, u64>,
}

/// One AF_XDP socket.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Queue {
    pub queue: u32,
    pub worker: usize,
    pub rx_packets: u64,
    pub tx_packets: u64,
    /// The kernel's counts of ring errors, by its own names.
    pub errors: BTreeMap<String, u64>,
}

/// A packet must match every field that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TraceFilter {
    /// Holds the source or the destination.
    pub host: Option<Prefix>,
    pub source: Option<Prefix>,
    pub destination: Option<Prefix>,
    pub protocol: Option<u8>,
    /// The source or destination port.
    pub port: Option<u16>,
    /// Where it came in.
    pub interface: Option<String>,
    pub verdict: Option<Verdict>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TracedPacket {
    /// Since the Unix epoch.
    pub time_microseconds: u64,
    /// Who decided: `xdp` or `af-xdp`.
    pub engine: Engine,
    pub interface: String,
    pub length: u32,
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub protocol: Option<u8>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    pub verdict: Verdict,
    /// For a drop, the name that metrics use.
    pub reason: Option<String>,
    /// The destination's longest match.
    pub route: Option<Prefix>,
    pub next_hop: Option<IpAddr>,
    pub out_interface: Option<String>,
    /// The start of the frame as it came in, up to 256 bytes.
    pub frame: Vec<u8>,
    /// Packets that went untraced since the previous item, because the trace fell behind.
    pub missed: u64,
}

/// The whole of each answer to [`Request::Trace`]. A client may read it as a [`TracedPacket`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TraceDetails {
    #[serde(flatten)]
    pub packet: TracedPacket,
    /// The rule that decided, in words.
    #[serde(default)]
    pub rule: Option<String>,
}

impl From<TracedPacket> for TraceDetails {
    fn from(packet: TracedPacket) -> TraceDetails {
        TraceDetails { packet, rule: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reloaded {
    /// The keys of `[dataplane]` that changed and take effect at once.
    pub changed: Vec<String>,
    /// Those that changed and wait for a restart.
    pub need_restart: Vec<String>,
}
