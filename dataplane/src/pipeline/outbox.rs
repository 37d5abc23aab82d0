//! Frames that the pipeline makes, as opposed to those that it rewrites in place.

use std::net::IpAddr;

use peregrine_ebpf::layout::{InterfaceId, PortId};

/// Where a frame goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Egress {
    Port(PortId),
    /// To a neighbour whose MAC is not known. The frame is ready but for that.
    Neighbor {
        interface: InterfaceId,
        address: IpAddr,
    },
}

/// A frame in the [`Outbox`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OutboxFrame<'a> {
    pub frame: &'a [u8],
    pub egress: Egress,
    /// If this frame stands for a received packet in the counters, the interface that it came in on.
    /// `None` for an ICMP error, and for every fragment but the first.
    pub arrived_on: Option<InterfaceId>,
}

/// The frames that one run of the pipeline made. Its buffers are reused, so once they have grown nothing is allocated.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    items: Vec<(std::ops::Range<usize>, Egress, Option<InterfaceId>)>,
}

impl Outbox {
    pub fn frames(&self) -> impl Iterator<Item = OutboxFrame<'_>> {
        self.items.iter().map(|(range, egress, arrived_on)| OutboxFrame {
            frame: &self.bytes[range.clone()],
            egress: *egress,
            arrived_on: *arrived_on,
        })
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.items.clear();
    }

    /// Adds the frame that `build` appends.
    pub(super) fn push(&mut self, egress: Egress, arrived_on: Option<InterfaceId>, build: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        build(&mut self.bytes);
        self.items.push((start..self.bytes.len(), egress, arrived_on));
    }
}
