//! The NLRI of FlowSpec: its components, and the order of precedence between two of them.

use std::cmp::{Ordering, Reverse};
use std::sync::Arc;

use super::terms::Terms;
use crate::{Family, Prefix};

const TCP: u8 = 6;
const UDP: u8 = 17;

/// The types of component (RFC 8955 section 4.2.2, RFC 8956 section 3), each with its type code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Field {
    Destination = 1,
    Source,
    Protocol,
    /// The source port or the destination port.
    Port,
    DestinationPort,
    SourcePort,
    IcmpType,
    IcmpCode,
    TcpFlags,
    /// The length of the IP packet, with its header.
    Length,
    Dscp,
    Fragment,
    FlowLabel,
}

impl Field {
    /// Every field, in the order of their type codes.
    pub const ALL: [Field; 13] = {
        use Field::*;
        [
            Destination,
            Source,
            Protocol,
            Port,
            DestinationPort,
            SourcePort,
            IcmpType,
            IcmpCode,
            TcpFlags,
            Length,
            Dscp,
            Fragment,
            FlowLabel,
        ]
    };

    fn from_code(code: u8, family: Family) -> Option<Field> {
        let field = *Field::ALL.get(usize::from(code).checked_sub(1)?)?;
        (field != Field::FlowLabel || family == Family::Ipv6).then_some(field)
    }

    /// The largest value that a packet can have in this field. It is 0 for an address.
    pub const fn max(self) -> u32 {
        match self {
            Field::Destination | Field::Source => 0,
            Field::Protocol | Field::IcmpType | Field::IcmpCode => 0xff,
            Field::Port | Field::DestinationPort | Field::SourcePort => 0xffff,
            Field::TcpFlags => 0xfff,
            // An IPv6 header comes on top of its payload's length.
            Field::Length => 0xffff + 40,
            Field::Dscp => 63,
            Field::Fragment => 15,
            Field::FlowLabel => 0xf_ffff,
        }
    }

    pub(super) const fn is_bitmask(self) -> bool {
        matches!(self, Field::TcpFlags | Field::Fragment)
    }
}

/// The bits of an address that a rule compares: those from `offset` up to `length`. Only IPv6 has an offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct AddressPattern {
    /// The wanted bits, starting at the top bit in either family. Those outside the mask are 0.
    pub bits: u128,
    pub offset: u8,
    pub length: u8,
}

impl AddressPattern {
    /// The bits that are compared.
    pub fn mask(&self) -> u128 {
        let from = |bit: u8| u128::MAX.checked_shr(bit.into()).unwrap_or(0);
        from(self.offset) & !from(self.length)
    }

    fn split(bytes: &[u8], family: Family) -> Result<(AddressPattern, &[u8]), Malformed> {
        let (length, offset, rest) = match (family, bytes) {
            (Family::Ipv4, &[length, ref rest @ ..]) => (length, 0, rest),
            (Family::Ipv6, &[length, offset, ref rest @ ..]) => (length, offset, rest),
            _ => return Err(Malformed::CUT_SHORT),
        };
        if length > family.bits() || offset != 0 && offset >= length {
            return Err(Malformed("has a FlowSpec prefix of an impossible length"));
        }
        let size = usize::from(length - offset).div_ceil(8);
        let (given, rest) = rest.split_at_checked(size).ok_or(Malformed::CUT_SHORT)?;
        let mut octets = [0; 16];
        octets[..size].copy_from_slice(given);
        let pattern = AddressPattern { bits: u128::from_be_bytes(octets) >> offset, offset, length };
        Ok((AddressPattern { bits: pattern.bits & pattern.mask(), ..pattern }, rest))
    }

    pub(super) fn write(&self, family: Family, out: &mut Vec<u8>) {
        out.push(self.length);
        out.extend((family == Family::Ipv6).then_some(self.offset));
        out.extend(&(self.bits << self.offset).to_be_bytes()[..usize::from(self.length - self.offset).div_ceil(8)]);
    }

    /// A key that sorts the lower offset first, then the more specific of two nested patterns, and otherwise the
    /// lower address (RFC 8955 section 5.1, RFC 8956 section 4).
    fn precedence(&self) -> (u8, u128, Reverse<u8>) {
        (self.offset, self.bits | !self.mask(), Reverse(self.length))
    }
}

/// Why some bytes are not a [`Flow`], in words that follow the name of the attribute that held them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the NLRI {0}")]
#[non_exhaustive]
pub struct Malformed(pub &'static str);

impl Malformed {
    pub(super) const CUT_SHORT: Malformed = Malformed("has a FlowSpec component that is cut short");
}

/// What a component holds.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Address(Field, AddressPattern),
    Terms(Field, Terms<'a>),
    /// A component of a type that we do not know, and so also all that follows it.
    Unknown(&'a [u8]),
}

fn split_component(bytes: &[u8], family: Family) -> Result<(u8, Value<'_>, &[u8]), Malformed> {
    let (&code, rest) = bytes.split_first().ok_or(Malformed::CUT_SHORT)?;
    let (value, rest) = match Field::from_code(code, family) {
        None => (Value::Unknown(rest), &[][..]),
        Some(field @ (Field::Destination | Field::Source)) => {
            AddressPattern::split(rest, family).map(|(pattern, rest)| (Value::Address(field, pattern), rest))?
        }
        Some(field) => Terms::split(rest, field, family).map(|(terms, rest)| (Value::Terms(field, terms), rest))?,
    };
    Ok((code, value, rest))
}

/// The first component and the bytes after it, if it is a destination or a source.
fn split_address(bytes: &[u8], family: Family) -> Option<(Field, AddressPattern, &[u8])> {
    let (&code, rest) = bytes.split_first()?;
    let field = Field::from_code(code, family).filter(|&field| field <= Field::Source)?;
    AddressPattern::split(rest, family).ok().map(|(pattern, rest)| (field, pattern, rest))
}

/// A flow specification: the packets that a rule matches. It is kept as it goes on the wire, with the bits that a
/// reader must ignore cleared. Flows sort by family, and then in the order in which they apply to a packet.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Flow {
    family: Family,
    bytes: Arc<[u8]>,
}

impl Flow {
    /// The longest that the length field can describe (RFC 8955 section 4.1).
    pub const MAX_BYTES: usize = 4095;

    /// Reads the value of an NLRI, which follows its length. One with an unknown component is kept, so that it can be
    /// shown to the operator.
    pub fn decode(family: Family, mut bytes: &[u8]) -> Result<Flow, Malformed> {
        if !(1..=Flow::MAX_BYTES).contains(&bytes.len()) {
            return Err(Malformed("has a FlowSpec rule that is empty or too long"));
        }
        let (mut canonical, mut previous) = (Vec::with_capacity(bytes.len()), 0);
        while !bytes.is_empty() {
            let (code, value, rest) = split_component(bytes, family)?;
            if code <= previous {
                return Err(Malformed("has FlowSpec components that are out of order"));
            }
            canonical.push(code);
            match value {
                Value::Address(_, pattern) => pattern.write(family, &mut canonical),
                Value::Terms(_, terms) => terms.write(&mut canonical),
                Value::Unknown(rest) => canonical.extend(rest),
            }
            (bytes, previous) = (rest, code);
        }
        Ok(Flow { family, bytes: canonical.into() })
    }

    pub fn family(&self) -> Family {
        self.family
    }

    /// The value of the NLRI, without its length.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// [`Flow::bytes`] in hexadecimal, by which the control API tells rules apart.
    pub fn hex(&self) -> String {
        self.bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// Each component, with its type code.
    pub(super) fn components(&self) -> impl Iterator<Item = (u8, Value<'_>)> {
        let mut bytes = &*self.bytes;
        std::iter::from_fn(move || {
            let (code, value, rest) = split_component(bytes, self.family).ok()?;
            bytes = rest;
            Some((code, value))
        })
    }

    /// The pattern for [`Field::Destination`] or [`Field::Source`], if the flow has one.
    pub fn address(&self, wanted: Field) -> Option<AddressPattern> {
        let first = split_address(&self.bytes, self.family);
        let mut addresses = std::iter::successors(first, |(_, _, rest)| split_address(rest, self.family));
        addresses.find_map(|(field, pattern, _)| (field == wanted).then_some(pattern))
    }

    /// The comparisons for a field that is not an address, if the flow has any.
    pub fn terms(&self, wanted: Field) -> Option<Terms<'_>> {
        self.components().find_map(|(_, value)| match value {
            Value::Terms(field, terms) if field == wanted => Some(terms),
            _ => None,
        })
    }

    /// The destination, if it is a prefix. Validation and policies go by it.
    pub fn destination(&self) -> Option<Prefix> {
        let pattern = self.address(Field::Destination).filter(|pattern| pattern.offset == 0)?;
        Prefix::from_bits(self.family, pattern.bits, pattern.length)
    }

    /// Whether some address of `prefix` fits the flow's destination.
    pub fn may_match_traffic_to(&self, prefix: &Prefix) -> bool {
        let pattern = self.address(Field::Destination).unwrap_or_default();
        let known = AddressPattern { bits: 0, offset: 0, length: prefix.length() }.mask();
        prefix.family() == self.family && (pattern.bits ^ prefix.bits()) & pattern.mask() & known == 0
    }

    /// The protocols that the flow's transport components and its own protocol component leave. `None` if it has no
    /// transport component, and so does not need a packet's transport header.
    pub fn transport_protocols(&self) -> Option<Vec<u8>> {
        let icmp = if self.family == Family::Ipv4 { 1 } else { 58 };
        let mut left: Option<Vec<u8>> = None;
        for (_, value) in self.components() {
            let allowed: &[u8] = match value {
                Value::Terms(Field::Port | Field::DestinationPort | Field::SourcePort, _) => &[TCP, UDP],
                Value::Terms(Field::IcmpType | Field::IcmpCode, _) => &[icmp],
                Value::Terms(Field::TcpFlags, _) => &[TCP],
                _ => continue,
            };
            left.get_or_insert_with(|| allowed.to_vec()).retain(|protocol| allowed.contains(protocol));
        }
        let (mut left, terms) = (left?, self.terms(Field::Protocol));
        left.retain(|&protocol| terms.is_none_or(|terms| terms.admit(protocol.into())));
        Some(left)
    }

    /// Why the flow is neither enforced nor passed on (RFC 8955 section 4.2), if it is not.
    pub fn defect(&self) -> Option<&'static str> {
        if self.components().any(|(_, value)| matches!(value, Value::Unknown(_))) {
            Some("it has a component of an unknown type")
        } else {
            self.transport_protocols().filter(Vec::is_empty).map(|_| "no protocol has all the fields that it matches")
        }
    }
}

/// The order of two byte strings: by their common part, and then the longer first.
fn compare_strings(one: &[u8], other: &[u8]) -> Ordering {
    let common = one.len().min(other.len());
    one[..common].cmp(&other[..common]).then(other.len().cmp(&one.len()))
}

impl Ord for Flow {
    /// The flow that takes precedence is the lesser (RFC 8955 section 5.1).
    fn cmp(&self, other: &Flow) -> Ordering {
        if self.family != other.family {
            return self.family.cmp(&other.family);
        }
        let (mut ours, mut theirs) = (self.bytes(), other.bytes());
        while let (Some((field, one, rest)), Some((other_field, other, other_rest))) =
            (split_address(ours, self.family), split_address(theirs, self.family))
        {
            match (field, one.precedence()).cmp(&(other_field, other.precedence())) {
                Ordering::Equal => (ours, theirs) = (rest, other_rest),
                order => return order,
            }
        }
        // No list of comparisons is the start of another, so the other components need not be told apart. A neighbour
        // can make each of them thousands long.
        compare_strings(ours, theirs)
    }
}

impl PartialOrd for Flow {
    fn partial_cmp(&self, other: &Flow) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
