//! The netlink requests that change routes and next-hop objects, many to a write.

use std::io;
use std::net::IpAddr;

use super::super::netlink::{Netlink, Refusal};
use super::super::next_hops::{NHA_GATEWAY, NHA_GROUP, NHA_ID, NHA_OIF, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::super::route::{RTA_NH_ID, RTA_VIA};
use super::super::wire::{family_number, put};
use super::super::{EXPORT_METRIC, Gateway, ROUTE_PROTOCOL};
use crate::{Family, Prefix};

const NHA_GROUP_TYPE: u16 = 3;
const NHA_RES_GROUP: u16 = 12;
const NHA_RES_GROUP_BUCKETS: u16 = 1;
const NHA_RES_GROUP_IDLE_TIMER: u16 = 2;
const NEXTHOP_GRP_TYPE_RES: u16 = 1;
const RTNH_F_ONLINK: u8 = 4;
const SET: u16 = (libc::NLM_F_CREATE | libc::NLM_F_REPLACE) as u16;
/// The largest weight that every kernel takes.
pub const FULL_WEIGHT: u16 = 256;
/// The buckets of a resilient group.
pub const BUCKETS: u16 = 64;

/// A gateway as the kernel is given it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub gateway: Gateway,
    /// The gateway is in no network of its link's, so the kernel must be told that it is there.
    pub onlink: bool,
}

impl Hop {
    fn flags(&self) -> u8 {
        if self.onlink { RTNH_F_ONLINK } else { 0 }
    }
}

/// What a route does.
#[derive(Clone, Copy)]
pub enum Form<'a> {
    Blackhole,
    Unreachable,
    /// It names a next-hop object.
    Object(u32),
    /// It has gateways of its own, at least one.
    Inline(&'a [Hop]),
}

/// `weight` on a scale on which `largest` is [`FULL_WEIGHT`].
pub fn scaled(weight: u16, largest: u16) -> u16 {
    (u32::from(weight) * u32::from(FULL_WEIGHT) / u32::from(largest.max(1))).max(1) as u16
}

/// Requests that have yet to be sent. They are numbered from 0.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    count: u32,
}

impl Batch {
    /// The requests must fit the socket's send buffer, and a refusal of each its receive buffer.
    pub fn is_full(&self) -> bool {
        self.count >= 512 || self.bytes.len() >= 1 << 16
    }

    /// Sends the requests, and returns the refusals of those that failed.
    pub fn send(self, netlink: &mut Netlink) -> io::Result<Vec<Refusal>> {
        if self.count == 0 { Ok(Vec::new()) } else { netlink.write(&self.bytes) }
    }

    /// Adds or replaces our route for a prefix.
    pub fn set_route(&mut self, table: u32, prefix: Prefix, form: Form, source: Option<IpAddr>) {
        let (kind, scope, flags) = match form {
            Form::Blackhole => (libc::RTN_BLACKHOLE, libc::RT_SCOPE_UNIVERSE, 0),
            Form::Unreachable => (libc::RTN_UNREACHABLE, libc::RT_SCOPE_UNIVERSE, 0),
            Form::Inline([hop]) if hop.gateway.address.is_none() => (libc::RTN_UNICAST, libc::RT_SCOPE_LINK, 0),
            Form::Inline([hop]) => (libc::RTN_UNICAST, libc::RT_SCOPE_UNIVERSE, hop.flags()),
            _ => (libc::RTN_UNICAST, libc::RT_SCOPE_UNIVERSE, 0),
        };
        self.message(libc::RTM_NEWROUTE, SET, |bytes| {
            start_route(bytes, table, prefix, [scope, kind, flags]);
            match form {
                Form::Blackhole | Form::Unreachable => return,
                Form::Object(id) => put(bytes, RTA_NH_ID, &id.to_ne_bytes()),
                Form::Inline([hop]) => {
                    put(bytes, libc::RTA_OIF, &hop.gateway.interface.to_ne_bytes());
                    put_gateway(bytes, prefix.family(), hop);
                }
                Form::Inline(hops) => put(bytes, libc::RTA_MULTIPATH, &multipath(prefix.family(), hops)),
            }
            source.into_iter().for_each(|source| put_address(bytes, libc::RTA_PREFSRC, source));
        });
    }

    /// Deletes our route for a prefix, of whatever form.
    pub fn delete_route(&mut self, table: u32, prefix: Prefix) {
        let any = [libc::RT_SCOPE_NOWHERE, libc::RTN_UNSPEC, 0];
        self.message(libc::RTM_DELROUTE, 0, |bytes| start_route(bytes, table, prefix, any));
    }

    /// Makes the next-hop object for one gateway, which has an address.
    pub fn set_member(&mut self, id: u32, hop: &Hop) {
        let Some(address) = hop.gateway.address else { return };
        self.message(RTM_NEWNEXTHOP, SET, |bytes| {
            bytes.extend([family_number(Family::of(address)), 0, ROUTE_PROTOCOL, 0]);
            bytes.extend(u32::from(hop.flags()).to_ne_bytes());
            put(bytes, NHA_ID, &id.to_ne_bytes());
            put(bytes, NHA_OIF, &hop.gateway.interface.to_ne_bytes());
            put_address(bytes, NHA_GATEWAY, address);
        });
    }

    /// Makes or replaces a resilient group, of members with these ids and weights, whose buckets move at once.
    pub fn set_group(&mut self, id: u32, members: &[(u32, u16)]) {
        let entry = |&(id, weight): &(u32, u16)| [id.to_ne_bytes(), [(weight - 1) as u8, 0, 0, 0]];
        let mut resilience = Vec::new();
        put(&mut resilience, NHA_RES_GROUP_BUCKETS, &BUCKETS.to_ne_bytes());
        put(&mut resilience, NHA_RES_GROUP_IDLE_TIMER, &0u32.to_ne_bytes());
        self.message(RTM_NEWNEXTHOP, SET, |bytes| {
            bytes.extend([0, 0, ROUTE_PROTOCOL, 0, 0, 0, 0, 0]);
            put(bytes, NHA_ID, &id.to_ne_bytes());
            put(bytes, NHA_GROUP, Vec::from_iter(members.iter().flat_map(entry)).as_flattened());
            put(bytes, NHA_GROUP_TYPE, &NEXTHOP_GRP_TYPE_RES.to_ne_bytes());
            put(bytes, NHA_RES_GROUP | libc::NLA_F_NESTED as u16, &resilience);
        });
    }

    /// Deletes a next-hop object, and with it the routes that name it.
    pub fn delete_object(&mut self, id: u32) {
        self.message(RTM_DELNEXTHOP, 0, |bytes| {
            bytes.extend([0; 8]);
            put(bytes, NHA_ID, &id.to_ne_bytes());
        });
    }

    fn message(&mut self, kind: u16, flags: u16, payload: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        self.bytes.extend([0; 4]);
        self.bytes.extend_from_slice([kind, libc::NLM_F_REQUEST as u16 | flags].map(u16::to_ne_bytes).as_flattened());
        self.bytes.extend_from_slice([self.count, 0].map(u32::to_ne_bytes).as_flattened());
        payload(&mut self.bytes);
        let length = (self.bytes.len() - start) as u32;
        self.bytes[start..start + 4].copy_from_slice(&length.to_ne_bytes());
        self.count += 1;
    }
}

/// `struct rtmsg`, and the attributes that identify a route of ours.
fn start_route(bytes: &mut Vec<u8>, table: u32, prefix: Prefix, [scope, kind, flags]: [u8; 3]) {
    bytes.extend([family_number(prefix.family()), prefix.length(), 0, 0, 0, ROUTE_PROTOCOL, scope, kind]);
    bytes.extend(u32::from(flags).to_ne_bytes());
    put(bytes, libc::RTA_TABLE, &table.to_ne_bytes());
    put(bytes, libc::RTA_PRIORITY, &EXPORT_METRIC.to_ne_bytes());
    put_address(bytes, libc::RTA_DST, prefix.address());
}

/// A `struct rtnexthop` for each hop.
fn multipath(family: Family, hops: &[Hop]) -> Vec<u8> {
    let largest = hops.iter().map(|hop| hop.gateway.weight).fold(FULL_WEIGHT, u16::max);
    let mut bytes = Vec::new();
    for hop in hops {
        let mut attributes = Vec::new();
        put_gateway(&mut attributes, family, hop);
        bytes.extend((8 + attributes.len() as u16).to_ne_bytes());
        bytes.extend([hop.flags(), (scaled(hop.gateway.weight, largest) - 1) as u8]);
        bytes.extend(hop.gateway.interface.to_ne_bytes());
        bytes.extend(attributes);
    }
    bytes
}

fn put_gateway(bytes: &mut Vec<u8>, family: Family, hop: &Hop) {
    match hop.gateway.address {
        Some(IpAddr::V6(address)) if family == Family::Ipv4 => {
            put(bytes, RTA_VIA, &[&(libc::AF_INET6 as u16).to_ne_bytes()[..], &address.octets()].concat());
        }
        Some(address) => put_address(bytes, libc::RTA_GATEWAY, address),
        None => {}
    }
}

fn put_address(bytes: &mut Vec<u8>, kind: u16, address: IpAddr) {
    match address {
        IpAddr::V4(address) => put(bytes, kind, &address.octets()),
        IpAddr::V6(address) => put(bytes, kind, &address.octets()),
    }
}
