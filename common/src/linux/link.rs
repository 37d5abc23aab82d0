//! Network devices and their addresses.

use std::net::IpAddr;

use ipnet::IpNet;

use super::wire::{byte, find, half_word, number, text, word};
use crate::Prefix;

/// The interface index of `lo`, in every namespace.
pub const LOOPBACK_INDEX: u32 = 1;

const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const IFLA_MACVLAN_MODE: u16 = 1;
const MACVLAN_MODE_BRIDGE: u32 = 4;
const IFLA_VRF_TABLE: u16 = 1;
const IFLA_BR_VLAN_FILTERING: u16 = 7;
const IFLA_BOND_MODE: u16 = 1;
const IFLA_BOND_XMIT_HASH_POLICY: u16 = 14;
const IFLA_BOND_SLAVE_STATE: u16 = 1;
const IFLA_BOND_SLAVE_MII_STATUS: u16 = 2;
const BOND_STATE_ACTIVE: u8 = 0;
const BOND_LINK_UP: u8 = 0;

/// A network device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// `None` where the link is not Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    /// Set up by the operator, and with carrier. A link in `protodown` has no carrier.
    pub up: bool,
    /// Set up by the operator, and without carrier.
    pub no_carrier: bool,
    pub loopback: bool,
    /// As `ip -d link` names it: `veth`, `vlan`, `bond`, `bridge` and so on. `None` for hardware.
    pub kind: Option<String>,
    /// For an 802.1Q sub-interface: the parent's index and the tag.
    pub vlan: Option<(u32, u16)>,
    /// For a macvlan: the parent's index and the mode.
    pub macvlan: Option<(u32, MacvlanMode)>,
    /// Whether it is a macvlan in `bridge` mode, which reaches the other macvlans of its parent without the wire.
    pub macvlan_switches: bool,
    /// The settings of a bond.
    pub bond: Option<Bond>,
    /// Whether it is a member that its bond sends by: the active one, or one that LACP lets distribute.
    pub active_in_bond: bool,
    /// Whether it is a bridge that filters by VLAN.
    pub vlan_filtering: bool,
    /// The routing table of a VRF device.
    pub vrf_table: Option<u32>,
    /// The bond, bridge or VRF that it belongs to.
    pub master: Option<u32>,
    pub addresses: Vec<Address>,
}

/// An address of the host's. Whether its network is routed to the link is for the [`Routes`](super::Routes) to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub address: IpAddr,
    /// The network that it was given with. With a peer address, the peer's.
    pub network: Prefix,
}

impl From<IpNet> for Address {
    fn from(net: IpNet) -> Address {
        Address { address: net.addr(), network: net.into() }
    }
}

/// Which frames a macvlan takes from its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MacvlanMode {
    /// Those for its MAC: the modes `private`, `vepa` and `bridge`, which differ only between macvlans.
    OwnMac,
    /// All of them.
    Passthru,
    /// Those from a list of MACs, or a mode that this build does not know.
    Source,
}

/// How a bond spreads traffic over its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bond {
    pub mode: BondMode,
    pub hash: BondHash,
}

/// A bond's `mode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BondMode {
    RoundRobin,
    ActiveBackup,
    Xor,
    Broadcast,
    /// IEEE 802.3ad.
    Lacp,
    /// `balance-tlb`, `balance-alb`, or one that this build does not know.
    Other,
}

/// A bond's `xmit_hash_policy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BondHash {
    Layer2,
    Layer2And3,
    Layer3And4,
    Encap2And3,
    Encap3And4,
    /// `vlan+srcmac`, or one that this build does not know.
    Other,
}

impl Link {
    /// Whether the device encrypts what is routed into it. A tun device may belong to a VPN, and so counts; a tap does not.
    pub fn may_encrypt(&self) -> bool {
        let kind = self.kind.as_deref().unwrap_or_default();
        matches!(kind, "wireguard" | "xfrm" | "vti" | "vti6" | "macsec")
            || kind.starts_with("ovpn")
            || (kind == "tun" && self.mac.is_none())
    }

    /// Whether it has a virtual router's MAC, for either family (RFC 9568 section 7.3).
    pub fn has_vrrp_mac(&self) -> bool {
        matches!(self.mac, Some([0, 0, 0x5e, 0, 1 | 2, _]))
    }

    /// Whether the device wraps packets for another network.
    pub fn is_tunnel(&self) -> bool {
        const PLAIN: [&str; 10] =
            ["gre", "gretap", "ip6gre", "ip6gretap", "ipip", "sit", "ip6tnl", "vxlan", "geneve", "ppp"];
        self.may_encrypt() || self.kind.as_deref().is_some_and(|kind| PLAIN.contains(&kind))
    }

    /// Decodes `struct ifinfomsg` and its attributes. The link has no addresses yet.
    pub(super) fn decode(payload: &[u8]) -> Option<Link> {
        let (header, attributes) = payload.split_at_checked(16)?;
        let flags = word(&header[8..])? as i32;
        let working = libc::IFF_UP | libc::IFF_LOWER_UP;
        let ethernet = half_word(&header[2..])? == libc::ARPHRD_ETHER;
        let info = find(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
        let kind = find(info, libc::IFLA_INFO_KIND).map(text);
        let data_of = |wanted| find(info, libc::IFLA_INFO_DATA).filter(|_| kind.as_deref() == Some(wanted));
        // The index of a parent in another namespace means nothing in this one.
        let parent =
            number(attributes, libc::IFLA_LINK).filter(|_| find(attributes, libc::IFLA_LINK_NETNSID).is_none());
        Some(Link {
            index: word(&header[4..])?,
            name: text(find(attributes, libc::IFLA_IFNAME)?),
            mac: find(attributes, libc::IFLA_ADDRESS).filter(|_| ethernet).and_then(|mac| mac.try_into().ok()),
            mtu: number(attributes, libc::IFLA_MTU)?,
            up: flags & (working | libc::IFF_DORMANT) == working,
            no_carrier: flags & working == libc::IFF_UP,
            loopback: flags & libc::IFF_LOOPBACK != 0,
            vlan: parent.zip(data_of("vlan").and_then(vlan_tag)),
            macvlan: parent.zip(data_of("macvlan").map(macvlan_mode)),
            macvlan_switches: data_of("macvlan").and_then(|data| number(data, IFLA_MACVLAN_MODE))
                == Some(MACVLAN_MODE_BRIDGE),
            bond: data_of("bond").map(bond),
            active_in_bond: is_active_in_bond(info),
            vlan_filtering: data_of("bridge").and_then(|data| byte(data, IFLA_BR_VLAN_FILTERING)) == Some(1),
            vrf_table: data_of("vrf").and_then(|data| number(data, IFLA_VRF_TABLE)),
            kind,
            master: number(attributes, libc::IFLA_MASTER),
            addresses: Vec::new(),
        })
    }
}

/// `None` for 802.1ad.
fn vlan_tag(data: &[u8]) -> Option<u16> {
    half_word(find(data, IFLA_VLAN_ID)?).filter(|_| find(data, IFLA_VLAN_PROTOCOL) == Some(&[0x81, 0x00]))
}

fn macvlan_mode(data: &[u8]) -> MacvlanMode {
    match number(data, IFLA_MACVLAN_MODE) {
        Some(1 | 2 | MACVLAN_MODE_BRIDGE) => MacvlanMode::OwnMac,
        Some(8) => MacvlanMode::Passthru,
        _ => MacvlanMode::Source,
    }
}

fn bond(data: &[u8]) -> Bond {
    let mode = match byte(data, IFLA_BOND_MODE) {
        Some(0) => BondMode::RoundRobin,
        Some(1) => BondMode::ActiveBackup,
        Some(2) => BondMode::Xor,
        Some(3) => BondMode::Broadcast,
        Some(4) => BondMode::Lacp,
        _ => BondMode::Other,
    };
    let hash = match byte(data, IFLA_BOND_XMIT_HASH_POLICY) {
        Some(0) => BondHash::Layer2,
        Some(1) => BondHash::Layer3And4,
        Some(2) => BondHash::Layer2And3,
        Some(3) => BondHash::Encap2And3,
        Some(4) => BondHash::Encap3And4,
        _ => BondHash::Other,
    };
    Bond { mode, hash }
}

fn is_active_in_bond(info: &[u8]) -> bool {
    let data = find(info, libc::IFLA_INFO_SLAVE_DATA).unwrap_or_default();
    find(info, libc::IFLA_INFO_SLAVE_KIND).map(text).as_deref() == Some("bond")
        && byte(data, IFLA_BOND_SLAVE_STATE) == Some(BOND_STATE_ACTIVE)
        && byte(data, IFLA_BOND_SLAVE_MII_STATUS) == Some(BOND_LINK_UP)
}

/// From messages that another library encodes, as not every kernel that runs the tests has these devices.
#[cfg(test)]
mod tests {
    use rtnetlink::packet_core::Emitable;
    use rtnetlink::packet_route::link::{self, InfoBond, InfoBondPort, InfoVrf, LinkAttribute, LinkInfo, LinkMessage};

    use super::*;

    fn decoded(message: &LinkMessage) -> Link {
        let mut payload = vec![0; message.buffer_len()];
        message.emit(&mut payload);
        Link::decode(&payload).unwrap()
    }

    fn with_info(info: Vec<LinkInfo>) -> Link {
        let mut message = LinkMessage::default();
        message.attributes = vec![LinkAttribute::IfName("x".into()), LinkAttribute::Mtu(1500)];
        message.attributes.push(LinkAttribute::LinkInfo(info));
        decoded(&message)
    }

    #[test]
    fn only_an_802_1q_link_has_a_parent_and_a_tag() {
        use link::VlanProtocol::{Ieee8021Ad, Ieee8021Q};
        for (protocol, expected) in [(Ieee8021Q, Some((3, 100))), (Ieee8021Ad, None)] {
            let message = rtnetlink::LinkVlan::new("eth1.100", 3, 100).protocol(protocol).index(9).mtu(1500).build();
            assert_eq!(decoded(&message).vlan, expected);
        }
    }

    #[test]
    fn a_bond_has_its_mode_and_hash_and_a_vrf_its_table() {
        let settings = vec![
            InfoBond::Mode(link::BondMode::Ieee8023Ad),
            InfoBond::XmitHashPolicy(link::BondXmitHashPolicy::Layer34),
        ];
        let bond =
            with_info(vec![LinkInfo::Kind(link::InfoKind::Bond), LinkInfo::Data(link::InfoData::Bond(settings))]);
        assert_eq!(bond.bond, Some(Bond { mode: BondMode::Lacp, hash: BondHash::Layer3And4 }));
        let table = link::InfoData::Vrf(vec![InfoVrf::TableId(1001)]);
        let vrf = with_info(vec![LinkInfo::Kind(link::InfoKind::Vrf), LinkInfo::Data(table)]);
        assert_eq!((vrf.vrf_table, vrf.bond), (Some(1001), None));
    }

    #[test]
    fn a_bond_sends_only_by_a_member_that_is_active_and_whose_link_is_up() {
        use link::BondPortState::{Active, Backup};
        use link::MiiStatus::{GoingDown, Up};
        for (state, status, expected) in [(Active, Up, true), (Backup, Up, false), (Active, GoingDown, false)] {
            let data = vec![InfoBondPort::BondPortState(state), InfoBondPort::MiiStatus(status)];
            let data = LinkInfo::PortData(link::InfoPortData::BondPort(data));
            assert_eq!(with_info(vec![LinkInfo::PortKind(link::InfoPortKind::Bond), data]).active_in_bond, expected);
        }
    }
}
