//! BMP messages (RFC 7854), appended to a buffer.

use std::net::IpAddr;

use peregrine_common::{Family, PerFamily};

use crate::link::Down;
use crate::peering::Session;
use crate::wire::frame::frames;
use crate::wire::nlri::family_code;

#[derive(Clone, Copy)]
enum Kind {
    RouteMonitoring = 0,
    Statistics = 1,
    PeerDown = 2,
    PeerUp = 3,
    Initiation = 4,
    Termination = 5,
}

/// A neighbour's routes as they came, or as import left them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    PrePolicy = 0,
    PostPolicy = 0x40,
}

const VERSION: u8 = 3;
const IPV6_PEER: u8 = 0x80;

fn message(out: &mut Vec<u8>, kind: Kind, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([VERSION, 0, 0, 0, 0, kind as u8]);
    body(out);
    let length = (out.len() - start) as u32;
    out[start + 1..start + 5].copy_from_slice(&length.to_be_bytes());
}

fn tlv(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    out.extend([kind, value.len() as u16].map(u16::to_be_bytes).as_flattened());
    out.extend(value);
}

fn address(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}

/// The per-peer header (section 4.2). Link-local neighbours on different links may share an address, so they are local
/// instance peers, told apart by their interface.
fn peer_header(session: &Session, view: View, (seconds, microseconds): (u32, u32)) -> Vec<u8> {
    let link_local = peregrine_common::is_link_local(session.address());
    let instance = session.interface.filter(|_| link_local);
    let flags = view as u8 | if session.address().is_ipv6() { IPV6_PEER } else { 0 };
    let numbers = [session.asn.0, session.router_id.to_bits(), seconds, microseconds].map(u32::to_be_bytes);
    let distinguisher = u64::from(instance.unwrap_or(0)).to_be_bytes();
    let kind = if instance.is_some() { 2 } else { 0 };
    [&[kind, flags][..], &distinguisher, &address(session.address()), numbers.as_flattened()].concat()
}

fn about_peer(out: &mut Vec<u8>, kind: Kind, session: &Session, body: impl FnOnce(&mut Vec<u8>)) {
    message(out, kind, |out| {
        out.extend(peer_header(session, View::PrePolicy, super::now()));
        body(out);
    });
}

pub fn initiation(out: &mut Vec<u8>, host_name: &[u8]) {
    message(out, Kind::Initiation, |out| {
        tlv(out, 1, concat!("Peregrine ", env!("CARGO_PKG_VERSION")).as_bytes());
        tlv(out, 2, host_name);
    });
}

/// A Termination message with the reason "administratively closed".
pub fn termination(out: &mut Vec<u8>) {
    message(out, Kind::Termination, |out| tlv(out, 1, &[0, 0]));
}

pub fn peer_up(out: &mut Vec<u8>, session: &Session) {
    about_peer(out, Kind::PeerUp, session, |out| {
        out.extend(address(session.local.ip()));
        out.extend([session.local.port(), session.remote.port()].map(u16::to_be_bytes).as_flattened());
        out.extend(session.sent_open.iter().chain(&session.received_open));
    });
}

/// A Peer Down message (section 4.9). Without `down`, the RIB ended the session and has no NOTIFICATION for it.
pub fn peer_down(out: &mut Vec<u8>, session: &Session, down: Option<&Down>) {
    about_peer(out, Kind::PeerDown, session, |out| match down {
        Some(Down { notification: Some((message, sent)), .. }) => {
            out.extend([if *sent { 1 } else { 3 }].iter().chain(message));
        }
        Some(Down { lost: true, .. }) => out.push(4),
        _ => out.extend([2, 0, 0]),
    });
}

/// A Statistics Report with the size of Adj-RIB-In: in all, and for each family.
pub fn statistics(out: &mut Vec<u8>, session: &Session, received: PerFamily<u64>) {
    about_peer(out, Kind::Statistics, session, |out| {
        out.extend((1 + Family::ALL.len() as u32).to_be_bytes());
        tlv(out, 7, &(received.ipv4 + received.ipv6).to_be_bytes());
        for family in Family::ALL {
            tlv(out, 9, &[&family_code(family)[..], &received[family].to_be_bytes()].concat());
        }
    });
}

/// A Route Monitoring message for each of `updates`. Its time is zero, which means unknown.
pub fn route_monitoring(out: &mut Vec<u8>, session: &Session, view: View, updates: &[u8]) {
    let header = peer_header(session, view, (0, 0));
    for update in frames(updates) {
        message(out, Kind::RouteMonitoring, |out| {
            out.extend_from_slice(&header);
            out.extend_from_slice(update.bytes);
        });
    }
}
