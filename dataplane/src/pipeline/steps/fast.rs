//! The hooks by which a step keeps its packets on the fast path. The XDP program's `fast_steps.h` is this file's twin.
//!
//! A packet that the fast path declines starts again on the general path. So a step has two halves. Matching has no
//! effect, and may be repeated. Committing counts, polices and marks, and is done only when the fast path can no longer
//! decline.
//!
//! A hook sees a transit packet that has a sound header with no IPv4 options and a TTL above 1, and has passed the
//! source check.

#![allow(unused_variables, dead_code, clippy::extra_unused_type_parameters, reason = "some hooks have no step")]

use peregrine_ebpf::layout::*;

use super::flowspec;
use crate::pipeline::Outcome;
use crate::pipeline::forward::Forwarder;
use crate::pipeline::ingress::Arrival;
use crate::pipeline::version::Version;

/// The flags of an ingress for which [`match_in`] is called.
pub const STEP_INGRESS_FLAGS: u32 = INTERFACE_REJECTS | INTERFACE_FLOWSPEC_EDITS;
/// The flags of an egress for which [`match_out`] is called.
pub const STEP_EGRESS_FLAGS: u32 = 0;
/// The flags of steps that run in the XDP program or after this path, and so do not bear on it.
pub const OBSERVER_FLAGS: u32 =
    INTERFACE_SAMPLED | INTERFACE_FILTER_IN | INTERFACE_FILTER_OUT | INTERFACE_HANDOVER | INTERFACE_FLOWSPEC;

/// What matching tells the fast path to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    GoOn,
    /// Leave the packet to the general path.
    Decline,
    /// Commit at once, since that is sure to end the packet's way.
    Ends,
}

/// What the steps have matched, for [`commit`].
#[derive(Default)]
pub struct Matches {
    dscp: Option<u8>,
}

/// Matches a packet that has a forwarding `action`, which a step may replace.
#[inline]
pub fn match_in<V: Version>(
    forwarder: &Forwarder,
    packet: &[u8],
    arrival: Arrival,
    matches: &mut Matches,
    action: &mut Action,
) -> Next {
    if super::filter::refusal_on_arrival::<V>(forwarder, packet, arrival).is_some() {
        return Next::Decline;
    }
    let edits = flowspec::edits::<V>(forwarder.generation, packet, arrival, *action);
    (matches.dscp, *action) = (edits.dscp, edits.fast_action(forwarder.generation).unwrap_or(*action));
    Next::GoOn
}

/// Matches a packet that can leave by `egress`.
#[inline]
pub fn match_out<V: Version>(forwarder: &Forwarder, packet: &[u8], egress: InterfaceId, matches: &mut Matches) -> Next {
    Next::GoOn
}

/// Carries out what was matched. A step that ends the packet's way gives its outcome.
#[inline]
pub fn commit<V: Version>(
    forwarder: &mut Forwarder,
    packet: &mut [u8],
    arrival: Arrival,
    matches: &Matches,
) -> Result<(), Outcome> {
    matches.dscp.into_iter().for_each(|dscp| flowspec::set_dscp::<V>(packet, dscp));
    Ok(())
}
