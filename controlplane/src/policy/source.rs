//! What a policy may know about a route apart from its attributes.

use std::net::IpAddr;
use std::sync::Arc;

use peregrine_common::Asn;
use peregrine_common::configuration::{Relationship, SourceKinds};

use super::WatchedRoute;
use crate::wire::attrs::{Attrs, code};

/// Where a route came from. It stays the same for as long as a session's routes are kept.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RouteSource {
    pub kind: SourceKinds,
    /// The neighbour's address, name and AS. `None` for a route of our own.
    pub neighbor: Option<(IpAddr, String, Asn)>,
    pub relationship: Option<Relationship>,
}

/// The setting in which a route goes through a policy.
pub(crate) struct Context<'a> {
    pub source: &'a RouteSource,
    /// The link that it came by. It need only be filled in for a policy that reads it.
    pub interface: Option<&'a str>,
    /// The route as the RIB has it, with the MED that export to another AS removes before policy.
    pub stored: Attrs<'a>,
    /// Its local preference, with the edits so far. The attributes need not hold it.
    pub local_pref: u32,
    /// Those of the policy's `route-exists` conditions that hold.
    pub present: &'a [Arc<WatchedRoute>],
    /// Set by the policy: the FIB is to drop the route's traffic.
    pub blackhole: bool,
    /// Set by the policy: a rule that matched asked for the BLACKHOLE community by name.
    pub named_blackhole: bool,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(source: &'a RouteSource, stored: Attrs<'a>, local_pref: u32) -> Self {
        Context { source, interface: None, stored, local_pref, present: &[], blackhole: false, named_blackhole: false }
    }

    /// For a route of which nothing is known but its attributes.
    pub(super) fn of_attributes(source: &'a RouteSource, attrs: Attrs<'a>) -> Self {
        Context::new(source, attrs, attrs.number(code::LOCAL_PREF).unwrap_or(100))
    }
}
