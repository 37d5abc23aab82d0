//! The `[protection]` table: the limits by which the router protects itself from floods.

use serde::Deserialize;

use super::List;
use super::error::Fault;
use super::validate::Places;
use crate::Prefix;

const MAX_PPS: u32 = 100_000_000;
const MAX_TRUSTED: usize = 4096;

/// Declares [`Protection`] and [`ProtectionClass`] from one list of the classes, their keys and their default limits.
macro_rules! classes {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $key:ident = $default:literal;)*) => {
        /// A kind of packet that costs the router more than forwarding does, and has a limit of its own.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum ProtectionClass {
            $($(#[$doc])* $variant,)*
        }

        impl ProtectionClass {
            /// Every class, in the order of their numbers.
            pub const ALL: &[ProtectionClass] = &[$(ProtectionClass::$variant),*];

            /// The name in metrics and in the manual. The class's key is this name and `-pps`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(ProtectionClass::$variant => $name,)*
                }
            }
        }

        /// The limit of each [`ProtectionClass`], in packets a second for the whole router. 0 is no limit.
        #[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
        #[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
        #[non_exhaustive]
        pub struct Protection {
            /// False lifts every limit. The classes are still counted.
            pub enabled: bool,
            /// Sources that count as configured neighbours, such as the peers of another routing daemon on the host.
            pub trusted: List<Prefix>,
            $($(#[$doc])* pub $key: u32,)*
        }

        impl Default for Protection {
            fn default() -> Self {
                Protection { enabled: true, trusted: List::default(), $($key: $default,)* }
            }
        }

        impl Protection {
            /// The limit that is in force for a class, if any.
            pub fn limit(&self, class: ProtectionClass) -> Option<u32> {
                let limit = match class {
                    $(ProtectionClass::$variant => self.$key,)*
                };
                (self.enabled && limit != 0).then_some(limit)
            }
        }
    };
}

classes! {
    /// Transit whose TTL or hop limit runs out here.
    TtlExpired = "ttl-expired", ttl_expired_pps = 5000;
    /// Transit that has no usable route.
    NoRoute = "no-route", no_route_pps = 5000;
    /// Transit that is larger than the next link's MTU and may not be fragmented.
    TooBig = "too-big", too_big_pps = 5000;
    /// Transit for a neighbour whose MAC is not known.
    Unresolved = "unresolved", unresolved_pps = 5000;
    /// Transit with IPv4 options or an IPv6 hop-by-hop header.
    Options = "options", options_pps = 20_000;
    /// Transit with a faulty header or an address that may not be routed.
    Invalid = "invalid", invalid_pps = 5000;
    /// ARP and neighbour discovery from hosts that the router has not asked for.
    Arp = "arp", arp_pps = 10_000;
    /// ARP and neighbour discovery from configured neighbours, and from hosts that the router has asked for.
    KnownArp = "known-arp", known_arp_pps = 20_000;
    /// BGP and BFD from addresses that are no configured neighbour's.
    Stranger = "stranger", stranger_pps = 1000;
    /// Configured neighbours' attempts to open a BGP connection.
    BgpConnect = "bgp-connect", bgp_connect_pps = 5000;
    /// All other unicast for the host's own addresses, but for configured neighbours' BGP and BFD.
    Host = "host", host_pps = 0;
}

impl Protection {
    pub(super) fn check(&self, places: Places<'_>) -> Result<(), Fault> {
        for &class in ProtectionClass::ALL {
            let (key, fits) = (format!("{}-pps", class.name()), self.limit(class).is_none_or(|pps| pps <= MAX_PPS));
            places.require(fits, &["protection", &key], format!("`{key}` must be at most {MAX_PPS}; 0 is no limit"))?;
        }
        let message = format!("`trusted` takes at most {MAX_TRUSTED} prefixes");
        places.require(self.trusted.len() <= MAX_TRUSTED, &["protection", "trusted"], message)
    }
}
