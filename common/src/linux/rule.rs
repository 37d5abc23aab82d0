//! Policy routing: `ip rule`.

use std::io;
use std::ops::RangeInclusive;

use super::netlink::Netlink;
use super::wire::{self, attributes, byte, find, half_word, ip, number, text, word};
use super::{DEFAULT_TABLE, LOCAL_TABLE, MAIN_TABLE};
use crate::{Family, Prefix};

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_TUN_ID: u16 = 12;
const FRA_SUPPRESS_IFGROUP: u16 = 13;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_L3MDEV: u16 = 19;
const FRA_UID_RANGE: u16 = 20;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_SPORT_MASK: u16 = 28;
const FRA_DPORT_MASK: u16 = 29;
const FIB_RULE_INVERT: u32 = 2;

/// One `ip rule`. A packet is selected if it meets every condition that is set.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rule {
    pub family: Family,
    pub priority: u32,
    /// `not`: it selects the packets that fail a condition.
    pub inverted: bool,
    /// `from`, which is the default route for `all`.
    pub source: Prefix,
    /// `to`, likewise.
    pub destination: Prefix,
    /// `iif`. The loopback stands for the host's own packets.
    pub input: Option<String>,
    /// `oif`, which only the packets of a socket that is bound to a device have.
    pub output: Option<String>,
    /// `fwmark`, and its mask.
    pub mark: Option<(u32, u32)>,
    /// `uidrange`. Forwarded packets count as root's.
    pub users: Option<RangeInclusive<u32>>,
    /// `ipproto`.
    pub protocol: Option<u8>,
    pub source_ports: Option<RangeInclusive<u16>>,
    pub destination_ports: Option<RangeInclusive<u16>>,
    /// It has a further condition: TOS, DSCP, a flow label, a tunnel id, a masked port, or one that is new to this build.
    pub has_other_conditions: bool,
    /// `suppress_prefixlength`: a route of this length or shorter counts as none.
    pub suppress_length: Option<u32>,
    /// `suppress_ifgroup`: a route by a link of this group counts as none.
    pub suppress_group: Option<u32>,
    pub action: RuleAction,
}

/// What a rule does with the packets that it selects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RuleAction {
    /// Looks in a table, and tries the next rule if that has no route.
    Lookup(u32),
    /// `l3mdev`: looks in the table of the packet's VRF, or refuses the packet, if it has a VRF.
    LookupVrf,
    /// Goes on at the rule of this priority.
    Goto(u32),
    Nothing,
    /// `blackhole`, `unreachable` or `prohibit`.
    Refuse,
}

impl Rule {
    /// Whether it has no condition, and suppresses no route.
    pub fn selects_everything(&self) -> bool {
        let ports = self.source_ports.is_some() || self.destination_ports.is_some();
        let by_packet = self.source.length() > 0 || self.destination.length() > 0 || self.protocol.is_some() || ports;
        let by_context = self.input.is_some() || self.output.is_some() || self.mark.is_some() || self.users.is_some();
        let suppresses = self.suppress_length.is_some() || self.suppress_group.is_some();
        !(self.inverted || by_packet || by_context || suppresses || self.has_other_conditions)
    }

    /// Whether it is like one that every namespace starts with: all packets, to the local, main or default table.
    pub fn is_standard(&self) -> bool {
        self.selects_everything() && matches!(self.action, RuleAction::Lookup(LOCAL_TABLE | MAIN_TABLE | DEFAULT_TABLE))
    }

    /// Every rule of both families.
    pub(super) fn list(netlink: &mut Netlink) -> io::Result<Vec<Rule>> {
        let mut rules = Vec::new();
        netlink.dump(libc::RTM_GETRULE, &[0; 12], |_, payload| rules.extend(Rule::decode(payload)))?;
        Ok(rules)
    }

    /// Decodes `struct fib_rule_hdr` and its attributes.
    fn decode(payload: &[u8]) -> Option<Rule> {
        let (header, fields) = payload.split_at_checked(12)?;
        let &[family, destination_length, source_length, tos, table, _, _, action] = header.first_chunk()?;
        let family = wire::family(family)?;
        let prefix = |kind, length| {
            Prefix::new(find(fields, kind).and_then(|bytes| ip(family, bytes)).unwrap_or(family.unspecified()), length)
        };
        let masked = |kind| find(fields, kind).and_then(half_word).is_some_and(|mask| mask != u16::MAX);
        let ports = |kind, mask| {
            let range = find(fields, kind).filter(|_| !masked(mask))?;
            Some(half_word(range)?..=half_word(range.get(2..)?)?)
        };
        let is_other = |kind| match kind {
            FRA_SPORT_MASK | FRA_DPORT_MASK => masked(kind),
            _ => kind == FRA_TUN_ID || kind > FRA_DPORT_RANGE,
        };
        let unless_unset = |kind| number(fields, kind).filter(|&value| value != u32::MAX);
        Some(Rule {
            family,
            priority: number(fields, FRA_PRIORITY).unwrap_or(0),
            inverted: word(&header[8..])? & FIB_RULE_INVERT != 0,
            source: prefix(FRA_SRC, source_length)?,
            destination: prefix(FRA_DST, destination_length)?,
            input: find(fields, FRA_IIFNAME).map(text),
            output: find(fields, FRA_OIFNAME).map(text),
            mark: number(fields, FRA_FWMASK).map(|mask| (number(fields, FRA_FWMARK).unwrap_or(0), mask)),
            users: find(fields, FRA_UID_RANGE).and_then(|range| Some(word(range)?..=word(range.get(4..)?)?)),
            protocol: byte(fields, FRA_IP_PROTO),
            source_ports: ports(FRA_SPORT_RANGE, FRA_SPORT_MASK),
            destination_ports: ports(FRA_DPORT_RANGE, FRA_DPORT_MASK),
            has_other_conditions: tos != 0 || attributes(fields).any(|(kind, _)| is_other(kind)),
            suppress_length: unless_unset(FRA_SUPPRESS_PREFIXLEN),
            suppress_group: unless_unset(FRA_SUPPRESS_IFGROUP),
            action: match action {
                _ if byte(fields, FRA_L3MDEV) == Some(1) => RuleAction::LookupVrf,
                1 => RuleAction::Lookup(number(fields, FRA_TABLE).unwrap_or(table.into())),
                2 => RuleAction::Goto(number(fields, FRA_GOTO)?),
                3 => RuleAction::Nothing,
                _ => RuleAction::Refuse,
            },
        })
    }
}
