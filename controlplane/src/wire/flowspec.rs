//! FlowSpec rules in UPDATEs (RFC 8955 section 4, RFC 8956), read and written.

use std::net::IpAddr;

use peregrine_common::flowspec::{Actions, Flow, Malformed, redirect_community};
use peregrine_common::{AfiSafi, Family};

use super::as4;
use super::attrs::{Attrs, AttrsBuf, code};
use super::batch::Refresh;
use super::encode::{EMPTY_UPDATE, multiprotocol_room, write_multiprotocol};
use super::frame::{self, Kind};
use crate::link::Format;

/// A length from here up takes two octets, the first of which has these bits set (RFC 8955 section 4.1).
const LONG: u8 = 0xf0;

/// One thing that a neighbour said of its FlowSpec rules.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RuleUpdate {
    Announce(AttrsBuf, Vec<Flow>),
    /// Rules that the neighbour withdrew, or that RFC 7606 treats as withdrawn.
    Withdraw(Vec<Flow>),
    EndOfRib(AfiSafi),
    Refresh(AfiSafi, Refresh),
}

/// The well-formed flows among some NLRI, and the fault of the first that is not. `None` if a length runs past the
/// end, so that the NLRI cannot even be told apart.
pub(super) fn read_flows(family: Family, mut bytes: &[u8]) -> Option<(Vec<Flow>, Option<Malformed>)> {
    let (mut flows, mut fault) = (Vec::new(), None);
    while !bytes.is_empty() {
        let (length, rest) = match *bytes {
            [high @ LONG..=u8::MAX, low, ref rest @ ..] => (u16::from_be_bytes([high & !LONG, low]), rest),
            [length @ 0..LONG, ref rest @ ..] => (length.into(), rest),
            _ => return None,
        };
        let (value, rest) = rest.split_at_checked(length.into())?;
        match Flow::decode(family, value) {
            Ok(flow) => flows.push(flow),
            Err(malformed) => fault = fault.or(Some(malformed)),
        }
        bytes = rest;
    }
    Some((flows, fault))
}

/// The actions that a rule's attributes ask for, and the reason why they cannot be carried out, if there is one.
pub fn actions(attrs: Attrs<'_>) -> (Actions, Option<&'static str>) {
    Actions::read(attrs.list(code::EXTENDED_COMMUNITIES), attrs.list(code::IPV6_EXTENDED_COMMUNITIES))
}

/// [`Actions::redirect_targets`] of a rule's attributes.
pub(crate) fn redirect_targets(attrs: Attrs<'_>) -> impl Iterator<Item = IpAddr> {
    Actions::redirect_targets(attrs.list(code::EXTENDED_COMMUNITIES), attrs.list(code::IPV6_EXTENDED_COMMUNITIES))
}

/// Adds the communities for `actions`.
pub fn add_actions(attrs: &mut AttrsBuf, actions: &Actions) {
    actions.communities().iter().for_each(|community| add_community(attrs, community));
}

fn add_community(attrs: &mut AttrsBuf, community: &[u8]) {
    if let Ok(short) = community.try_into() {
        attrs.add_item::<8>(code::EXTENDED_COMMUNITIES, short);
    } else if let Ok(long) = community.try_into() {
        attrs.add_item::<20>(code::IPV6_EXTENDED_COMMUNITIES, long);
    }
}

/// Rewrites the redirect of draft-simpson-idr-flowspec-redirect, whose target is the next hop of the MP_REACH, as the
/// community that names its target. RFC 8955 leaves a rule no next hop, so the older form could not be passed on.
pub(super) fn name_redirect_target(attrs: &mut AttrsBuf, next_hop: &[u8]) {
    let is_older_form = |community: &[u8; 8]| community.starts_with(&[0x08, 0x00]);
    let address = match (<[u8; 4]>::try_from(next_hop), next_hop.first_chunk::<16>()) {
        (Ok(octets), _) => IpAddr::from(octets),
        (_, Some(&octets)) => IpAddr::from(octets).to_canonical(),
        _ => return,
    };
    let older = attrs.view().list(code::EXTENDED_COMMUNITIES).iter().copied().find(is_older_form);
    if let Some([.., flags]) = older.filter(|_| !address.is_unspecified()) {
        attrs.retain_items(code::EXTENDED_COMMUNITIES, |community| !is_older_form(community));
        add_community(attrs, &redirect_community(address, flags & 1 != 0));
    }
}

fn size(flow: &Flow) -> usize {
    flow.bytes().len() + if flow.bytes().len() < LONG.into() { 1 } else { 2 }
}

/// Appends UPDATEs that announce `flows`, which are all of one family. Returns how many messages that took, and the
/// flows that were left out because no message can hold them.
pub fn announce(out: &mut Vec<u8>, format: &Format, attrs: Attrs<'_>, flows: &[Flow]) -> (u64, Vec<Flow>) {
    let narrowed = (!format.four_octet_asn).then(|| as4::narrow(attrs));
    pack(out, format, code::MP_REACH, narrowed.as_ref().map_or(attrs, |narrowed| narrowed.view()), flows)
}

/// Appends UPDATEs that withdraw `flows`, which are all of one family and have been announced, and returns how many.
pub fn withdraw(out: &mut Vec<u8>, format: &Format, flows: &[Flow]) -> u64 {
    pack(out, format, code::MP_UNREACH, Attrs::default(), flows).0
}

fn pack(out: &mut Vec<u8>, format: &Format, code: u8, attrs: Attrs<'_>, flows: &[Flow]) -> (u64, Vec<Flow>) {
    let Some(first) = flows.first() else { return (0, Vec::new()) };
    // An MP_REACH goes on with a next hop of no bytes, and the reserved octet.
    let [high, low, safi] = AfiSafi::flowspec(first.family()).code();
    let fields = &[high, low, safi, 0, 0][..if code == code::MP_REACH { 5 } else { 3 }];
    let room = multiprotocol_room(format.max_message.saturating_sub(EMPTY_UPDATE + attrs.0.len()), fields).unwrap_or(0);
    let (fitting, too_long): (Vec<&Flow>, Vec<&Flow>) = flows.iter().partition(|flow| size(flow) <= room);
    let (mut fitting, mut messages) = (fitting.into_iter().peekable(), 0);
    while fitting.peek().is_some() {
        let mut nlri = Vec::new();
        while let Some(flow) = fitting.next_if(|flow| nlri.len() + size(flow) <= room) {
            let [high, low] = (flow.bytes().len() as u16).to_be_bytes();
            nlri.extend((flow.bytes().len() >= LONG.into()).then_some(LONG | high));
            nlri.push(low);
            nlri.extend(flow.bytes());
        }
        frame::write(out, Kind::Update, |out| {
            write_multiprotocol(out, code, fields, nlri.len(), attrs.0.len());
            out.extend(nlri.iter().chain(attrs.0));
        });
        messages += 1;
    }
    (messages, too_long.into_iter().cloned().collect())
}
