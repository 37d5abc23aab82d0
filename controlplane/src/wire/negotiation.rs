//! OPEN messages, and what the two of a session agree on.

use std::net::Ipv4Addr;

use peregrine_common::{AfiSafi, Asn, PerAfiSafi};

use super::as4::two_octets;
use super::capabilities::Capabilities;
use super::frame::{self, Kind, split_counted};
use super::notification::{Notification, reason};
use crate::link::Format;

const VERSION: u8 = 4;
const CAPABILITIES_PARAMETER: u8 = 2;
/// In place of the first parameter's type, this says that lengths have two octets (RFC 9072).
const EXTENDED_PARAMETERS: u8 = 255;

/// An OPEN message (RFC 4271 section 4.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Open {
    /// The sender's AS, from the four-octet capability if there is one.
    pub asn: Asn,
    pub hold_seconds: u16,
    pub id: Ipv4Addr,
    pub capabilities: Capabilities,
    /// Write the capabilities in the form of RFC 9072. They take under 100 bytes, so only a neighbour that insists
    /// needs it. Reading takes either form and leaves this false.
    pub extended_parameters: bool,
}

/// What an OPEN of ours and the neighbour's agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Agreement {
    pub hold_seconds: u16,
    pub families: PerAfiSafi<bool>,
    pub send: Format,
    pub receive: Format,
}

impl Open {
    /// Reads the body of an OPEN, or returns the NOTIFICATION for a fault that no configuration could allow
    /// (RFC 4271 section 6.2).
    pub fn parse(body: &[u8]) -> Result<Open, Notification> {
        let (&[version, asn_high, asn_low, hold_high, hold_low, ref id @ .., length], rest) =
            body.split_first_chunk::<10>().ok_or(reason::BAD_OPEN)?;
        if version != VERSION {
            return Err(Notification::new(reason::UNSUPPORTED_VERSION, &[0, VERSION]));
        }
        let mut open = Open {
            asn: Asn(u16::from_be_bytes([asn_high, asn_low]).into()),
            hold_seconds: u16::from_be_bytes([hold_high, hold_low]),
            id: Ipv4Addr::from(*id),
            capabilities: Capabilities::default(),
            extended_parameters: false,
        };
        let (extended, parameters) = match rest {
            [EXTENDED_PARAMETERS, rest @ ..] if length != 0 => (true, split_counted(rest)),
            _ => (false, rest.split_at_checked(length.into())),
        };
        let Some((mut parameters, [])) = parameters else { return Err(reason::BAD_OPEN.into()) };
        while let Some((&kind, rest)) = parameters.split_first() {
            let split = if extended { split_counted(rest) } else { split_short(rest) };
            let (mut capabilities, rest) = split.ok_or(reason::BAD_OPEN)?;
            if kind != CAPABILITIES_PARAMETER {
                return Err(reason::UNSUPPORTED_PARAMETER.into());
            }
            while let Some((&code, rest)) = capabilities.split_first() {
                let (value, rest) = split_short(rest).ok_or(reason::BAD_OPEN)?;
                open.capabilities.read(code, value, &mut open.asn)?;
                capabilities = rest;
            }
            parameters = rest;
        }
        match open {
            Open { asn: Asn(0), .. } => Err(reason::BAD_PEER_AS.into()),
            Open { hold_seconds: 1 | 2, .. } => Err(reason::UNACCEPTABLE_HOLD_TIME.into()),
            Open { id: Ipv4Addr::UNSPECIFIED, .. } => Err(reason::BAD_IDENTIFIER.into()),
            _ => Ok(open),
        }
    }

    /// Appends the whole message.
    pub fn write(&self, out: &mut Vec<u8>) {
        let capabilities = self.capabilities.bytes(self.asn);
        frame::write(out, Kind::Open, |out| {
            out.push(VERSION);
            out.extend(two_octets(self.asn));
            out.extend(self.hold_seconds.to_be_bytes());
            out.extend(self.id.octets());
            match capabilities.len() as u8 {
                length if self.extended_parameters => {
                    out.extend([u8::MAX, EXTENDED_PARAMETERS, 0, length + 3, CAPABILITIES_PARAMETER, 0, length]);
                    out.extend(&capabilities);
                }
                0 => out.push(0),
                length => out.extend([length + 2, CAPABILITIES_PARAMETER, length].iter().chain(&capabilities)),
            }
        });
    }

    /// The AFI/SAFIs that the sender carries.
    pub fn families(&self) -> PerAfiSafi<bool> {
        self.capabilities.families.unwrap_or_else(|| PerAfiSafi::from_fn(|only| only == AfiSafi::Ipv4Unicast))
    }

    /// The longest message that the sender takes.
    pub fn max_message(&self) -> usize {
        if self.capabilities.extended_messages { frame::MAX_EXTENDED_MESSAGE } else { frame::MAX_MESSAGE }
    }

    /// What follows from our sending this OPEN and receiving `theirs`.
    pub fn agree(&self, theirs: &Open) -> Agreement {
        let families = PerAfiSafi::from_fn(|afi_safi| self.families()[afi_safi] && theirs.families()[afi_safi]);
        let format = |from: &Open, to: &Open| {
            let (sends, takes) = (from.capabilities.add_path_send, to.capabilities.add_path_receive);
            Format {
                four_octet_asn: from.capabilities.four_octet_asn && to.capabilities.four_octet_asn,
                add_path: PerAfiSafi::from_fn(|each| families[each] && sends[each] && takes[each]).unicast(),
                extended_next_hop: families[AfiSafi::Ipv4Unicast] && to.capabilities.extended_next_hop,
                max_message: to.max_message(),
            }
        };
        // RFC 8654 and RFC 8950 let us send what we do not take ourselves, but a neighbour may count on both ends
        // offering it. BIRD drops routes with IPv6 next hops otherwise.
        let (send, receive) = (format(self, theirs), format(theirs, self));
        let send = Format {
            max_message: send.max_message.min(receive.max_message),
            extended_next_hop: send.extended_next_hop && receive.extended_next_hop,
            ..send
        };
        let hold_seconds = self.hold_seconds.min(theirs.hold_seconds);
        Agreement { hold_seconds, families, send, receive }
    }
}

/// Splits off a field that has a one-octet length in front.
pub(super) fn split_short(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = bytes.split_first()?;
    rest.split_at_checked(length.into())
}
