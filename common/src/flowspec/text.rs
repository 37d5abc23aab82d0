//! Flows as operators type and read them: `destination 192.0.2.0/24 protocol udp source-port 53,123 length >512`.
//!
//! A comma is OR and `&` is AND. What is printed can be typed again, and then matches the same packets.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::flow::{AddressPattern, Field, Flow, Value};
use super::terms::fragment::DONT_FRAGMENT;
use super::terms::operator::{ALL, AND, END, EQUAL, GREATER, LESS, NOT};
use super::terms::{Term, Terms};
use crate::{Family, Prefix};

/// The name of each of [`Field::ALL`].
const FIELDS: [&str; Field::ALL.len()] = [
    "destination",
    "source",
    "protocol",
    "port",
    "destination-port",
    "source-port",
    "icmp-type",
    "icmp-code",
    "tcp-flags",
    "length",
    "dscp",
    "fragment",
    "flow-label",
];
/// The first name of a number is the one that is printed.
const PROTOCOLS: [(&str, u64); 9] = [
    ("icmp", 1),
    ("tcp", 6),
    ("udp", 17),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("icmp6", 58),
    ("icmpv6", 58),
    ("sctp", 132),
];
/// The names of the bits, lowest first.
const TCP_FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"];
const FRAGMENT_BITS: [&str; 4] = ["dont-fragment", "is-fragment", "first-fragment", "last-fragment"];
/// Each sign comes before any that it starts with.
const SIGNS: [(&str, u8); 6] =
    [("<=", LESS | EQUAL), (">=", GREATER | EQUAL), ("!=", LESS | GREATER), ("<", LESS), (">", GREATER), ("=", EQUAL)];

fn name(field: Field) -> &'static str {
    FIELDS[field as usize - 1]
}

fn bit_names(field: Field) -> &'static [&'static str] {
    if field == Field::TcpFlags { &TCP_FLAGS } else { &FRAGMENT_BITS }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words = Vec::new();
        if !matches!(self.components().next(), Some((_, Value::Address(..)))) {
            words.push(self.family().to_string());
        }
        words.extend(self.components().map(|(code, value)| match value {
            Value::Address(field, pattern) => format!("{} {}", name(field), address_text(self.family(), pattern)),
            Value::Terms(field, terms) => format!("{} {}", name(field), terms_text(field, terms)),
            Value::Unknown(_) => format!("component-{code} ?"),
        }));
        f.pad(&words.join(" "))
    }
}

impl fmt::Debug for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A prefix, or `address/offset-length` (RFC 8956 section 3.1).
fn address_text(family: Family, AddressPattern { bits, offset, length }: AddressPattern) -> String {
    let address = Prefix::from_bits(family, bits, length).map_or(family.unspecified(), |prefix| prefix.address());
    if offset == 0 { format!("{address}/{length}") } else { format!("{address}/{offset}-{length}") }
}

fn terms_text(field: Field, terms: Terms<'_>) -> String {
    let terms = Vec::from_iter(terms.iter());
    let group_text = |group: &[Term]| match *group {
        _ if field.is_bitmask() => Vec::from_iter(group.iter().map(|&term| bitmask_text(field, term))).join("&"),
        [low, high]
            if (low.operator, high.operator) == (GREATER | EQUAL, AND | LESS | EQUAL) && low.value <= high.value =>
        {
            format!("{}-{}", low.value, high.value)
        }
        _ => Vec::from_iter(group.iter().map(|&term| comparison_text(field, term))).join("&"),
    };
    Vec::from_iter(terms.chunk_by(|_, next| next.joins_previous()).map(group_text)).join(",")
}

fn comparison_text(field: Field, Term { operator, value }: Term) -> String {
    let named = PROTOCOLS.iter().find(|&&(_, number)| field == Field::Protocol && number == value);
    let number = named.map_or_else(|| value.to_string(), |(name, _)| name.to_string());
    match (operator & !AND, SIGNS.iter().find(|&&(_, bits)| bits == operator & !AND)) {
        (EQUAL, _) => number,
        (_, Some((sign, _))) => format!("{sign}{number}"),
        (0, None) => "false".into(),
        (_, None) => "true".into(),
    }
}

fn bitmask_text(field: Field, Term { operator, value }: Term) -> String {
    if value == 0 {
        return ((operator & ALL != 0) != (operator & NOT != 0)).to_string();
    }
    let name = |bit: usize| bit_names(field).get(bit).map_or_else(|| format!("{:#x}", 1 << bit), |it| it.to_string());
    let names = Vec::from_iter((0..16).filter(|bit| value >> bit & 1 == 1).map(name));
    format!("{}{}", if operator & NOT != 0 { "!" } else { "" }, names.join(if operator & ALL != 0 { "+" } else { "|" }))
}

impl FromStr for Flow {
    type Err = String;

    /// Two texts that are printed alike give the same flow, so that a rule can be found again by its printed form.
    fn from_str(text: &str) -> Result<Flow, String> {
        Flow::read(&Flow::read(text)?.to_string())
    }
}

impl Flow {
    fn read(text: &str) -> Result<Flow, String> {
        let lower = text.to_ascii_lowercase().replace('_', "-");
        let (mut words, mut families, mut components) = (lower.split_whitespace(), Vec::new(), Vec::new());
        while let Some(word) = words.next() {
            if let Some(family) = Family::ALL.into_iter().find(|family| family.name() == word) {
                families.push(family);
                continue;
            }
            let field = Field::ALL.into_iter().find(|&field| name(field) == word);
            let field = field.ok_or_else(|| format!("a rule cannot match {word:?}: give {}", FIELDS.join(", ")))?;
            let (value, mut bytes) = (words.next().ok_or_else(|| format!("{word} needs a value"))?, vec![field as u8]);
            if let Field::Destination | Field::Source = field {
                let (family, pattern) = read_address(value)?;
                families.push(family);
                pattern.write(family, &mut bytes);
            } else {
                write_terms(field, value, &mut bytes)?;
                families.extend((field == Field::FlowLabel).then_some(Family::Ipv6));
                // After the type, a fragment component has an operator and one byte of bits for each comparison.
                let mut bits = bytes.iter().skip(2).step_by(2).filter(|_| field == Field::Fragment);
                families.extend(bits.any(|&bits| u32::from(bits) & DONT_FRAGMENT != 0).then_some(Family::Ipv4));
            }
            if components.iter().any(|other: &Vec<u8>| other[0] == bytes[0]) {
                return Err(format!("{word} is given twice: put a comma between values, or make two rules"));
            }
            components.push(bytes);
        }
        components.sort();
        families.dedup();
        match (&families[..], components.concat()) {
            (_, bytes) if bytes.is_empty() => Err("a rule must match something, as in destination 192.0.2.0/24".into()),
            (_, bytes) if bytes.len() > Flow::MAX_BYTES => {
                Err(format!("the rule takes {} bytes, and BGP has room for {}", bytes.len(), Flow::MAX_BYTES))
            }
            (&[family], bytes) => Flow::decode(family, &bytes).map_err(|error| error.to_string()),
            ([], _) => Err("a rule with no destination or source must start with ipv4 or ipv6".into()),
            _ => Err("a rule is for IPv4 or for IPv6, and this one has parts of both".into()),
        }
    }
}

fn read_address(text: &str) -> Result<(Family, AddressPattern), String> {
    let with_offset = text.split_once('/').and_then(|(address, span)| Some((address, span.split_once('-')?)));
    let (prefix, offset): (Prefix, _) = match (text.parse::<IpAddr>(), with_offset) {
        (Ok(address), _) => (Prefix::host(address), "0"),
        (_, Some((address, (offset, length)))) => (format!("{address}/{length}").parse()?, offset),
        (_, None) => (text.parse()?, "0"),
    };
    let fits = |&offset: &u8| offset == 0 || prefix.family() == Family::Ipv6 && offset < prefix.length();
    let offset = offset.parse().ok().filter(fits);
    let offset = offset.ok_or_else(|| format!("{text} has a bad offset: only IPv6 has one, below the length"))?;
    let pattern = AddressPattern { bits: prefix.bits(), offset, length: prefix.length() };
    if pattern.bits & !pattern.mask() != 0 {
        return Err(format!("{text} has bits set before its offset"));
    }
    Ok((prefix.family(), pattern))
}

fn write_terms(field: Field, text: &str, out: &mut Vec<u8>) -> Result<(), String> {
    let mut last = 0;
    for group in text.split(',') {
        let mut terms = Vec::new();
        for word in group.split('&') {
            terms.extend(if field.is_bitmask() {
                vec![read_bitmask(field, word)?]
            } else {
                read_numeric(field, word)?
            });
        }
        for (place, Term { operator, value }) in terms.into_iter().enumerate() {
            let width = if field == Field::FlowLabel || value > 0xffff { 2 } else { u8::from(value > 0xff) };
            last = out.len();
            out.push(operator | width << 4 | if place > 0 { AND } else { 0 });
            out.extend(&value.to_be_bytes()[8 - (1 << width)..]);
        }
    }
    out[last] |= END;
    Ok(())
}

fn read_numeric(field: Field, word: &str) -> Result<Vec<Term>, String> {
    let term = |operator, text: &str| {
        let named = PROTOCOLS.iter().find(|(name, _)| field == Field::Protocol && *name == text);
        let value = named.map(|&(_, number)| number).or(text.parse().ok());
        let value = value.filter(|&value| value <= field.max().into()).ok_or_else(|| {
            let names = if field == Field::Protocol { "a name such as tcp, or " } else { "" };
            format!("{} cannot be {word:?}: give {names}a number from 0 to {}", name(field), field.max())
        })?;
        Ok::<_, String>(Term { operator, value })
    };
    let signed = SIGNS.iter().find_map(|&(sign, operator)| Some((operator, word.strip_prefix(sign)?)));
    match (word, signed, word.split_once('-')) {
        ("true", ..) => Ok(vec![Term { operator: LESS | GREATER | EQUAL, value: 0 }]),
        ("false", ..) => Ok(vec![Term { operator: 0, value: 0 }]),
        (_, Some((operator, number)), _) => Ok(vec![term(operator, number)?]),
        (_, None, None) => Ok(vec![term(EQUAL, word)?]),
        (_, None, Some((low, high))) => match [term(GREATER | EQUAL, low)?, term(LESS | EQUAL, high)?] {
            [low, high] if low.value > high.value => Err(format!("the range {word} runs backwards")),
            bounds => Ok(bounds.into()),
        },
    }
}

fn read_bitmask(field: Field, word: &str) -> Result<Term, String> {
    if let Ok(constant) = word.parse::<bool>() {
        return Ok(Term { operator: if constant { ALL } else { 0 }, value: 0 });
    }
    let (not, names) = word.strip_prefix('!').map_or((0, word), |rest| (NOT, rest));
    let all = names.contains('+') || !names.contains('|') && not == 0;
    let mut value = 0;
    for bit in names.split(if all { '+' } else { '|' }) {
        let named = bit_names(field).iter().position(|name| *name == bit).map(|place| 1 << place);
        let numbered = bit.strip_prefix("0x").and_then(|digits| u64::from_str_radix(digits, 16).ok());
        let bits = named.or(numbered).filter(|&bits| bits <= field.max().into());
        value |=
            bits.ok_or_else(|| format!("{} cannot be {bit:?}: give {}", name(field), bit_names(field).join(", ")))?;
    }
    Ok(Term { operator: not | if all { ALL } else { 0 }, value })
}
