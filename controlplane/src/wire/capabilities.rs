//! The capabilities in an OPEN (RFC 5492), read and written.

use peregrine_common::{AfiSafi, Asn, PerAfiSafi};

use super::notification::{Notification, reason};

/// IPv4 unicast with IPv6 next hops (RFC 8950 section 4).
const IPV4_OVER_IPV6: [u8; 6] = [0, 1, 0, 1, 0, 2];
const FORWARDING_BIT: u8 = 0x80;

/// Capability codes.
pub(super) mod code {
    pub const MULTIPROTOCOL: u8 = 1;
    pub const ROUTE_REFRESH: u8 = 2;
    pub const EXTENDED_NEXT_HOP: u8 = 5;
    pub const EXTENDED_MESSAGES: u8 = 6;
    pub const ROLE: u8 = 9;
    pub const GRACEFUL_RESTART: u8 = 64;
    pub const FOUR_OCTET_ASN: u8 = 65;
    pub const ADD_PATH: u8 = 69;
    pub const ENHANCED_REFRESH: u8 = 70;
    pub const LONG_LIVED_RESTART: u8 = 71;
}

/// The values of the role capability: what the sender is to the receiver (RFC 9234 section 4.1).
pub mod role {
    pub const PROVIDER: u8 = 0;
    pub const RS: u8 = 1;
    pub const RS_CLIENT: u8 = 2;
    pub const CUSTOMER: u8 = 3;
    pub const PEER: u8 = 4;
}

/// What the sender of an OPEN can do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Capabilities {
    /// The multiprotocol capabilities. `None` if there is none at all, which implies IPv4 unicast.
    pub families: Option<PerAfiSafi<bool>>,
    pub four_octet_asn: bool,
    pub route_refresh: bool,
    pub enhanced_refresh: bool,
    /// The sender takes messages of up to 65,535 bytes.
    pub extended_messages: bool,
    /// The sender takes IPv6 next hops for IPv4 unicast.
    pub extended_next_hop: bool,
    pub add_path_receive: PerAfiSafi<bool>,
    pub add_path_send: PerAfiSafi<bool>,
    pub role: Option<u8>,
    pub restart: Option<GracefulRestart>,
    /// Long-lived graceful restart (RFC 9494): for each AFI/SAFI listed, the stale time in seconds and the F bit.
    pub long_lived: Option<PerAfiSafi<Option<(u32, bool)>>>,
}

/// The graceful restart capability (RFC 4724 section 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct GracefulRestart {
    /// The R bit: the sender has just restarted.
    pub restarting: bool,
    /// The N bit: a NOTIFICATION other than Hard Reset leaves the routes in place too (RFC 8538).
    pub notification: bool,
    /// How long the sender asks for its routes to be kept.
    pub seconds: u16,
    /// For each AFI/SAFI listed, the F bit: the sender has kept its forwarding state.
    pub forwarding: PerAfiSafi<Option<bool>>,
}

impl Capabilities {
    /// Takes in one capability. The four-octet capability also replaces `asn`.
    pub(super) fn read(&mut self, code: u8, value: &[u8], asn: &mut Asn) -> Result<(), Notification> {
        match (code, value) {
            (code::MULTIPROTOCOL, &[high, low, _, safi]) => {
                let families = self.families.get_or_insert_default();
                if let Some(afi_safi) = AfiSafi::from_code([high, low, safi]) {
                    families[afi_safi] = true;
                }
            }
            (code::FOUR_OCTET_ASN, &[a, b, c, d]) => {
                (self.four_octet_asn, *asn) = (true, Asn(u32::from_be_bytes([a, b, c, d])));
            }
            (code::ROLE, &[role]) if self.role.is_none_or(|earlier| earlier == role) => self.role = Some(role),
            (code::ROLE, [_]) => return Err(reason::ROLE_MISMATCH.into()),
            (code::ADD_PATH, _) if value.len().is_multiple_of(4) => {
                // An undefined mode voids the capability (RFC 7911 section 4).
                let defined = entries::<4>(value).all(|(_, &[.., mode])| (1..=3).contains(&mode));
                for (afi_safi, &[.., mode]) in entries::<4>(value).filter(|_| defined) {
                    (self.add_path_receive[afi_safi], self.add_path_send[afi_safi]) = (mode & 1 != 0, mode & 2 != 0);
                }
            }
            // These say how UPDATEs are read, so a malformed one cannot be passed over.
            (code::MULTIPROTOCOL | code::FOUR_OCTET_ASN | code::ROLE | code::ADD_PATH, _) => {
                return Err(reason::BAD_OPEN.into());
            }
            (code::ROUTE_REFRESH, _) => self.route_refresh = true,
            (code::ENHANCED_REFRESH, _) => self.enhanced_refresh = true,
            (code::EXTENDED_MESSAGES, _) => self.extended_messages = true,
            (code::EXTENDED_NEXT_HOP, _) => self.extended_next_hop |= value.as_chunks().0.contains(&IPV4_OVER_IPV6),
            (code::GRACEFUL_RESTART, &[high, low, ref families @ ..]) => {
                let restart = self.restart.insert(GracefulRestart {
                    restarting: high & 0x80 != 0,
                    notification: high & 0x40 != 0,
                    seconds: u16::from_be_bytes([high & 0x0f, low]),
                    forwarding: PerAfiSafi::default(),
                });
                for (afi_safi, &[.., flags]) in entries::<4>(families) {
                    restart.forwarding[afi_safi] = Some(flags & FORWARDING_BIT != 0);
                }
            }
            (code::LONG_LIVED_RESTART, _) => {
                let families = self.long_lived.get_or_insert_default();
                for (afi_safi, &[.., flags, a, b, c]) in entries::<7>(value) {
                    families[afi_safi] = Some((u32::from_be_bytes([0, a, b, c]), flags & FORWARDING_BIT != 0));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The multiprotocol capabilities alone, as they go on the wire. They are the data of the NOTIFICATION for a
    /// neighbour that has none of them (RFC 5492 section 5).
    pub fn multiprotocol_bytes(&self) -> Vec<u8> {
        let codes = self.families.unwrap_or_default().iter().map(AfiSafi::code);
        codes.flat_map(|[high, low, safi]| [code::MULTIPROTOCOL, 4, high, low, 0, safi]).collect()
    }

    /// All the capabilities of a speaker in `asn`, as they go on the wire.
    pub(super) fn bytes(&self, asn: Asn) -> Vec<u8> {
        let mut out = self.multiprotocol_bytes();
        let mut put = |code: u8, present: bool, value: &[u8]| {
            if present {
                out.extend([code, value.len() as u8].iter().chain(value));
            }
        };
        let forwarding_bit = |set: bool| if set { FORWARDING_BIT } else { 0 };
        put(code::ROUTE_REFRESH, self.route_refresh, &[]);
        put(code::EXTENDED_NEXT_HOP, self.extended_next_hop, &IPV4_OVER_IPV6);
        put(code::EXTENDED_MESSAGES, self.extended_messages, &[]);
        put(code::ROLE, self.role.is_some(), self.role.as_slice());
        if let Some(restart) = self.restart {
            let flags = u16::from(restart.restarting) << 15 | u16::from(restart.notification) << 14;
            let families = write_entries(|afi_safi| restart.forwarding[afi_safi].map(|set| [forwarding_bit(set)]));
            let value = [&(flags | restart.seconds.min(0xfff)).to_be_bytes(), &families[..]].concat();
            put(code::GRACEFUL_RESTART, true, &value);
        }
        put(code::FOUR_OCTET_ASN, self.four_octet_asn, &asn.0.to_be_bytes());
        let modes = write_entries(|afi_safi| {
            let mode = u8::from(self.add_path_receive[afi_safi]) | u8::from(self.add_path_send[afi_safi]) << 1;
            (mode != 0).then_some([mode])
        });
        put(code::ADD_PATH, !modes.is_empty(), &modes);
        put(code::ENHANCED_REFRESH, self.enhanced_refresh, &[]);
        let stale_times = write_entries(|afi_safi| {
            let (seconds, set) = self.long_lived?[afi_safi]?;
            Some((u32::from(forwarding_bit(set)) << 24 | seconds.min(0xff_ffff)).to_be_bytes())
        });
        put(code::LONG_LIVED_RESTART, self.long_lived.is_some(), &stale_times);
        out
    }
}

/// The `N`-byte entries of a capability that start with an AFI/SAFI that we carry.
fn entries<const N: usize>(value: &[u8]) -> impl Iterator<Item = (AfiSafi, &[u8; N])> {
    value.as_chunks().0.iter().filter_map(|entry: &[u8; N]| Some((AfiSafi::from_code(*entry.first_chunk()?)?, entry)))
}

/// A capability's value: the code of each AFI/SAFI that has an `entry`, followed by that entry.
fn write_entries<const N: usize>(entry: impl Fn(AfiSafi) -> Option<[u8; N]>) -> Vec<u8> {
    let entries = AfiSafi::ALL.iter().filter_map(|&afi_safi| Some(afi_safi.code().into_iter().chain(entry(afi_safi)?)));
    entries.flatten().collect()
}
