//! Standard (RFC 1997), extended (RFC 4360, 5668) and large (RFC 8092) communities as text, and patterns for them.

use std::fmt;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::Asn;

const WELL_KNOWN: [(&str, u32); 8] = [
    ("graceful-shutdown", 0xffff_0000),
    ("llgr-stale", 0xffff_0006),
    ("no-llgr", 0xffff_0007),
    ("blackhole", 0xffff_029a),
    ("no-export", 0xffff_ff01),
    ("no-advertise", 0xffff_ff02),
    ("no-export-subconfed", 0xffff_ff03),
    ("no-peer", 0xffff_ff04),
];

/// Route target and route origin. The first name of a subtype is the one that is printed.
const SUBTYPES: [(&str, u8); 3] = [("rt", 2), ("ro", 3), ("soo", 3)];

const SHORT: u32 = u16::MAX as u32;

/// A community in its wire form. Printing one and reading it back gives the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Community {
    Standard([u8; 4]),
    Extended([u8; 8]),
    Large([u8; 12]),
}

/// The first field of a route target or origin.
#[derive(Clone, Copy, PartialEq)]
enum Administrator {
    Asn(u32),
    Address(Ipv4Addr),
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
}

fn extended_fields(bytes: [u8; 8]) -> Option<(Administrator, u32)> {
    match bytes[0] {
        0 => Some((Administrator::Asn(number(&bytes[2..4])), number(&bytes[4..]))),
        1 => Some((Administrator::Address(number(&bytes[2..6]).into()), number(&bytes[6..]))),
        2 => Some((Administrator::Asn(number(&bytes[2..6])), number(&bytes[6..]))),
        _ => None,
    }
}

fn extended(subtype: u8, administrator: Administrator, value: u32) -> Option<[u8; 8]> {
    let (kind, fields) = match administrator {
        Administrator::Asn(asn) if asn <= SHORT => (0, u64::from(asn) << 32),
        _ if value > SHORT => return None,
        Administrator::Address(address) => (1, u64::from(address.to_bits()) << 16),
        Administrator::Asn(asn) => (2, u64::from(asn) << 16),
    };
    Some((kind << 56 | u64::from(subtype) << 48 | fields | u64::from(value)).to_be_bytes())
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Community::Standard(bytes) => match WELL_KNOWN.iter().find(|known| known.1 == number(&bytes)) {
                Some((name, _)) => f.write_str(name),
                None => write!(f, "{}:{}", number(&bytes[..2]), number(&bytes[2..])),
            },
            Community::Large(bytes) => {
                write!(f, "{}:{}:{}", number(&bytes[..4]), number(&bytes[4..8]), number(&bytes[8..]))
            }
            Community::Extended(bytes) => {
                let fields = extended_fields(bytes).filter(|&(by, value)| extended(bytes[1], by, value) == Some(bytes));
                match SUBTYPES.iter().find(|subtype| subtype.1 == bytes[1]).zip(fields) {
                    Some(((name, _), (Administrator::Asn(asn), value))) => write!(f, "{name}:{asn}:{value}"),
                    Some(((name, _), (Administrator::Address(by), value))) => write!(f, "{name}:{by}:{value}"),
                    None => write!(f, "{:#018x}", u64::from_be_bytes(bytes)),
                }
            }
        }
    }
}

impl FromStr for Community {
    type Err = String;

    fn from_str(text: &str) -> Result<Community, String> {
        let many = || format!("{text:?} is a pattern, and here one community is needed");
        let one =
            |range: RangeInclusive<u32>| if range.start() == range.end() { Ok(*range.end()) } else { Err(many()) };
        let typed = |subtype, administrator, value| {
            let bytes = extended(subtype, administrator, one(value)?);
            bytes.map(Community::Extended).ok_or_else(|| format!("the last number of {text:?} can be at most {SHORT}"))
        };
        match text.parse::<CommunityPattern>()?.0 {
            Shape::Any => Err(many()),
            Shape::Standard([high, low]) => Ok(Community::Standard((one(high)? << 16 | one(low)?).to_be_bytes())),
            Shape::Large(fields) => {
                let mut bytes = [0; 12];
                for (place, field) in bytes.as_chunks_mut().0.iter_mut().zip(fields) {
                    *place = one(field)?.to_be_bytes();
                }
                Ok(Community::Large(bytes))
            }
            Shape::Raw(bytes) => Ok(Community::Extended(bytes)),
            Shape::ByAsn(subtype, asn, value) => typed(subtype, Administrator::Asn(one(asn)?), value),
            Shape::ByAddress(subtype, address, value) => typed(subtype, Administrator::Address(address), value),
        }
    }
}

/// A community in which any number may be `*` or a range such as `100-199`. `*` alone matches every community.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommunityPattern(Shape);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Shape {
    Any,
    Standard([RangeInclusive<u32>; 2]),
    Large([RangeInclusive<u32>; 3]),
    Raw([u8; 8]),
    ByAsn(u8, RangeInclusive<u32>, RangeInclusive<u32>),
    ByAddress(u8, Ipv4Addr, RangeInclusive<u32>),
}

impl CommunityPattern {
    /// Whether it is a lone `*`.
    #[inline]
    pub fn is_any(&self) -> bool {
        matches!(self.0, Shape::Any)
    }

    #[inline]
    pub fn matches(&self, community: Community) -> bool {
        let within = |fields: &[RangeInclusive<u32>], bytes: &[u8]| {
            fields
                .iter()
                .zip(bytes.chunks(bytes.len() / fields.len()))
                .all(|(field, bytes)| field.contains(&number(bytes)))
        };
        match (&self.0, community) {
            (Shape::Any, _) => true,
            (Shape::Standard(fields), Community::Standard(bytes)) => within(fields, &bytes),
            (Shape::Large(fields), Community::Large(bytes)) => within(fields, &bytes),
            (Shape::Raw(wanted), Community::Extended(bytes)) => *wanted == bytes,
            (Shape::ByAsn(subtype, asns, values), Community::Extended(bytes)) if *subtype == bytes[1] => {
                extended_fields(bytes).is_some_and(|(administrator, value)| match administrator {
                    Administrator::Asn(asn) => asns.contains(&asn) && values.contains(&value),
                    Administrator::Address(_) => *asns == (0..=u32::MAX) && values.contains(&value),
                })
            }
            (Shape::ByAddress(subtype, address, values), Community::Extended(bytes)) if *subtype == bytes[1] => {
                extended_fields(bytes)
                    .is_some_and(|(by, value)| by == Administrator::Address(*address) && values.contains(&value))
            }
            _ => false,
        }
    }
}

impl FromStr for CommunityPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<CommunityPattern, String> {
        let lower = text.trim().to_ascii_lowercase().replace('_', "-");
        let wrong =
            || format!("{text:?} is not a community: write 64500:1, 64500:1:2, rt:64500:1 or a name such as no-export");
        let field = |word: &str, most: u32| {
            let (low, high) = word.split_once('-').unwrap_or((word, word));
            match (low.parse(), high.parse()) {
                _ if word == "*" => Ok(0..=most),
                (Ok(Asn(low)), Ok(Asn(high))) if low <= high && high <= most => Ok(low..=high),
                (Ok(_), Ok(Asn(high))) if high > most => {
                    Err(format!("{high} is too large for {text:?}: a large community, such as {high}:0:1, has room"))
                }
                _ => Err(wrong()),
            }
        };
        let subtype = |word: &str| SUBTYPES.iter().find(|subtype| subtype.0 == word).map(|subtype| subtype.1);
        let shape = match lower.split(':').collect::<Vec<_>>()[..] {
            ["*"] => Shape::Any,
            [word] => match (WELL_KNOWN.iter().find(|known| known.0 == word), word.strip_prefix("0x")) {
                (Some(&(_, value)), _) => Shape::Standard([value >> 16, value & SHORT].map(|half| half..=half)),
                (_, Some(digits)) if digits.len() == 16 => {
                    Shape::Raw(u64::from_str_radix(digits, 16).map_err(|_| wrong())?.to_be_bytes())
                }
                _ => return Err(wrong()),
            },
            [high, low] => Shape::Standard([field(high, SHORT)?, field(low, SHORT)?]),
            [first, second, third] => match (subtype(first), second.parse()) {
                (Some(subtype), Ok(address)) => Shape::ByAddress(subtype, address, field(third, SHORT)?),
                (Some(subtype), Err(_)) => Shape::ByAsn(subtype, field(second, u32::MAX)?, field(third, u32::MAX)?),
                (None, _) => Shape::Large([field(first, u32::MAX)?, field(second, u32::MAX)?, field(third, u32::MAX)?]),
            },
            _ => return Err(wrong()),
        };
        Ok(CommunityPattern(shape))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn text_gives_the_bytes_of_the_rfcs() {
        for (text, community) in [
            ("65000:100", Community::Standard([0xfd, 0xe8, 0, 100])),
            ("NO_EXPORT", Community::Standard([0xff, 0xff, 0xff, 1])),
            ("rt:65000:65536", Community::Extended([0, 2, 0xfd, 0xe8, 0, 1, 0, 0])),
            ("soo:192.0.2.1:5", Community::Extended([1, 3, 192, 0, 2, 1, 0, 5])),
            ("RT:65536:5", Community::Extended([2, 2, 0, 1, 0, 0, 0, 5])),
            ("AS65536:2:3", Community::Large([0, 1, 0, 0, 0, 0, 0, 2, 0, 0, 0, 3])),
        ] {
            assert_eq!(text.parse(), Ok(community), "{text}");
        }
        for text in ["", "*", "1:*", "65536:1", "1:2-3", "rt:65536:65536", "rt:1", "1:2:3:4", "0x12", "noexport"] {
            assert!(text.parse::<Community>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_pattern_matches_its_own_kind_within_its_ranges() {
        let communities = ["1:100", "1:200", "2:100", "1:100:0", "rt:1:100", "ro:1:100", "rt:192.0.2.1:100"];
        for (pattern, expected) in [
            ("*", &communities[..]),
            ("1:*", &["1:100", "1:200"]),
            ("*:100-199", &["1:100", "2:100"]),
            ("1:*:*", &["1:100:0"]),
            ("rt:1:*", &["rt:1:100"]),
            ("rt:*:100", &["rt:1:100", "rt:192.0.2.1:100"]),
            ("rt:192.0.2.1:*", &["rt:192.0.2.1:100"]),
        ] {
            let parsed: CommunityPattern = pattern.parse().unwrap();
            let found: Vec<_> = communities.into_iter().filter(|text| parsed.matches(text.parse().unwrap())).collect();
            assert_eq!(found, expected, "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn what_is_printed_reads_back_and_matches(kind in 0u8..4, subtype in 1u8..5, rest: [u8; 6], large: [u8; 12]) {
            let [a, b, c, d, e, f] = rest;
            for community in [
                Community::Standard([a, b, c, d]),
                Community::Standard([0xff, 0xff, 0xff, kind]),
                Community::Extended([kind, subtype, a, b, c, d, e, f]),
                Community::Extended([kind, subtype, 0, 0, c, d, e, f]),
                Community::Large(large),
            ] {
                prop_assert_eq!(community.to_string().parse(), Ok(community));
                prop_assert!(community.to_string().parse::<CommunityPattern>().unwrap().matches(community));
            }
        }
    }
}
