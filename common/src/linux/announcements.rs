//! Applies what the kernel says of links, addresses, neighbours and IP settings to a [`Host`].

use std::io;

use super::netlink::Netlink;
use super::wire::{self, find, half_word, ip, word};
use super::{Address, Host, Link};
use crate::Prefix;

const RTM_NEWNETCONF: u16 = 80;
const RTM_DELNETCONF: u16 = 81;
const RTM_GETNETCONF: u16 = 82;

/// The links, with their addresses, static neighbours and IP settings.
pub fn dump(netlink: &mut Netlink) -> io::Result<Host> {
    // Each request is a header of zeros, of its own length.
    let requests = [(libc::RTM_GETLINK, 16), (libc::RTM_GETADDR, 8), (libc::RTM_GETNEIGH, 12), (RTM_GETNETCONF, 4)];
    // Whatever interrupts a listing is announced too, so after a few tries the announcements are left to mend it.
    let mut tries = 0..5;
    loop {
        let mut host = Host::default();
        let mut whole = true;
        for (request, length) in requests {
            whole &= netlink.dump(request, &vec![0; length], |kind, payload| _ = apply(&mut host, kind, payload))?;
        }
        if whole || tries.next().is_none() {
            return Ok(host);
        }
    }
}

/// Returns whether the message changed `host`.
pub fn apply(host: &mut Host, kind: u16, payload: &[u8]) -> bool {
    match kind {
        libc::RTM_NEWLINK | libc::RTM_DELLINK => link(host, kind == libc::RTM_NEWLINK, payload),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => address(host, kind == libc::RTM_NEWADDR, payload),
        libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => neighbor(host, kind == libc::RTM_NEWNEIGH, payload),
        RTM_NEWNETCONF | RTM_DELNETCONF => host.settings.apply(kind == RTM_NEWNETCONF, payload),
        _ => None,
    }
    .unwrap_or(false)
}

/// `struct ifinfomsg` and its attributes.
fn link(host: &mut Host, exists: bool, payload: &[u8]) -> Option<bool> {
    // A bridge reports its ports' coming and going in the same messages, under its own family.
    if i32::from(*payload.first()?) != libc::AF_UNSPEC {
        return None;
    }
    let index = word(payload.get(4..)?)?;
    if !exists {
        host.static_neighbors.retain(|(link, _), _| *link != index);
        return Some(host.links.remove(&index).is_some());
    }
    let addresses = host.links.get(&index).map(|link| link.addresses.clone()).unwrap_or_default();
    let link = Link { addresses, ..Link::decode(payload)? };
    Some(host.links.insert(index, link.clone()) != Some(link))
}

/// `struct ifaddrmsg` and its attributes. Those that shape its routes (`noprefixroute`, the metric, the broadcast
/// address) are not read here, since the routes themselves are.
fn address(host: &mut Host, exists: bool, payload: &[u8]) -> Option<bool> {
    let (header, attributes) = payload.split_at_checked(8)?;
    let (family, flags) = (wire::family(header[0])?, u32::from(header[2]));
    let unproven = flags & libc::IFA_F_TENTATIVE != 0 && flags & libc::IFA_F_OPTIMISTIC == 0;
    let far = ip(family, find(attributes, libc::IFA_ADDRESS)?)?;
    let own = find(attributes, libc::IFA_LOCAL).and_then(|bytes| ip(family, bytes)).unwrap_or(far);
    let address = Address { address: own, network: Prefix::new(far, header[1])? };
    // With `autojoin`, an "address" is only a way to join a multicast group.
    if own.is_multicast() {
        return None;
    }

    let addresses = &mut host.links.get_mut(&word(&header[4..])?)?.addresses;
    // IPv4 can hold one address under several networks. IPv6 changes the network in place.
    let same = |known: &Address| *known == address || (own.is_ipv6() && known.address == own);
    match (addresses.iter().position(same), exists && !unproven) {
        (Some(at), true) => return Some(std::mem::replace(&mut addresses[at], address) != address),
        (Some(at), false) => _ = addresses.remove(at),
        (None, true) => addresses.push(address),
        (None, false) => return Some(false),
    }
    Some(true)
}

/// `struct ndmsg` and its attributes.
fn neighbor(host: &mut Host, exists: bool, payload: &[u8]) -> Option<bool> {
    let (header, attributes) = payload.split_at_checked(12)?;
    let (index, address) = (word(&header[4..])?, ip(wire::family(header[0])?, find(attributes, libc::NDA_DST)?)?);
    let (state, flags, kind) = (half_word(&header[8..])?, header[10], header[11]);
    if flags & libc::NTF_PROXY != 0 {
        return None;
    }
    let mac = find(attributes, libc::NDA_LLADDR).and_then(|mac| <[u8; 6]>::try_from(mac).ok());
    // The kernel makes `noarp` entries of its own for groups, and for whatever it sends on a link that has no ARP.
    let given = kind == libc::RTN_UNICAST && host.links.get(&index).is_some_and(|it| it.mac.is_some() && it.mac != mac);
    let fixed = state & libc::NUD_PERMANENT != 0 || (state & libc::NUD_NOARP != 0 && given);
    Some(match mac.filter(|_| exists && fixed) {
        Some(mac) => host.static_neighbors.insert((index, address), mac) != Some(mac),
        None => host.static_neighbors.remove(&(index, address)).is_some(),
    })
}
