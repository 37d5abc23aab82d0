//! The kinds of traffic that are measured.

use clap::ValueEnum;
use peregrine_common::Family;

use super::rig::Window;

/// The number of packets in the loop, which always fit in a veth's ring. It has 256 slots, but frees them sixteen at a
/// time.
const WINDOW: usize = 240;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Case {
    /// VLANs, a strict source check, two-way ECMP, and a third of the frames padded
    Ipv4Edge,
    /// The same in IPv6
    Ipv6Edge,
    #[value(name = "ipv4-64")]
    Ipv4Small,
    /// `ipv4-64` with sFlow, sampling one packet in 1,000
    Sflow,
    #[value(name = "ipv6-64")]
    Ipv6Small,
    Ipv4Imix,
    Ipv6Imix,
    #[value(name = "ipv4-1500")]
    Ipv4Large,
    #[value(name = "ipv6-1500")]
    Ipv6Large,
    Ipv4Latency,
    Ipv6Latency,
    /// 10,000 route changes a second
    Churn,
    /// From a BGP UPDATE to the first packet on the new route
    RouteChange,
}

impl Case {
    pub fn title(self) -> &'static str {
        match self {
            Case::Ipv4Edge => "IPv4, edge",
            Case::Ipv6Edge => "IPv6, edge",
            Case::Ipv4Small => "IPv4, 64 bytes",
            Case::Sflow => "IPv4, 64 bytes, sFlow",
            Case::Ipv6Small => "IPv6, 66 bytes",
            Case::Ipv4Imix => "IPv4, IMIX",
            Case::Ipv6Imix => "IPv6, IMIX",
            Case::Ipv4Large => "IPv4, 1500 bytes",
            Case::Ipv6Large => "IPv6, 1500 bytes",
            Case::Ipv4Latency => "IPv4, one packet",
            Case::Ipv6Latency => "IPv6, one packet",
            Case::Churn => "IPv4, 64 bytes, routes changing",
            Case::RouteChange => "IPv4, one route changes",
        }
    }

    /// Whether the case changes routes over BGP. Of the forwarders compared, only Peregrine can take part in those.
    pub fn changes_routes(self) -> bool {
        matches!(self, Case::Churn | Case::RouteChange)
    }

    pub fn is_edge(self) -> bool {
        matches!(self, Case::Ipv4Edge | Case::Ipv6Edge)
    }

    pub fn window(self) -> Window {
        use Case::*;
        let ipv6 = matches!(self, Ipv6Edge | Ipv6Small | Ipv6Imix | Ipv6Large | Ipv6Latency);
        // A veth carries no frame check sequence, so a 64-byte frame has 60 bytes. UDP over IPv6 needs 62.
        let (sizes, count): (&[usize], _) = match self {
            Ipv4Edge | Ipv6Edge | Ipv4Small | Ipv6Small | Sflow | Churn => (&[60], WINDOW),
            Ipv4Imix | Ipv6Imix => (&[60, 590, 60, 60, 590, 60, 1514, 60, 590, 60, 60, 590], WINDOW),
            Ipv4Large | Ipv6Large => (&[1514], WINDOW),
            Ipv4Latency | Ipv6Latency | RouteChange => (&[60], 1),
        };
        let frame_sizes = sizes.iter().copied().cycle().take(count).collect();
        Window { family: if ipv6 { Family::Ipv6 } else { Family::Ipv4 }, frame_sizes, spread: self != RouteChange }
    }
}
