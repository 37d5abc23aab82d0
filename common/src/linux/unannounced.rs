//! What bears on forwarding and changes with no announcement from the kernel, so that it must be asked for repeatedly.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::netlink::Netlink;
use super::wire::{find, number, word};
use super::{Host, Link};

const IFLA_INET6_CONF: u16 = 2;
/// Where `net.ipv6.conf.*.mtu` is among a link's IPv6 settings, in bytes.
const DEVCONF_MTU6_AT: usize = 8;

/// The part of a [`Host`] that trails the kernel by a second or more.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Unannounced {
    /// By link: its IPv6 MTU, where that is below the link's own.
    pub(super) low_ipv6_mtus: BTreeMap<u32, u32>,
    /// The parents of macvlans in `bridge` mode that also receive for a container or a virtual machine.
    pub(super) shared_parents: BTreeSet<u32>,
}

impl Unannounced {
    pub(super) fn list(host: &Host) -> io::Result<Unannounced> {
        let (mut netlink, mut found) = (Netlink::open()?, Unannounced::default());
        let request =
            |family: i32, link: u32| [u32::from_ne_bytes([family as u8, 0, 0, 0]), link, 0, 0].map(u32::to_ne_bytes);
        netlink.dump(libc::RTM_GETLINK, request(libc::AF_INET6, 0).as_flattened(), |_, payload| {
            found.low_ipv6_mtus.extend(low_ipv6_mtu(payload));
        })?;
        let parents: BTreeSet<u32> = host.links.values().filter_map(switching_parent).collect();
        // A macvlan in another namespace shows here only as a further MAC that its parent listens to.
        let is_stacked = |link: &&Link| link.macvlan.is_some() || link.vlan.is_some();
        let own: BTreeSet<[u8; 6]> = host.links.values().filter(is_stacked).filter_map(|link| link.mac).collect();
        for parent in parents {
            netlink.dump(libc::RTM_GETNEIGH, request(libc::AF_BRIDGE, parent)[..3].as_flattened(), |_, payload| {
                if listened_mac(payload).is_some_and(|mac| !own.contains(&mac)) {
                    found.shared_parents.insert(parent);
                }
            })?;
        }
        Ok(found)
    }
}

impl Host {
    /// Whether Linux switches frames between a macvlan and others of its parent, which the dataplane cannot reach.
    pub fn has_macvlan_siblings(&self, link: &Link) -> bool {
        switching_parent(link).is_some_and(|parent| self.unannounced.shared_parents.contains(&parent))
    }
}

/// The parent of a macvlan in `bridge` mode. FRR's VRRP uses that mode too, and only to receive.
fn switching_parent(link: &Link) -> Option<u32> {
    link.macvlan.filter(|_| link.macvlan_switches && !link.has_vrrp_mac()).map(|(parent, _)| parent)
}

/// From `struct ifinfomsg` and its IPv6 attributes: the link's index and IPv6 MTU, if that is below its own.
fn low_ipv6_mtu(payload: &[u8]) -> Option<(u32, u32)> {
    let (header, attributes) = payload.split_at_checked(16).filter(|it| i32::from(it.0[0]) == libc::AF_INET6)?;
    let mtu = word(find(find(attributes, libc::IFLA_PROTINFO)?, IFLA_INET6_CONF)?.get(DEVCONF_MTU6_AT..)?)?;
    (mtu < number(attributes, libc::IFLA_MTU)?).then_some((word(&header[4..])?, mtu))
}

/// From `struct ndmsg` and its attributes: a unicast MAC that the device itself has been told to receive.
fn listened_mac(payload: &[u8]) -> Option<[u8; 6]> {
    let (header, attributes) = payload.split_at_checked(12)?;
    let mac = <[u8; 6]>::try_from(find(attributes, libc::NDA_LLADDR)?).ok()?;
    (header[10] & libc::NTF_SELF != 0 && mac[0] & 1 == 0).then_some(mac)
}
