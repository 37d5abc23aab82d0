//! The lists of operators and values that a flow has for each field but the addresses (RFC 8955 section 4.2.1).

use std::ops::RangeInclusive;

use super::flow::{Field, Malformed};
use crate::Family;

/// The bits of an operator.
pub(super) mod operator {
    pub const END: u8 = 0x80;
    pub const AND: u8 = 0x40;
    pub const WIDTH: u8 = 0x30;
    pub const LESS: u8 = 4;
    pub const GREATER: u8 = 2;
    pub const EQUAL: u8 = 1;
    /// In a bitmask operator: the result is negated.
    pub const NOT: u8 = 2;
    /// In a bitmask operator: all of the value's bits must be set, and not just any.
    pub const ALL: u8 = 1;
}

/// The bits of a packet's value for [`Field::Fragment`].
pub mod fragment {
    /// IPv4's Don't Fragment flag.
    pub const DONT_FRAGMENT: u32 = 1;
    /// A fragment other than the first.
    pub const LATER: u32 = 2;
    pub const FIRST: u32 = 4;
    pub const LAST: u32 = 8;
}

/// One comparison.
#[derive(Clone, Copy)]
pub(super) struct Term {
    /// The comparison bits of the operator, and its [`operator::AND`].
    pub operator: u8,
    pub value: u64,
}

impl Term {
    pub fn joins_previous(self) -> bool {
        self.operator & operator::AND != 0
    }
}

fn width(operator: u8) -> usize {
    1 << ((operator & operator::WIDTH) >> 4)
}

/// The comparisons of one component. AND binds more tightly than OR.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    bytes: &'a [u8],
    field: Field,
    family: Family,
}

impl<'a> Terms<'a> {
    pub(super) fn split(bytes: &'a [u8], field: Field, family: Family) -> Result<(Terms<'a>, &'a [u8]), Malformed> {
        let widest = match field {
            Field::Dscp | Field::Fragment => 1,
            Field::TcpFlags => 2,
            _ => 8,
        };
        let mut size = 0;
        loop {
            let operator = *bytes.get(size).ok_or(Malformed::CUT_SHORT)?;
            if width(operator) > widest {
                return Err(Malformed("has a FlowSpec value that is too wide for its component"));
            }
            size += 1 + width(operator);
            if operator & operator::END != 0 {
                let (bytes, rest) = bytes.split_at_checked(size).ok_or(Malformed::CUT_SHORT)?;
                return Ok((Terms { bytes, field, family }, rest));
            }
        }
    }

    /// Each operator, with the bits that a reader must ignore cleared, and the bytes of its value.
    fn pairs(self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let reserved = if self.field.is_bitmask() { 0x0c } else { 0x08 };
        let (mut bytes, mut ignored) = (self.bytes, reserved | operator::AND);
        std::iter::from_fn(move || {
            let (&operator, rest) = bytes.split_first()?;
            let (value, rest) = rest.split_at_checked(width(operator))?;
            bytes = rest;
            Some((operator & !std::mem::replace(&mut ignored, reserved), value))
        })
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        self.pairs().for_each(|(operator, value)| out.extend([operator].iter().chain(value)));
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Term> {
        let meaningful = match (self.field, self.family) {
            (Field::Fragment, Family::Ipv6) => u64::from(Field::Fragment.max() & !fragment::DONT_FRAGMENT),
            (Field::Fragment | Field::Dscp, _) => self.field.max().into(),
            _ => u64::MAX,
        };
        self.pairs().map(move |(operator, value)| Term {
            operator: operator & !(operator::END | operator::WIDTH),
            value: value.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)) & meaningful,
        })
    }

    /// How many comparisons there are.
    pub fn count(self) -> usize {
        self.pairs().count()
    }

    /// For TCP flags or fragment bits: the bits that some comparison looks at.
    pub fn bits_read(self) -> u32 {
        self.iter().fold(0, |bits, term| bits | term.value as u32) & self.field.max()
    }

    /// Whether a packet that has `data` in the field matches.
    pub fn admit(self, data: u32) -> bool {
        let data = u64::from(data);
        let (mut earlier, mut group) = (false, false);
        for term @ Term { operator, value } in self.iter() {
            let has = |bit: u8| operator & bit != 0;
            let holds = match self.field.is_bitmask() {
                true if has(operator::ALL) => (data & value == value) != has(operator::NOT),
                true => (data & value != 0) != has(operator::NOT),
                false => {
                    has(operator::LESS) && data < value
                        || has(operator::GREATER) && data > value
                        || has(operator::EQUAL) && data == value
                }
            };
            (earlier, group) =
                if term.joins_previous() { (earlier, group && holds) } else { (earlier || group, holds) };
        }
        earlier || group
    }

    /// For a numeric field: the values that match, as ranges in rising order that neither overlap nor touch.
    pub fn ranges(self) -> Vec<RangeInclusive<u32>> {
        let (terms, mut ranges) = (Vec::from_iter(self.iter()), Vec::new());
        for group in terms.chunk_by(|_, next| next.joins_previous()) {
            // Comparisons that must all hold leave one range, less the single values that `!=` takes out.
            let (mut low, mut high, mut holes) = (0, i128::from(self.field.max()), Vec::new());
            for &Term { operator, value } in group {
                let (value, strict) = (i128::from(value), i128::from(operator & operator::EQUAL == 0));
                match (operator & operator::LESS != 0, operator & operator::GREATER != 0) {
                    (true, true) => holes.extend((strict == 1).then_some(value)),
                    (true, false) => high = high.min(value - strict),
                    (false, true) => low = low.max(value + strict),
                    (false, false) => (low, high) = (low.max(value + strict), high.min(value)),
                }
            }
            holes.sort_unstable();
            for hole in holes.into_iter().filter(|&hole| hole <= high).chain([high + 1]) {
                ranges.extend((low < hole).then(|| low as u32..=(hole - 1) as u32));
                low = low.max(hole + 1);
            }
        }
        ranges.sort_unstable_by_key(|range| *range.start());
        ranges.dedup_by(|later, first| {
            let touches = *later.start() <= first.end() + 1;
            if touches {
                *first = *first.start()..=*first.end().max(later.end());
            }
            touches
        });
        ranges
    }
}
