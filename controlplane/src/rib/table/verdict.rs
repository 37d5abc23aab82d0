//! What import made of a path: whether it was accepted, and the reason if it was not.

use std::fmt;

use super::slab::AttrId;
use crate::policy::Policy;

macro_rules! reasons {
    ($($name:ident: $text:literal,)*) => {
        /// Why a route was not let in.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason { $($name,)* }

        impl Reason {
            const ALL: &[Reason] = &[$(Reason::$name,)*];

            fn text(self) -> &'static str {
                match self { $(Reason::$name => $text,)* }
            }
        }
    };
}

reasons! {
    NoPolicy: "no import policy or relationship (RFC 8212)",
    Policy: "import policy",
    AsLoop: "our own AS is in the path",
    FirstAs: "the path does not start with the neighbor's AS",
    AsSet: "the path has an AS_SET (RFC 9774)",
    OwnOriginator: "we are its originator",
    ClusterLoop: "our cluster is in its cluster list",
    Leak: "a route leak, by Only-To-Customer",
    RpkiInvalid: "RPKI invalid",
    AspaInvalid: "ASPA invalid",
    Hijack: "a suspected hijack",
    Damped: "suppressed for flapping",
    ForeignBlackhole: "a blackhole outside the neighbor's own prefixes",
    NotLongLived: "stale, and marked NO_LLGR",
    Martian: "a prefix that cannot be routed",
    DiscardOnly: "the discard-only prefix, from another AS (RFC 6666)",
    NextHopLimit: "the neighbor has too many next hops",
}

/// A path's attribute set and whether import accepted it, in four bytes. The set knows the reason for a rejection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict(u32);

impl Verdict {
    const REJECTED: u32 = 1 << 31;

    #[inline]
    pub(super) fn new(attrs: AttrId, rejected: bool) -> Verdict {
        Verdict(attrs.0 | if rejected { Self::REJECTED } else { 0 })
    }

    /// The attribute set, whether or not it was accepted.
    #[inline]
    pub fn attrs(self) -> AttrId {
        AttrId(self.0 & !Self::REJECTED)
    }

    #[inline]
    pub fn accepted(self) -> Option<AttrId> {
        (self.0 & Self::REJECTED == 0).then_some(AttrId(self.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rejection {
    pub reason: Reason,
    /// The policy rule that decided, counted from 1, or 0 if none did.
    rule: u16,
}

impl Rejection {
    /// A rejection by import policy, at `rule` or for want of one that accepts.
    pub fn by_policy(rule: Option<u16>) -> Rejection {
        Rejection { reason: Reason::Policy, rule: rule.unwrap_or(0) }
    }

    pub(super) fn to_number(self) -> u32 {
        (self.reason as u32) << 16 | u32::from(self.rule)
    }

    pub(super) fn from_number(number: u32) -> Option<Rejection> {
        Some(Rejection { reason: *Reason::ALL.get(number as usize >> 16)?, rule: number as u16 })
    }

    /// The rejection in words. `policy` is the import policy, which knows where the rules of a list are written.
    pub fn describe(self, policy: Option<&Policy>) -> String {
        match policy.and_then(|policy| Some((policy.is_composed(), policy.place(self.rule)?))) {
            Some((true, place)) => format!("{} {place}", self.reason.text()),
            Some((false, place)) if place.rule == 0 => self.reason.text().into(),
            _ => self.to_string(),
        }
    }
}

impl From<Reason> for Rejection {
    fn from(reason: Reason) -> Self {
        Rejection { reason, rule: 0 }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason.text())?;
        if self.rule > 0 { write!(f, ", rule {}", self.rule) } else { Ok(()) }
    }
}
