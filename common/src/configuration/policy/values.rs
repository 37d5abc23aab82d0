//! The values of the conditions on where a route came from, and on its numbers.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::Network;
use crate::Prefix;
use crate::configuration::syntax::spells;
use crate::configuration::{PeerKind, Relationship};

/// A number, a range such as `100-199`, or one with no end such as `100-`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NumberRange(RangeInclusive<u32>);

impl NumberRange {
    #[inline]
    pub fn contains(&self, number: u32) -> bool {
        self.0.contains(&number)
    }
}

impl FromStr for NumberRange {
    type Err = String;

    fn from_str(text: &str) -> Result<NumberRange, String> {
        let (low, high) = text.split_once('-').unwrap_or((text, text));
        let high = if high.trim().is_empty() { Ok(u32::MAX) } else { high.trim().parse() };
        match (low.trim().parse(), high) {
            (Ok(low), Ok(high)) if low <= high => Ok(NumberRange(low..=high)),
            _ => Err(format!("{text:?} is not a number or a range: write 100, \"100-199\", or \"100-\" for no end")),
        }
    }
}

/// Neighbours by their address, or one by its name: an unnumbered neighbour's interface, or `fe80::1%eth0`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeighborPattern(pub(super) Result<Prefix, String>);

impl NeighborPattern {
    #[inline]
    pub fn matches(&self, address: IpAddr, name: &str) -> bool {
        self.0.as_ref().map_or_else(|wanted| wanted == name, |network| network.contains(address))
    }
}

impl FromStr for NeighborPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<NeighborPattern, String> {
        let scoped = text.split_once('%').and_then(|(address, link)| Some((address.parse::<IpAddr>().ok()?, link)));
        match (text.parse(), scoped) {
            (Ok(Network(network)), _) => Ok(NeighborPattern(Ok(network))),
            (_, Some((address, link))) => Ok(NeighborPattern(Err(format!("{address}%{link}")))),
            (Err(error), _) if text.contains(['/', ':']) => Err(error),
            _ => Ok(NeighborPattern(Err(text.into()))),
        }
    }
}

/// An interface's name, in which `*` and `?` are wildcards.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfacePattern(glob::Pattern);

impl InterfacePattern {
    pub fn matches(&self, name: &str) -> bool {
        self.0.matches(name)
    }
}

impl FromStr for InterfacePattern {
    type Err = String;

    fn from_str(text: &str) -> Result<InterfacePattern, String> {
        let pattern = text.parse().ok().filter(|_| crate::configuration::validate::is_interface_name(text));
        pattern.map(InterfacePattern).ok_or_else(|| format!("{text:?} is not an interface's name, or one with `*`"))
    }
}

/// Kinds of source that a route can come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SourceKinds(u16);

impl SourceKinds {
    pub const EBGP: SourceKinds = SourceKinds(1);
    pub const IBGP: SourceKinds = SourceKinds(2);
    pub const CONFEDERATION: SourceKinds = SourceKinds(4);
    pub const ANNOUNCED: SourceKinds = SourceKinds(8);
    pub const CONNECTED: SourceKinds = SourceKinds(16);
    pub const STATIC: SourceKinds = SourceKinds(32);
    pub const KERNEL: SourceKinds = SourceKinds(64);
    pub const AGGREGATE: SourceKinds = SourceKinds(128);
    /// A FlowSpec rule has this kind beside that of its source.
    pub const FLOWSPEC: SourceKinds = SourceKinds(256);
    const BGP: SourceKinds = SourceKinds(Self::EBGP.0 | Self::IBGP.0 | Self::CONFEDERATION.0);

    /// The kinds of both.
    pub fn with(self, other: SourceKinds) -> SourceKinds {
        SourceKinds(self.0 | other.0)
    }

    /// Whether the two have a kind in common.
    #[inline]
    pub fn overlaps(self, other: SourceKinds) -> bool {
        self.0 & other.0 != 0
    }
}

impl From<PeerKind> for SourceKinds {
    fn from(kind: PeerKind) -> Self {
        match kind {
            PeerKind::External => SourceKinds::EBGP,
            PeerKind::Internal => SourceKinds::IBGP,
            PeerKind::Confederation => SourceKinds::CONFEDERATION,
        }
    }
}

impl FromStr for SourceKinds {
    type Err = String;

    fn from_str(text: &str) -> Result<SourceKinds, String> {
        let names = [
            ("ebgp", Self::EBGP),
            ("ibgp", Self::IBGP),
            ("confederation", Self::CONFEDERATION),
            ("bgp", Self::BGP),
            ("announced", Self::ANNOUNCED),
            ("connected", Self::CONNECTED),
            ("static", Self::STATIC),
            ("kernel", Self::KERNEL),
            ("aggregate", Self::AGGREGATE),
            ("local", SourceKinds(!(Self::BGP.0 | Self::FLOWSPEC.0))),
            ("flowspec", Self::FLOWSPEC),
        ];
        one_of(text, &names)
    }
}

impl FromStr for Relationship {
    type Err = String;

    fn from_str(text: &str) -> Result<Relationship, String> {
        use Relationship::*;
        one_of(
            text,
            &[("customer", Customer), ("peer", Peer), ("provider", Provider), ("rs", Rs), ("rs-client", RsClient)],
        )
    }
}

fn one_of<T: Copy>(text: &str, names: &[(&str, T)]) -> Result<T, String> {
    let found = names.iter().find(|(name, _)| spells(text.trim(), name)).map(|&(_, value)| value);
    found.ok_or_else(|| format!("{text:?} is not one of {}", Vec::from_iter(names.iter().map(|it| it.0)).join(", ")))
}
