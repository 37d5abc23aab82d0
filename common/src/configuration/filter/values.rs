//! The values that a filter's conditions take. Each keeps its text, so that a rule can be shown as it was written.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::configuration::List;
use crate::packet_match::{MAX_TCP_FLAGS, Values, fragment};
use crate::{Family, PerFamily};

/// A header field, and how its values are written.
pub trait Field {
    /// The values that the text, which is in lower case, stands for.
    fn parse(text: &str, family: Family) -> Result<Values, String>;
}

/// One value of a condition on field `F`.
#[derive(Clone, Debug, PartialEq)]
pub struct Value<F> {
    text: String,
    pub values: PerFamily<Values>,
    field: PhantomData<F>,
}

impl<F: Field> FromStr for Value<F> {
    type Err = String;

    fn from_str(text: &str) -> Result<Value<F>, String> {
        let text = text.trim().to_ascii_lowercase();
        let values = PerFamily { ipv4: F::parse(&text, Family::Ipv4)?, ipv6: F::parse(&text, Family::Ipv6)? };
        Ok(Value { text, values, field: PhantomData })
    }
}

impl<F> fmt::Display for Value<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// A number up to `max`, a range such as `1024-2048`, or one of the names.
fn numbers(text: &str, what: &str, max: u32, names: &[(&str, u32)]) -> Result<Values, String> {
    if let Some((_, number)) = names.iter().find(|(name, _)| *name == text) {
        return Ok(Values::one(*number));
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse::<u32>(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first > last => Err(format!("the range {text:?} must rise")),
        (Ok(first), Ok(last)) if last <= max => Ok(Values::range(first..=last)),
        _ => {
            let names: Vec<_> = names.iter().map(|(name, _)| *name).collect();
            let names = if names.is_empty() { String::new() } else { format!(", or one of {}", names.join(", ")) };
            Err(format!("{text:?} is not {what}: write a number from 0 to {max}, a range such as \"1-5\"{names}"))
        }
    }
}

macro_rules! numeric_fields {
    ($($name:ident: $what:literal, $max:literal, $names:expr;)*) => {$(
        #[derive(Clone, Debug, PartialEq)]
        pub struct $name;

        impl Field for $name {
            fn parse(text: &str, _: Family) -> Result<Values, String> {
                numbers(text, $what, $max, $names)
            }
        }
    )*};
}

numeric_fields! {
    Port: "a port", 65535, &[];
    Length: "a length", 65535, &[];
    IcmpCode: "an ICMP code", 255, &[];
    Protocol: "a protocol", 255, &[
        ("icmp", 1), ("igmp", 2), ("ipip", 4), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("ah", 51),
        ("icmp6", 58), ("icmpv6", 58), ("ipv6-icmp", 58), ("ospf", 89), ("pim", 103), ("vrrp", 112), ("sctp", 132),
    ];
    Dscp: "a DSCP", 63, &[
        ("cs0", 0), ("cs1", 8), ("cs2", 16), ("cs3", 24), ("cs4", 32), ("cs5", 40), ("cs6", 48), ("cs7", 56),
        ("af11", 10), ("af12", 12), ("af13", 14), ("af21", 18), ("af22", 20), ("af23", 22), ("af31", 26),
        ("af32", 28), ("af33", 30), ("af41", 34), ("af42", 36), ("af43", 38), ("ef", 46),
    ];
}

/// A name stands for the type that each family has for it, if any.
#[derive(Clone, Debug, PartialEq)]
pub struct IcmpType;

const ICMP_TYPES: &[(&str, Option<u32>, u32)] = &[
    ("echo-request", Some(8), 128),
    ("echo-reply", Some(0), 129),
    ("destination-unreachable", Some(3), 1),
    ("packet-too-big", None, 2),
    ("time-exceeded", Some(11), 3),
    ("parameter-problem", Some(12), 4),
    ("redirect", Some(5), 137),
    ("router-solicitation", Some(10), 133),
    ("router-advertisement", Some(9), 134),
    ("neighbor-solicitation", None, 135),
    ("neighbor-advertisement", None, 136),
];

impl Field for IcmpType {
    fn parse(text: &str, family: Family) -> Result<Values, String> {
        match ICMP_TYPES.iter().find(|(name, ..)| *name == text) {
            Some(&(_, ipv4, _)) if family == Family::Ipv4 => Ok(ipv4.into_iter().collect()),
            _ => numbers(text, "an ICMP type", 255, &Vec::from_iter(ICMP_TYPES.iter().map(|it| (it.0, it.2)))),
        }
    }
}

/// Flags that must all be set, or clear after a `!`, such as `syn,!ack`. Or else `established`.
#[derive(Clone, Debug, PartialEq)]
pub struct TcpFlags;

/// By their bits, from the lowest.
const TCP_FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"];

impl Field for TcpFlags {
    fn parse(text: &str, _: Family) -> Result<Values, String> {
        let bit = |name: &str| {
            TCP_FLAGS.iter().position(|flag| *flag == name).map(|place| 1u32 << place).ok_or_else(|| {
                let flags = TCP_FLAGS.join(", ");
                format!("{name:?} is not a TCP flag: write \"established\", or join {flags} as in \"syn,!ack\"")
            })
        };
        if text == "established" {
            let either = bit("ack")? | bit("rst")?;
            return Ok(Values::from_fn(MAX_TCP_FLAGS, |flags| flags & either != 0));
        }
        let (mut set, mut clear) = (0, 0);
        for term in text.split([',', ' ', '&', '+']).filter(|term| !term.is_empty()) {
            match term.strip_prefix('!') {
                Some(name) => clear |= bit(name)?,
                None => set |= bit(term)?,
            }
        }
        if set & clear != 0 || set | clear == 0 {
            return Err(format!("{text:?} must name some TCP flags, and none both with and without `!`"));
        }
        Ok(Values::from_fn(MAX_TCP_FLAGS, |flags| flags & (set | clear) == set))
    }
}

/// Whether a packet is a fragment, and which.
#[derive(Clone, Debug, PartialEq)]
pub struct Fragment;

impl Field for Fragment {
    fn parse(text: &str, _: Family) -> Result<Values, String> {
        use fragment::{DONT, LATER, MORE};
        let admits: fn(u32) -> bool = match text {
            "true" => |bits| bits & (MORE | LATER) != 0,
            "false" => |bits| bits & (MORE | LATER) == 0,
            "first" => |bits| bits & (MORE | LATER) == MORE,
            "later" => |bits| bits & LATER != 0,
            "last" => |bits| bits & (MORE | LATER) == LATER,
            "dont-fragment" => |bits| bits & DONT != 0,
            _ => return Err(format!("{text:?} is not one of true, false, first, later, last, dont-fragment")),
        };
        Ok(Values::from_fn(fragment::MAX, admits))
    }
}

/// Reads `fragment`, which may be a boolean too.
pub fn fragments<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<List<Value<Fragment>>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "`fragment` takes true, false, a word such as \"first\", or a list of words")]
    enum Written {
        Whether(bool),
        Which(List<String>),
    }
    let words = match Written::deserialize(deserializer)? {
        Written::Whether(whether) => vec![whether.to_string()],
        Written::Which(words) => words.0,
    };
    let values = words.iter().map(|word| word.parse()).collect::<Result<_, String>>();
    values.map(|values| Some(List(values))).map_err(serde::de::Error::custom)
}
