//! Address families and prefixes.
//!
//! One prefix type serves both families, so that tables and codecs are written once. Its bytes are in network
//! order, as NLRI and a byte-wise trie want them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::{Index, IndexMut};
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A unicast address family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub const ALL: [Family; 2] = [Family::Ipv4, Family::Ipv6];

    pub const fn of(address: IpAddr) -> Family {
        if address.is_ipv4() { Family::Ipv4 } else { Family::Ipv6 }
    }

    /// The length of an address of this family, in bits.
    pub const fn bits(self) -> u8 {
        match self {
            Family::Ipv4 => 32,
            Family::Ipv6 => 128,
        }
    }

    pub const fn name(self) -> &'static str {
        match self {
            Family::Ipv4 => "ipv4",
            Family::Ipv6 => "ipv6",
        }
    }

    pub const fn unspecified(self) -> IpAddr {
        match self {
            Family::Ipv4 => IpAddr::V4(Ipv4Addr::UNSPECIFIED),
            Family::Ipv6 => IpAddr::V6(Ipv6Addr::UNSPECIFIED),
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Whether `address` is in fe80::/10, and so means something only together with a link.
#[inline]
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// One value for each family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PerFamily<T> {
    pub ipv4: T,
    pub ipv6: T,
}

impl<T> PerFamily<T> {
    pub fn from_fn(mut value: impl FnMut(Family) -> T) -> Self {
        PerFamily { ipv4: value(Family::Ipv4), ipv6: value(Family::Ipv6) }
    }
}

impl PerFamily<bool> {
    /// The families that are set.
    pub fn iter(self) -> impl Iterator<Item = Family> {
        Family::ALL.into_iter().filter(move |&family| self[family])
    }

    pub fn any(self) -> bool {
        self.ipv4 || self.ipv6
    }
}

impl<T> Index<Family> for PerFamily<T> {
    type Output = T;

    #[inline]
    fn index(&self, family: Family) -> &T {
        match family {
            Family::Ipv4 => &self.ipv4,
            Family::Ipv6 => &self.ipv6,
        }
    }
}

impl<T> IndexMut<Family> for PerFamily<T> {
    #[inline]
    fn index_mut(&mut self, family: Family) -> &mut T {
        match family {
            Family::Ipv4 => &mut self.ipv4,
            Family::Ipv6 => &mut self.ipv6,
        }
    }
}

/// A network with no host bits. Prefixes sort by family, then address, then length.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    family: Family,
    octets: [u8; 16],
    length: u8,
}

#[inline]
fn mask(length: u8) -> u128 {
    !u128::MAX.checked_shr(length.into()).unwrap_or(0)
}

impl Prefix {
    /// The network of `address`, or `None` if `length` is too long for its family. Host bits are cleared.
    #[inline]
    pub fn new(address: IpAddr, length: u8) -> Option<Prefix> {
        let host = Prefix::host(address);
        Prefix::from_bits(host.family, host.bits(), length)
    }

    /// Like [`Prefix::new`], from an address that starts at the top bit of `bits` in either family.
    #[inline]
    pub fn from_bits(family: Family, bits: u128, length: u8) -> Option<Prefix> {
        (length <= family.bits()).then(|| Prefix { family, octets: (bits & mask(length)).to_be_bytes(), length })
    }

    /// The prefix that holds one address.
    #[inline]
    pub fn host(address: IpAddr) -> Prefix {
        let family = Family::of(address);
        let bits = match address {
            IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
            IpAddr::V6(address) => address.to_bits(),
        };
        Prefix { family, octets: bits.to_be_bytes(), length: family.bits() }
    }

    pub const fn default_route(family: Family) -> Prefix {
        Prefix { family, octets: [0; 16], length: 0 }
    }

    #[inline]
    pub fn family(&self) -> Family {
        self.family
    }

    #[inline]
    pub fn length(&self) -> u8 {
        self.length
    }

    /// The address in network order. IPv4 fills the first four bytes.
    #[inline]
    pub fn octets(&self) -> &[u8; 16] {
        &self.octets
    }

    /// The address, starting at the top bit in either family.
    #[inline]
    pub fn bits(&self) -> u128 {
        u128::from_be_bytes(self.octets)
    }

    pub fn address(&self) -> IpAddr {
        self.with_bits(self.bits())
    }

    pub fn last_address(&self) -> IpAddr {
        self.with_bits(self.bits() | !mask(self.length))
    }

    fn with_bits(&self, bits: u128) -> IpAddr {
        match self.family {
            Family::Ipv4 => Ipv4Addr::from_bits((bits >> 96) as u32).into(),
            Family::Ipv6 => Ipv6Addr::from_bits(bits).into(),
        }
    }

    /// The covering prefix of at most `length` bits.
    #[inline]
    pub fn shortened(&self, length: u8) -> Prefix {
        let length = length.min(self.length);
        Prefix { family: self.family, octets: (self.bits() & mask(length)).to_be_bytes(), length }
    }

    /// Whether `other` is this prefix or a more specific one.
    #[inline]
    pub fn covers(&self, other: &Prefix) -> bool {
        self.family == other.family && self.length <= other.length && other.bits() & mask(self.length) == self.bits()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.covers(&Prefix::host(address))
    }
}

impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Prefix {
        Prefix::host(net.addr()).shortened(net.prefix_len())
    }
}

impl From<Prefix> for IpNet {
    fn from(prefix: Prefix) -> IpNet {
        IpNet::new_assert(prefix.address(), prefix.length)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}/{}", self.address(), self.length))
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Prefix {
    type Err = String;

    /// Parses a prefix. Host bits are an error, because `10.0.0.1/8` is more likely a typo than a way to write
    /// `10.0.0.0/8`.
    fn from_str(text: &str) -> Result<Prefix, String> {
        let text = text.trim();
        let Some((address, length)) = text.split_once('/') else {
            return Err(format!("{text:?} is not a prefix: it needs a length, as in 192.0.2.0/24"));
        };
        let address: IpAddr = address.parse().map_err(|_| format!("{address:?} is not an IP address"))?;
        let prefix = length.parse().ok().and_then(|length| Prefix::new(address, length)).ok_or_else(|| {
            format!("{length:?} is not a prefix length: it must be 0 to {}", Family::of(address).bits())
        })?;
        if prefix.address() != address {
            return Err(format!("{text} has host bits set: the network is {prefix}"));
        }
        Ok(prefix)
    }
}

impl Serialize for Prefix {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Prefix {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Prefix, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefix(text: &str) -> Prefix {
        text.parse().unwrap()
    }

    #[test]
    fn host_bits_are_refused_and_the_network_is_named() {
        assert_eq!(
            "10.0.0.1/8".parse::<Prefix>().unwrap_err(),
            "10.0.0.1/8 has host bits set: the network is 10.0.0.0/8"
        );
        assert!("10.0.0.0/33".parse::<Prefix>().is_err());
        assert!("10.0.0.0".parse::<Prefix>().is_err());
    }

    #[test]
    fn a_prefix_covers_its_more_specifics_in_its_own_family_only() {
        assert!(prefix("0.0.0.0/0").covers(&prefix("10.0.0.0/8")));
        assert!(prefix("10.0.0.0/8").covers(&prefix("10.0.0.0/8")));
        assert!(!prefix("10.0.0.0/9").covers(&prefix("10.0.0.0/8")));
        assert!(!prefix("0.0.0.0/0").covers(&prefix("::/0")));
        assert!(prefix("2001:DB8::1/128").contains("2001:db8::1".parse().unwrap()));
        assert_eq!(prefix("10.0.0.0/9").last_address().to_string(), "10.127.255.255");
    }
}
