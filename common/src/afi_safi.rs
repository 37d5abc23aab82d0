//! The kinds of route that a BGP session can carry (RFC 4760).
//!
//! A [`Family`] is an IP version. An [`AfiSafi`] is what two speakers negotiate, and what End-of-RIB, route refresh and
//! graceful restart each apply to. Several of them may share one IP version.

use std::fmt;
use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use crate::{Family, PerFamily};

const SAFI_UNICAST: u8 = 1;
const SAFI_FLOWSPEC: u8 = 133;

macro_rules! afi_safis {
    ($($variant:ident = $name:literal, $family:ident, $safi:expr;)*) => {
        /// An address family identifier together with a subsequent address family identifier.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum AfiSafi {
            $(#[doc = concat!("`", $name, "` in files and JSON.")] #[serde(rename = $name)] $variant,)*
        }

        impl AfiSafi {
            /// Every AFI/SAFI that we carry.
            pub const ALL: &[AfiSafi] = &[$(AfiSafi::$variant,)*];

            #[inline]
            const fn row(self) -> (&'static str, Family, u8) {
                match self {
                    $(AfiSafi::$variant => ($name, Family::$family, $safi),)*
                }
            }
        }
    };
}

afi_safis! {
    Ipv4Unicast = "ipv4", Ipv4, SAFI_UNICAST;
    Ipv6Unicast = "ipv6", Ipv6, SAFI_UNICAST;
    Ipv4Flowspec = "ipv4-flowspec", Ipv4, SAFI_FLOWSPEC;
    Ipv6Flowspec = "ipv6-flowspec", Ipv6, SAFI_FLOWSPEC;
}

impl AfiSafi {
    /// The unicast routes of an IP version.
    #[inline]
    pub const fn unicast(family: Family) -> AfiSafi {
        match family {
            Family::Ipv4 => AfiSafi::Ipv4Unicast,
            Family::Ipv6 => AfiSafi::Ipv6Unicast,
        }
    }

    /// The IP version, if this AFI/SAFI is unicast.
    #[inline]
    pub const fn as_unicast(self) -> Option<Family> {
        let (_, family, safi) = self.row();
        if safi == SAFI_UNICAST { Some(family) } else { None }
    }

    /// The FlowSpec rules of an IP version.
    #[inline]
    pub const fn flowspec(family: Family) -> AfiSafi {
        match family {
            Family::Ipv4 => AfiSafi::Ipv4Flowspec,
            Family::Ipv6 => AfiSafi::Ipv6Flowspec,
        }
    }

    /// The IP version, if this AFI/SAFI is FlowSpec.
    #[inline]
    pub const fn as_flowspec(self) -> Option<Family> {
        let (_, family, safi) = self.row();
        if safi == SAFI_FLOWSPEC { Some(family) } else { None }
    }

    /// The two octets of the AFI and the one of the SAFI, as they go on the wire.
    #[inline]
    pub const fn code(self) -> [u8; 3] {
        match self.row() {
            (_, Family::Ipv4, safi) => [0, 1, safi],
            (_, Family::Ipv6, safi) => [0, 2, safi],
        }
    }

    /// The AFI/SAFI with this [`AfiSafi::code`], if we carry it.
    #[inline]
    pub fn from_code(code: [u8; 3]) -> Option<AfiSafi> {
        AfiSafi::ALL.iter().copied().find(|afi_safi| afi_safi.code() == code)
    }
}

impl fmt::Display for AfiSafi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.row().0)
    }
}

/// One value for each [`AfiSafi`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PerAfiSafi<T>([T; AfiSafi::ALL.len()]);

impl<T> PerAfiSafi<T> {
    /// Asks `value` for the value of each AFI/SAFI.
    pub fn from_fn(mut value: impl FnMut(AfiSafi) -> T) -> Self {
        PerAfiSafi(std::array::from_fn(|index| value(AfiSafi::ALL[index])))
    }

    /// The values, in the order of [`AfiSafi::ALL`].
    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }
}

impl<T: Copy + Default> PerAfiSafi<T> {
    /// The values of the unicast AFI/SAFIs, by IP version.
    #[inline]
    pub fn unicast(self) -> PerFamily<T> {
        PerFamily::from_fn(|family| self[AfiSafi::unicast(family)])
    }

    /// `values` for the unicast AFI/SAFIs, and the default for the others.
    pub fn from_unicast(values: PerFamily<T>) -> Self {
        PerAfiSafi::from_fn(|afi_safi| afi_safi.as_unicast().map_or_else(T::default, |family| values[family]))
    }
}

impl PerAfiSafi<bool> {
    /// The AFI/SAFIs that are set.
    pub fn iter(self) -> impl Iterator<Item = AfiSafi> {
        AfiSafi::ALL.iter().copied().filter(move |&afi_safi| self[afi_safi])
    }

    /// The FlowSpec AFI/SAFIs that are set.
    pub fn flowspec(self) -> impl Iterator<Item = AfiSafi> {
        self.iter().filter(|afi_safi| afi_safi.as_flowspec().is_some())
    }

    /// Whether any AFI/SAFI is set.
    pub fn any(self) -> bool {
        self.0.contains(&true)
    }
}

impl<T> Index<AfiSafi> for PerAfiSafi<T> {
    type Output = T;

    #[inline]
    fn index(&self, afi_safi: AfiSafi) -> &T {
        &self.0[afi_safi as usize]
    }
}

impl<T> IndexMut<AfiSafi> for PerAfiSafi<T> {
    #[inline]
    fn index_mut(&mut self, afi_safi: AfiSafi) -> &mut T {
        &mut self.0[afi_safi as usize]
    }
}

/// An IP version stands for its unicast AFI/SAFI, as the family of a prefix does.
impl<T> Index<Family> for PerAfiSafi<T> {
    type Output = T;

    #[inline]
    fn index(&self, family: Family) -> &T {
        &self[AfiSafi::unicast(family)]
    }
}

impl<T> IndexMut<Family> for PerAfiSafi<T> {
    #[inline]
    fn index_mut(&mut self, family: Family) -> &mut T {
        &mut self[AfiSafi::unicast(family)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_afi_safi_has_its_own_code_and_place() {
        for &afi_safi in AfiSafi::ALL {
            assert_eq!(AfiSafi::from_code(afi_safi.code()), Some(afi_safi));
            assert!(PerAfiSafi::from_fn(|other| other == afi_safi).iter().eq([afi_safi]));
        }
        assert_eq!(AfiSafi::Ipv6Unicast.code(), [0, 2, 1]);
        assert_eq!(AfiSafi::from_code([0, 1, 2]), None, "IPv4 multicast is not IPv4 unicast");
    }

    #[test]
    fn a_unicast_afi_safi_is_spelt_as_its_ip_version() {
        for family in Family::ALL {
            let afi_safi = AfiSafi::unicast(family);
            assert_eq!((afi_safi.as_unicast(), afi_safi.to_string()), (Some(family), family.to_string()));
            assert_eq!(serde_json::to_value(afi_safi).unwrap(), serde_json::to_value(family).unwrap());
        }
    }
}
