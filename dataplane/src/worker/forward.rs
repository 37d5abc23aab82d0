//! What a worker does with a batch of received frames: through the pipeline, and on to a transmit ring.

#![allow(unsafe_code, reason = "it shares frames with the kernel")]

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use peregrine_common::configuration::Engine;
use peregrine_ebpf::layout::{CLASS_OPTIONS, COUNTER_UNTRACED, MAX_MTU, MAX_PORTS, PortId, SNAP_BYTES};
use smallvec::SmallVec;
use xsk_rs::FrameDesc;

use super::pool::Pool;
use super::socket::Socket;
use super::{Links, Unresolved};
use crate::counters::PortCounters;
use crate::fib::Generation;
use crate::neighbor::Held;
use crate::packet::TAG_BYTES;
use crate::pipeline::{DropReason, Egress, Frame, MIN_BUFFER, OutboxFrame, Outcome, Pipeline};
use crate::sflow::Sampler;
use crate::sys;
use crate::trace::TraceRecord;

/// The most frames that go through the pipeline together. Frames share few cache sets, so more would evict each other.
const RUN: usize = 64;

/// One worker's pipeline and sockets.
pub struct Forwarder {
    pub pipeline: Pipeline,
    /// A packet of several frames, in one piece.
    gathered: Vec<u8>,
    sampler: Sampler,
    pub ports: Ports,
}

/// For each port, the place among a worker's sockets of the one that sends.
pub type Senders = [Option<u16>; MAX_PORTS];

/// Everything that a packet can leave by.
pub struct Ports {
    pub sockets: Vec<Socket>,
    /// The first can send by every port. A frame of another is copied to the first if it has no other way out.
    pub pools: Vec<Pool>,
    /// One for each pool.
    pub senders: Vec<Senders>,
    pub counters: Arc<PortCounters>,
    pub links: Links,
}

impl Forwarder {
    pub fn new(ports: Ports, icmp_per_second: u32) -> Forwarder {
        Forwarder {
            pipeline: Pipeline::new(icmp_per_second),
            gathered: Vec::with_capacity(2 * MAX_MTU as usize),
            sampler: Sampler::new(ports.links.samples.clone()),
            ports,
        }
    }

    /// Stages or frees each of the frames that a socket has received.
    pub fn process(&mut self, generation: &Generation, socket: usize, mut frames: &mut [FrameDesc]) {
        let (port, now) = (self.ports.sockets[socket].info.port, Instant::now());
        let own_pool = self.ports.sockets[socket].pool;
        while !frames.is_empty() {
            let pool = &self.ports.pools[own_pool];
            let in_place = |frame: &FrameDesc| {
                // SAFETY: the frame came from the receive ring, and the reference ends here.
                !frame.has_more_frames()
                    && unsafe { pool.buffer(frame) }.len() >= MIN_BUFFER.max(frame.lengths().data() + TAG_BYTES)
            };
            let count = if self.ports.sockets[socket].chain.is_empty() {
                frames.iter().take(RUN).take_while(|it| in_place(it)).count()
            } else {
                0
            };
            let (run, rest) = frames.split_at_mut(count.max(1));
            frames = rest;
            let Socket { chain, info, .. } = &mut self.ports.sockets[socket];
            if count > 0 {
                info.received.add(count as u64);
                self.forward_in_place(generation, port, own_pool, run, now);
                continue;
            }
            chain.push(run[0]);
            if !run[0].has_more_frames() {
                info.received.add(1);
                self.forward_gathered(generation, socket, now);
            }
        }
        if let with_options @ 1.. = self.pipeline.take_count_with_options() {
            self.ports.links.unscreened.add(generation, CLASS_OPTIONS, with_options);
        }
    }

    #[inline]
    fn forward_in_place(
        &mut self,
        generation: &Generation,
        port: PortId,
        own_pool: usize,
        descriptors: &mut [FrameDesc],
        now: Instant,
    ) {
        let pool = &self.ports.pools[own_pool];
        // SAFETY: the frames came from the receive ring, and none is handed on before its `Frame` has been read.
        let buffers = descriptors.iter().map(|frame| (unsafe { pool.buffer(frame) }, frame.lengths().data()));
        let mut frames: SmallVec<[Frame; RUN]> = buffers.map(|(buffer, length)| Frame::new(buffer, length)).collect();
        let mut outcomes = [Outcome::Host; RUN];
        self.sampler.choose(generation, port, &frames);
        self.ports.run(&mut self.pipeline, generation, port, &mut frames, &mut outcomes, now);
        self.sampler.submit(&outcomes);
        for ((descriptor, frame), outcome) in descriptors.iter_mut().zip(frames).zip(outcomes) {
            if let Outcome::Forward { port: out, .. } = outcome {
                if let Some(socket) = self.ports.senders[own_pool][out.index()] {
                    let length = frame.bytes().len();
                    self.ports.pools[own_pool].set_length(descriptor, length);
                    let staged = self.ports.admit(socket, out, 1, length).map(|socket| socket.staged.push(*descriptor));
                    self.ports.counters.count_outcome(port, staged);
                    if staged.is_ok() {
                        continue;
                    }
                } else {
                    let sent = self.ports.send_copy(out, frame.bytes());
                    self.ports.counters.count_outcome(port, sent);
                }
            }
            self.ports.pools[own_pool].free.push(*descriptor);
            self.ports.count_drop(generation, port, outcome);
        }
        self.pipeline.outbox().frames().for_each(|outgoing| self.ports.post(port, outgoing));
    }

    /// Forwards the packet that a socket's chain holds. It is copied twice, which is cheap beside its size.
    #[cold]
    fn forward_gathered(&mut self, generation: &Generation, socket: usize, now: Instant) {
        let Ports { sockets, pools, .. } = &mut self.ports;
        let (port, pool) = (sockets[socket].info.port, &mut pools[sockets[socket].pool]);
        self.gathered.clear();
        for frame in sockets[socket].chain.drain(..) {
            // SAFETY: the frame came from the receive ring, and is freed after this use.
            self.gathered.extend_from_slice(&unsafe { pool.buffer(&frame) }[..frame.lengths().data()]);
            pool.free.push(frame);
        }
        let length = self.gathered.len();
        self.gathered.resize(length + MIN_BUFFER, 0);
        let (mut frames, mut outcomes) = ([Frame::new(&mut self.gathered, length)], [Outcome::Host]);
        self.sampler.choose(generation, port, &frames);
        self.ports.run(&mut self.pipeline, generation, port, &mut frames, &mut outcomes, now);
        self.sampler.submit(&outcomes);
        if let Outcome::Forward { port: out, .. } = outcomes[0] {
            let sent = self.ports.send_copy(out, frames[0].bytes());
            self.ports.counters.count_outcome(port, sent);
        }
        self.ports.count_drop(generation, port, outcomes[0]);
        self.pipeline.outbox().frames().for_each(|outgoing| self.ports.post(port, outgoing));
    }
}

impl Ports {
    /// Runs the pipeline, and shows its outcomes to a trace if one is on.
    #[inline]
    fn run(
        &self,
        pipeline: &mut Pipeline,
        generation: &Generation,
        port: PortId,
        frames: &mut [Frame],
        outcomes: &mut [Outcome],
        now: Instant,
    ) {
        let traced = generation.state().traced.load(Relaxed) != 0;
        let Some(tap) = traced.then(|| self.links.tap.load_full()).flatten() else {
            return pipeline.process(generation, port, frames, outcomes, now);
        };
        let time = sys::monotonic_nanoseconds();
        let sight = |frame: &Frame| {
            let (bytes, interface) = (frame.bytes(), generation.arrival_interface(port, frame.bytes()));
            let (length, frame) = (bytes.len() as u32, &bytes[..bytes.len().min(SNAP_BYTES)]);
            let record = || TraceRecord {
                time,
                engine: Engine::AfXdp,
                interface,
                length,
                frame: frame.to_vec(),
                outcome: Outcome::Host,
            };
            tap.wants_packet(interface, frame).then(record)
        };
        let records: Vec<_> = frames.iter().map(sight).collect();
        pipeline.process(generation, port, frames, outcomes, now);
        for (record, &outcome) in records.into_iter().zip(&*outcomes) {
            let outcome = if outcome == Outcome::Host { Outcome::Drop(DropReason::RouteChanged) } else { outcome };
            if let Some(record) = record.filter(|_| tap.wants_outcome(outcome))
                && tap.records.try_send(TraceRecord { outcome, ..record }).is_err()
            {
                self.counters.add(port, COUNTER_UNTRACED, 1);
            }
        }
    }

    fn count_drop(&self, generation: &Generation, port: PortId, outcome: Outcome) {
        self.links.unscreened.note(generation, outcome);
        match outcome {
            Outcome::Drop(reason) => self.counters.count_outcome(port, Err(reason)),
            // The XDP program saw an earlier generation, and only it can pass a packet to the kernel.
            Outcome::Host => self.counters.count_outcome(port, Err(DropReason::RouteChanged)),
            _ => {}
        }
    }

    /// Gives a socket on `port` if it has room for a packet of so many frames and bytes, which is counted as sent.
    #[inline(always)]
    fn admit(&mut self, socket: u16, port: PortId, frames: usize, bytes: usize) -> Result<&mut Socket, DropReason> {
        let socket = &mut self.sockets[usize::from(socket)];
        if !socket.has_room(frames) {
            return Err(DropReason::TxFull);
        }
        socket.info.sent.add(1);
        self.counters.sent(port, bytes);
        Ok(socket)
    }

    /// Copies a packet into the first pool, and stages it.
    fn send_copy(&mut self, port: PortId, frame: &[u8]) -> Result<(), DropReason> {
        let socket = self.senders[0][port.index()].ok_or(DropReason::NoWorker)?;
        let pieces = frame.len().div_ceil(self.pools[0].piece_bytes());
        if pieces > self.pools[0].free.len() || (pieces > 1 && !self.sockets[usize::from(socket)].takes_chains()) {
            return Err(DropReason::TxFull);
        }
        self.admit(socket, port, pieces, frame.len())?;
        self.pools[0].scatter(frame, &mut self.sockets[usize::from(socket)].staged);
        Ok(())
    }

    /// Sends a frame from the outbox on its way. `port` is where the packet that caused it came in.
    #[cold]
    fn post(&mut self, port: PortId, OutboxFrame { frame, egress, arrived_on }: OutboxFrame) {
        let outcome = match egress {
            Egress::Port(out) => self.send_copy(out, frame),
            Egress::Neighbor { interface, address } => match self.links.unresolved.try_reserve() {
                Ok(slot) => {
                    return slot.send(Unresolved {
                        interface,
                        address,
                        held: Held { frame: frame.to_vec(), arrived_on },
                    });
                }
                Err(_) => Err(DropReason::HoldFull),
            },
        };
        if arrived_on.is_some() {
            self.counters.count_outcome(port, outcome);
        }
    }
}
