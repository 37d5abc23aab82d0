//! The kernel's next-hop objects (`ip nexthop`), which routes name by id.

use std::collections::BTreeMap;
use std::io;

use super::netlink::Netlink;
use super::wire::{self, find, ip, number, word};
use super::{Gateway, Target};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
pub const RTM_NEWNEXTHOPBUCKET: u16 = 116;
/// Where `struct nhmsg` has the protocol.
pub const PROTOCOL_AT: usize = 2;
pub const NHA_ID: u16 = 1;
pub const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
pub const NHA_OIF: u16 = 5;
pub const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;

#[derive(Debug)]
pub enum Object {
    Gateway(Gateway),
    /// The id and weight of each member.
    Group(Vec<(u32, u16)>),
    Blackhole,
    /// One that adds an encapsulation.
    Kernel,
}

/// Every object with its protocol, by id.
#[derive(Default)]
pub struct NextHops(pub BTreeMap<u32, (u8, Object)>);

impl NextHops {
    pub fn list(netlink: &mut Netlink) -> io::Result<NextHops> {
        let mut objects = BTreeMap::new();
        netlink.dump(RTM_GETNEXTHOP, &[0; 8], |_, payload| objects.extend(decode(payload)))?;
        Ok(NextHops(objects))
    }

    /// What a route with this object does. `None` if the object has just come or gone, which is announced.
    pub fn target(&self, id: u32) -> Option<Target> {
        let members = match &self.0.get(&id)?.1 {
            Object::Group(members) => members,
            _ => &vec![(id, 1)],
        };
        let mut gateways = Vec::new();
        for &(id, weight) in members {
            match self.0.get(&id)?.1 {
                Object::Gateway(gateway) => gateways.push(Gateway { weight, ..gateway }),
                Object::Blackhole => return Some(Target::Blackhole),
                Object::Group(_) | Object::Kernel => return Some(Target::Kernel),
            }
        }
        Some(Target::Forward(gateways))
    }
}

/// `struct nhmsg` and its attributes.
fn decode(payload: &[u8]) -> Option<(u32, (u8, Object))> {
    let (header, attributes) = payload.split_at_checked(8)?;
    let object = if let Some(members) = find(attributes, NHA_GROUP) {
        // `struct nexthop_grp`, whose weight has had a high byte since Linux 6.12.
        let member = |it: &[u8; 8]| Some((word(it)?, u16::from_le_bytes([it[4], it[5]]).saturating_add(1)));
        Object::Group(members.as_chunks().0.iter().filter_map(member).collect())
    } else if find(attributes, NHA_BLACKHOLE).is_some() {
        Object::Blackhole
    } else if let (Some(interface), None) = (number(attributes, NHA_OIF), find(attributes, NHA_ENCAP_TYPE)) {
        let address = find(attributes, NHA_GATEWAY).and_then(|bytes| ip(wire::family(header[0])?, bytes));
        Object::Gateway(Gateway { address, interface, weight: 1 })
    } else {
        Object::Kernel
    };
    Some((number(attributes, NHA_ID)?, (header[PROTOCOL_AT], object)))
}
