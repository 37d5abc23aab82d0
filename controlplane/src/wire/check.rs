//! What each attribute must look like, and what it costs when it does not (RFC 7606 section 7).

use std::fmt;

use peregrine_common::configuration::PeerKind;

use super::as_path::SegmentKind;
use super::attrs::{Attribute, code, flag, flags_of};

/// What became of a faulty UPDATE that the session survives, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Treatment {
    /// Routes of a family that was not negotiated were passed over.
    Ignore,
    /// The routes were kept without the attribute.
    Discard,
    Withdraw,
}

/// The worst thing that was wrong with an UPDATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub treatment: Treatment,
    /// The attribute's type code, or 0.
    pub attribute: u8,
    pub problem: &'static str,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Fault { attribute, problem, .. } = *self;
        match (name(attribute), attribute) {
            (Some(name), _) => write!(f, "{name} {problem}")?,
            (None, 0) => write!(f, "the message {problem}")?,
            (None, _) => write!(f, "attribute {attribute} {problem}")?,
        }
        f.write_str(match self.treatment {
            Treatment::Ignore => ", so those routes are ignored",
            Treatment::Discard => ", so it is discarded",
            Treatment::Withdraw => ", so the routes are treated as withdrawn",
        })
    }
}

/// The name that the RFCs give an attribute that we know.
pub(super) fn name(attribute: u8) -> Option<&'static str> {
    macro_rules! names {
        ($($name:ident)*) => { match attribute { $(code::$name => Some(stringify!($name)),)* _ => None } };
    }
    names!(ORIGIN AS_PATH NEXT_HOP MED LOCAL_PREF ATOMIC_AGGREGATE AGGREGATOR COMMUNITIES ORIGINATOR_ID CLUSTER_LIST
        MP_REACH MP_UNREACH EXTENDED_COMMUNITIES AS4_PATH AS4_AGGREGATOR LARGE_COMMUNITIES ONLY_TO_CUSTOMER)
}

/// Checks an attribute from a neighbour of `kind`, and returns it with the flags to keep, or `None` if it is of no use.
#[inline]
pub(super) fn attribute(
    attribute: Attribute<'_>,
    kind: PeerKind,
    four_octet_asn: bool,
) -> Result<Option<Attribute<'_>>, Fault> {
    use Treatment::{Discard, Withdraw};
    const CATEGORY: u8 = flag::OPTIONAL | flag::TRANSITIVE;

    let Attribute { flags, code, value } = attribute;
    let fault = |treatment, problem| Err(Fault { treatment, attribute: code, problem });
    let Some(category) = flags_of(code) else {
        // An unknown attribute goes on, marked Partial, only if it is optional and transitive (RFC 4271 section 5).
        return match flags & CATEGORY {
            // We only pass these on, but every router that reads them would withdraw the route (RFC 7606 section 7.15).
            _ if code == code::IPV6_EXTENDED_COMMUNITIES && (value.is_empty() || !value.len().is_multiple_of(20)) => {
                fault(Withdraw, "has the wrong length")
            }
            CATEGORY => Ok(Some(Attribute { flags: CATEGORY | flag::PARTIAL, code, value })),
            flag::OPTIONAL => Ok(None),
            _ => fault(Withdraw, "is unknown but marked as well-known"),
        };
    };
    let is_as4 = matches!(code, code::AS4_PATH | code::AS4_AGGREGATOR);
    let is_internal = matches!(code, code::LOCAL_PREF | code::ORIGINATOR_ID | code::CLUSTER_LIST);
    if is_as4 && four_octet_asn || is_internal && kind == PeerKind::External {
        return Ok(None);
    }
    if flags & CATEGORY != category {
        return fault(if is_as4 { Discard } else { Withdraw }, "has the wrong flags");
    }

    let exactly = |length: usize| if value.len() == length { Ok(()) } else { Err("has the wrong length") };
    let list_of = |size: usize| exactly((value.len() / size).max(1) * size);
    let aggregator = |width: usize| {
        exactly(width + 4)?;
        if value[..width].iter().all(|&byte| byte == 0) { Err("holds AS 0") } else { Ok(()) }
    };
    let (treatment, checked) = match code {
        code::ORIGIN => (Withdraw, if matches!(value, [0..=2]) { Ok(()) } else { Err("is undefined") }),
        code::AS_PATH if four_octet_asn => (Withdraw, path::<4>(value, kind)),
        code::AS_PATH if value.len() > 0x7fff => (Withdraw, Err("is too long for its four-octet form")),
        code::AS_PATH => (Withdraw, path::<2>(value, kind)),
        code::ATOMIC_AGGREGATE => (Discard, exactly(0)),
        code::AGGREGATOR => (Discard, aggregator(if four_octet_asn { 4 } else { 2 })),
        code::COMMUNITIES | code::CLUSTER_LIST => (Withdraw, list_of(4)),
        code::EXTENDED_COMMUNITIES => (Withdraw, list_of(8)),
        code::LARGE_COMMUNITIES => (Withdraw, list_of(12)),
        // Its confederation segments are dropped when it is merged (RFC 6793 section 6).
        code::AS4_PATH => (Discard, path::<4>(value, PeerKind::Internal)),
        code::AS4_AGGREGATOR => (Discard, aggregator(4)),
        code::NEXT_HOP | code::MED | code::LOCAL_PREF | code::ORIGINATOR_ID | code::ONLY_TO_CUSTOMER => {
            (Withdraw, exactly(4))
        }
        _ => (Withdraw, Ok(())),
    };
    let partial = if category == CATEGORY { flags & flag::PARTIAL } else { 0 };
    match checked {
        Ok(()) => Ok(Some(Attribute { flags: category | partial, code, value })),
        Err(problem) => fault(treatment, problem),
    }
}

/// Checks a path of `WIDTH`-octet AS numbers (RFC 7606 section 7.2, RFC 7607 and RFC 5065 section 5).
#[inline]
fn path<const WIDTH: usize>(mut path: &[u8], from: PeerKind) -> Result<(), &'static str> {
    if from == PeerKind::Confederation && path.first() != Some(&(SegmentKind::ConfedSequence as u8)) {
        return Err("from another member AS does not start with a confederation sequence");
    }
    while !path.is_empty() {
        let (&[kind, count], rest) = path.split_first_chunk().ok_or("is cut short")?;
        let (members, rest) = rest.split_at_checked(usize::from(count) * WIDTH).ok_or("is cut short")?;
        let kind = SegmentKind::from_code(kind).ok_or("has a segment of unknown type")?;
        if count == 0 {
            return Err("has an empty segment");
        }
        if kind.is_confederation() && from == PeerKind::External {
            return Err("has a confederation segment");
        }
        if members.as_chunks().0.contains(&[0; WIDTH]) {
            return Err("holds AS 0");
        }
        path = rest;
    }
    Ok(())
}
