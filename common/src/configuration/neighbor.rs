//! Neighbours and peer groups.
//!
//! Each setting is listed once, and the macro makes both the table as written, where all is optional, and the
//! neighbour with its group's settings and the defaults filled in.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{PolicyList, Router, Variables};
use crate::{AfiSafi, Asn, Family, PerFamily, Prefix};

macro_rules! settings {
    (
        with_default { $($(#[$doc:meta])* $name:ident: $type:ty = $default:expr,)* }
        optional { $($(#[$optional_doc:meta])* $optional:ident: $optional_type:ty,)* }
    ) => {
        /// A `[[neighbor]]` or `[group.NAME]` table as written.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
        #[serde(rename_all = "kebab-case", deny_unknown_fields)]
        #[non_exhaustive]
        pub struct NeighborTable {
            pub address: Option<IpAddr>,
            pub range: Option<Prefix>,
            $(pub $name: Option<$type>,)*
            $(pub $optional: Option<$optional_type>,)*
        }

        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Neighbor {
            pub endpoint: Endpoint,
            $($(#[$doc])* pub $name: $type,)*
            $($(#[$optional_doc])* pub $optional: Option<$optional_type>,)*
        }

        impl Neighbor {
            /// The keys whose values differ.
            pub fn differences(&self, other: &Neighbor) -> Vec<String> {
                let same = [
                    $((stringify!($name), self.$name == other.$name),)*
                    $((stringify!($optional), self.$optional == other.$optional),)*
                ];
                same.iter().filter(|(_, same)| !same).map(|(key, _)| key.replace('_', "-")).collect()
            }
        }

        impl NeighborTable {
            fn over(&self, group: &NeighborTable, endpoint: Endpoint) -> Neighbor {
                Neighbor {
                    endpoint,
                    $($name: self.$name.as_ref().or(group.$name.as_ref()).cloned().unwrap_or($default),)*
                    $($optional: self.$optional.as_ref().or(group.$optional.as_ref()).cloned(),)*
                }
            }
        }
    };
}

settings! {
    with_default {
        /// Sorted. The default is unicast of the family of the address, or both for an unnumbered neighbour.
        families: Vec<AfiSafi> = Vec::new(),
        passive: bool = false,
        /// Configured, but not started.
        disabled: bool = false,
        port: u16 = 179,
        hold_seconds: u16 = 90,
        connect_retry_seconds: u16 = 30,
        /// The least time between rounds of UPDATEs.
        advertisement_interval_seconds: u16 = 0,
        /// GTSM (RFC 5082), allowing for `multihop` hops.
        ttl_security: bool = false,
        /// Off, we behave as an old two-octet speaker.
        four_octet_asn: bool = true,
        extended_messages: bool = true,
        /// Send our OPEN in the form of RFC 9072, for a neighbour that takes no other.
        extended_parameters: bool = false,
        add_path: AddPath = AddPath::Off,
        graceful_restart: bool = true,
        /// How long the neighbour should keep our routes while we restart.
        restart_seconds: u16 = 120,
        /// Long-lived graceful restart (RFC 9494): the stale time that we ask for, and the most that we grant.
        long_lived_stale_seconds: u32 = 0,
        bfd: bool = false,
        bfd_interval_ms: u32 = 300,
        bfd_multiplier: u8 = 3,
        /// Refuse a neighbour that sends no role (RFC 9234).
        require_role: bool = false,
        route_reflector_client: bool = false,
        /// Also implied by the relationship `rs-client`.
        route_server_client: bool = false,
        next_hop_self: bool = false,
        /// `next-hop-self` for routes learned over eBGP only.
        next_hop_self_ebgp: bool = false,
        /// How often our AS may stand in a received path.
        allow_own_as: u8 = 0,
        /// Reject routes whose path has an AS_SET or an AS_CONFED_SET (RFC 9774).
        reject_as_sets: bool = false,
        /// Keep the origin validation state community (RFC 8097) on an external neighbour's routes.
        accept_validation_state: bool = false,
        remove_private_as: bool = false,
        /// Put our AS in place of the neighbour's in the paths that it is sent.
        as_override: bool = false,
        /// For its policies. They add to its group's.
        variables: Variables = Variables::default(),
        default_originate: bool = false,
        /// Honour the BLACKHOLE community (RFC 7999) within this neighbour's own prefixes.
        blackhole: bool = false,
        damping: bool = false,
        /// Drain this session (RFC 8326).
        graceful_shutdown: bool = false,
        /// How many sessions a `range` admits.
        max_sessions: u32 = 1024,
        /// How many of its FlowSpec rules are kept, of both families together and counted before policy.
        max_flowspec_rules: u32 = 16_384,
        /// Check its FlowSpec rules against the unicast table (RFC 8955 section 6).
        validate_flowspec: bool = true,
    }
    optional {
        /// Only a `range` or an unnumbered neighbour may leave it out, to accept any external AS.
        asn: Asn,
        group: String,
        description: String,
        /// Alone, an unnumbered neighbour. With a link-local `address`, its link.
        interface: String,
        local_address: IpAddr,
        /// The AS that we show this neighbour in place of our own.
        local_as: Asn,
        /// The most hops to an external neighbour that is not on a connected network.
        multihop: u8,
        /// RFC 9687. The default is the greater of 8 minutes and twice the hold time, and 0 is off.
        send_hold_seconds: u32,
        /// The longest that its routes are kept as stale, over any number of restarts (RFC 8538).
        max_stale_seconds: u32,
        /// The TCP MD5 secret. Loading reads `password-file` into it.
        password: Secret,
        password_file: PathBuf,
        /// Offer IPv6 next hops for IPv4 (RFC 8950). The default is on for a link-local neighbour.
        extended_next_hop: bool,
        relationship: Relationship,
        import: PolicyList,
        export: PolicyList,
        /// The local preference of its routes, before policy.
        local_pref: u32,
        /// The default is on, unless the neighbour is a route server.
        enforce_first_as: bool,
        /// For each family, counted before policy. Past it the session is stopped.
        max_prefixes: u32,
        /// Like `max_prefixes`, but counted after policy.
        max_accepted_prefixes: u32,
        /// Start again this long after either limit stopped the session. The default is to wait for the operator.
        max_prefixes_restart_seconds: u32,
    }
}

impl NeighborTable {
    /// Fills in what this table leaves out from `group`, and then from the defaults.
    pub fn resolve(&self, group: Option<&NeighborTable>) -> Result<Neighbor, &'static str> {
        let none = NeighborTable::default();
        let group = group.unwrap_or(&none);
        let interface = self.interface.clone().or_else(|| group.interface.clone());
        let endpoint = match (self.address, self.range, interface) {
            (Some(_), Some(_), _) => return Err("a neighbor has an `address` or a `range`, not both"),
            (Some(IpAddr::V6(address)), _, interface) if address.is_unicast_link_local() => {
                Endpoint::LinkLocal(address.into(), interface.ok_or("a link-local neighbor needs an `interface`")?)
            }
            (Some(address), ..) => Endpoint::Address(address),
            (_, Some(range), _) => Endpoint::Range(range),
            (.., Some(interface)) => Endpoint::Interface(interface),
            _ => return Err("a neighbor needs an `address`, a `range` or an `interface`"),
        };
        let mut neighbor = self.over(group, endpoint);
        if neighbor.families.is_empty() {
            let families = match neighbor.endpoint {
                Endpoint::Address(address) | Endpoint::LinkLocal(address, _) => vec![Family::of(address)],
                Endpoint::Range(range) => vec![range.family()],
                Endpoint::Interface(_) => Family::ALL.to_vec(),
            };
            neighbor.families = families.into_iter().map(AfiSafi::unicast).collect();
        }
        group.variables.iter().for_each(|variables| neighbor.variables.inherit(variables));
        neighbor.families.sort();
        neighbor.families.dedup();
        neighbor.route_server_client |= neighbor.relationship == Some(Relationship::RsClient);
        if neighbor.asn.is_none() && matches!(neighbor.endpoint, Endpoint::Address(_) | Endpoint::LinkLocal(..)) {
            return Err("this neighbor needs an `asn`");
        }
        Ok(neighbor)
    }
}

impl Neighbor {
    /// A neighbour with no key of its own.
    pub(crate) fn with_defaults(endpoint: Endpoint) -> Neighbor {
        NeighborTable::default().over(&NeighborTable::default(), endpoint)
    }

    /// The IP versions whose unicast routes it carries.
    pub fn family_set(&self) -> PerFamily<bool> {
        PerFamily::from_fn(|family| self.families.contains(&AfiSafi::unicast(family)))
    }

    pub fn kind(&self, router: &Router) -> PeerKind {
        match self.asn {
            Some(asn) if asn == self.local_as.unwrap_or(router.asn) => PeerKind::Internal,
            Some(asn) if router.confederation_members.contains(&asn) => PeerKind::Confederation,
            _ => PeerKind::External,
        }
    }

    /// The AS in our OPEN.
    pub fn own_asn(&self, router: &Router) -> Asn {
        self.local_as.unwrap_or(if self.kind(router) == PeerKind::External { router.public_asn() } else { router.asn })
    }
}

/// Who a `[[neighbor]]` table is about. No two tables have the same, and its text is the neighbour's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Endpoint {
    Address(IpAddr),
    LinkLocal(IpAddr, String),
    /// Whoever is at the other end of the link.
    Interface(String),
    /// Whoever connects from the range. Each session is named by its address.
    Range(Prefix),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Endpoint::Address(address) => address.fmt(f),
            Endpoint::LinkLocal(address, interface) => write!(f, "{address}%{interface}"),
            Endpoint::Interface(interface) => interface.fmt(f),
            Endpoint::Range(range) => range.fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PeerKind {
    Internal,
    /// In another member AS of our confederation.
    Confederation,
    External,
}

/// What the neighbour is to us.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Relationship {
    Customer,
    Peer,
    Provider,
    Rs,
    RsClient,
}

/// RFC 7911.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AddPath {
    Off,
    Receive,
    Send,
    Both,
}

/// Text that is never printed.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}
