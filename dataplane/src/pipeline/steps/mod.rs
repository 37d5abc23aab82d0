//! The hook for steps: the checks that an interface's flags turn on.
//!
//! Each step has a file here and a header beside the XDP program's `steps.h`, which runs the same steps in the same
//! order. The fast path declines a step's packets unless the step is also hooked into [`fast`].

pub mod fast;
pub mod filter;
pub mod flowspec;
mod kernel_rules;
pub mod source_check;

use super::Outcome;
use super::forward::Forwarder;
use super::ingress::Arrival;
use super::version::Version;

/// Runs the steps that the XDP program runs before it gives a packet to a worker, in case they have changed since.
/// `packet` is the rest of the frame, and has a whole IP header that is not yet checked.
#[inline]
pub fn run_on_arrival<V: Version>(forwarder: &mut Forwarder, packet: &[u8], arrival: Arrival) -> Result<(), Outcome> {
    if kernel_rules::selects::<V>(forwarder.generation, packet, arrival) { Err(Outcome::Host) } else { Ok(()) }
}

/// Runs the steps on a transit packet whose IP header is sound. One that ends the packet's way gives its outcome.
#[inline]
pub fn run<V: Version>(forwarder: &mut Forwarder, packet: &[u8], arrival: Arrival) -> Result<(), Outcome> {
    source_check::run::<V>(forwarder.generation, packet, arrival).map_err(Outcome::Drop)
}

/// For each step, every way to set an interface up for it. A test runs each combination through every path.
#[cfg(test)]
pub const SETTINGS: &[&[super::tests::Setting]] =
    &[super::tests::filters::SETTINGS, kernel_rules::SETTINGS, source_check::SETTINGS, flowspec::SETTINGS];
