//! The OPEN of a speaker that carries only unicast routes, for tools that play a neighbour.
//!
//! These types are released and cannot grow. The router's own sessions use `negotiation`, which does the work here too.

use std::net::Ipv4Addr;

use peregrine_common::{AfiSafi, Asn, Family, PerAfiSafi, PerFamily};

pub use super::capabilities::role;
use super::notification::Notification;
use super::{capabilities, negotiation};
use crate::link::Format;

/// An OPEN message (RFC 4271 section 4.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    /// The sender's AS, from the four-octet capability, if there is one.
    pub asn: Asn,
    pub hold_seconds: u16,
    pub id: Ipv4Addr,
    pub capabilities: Capabilities,
}

/// What the sender of an OPEN can do (RFC 5492).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Capabilities {
    /// `None` if no family at all is listed, which implies IPv4.
    pub families: Option<PerFamily<bool>>,
    pub four_octet_asn: bool,
    pub route_refresh: bool,
    pub enhanced_refresh: bool,
    /// The sender takes messages of up to 65,535 bytes.
    pub extended_messages: bool,
    /// The sender takes IPv6 next hops for IPv4.
    pub extended_next_hop: bool,
    pub add_path_receive: PerFamily<bool>,
    pub add_path_send: PerFamily<bool>,
    pub role: Option<u8>,
    pub restart: Option<GracefulRestart>,
    /// RFC 9494. For each family listed, the stale time in seconds and the F bit.
    pub long_lived: Option<PerFamily<Option<(u32, bool)>>>,
    /// Write the capabilities in the form of RFC 9072. They take under 100 bytes, so only a neighbour that insists needs it.
    /// Reading takes either form and does not say which.
    pub extended_parameters: bool,
}

/// The graceful restart capability (RFC 4724 section 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GracefulRestart {
    /// The R bit.
    pub restarting: bool,
    /// The N bit (RFC 8538).
    pub notification: bool,
    pub seconds: u16,
    /// For each family listed, the F bit.
    pub forwarding: PerFamily<Option<bool>>,
}

/// What an OPEN of ours and the neighbour's agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agreement {
    pub hold_seconds: u16,
    pub families: PerFamily<bool>,
    pub send: Format,
    pub receive: Format,
}

impl Open {
    /// An OPEN with four-octet AS numbers, route refresh and a hold time of 90 s.
    pub fn new(asn: Asn, id: Ipv4Addr, families: &[Family]) -> Open {
        let families = Some(PerFamily::from_fn(|family| families.contains(&family)));
        let capabilities = Capabilities { families, four_octet_asn: true, route_refresh: true, ..Default::default() };
        Open { asn, hold_seconds: 90, id, capabilities }
    }

    /// Reads the body of an OPEN.
    ///
    /// # Errors
    /// The NOTIFICATION for a fault that no configuration could allow (RFC 4271 section 6.2).
    pub fn parse(body: &[u8]) -> Result<Open, Notification> {
        let negotiation::Open { asn, hold_seconds, id, capabilities: all, .. } = negotiation::Open::parse(body)?;
        let capabilities = Capabilities {
            families: all.families.map(PerAfiSafi::unicast),
            four_octet_asn: all.four_octet_asn,
            route_refresh: all.route_refresh,
            enhanced_refresh: all.enhanced_refresh,
            extended_messages: all.extended_messages,
            extended_next_hop: all.extended_next_hop,
            add_path_receive: all.add_path_receive.unicast(),
            add_path_send: all.add_path_send.unicast(),
            role: all.role,
            restart: all.restart.map(
                |capabilities::GracefulRestart { restarting, notification, seconds, forwarding }| GracefulRestart {
                    restarting,
                    notification,
                    seconds,
                    forwarding: forwarding.unicast(),
                },
            ),
            long_lived: all.long_lived.map(PerAfiSafi::unicast),
            extended_parameters: false,
        };
        Ok(Open { asn, hold_seconds, id, capabilities })
    }

    /// Appends the whole message.
    pub fn write(&self, out: &mut Vec<u8>) {
        self.general().write(out);
    }

    /// Appends the whole message, with an offer of FlowSpec for each of its families.
    pub fn write_with_flowspec(&self, out: &mut Vec<u8>) {
        let (mut open, families) = (self.general(), self.families());
        let carries = |it: AfiSafi| it.as_unicast().or(it.as_flowspec()).is_some_and(|family| families[family]);
        open.capabilities.families = Some(PerAfiSafi::from_fn(carries));
        open.write(out);
    }

    /// The capabilities that name our families, which are what to send back if the neighbour has none of them.
    pub fn family_capabilities(&self) -> Vec<u8> {
        self.general().capabilities.multiprotocol_bytes()
    }

    /// The families that the sender carries.
    pub fn families(&self) -> PerFamily<bool> {
        self.general().families().unicast()
    }

    /// The longest message that the sender takes.
    pub fn max_message(&self) -> usize {
        self.general().max_message()
    }

    /// What follows from our sending this OPEN and receiving `theirs`.
    pub fn agree(&self, theirs: &Open) -> Agreement {
        let negotiation::Agreement { hold_seconds, families, send, receive } = self.general().agree(&theirs.general());
        Agreement { hold_seconds, families: families.unicast(), send, receive }
    }

    /// The same OPEN in the type that can name any AFI/SAFI.
    fn general(&self) -> negotiation::Open {
        let Open { asn, hold_seconds, id, capabilities: ref all } = *self;
        let capabilities = capabilities::Capabilities {
            families: all.families.map(PerAfiSafi::from_unicast),
            four_octet_asn: all.four_octet_asn,
            route_refresh: all.route_refresh,
            enhanced_refresh: all.enhanced_refresh,
            extended_messages: all.extended_messages,
            extended_next_hop: all.extended_next_hop,
            add_path_receive: PerAfiSafi::from_unicast(all.add_path_receive),
            add_path_send: PerAfiSafi::from_unicast(all.add_path_send),
            role: all.role,
            restart: all.restart.map(|GracefulRestart { restarting, notification, seconds, forwarding }| {
                let forwarding = PerAfiSafi::from_unicast(forwarding);
                capabilities::GracefulRestart { restarting, notification, seconds, forwarding }
            }),
            long_lived: all.long_lived.map(PerAfiSafi::from_unicast),
        };
        negotiation::Open { asn, hold_seconds, id, capabilities, extended_parameters: all.extended_parameters }
    }
}
