//! The pipeline's released results, which have plain numbers for ids and a closed list of drop reasons.

use std::net::IpAddr;
use std::time::Instant;

pub use peregrine_ebpf::layout::Reason;
use smallvec::{SmallVec, smallvec};

use crate::fib::Generation;
use crate::pipeline::{Egress, Frame, InterfaceId, Outbox, Outcome, Pipeline, PortId};

/// The released form of [`Outcome`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Forward { port: u8, adjacency: u16 },
    Fragmented { adjacency: u16 },
    Hold { interface: u16 },
    Host,
    Drop(Reason),
}

impl From<Outcome> for Verdict {
    fn from(outcome: Outcome) -> Verdict {
        match outcome {
            Outcome::Forward { port, adjacency } => Verdict::Forward { port: port.get(), adjacency: adjacency.get() },
            Outcome::Fragmented { adjacency } => Verdict::Fragmented { adjacency: adjacency.get() },
            Outcome::Hold { interface } => Verdict::Hold { interface: interface.get() },
            Outcome::Host => Verdict::Host,
            Outcome::Drop(reason) => Verdict::Drop(reason.into()),
        }
    }
}

impl From<Verdict> for peregrine_common::api::dataplane::Verdict {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Forward { .. } | Verdict::Fragmented { .. } => Self::Forward,
            Verdict::Hold { .. } => Self::Hold,
            Verdict::Host => Self::Host,
            Verdict::Drop(_) => Self::Drop,
        }
    }
}

/// The released form of [`Egress`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Port(u8),
    Neighbor { interface: u16, address: IpAddr },
}

/// The released form of [`OutboxFrame`](crate::pipeline::OutboxFrame).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outgoing<'a> {
    pub frame: &'a [u8],
    pub next: Next,
    pub arrived_on: Option<u16>,
}

impl Outbox {
    /// [`Outbox::frames`] in the released form.
    pub fn iter(&self) -> impl Iterator<Item = Outgoing<'_>> {
        self.frames().map(|made| {
            let next = match made.egress {
                Egress::Port(port) => Next::Port(port.get()),
                Egress::Neighbor { interface, address } => Next::Neighbor { interface: interface.get(), address },
            };
            Outgoing { frame: made.frame, next, arrived_on: made.arrived_on.map(InterfaceId::get) }
        })
    }
}

impl Pipeline {
    /// [`Pipeline::process`] with the released types.
    pub fn run(
        &mut self,
        generation: &Generation,
        port: usize,
        frames: &mut [Frame],
        verdicts: &mut [Verdict],
        now: Instant,
    ) {
        let mut outcomes: SmallVec<[Outcome; 256]> = smallvec![Outcome::Host; frames.len()];
        self.process(generation, PortId::new(port), frames, &mut outcomes, now);
        verdicts[..frames.len()].iter_mut().zip(outcomes).for_each(|(verdict, outcome)| *verdict = outcome.into());
    }

    /// [`Pipeline::report_failed_neighbor`] with a plain number for the interface.
    pub fn report_unreachable(&mut self, generation: &Generation, interface: u16, frame: &[u8], now: Instant) {
        self.report_failed_neighbor(generation, InterfaceId::new(interface.into()), frame, now);
    }
}
