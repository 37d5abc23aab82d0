//! The encoding of deltas as records of four words. Decoding validates everything, because the writer parses untrusted
//! input from the network and may be compromised.
//!
//! | Word | Holds |
//! |---|---|
//! | 0 | the kind, three bytes whose meaning depends on it, and a group id or interface index in the upper half |
//! | 1, 2 | an address; in a commit, the generation and the batch's checksum |
//! | 3 | a route's source, or a gateway's weight |
//!
//! A group's record is followed by one for each of its gateways.

use super::{Delta, Group, GroupId, MAX_GATEWAYS, MAX_GROUPS, Source, Target};
use crate::linux::Gateway;
use crate::{Family, Prefix};

pub type Record = [u64; 4];

const GROUP: u8 = 1;
const GATEWAY: u8 = 2;
const FREE_GROUP: u8 = 3;
const ROUTE: u8 = 4;
const WITHDRAW: u8 = 5;
const SWEEP: u8 = 6;
const COMMIT: u8 = 7;

fn pack(bytes: [u8; 4], id: u32, address: u128, extra: u64) -> Record {
    [u64::from(u32::from_le_bytes(bytes)) | u64::from(id) << 32, (address >> 64) as u64, address as u64, extra]
}

fn unpack([first, high, low, extra]: Record) -> ([u8; 4], u32, u128, u64) {
    ((first as u32).to_le_bytes(), (first >> 32) as u32, u128::from(high) << 64 | u128::from(low), extra)
}

fn version(prefix: &Prefix) -> u8 {
    match prefix.family() {
        Family::Ipv4 => 4,
        Family::Ipv6 => 6,
    }
}

/// How many records [`encode`] makes of `delta`.
pub fn count(delta: &Delta) -> usize {
    match delta {
        Delta::Group(_, group) => 1 + group.primary.len() + group.backup.len(),
        _ => 1,
    }
}

pub fn encode(delta: &Delta, mut emit: impl FnMut(Record)) {
    match delta {
        Delta::Group(id, group) => {
            let [primary, backup] = [&group.primary, &group.backup].map(|set| set.len().min(255) as u8);
            emit(pack([GROUP, primary, backup, 0], id.0, 0, 0));
            for gateway in group.primary.iter().chain(&group.backup) {
                let host = gateway.address.map(Prefix::host);
                let (version, length, bits) =
                    host.map_or((0, 0, 0), |host| (version(&host), host.length(), host.bits()));
                emit(pack([GATEWAY, version, length, 0], gateway.interface, bits, gateway.weight.into()));
            }
        }
        Delta::FreeGroup(id) => emit(pack([FREE_GROUP, 0, 0, 0], id.0, 0, 0)),
        Delta::Route { prefix, source, target } => {
            let (target, id) = match target {
                Target::Group(id) => (1, id.0),
                Target::Blackhole => (2, 0),
                Target::Unreachable => (3, 0),
            };
            let source = match source {
                Source::Static => 1,
                Source::Bgp => 2,
            };
            emit(pack([ROUTE, version(prefix), prefix.length(), target], id, prefix.bits(), source));
        }
        Delta::Withdraw(prefix) => emit(pack([WITHDRAW, version(prefix), prefix.length(), 0], 0, prefix.bits(), 0)),
        Delta::Sweep => emit(pack([SWEEP, 0, 0, 0], 0, 0, 0)),
    }
}

/// Decodes the delta that starts with `record`, taking any further records from `more`.
pub fn decode(record: Record, more: &mut impl Iterator<Item = Record>) -> Result<Delta, &'static str> {
    let (bytes, id, bits, extra) = unpack(record);
    let group_id = || if id < MAX_GROUPS { Ok(GroupId(id)) } else { Err("a group id is too large") };
    Ok(match bytes {
        [ROUTE, version, length, target] => Delta::Route {
            prefix: prefix(version, length, bits)?,
            source: match extra {
                1 => Source::Static,
                2 => Source::Bgp,
                _ => return Err("a route has an unknown source"),
            },
            target: match target {
                1 => Target::Group(group_id()?),
                2 => Target::Blackhole,
                3 => Target::Unreachable,
                _ => return Err("a route has an unknown target"),
            },
        },
        [WITHDRAW, version, length, 0] => Delta::Withdraw(prefix(version, length, bits)?),
        [GROUP, primary, backup, 0] => {
            let group = Group { primary: gateways(primary, more)?, backup: gateways(backup, more)? };
            Delta::Group(group_id()?, Box::new(group))
        }
        [FREE_GROUP, 0, 0, 0] => Delta::FreeGroup(group_id()?),
        [SWEEP, 0, 0, 0] => Delta::Sweep,
        _ => return Err("a record is of an unknown kind"),
    })
}

fn prefix(version: u8, length: u8, bits: u128) -> Result<Prefix, &'static str> {
    let family = match version {
        4 => Family::Ipv4,
        6 => Family::Ipv6,
        _ => return Err("an address is of an unknown family"),
    };
    let prefix = Prefix::from_bits(family, bits, length).ok_or("a prefix is too long")?;
    if prefix.bits() == bits { Ok(prefix) } else { Err("a prefix has host bits") }
}

fn gateways(count: u8, more: &mut impl Iterator<Item = Record>) -> Result<Vec<Gateway>, &'static str> {
    if usize::from(count) > MAX_GATEWAYS {
        return Err("a group has too many gateways");
    }
    let gateway = |_| {
        let Some(([GATEWAY, version, length, 0], interface, bits, weight)) = more.next().map(unpack) else {
            return Err("a group lacks some of its gateways");
        };
        let address = if version == 0 { None } else { Some(prefix(version, length, bits)?.address()) };
        let weight = u16::try_from(weight).ok().filter(|&weight| weight > 0).ok_or("a weight is out of range")?;
        Ok(Gateway { address, interface, weight })
    };
    (0..count).map(gateway).collect()
}

pub fn commit(generation: u64, checksum: Checksum) -> Record {
    [COMMIT.into(), generation, checksum.0, 0]
}

pub fn is_commit(record: &Record) -> bool {
    record[0] == u64::from(COMMIT)
}

/// A checksum over a batch. It catches a stray write that turns one valid record into another, which would otherwise
/// install a wrong route.
#[derive(Clone, Copy, Default)]
pub struct Checksum(u64);

impl Checksum {
    pub fn add(&mut self, record: &Record) {
        // Each step is a bijection, so a change to any one word always changes the result.
        for word in record {
            self.0 = (self.0 ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        }
    }
}
