//! IPsec's security policies: `ip xfrm policy`.

use std::io;
use std::time::Duration;

use rtnetlink::sys::protocols::NETLINK_XFRM;

use super::netlink::Netlink;
use super::wire::{self, find, half_word, ip, number, word};
use crate::Prefix;

const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRMNLGRP_EXPIRE: u32 = 2;
const XFRMNLGRP_POLICY: u32 = 4;
const XFRMA_TMPL: u16 = 5;
const XFRMA_MARK: u16 = 21;
const XFRMA_IF_ID: u16 = 31;
const XFRM_USERPOLICY_BLOCK: u8 = 1;
/// The size of `struct xfrm_userpolicy_info`.
const POLICY_BYTES: usize = 168;

/// The security policy database (RFC 4301 section 4.4.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ipsec {
    /// In order of priority, so that the first that matches in a direction decides. Those of one socket are left out.
    pub policies: Vec<IpsecPolicy>,
    /// The directions in which a packet that no policy matches is dropped (`ip xfrm policy setdefault`).
    pub blocked_by_default: Vec<Direction>,
}

/// Which packets a policy is for. A forwarded one passes [`Direction::Forward`] and then [`Direction::Out`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    In,
    Forward,
    Out,
}

/// What a policy does with the packets that it matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IpsecAction {
    /// Sends them through a security association, or on their way in requires that they came through one.
    Protect,
    Bypass,
    Discard,
}

/// One `ip xfrm policy`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IpsecPolicy {
    pub direction: Direction,
    /// The lowest wins.
    pub priority: u32,
    pub source: Prefix,
    pub destination: Prefix,
    pub protocol: Option<u8>,
    /// A port and its mask. For ICMP the source port is the type, and the destination port is the code.
    pub source_port: Option<(u16, u16)>,
    pub destination_port: Option<(u16, u16)>,
    /// `dev`: the index of the link that the packet must leave by.
    pub interface: Option<u32>,
    /// The mark that the packet must have, and its mask.
    pub mark: Option<(u32, u32)>,
    /// `if_id`: it is only for packets that are routed into the xfrm device with this id.
    pub device_id: Option<u32>,
    pub action: IpsecAction,
}

impl Ipsec {
    /// A socket that hears of changes to the policies, or `None` if the kernel has no IPsec or will not tell us.
    pub(super) fn subscribe(timeout: Duration) -> io::Result<Option<Netlink>> {
        let groups = [XFRMNLGRP_POLICY, XFRMNLGRP_EXPIRE];
        unless_unavailable(Netlink::of_family(NETLINK_XFRM).and_then(|netlink| netlink.join(&groups, timeout)))
    }

    /// Empty if the kernel has no IPsec or will not tell us.
    pub(super) fn list() -> io::Result<Ipsec> {
        let listing = Netlink::of_family(NETLINK_XFRM).and_then(|mut netlink| {
            let mut policies = Vec::new();
            netlink.dump(XFRM_MSG_GETPOLICY, &[], |_, payload| policies.extend(IpsecPolicy::decode(payload)))?;
            // The kernel lists the newest first, and among equals obeys the oldest.
            policies.reverse();
            policies.sort_by_key(|policy| policy.priority);
            // Linux before 5.16 has no defaults.
            let defaults = netlink.ask(XFRM_MSG_GETDEFAULT, &[0; 4]).unwrap_or_default();
            let directions = [Direction::In, Direction::Forward, Direction::Out].into_iter().zip(defaults);
            let blocked = directions.filter(|&(_, default)| default == XFRM_USERPOLICY_BLOCK);
            Ok(Ipsec { policies, blocked_by_default: blocked.map(|(direction, _)| direction).collect() })
        });
        unless_unavailable(listing).map(Option::unwrap_or_default)
    }
}

fn unless_unavailable<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EPERM | libc::EPROTONOSUPPORT)) => Ok(None),
        result => result.map(Some),
    }
}

impl IpsecPolicy {
    /// Decodes `struct xfrm_userpolicy_info`, which starts with `struct xfrm_selector`, and its attributes.
    fn decode(payload: &[u8]) -> Option<IpsecPolicy> {
        let (info, attributes) = payload.split_at_checked(POLICY_BYTES)?;
        let family = wire::family(half_word(&info[40..])?)?;
        let port = |at: usize| {
            let [port, mask] = [at, at + 2].map(|at| u16::from_be_bytes([info[at], info[at + 1]]));
            (mask != 0).then_some((port, mask))
        };
        let has_templates = find(attributes, XFRMA_TMPL).is_some_and(|templates| !templates.is_empty());
        Some(IpsecPolicy {
            direction: *[Direction::In, Direction::Out, Direction::Forward].get(usize::from(info[160]))?,
            priority: word(&info[152..])?,
            source: Prefix::new(ip(family, &info[16..])?, info[43])?,
            destination: Prefix::new(ip(family, info)?, info[42])?,
            protocol: Some(info[44]).filter(|&protocol| protocol != 0),
            source_port: port(36),
            destination_port: port(32),
            interface: word(&info[48..]).filter(|&index| index != 0),
            mark: find(attributes, XFRMA_MARK).and_then(|mark| Some((word(mark)?, word(mark.get(4..)?)?))),
            device_id: number(attributes, XFRMA_IF_ID).filter(|&id| id != 0),
            action: match (info[161], has_templates) {
                (0, true) => IpsecAction::Protect,
                (0, false) => IpsecAction::Bypass,
                _ => IpsecAction::Discard,
            },
        })
    }
}
