//! A worker's loop: receive a batch, run the pipeline, send, and sleep when there is nothing to do.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::poll::{PollFd, PollFlags, poll};
use peregrine_common::configuration::Engine;
use peregrine_ebpf::layout::{COUNTER_UNTRACED, MAX_MTU, MAX_PORTS, PortId, SNAP_BYTES};
use smallvec::SmallVec;
use xsk_rs::FrameDesc;

use super::pool::Pool;
use super::socket::{Socket, SocketInfo};
use super::{Binding, FrameCounts, Links, Plan, Stop, Unresolved};
use crate::counters::PortCounters;
use crate::fib::Generation;
use crate::neighbor::Held;
use crate::packet::TAG_BYTES;
use crate::pipeline::{DropReason, Egress, Frame, MIN_BUFFER, OutboxFrame, Outcome, Pipeline};
use crate::sys;
use crate::trace::TraceRecord;

/// The most frames taken from one receive ring before sending.
const BATCH: usize = 256;
/// The most that go through the pipeline together. Frames share few cache sets, so more would evict each other.
const RUN: usize = 64;
/// After a batch of so many frames more are surely coming, and a pinned worker waits this long before it sleeps. To
/// let its core halt and wake it again would cost more.
const HEAVY: usize = 16;
const LINGER: Duration = Duration::from_micros(100);
/// How long a stopping worker waits for its last frames to leave.
const LAST_FRAMES: Duration = Duration::from_millis(100);

pub struct Worker {
    pipeline: Pipeline,
    /// A packet of several frames, in one piece.
    gathered: Vec<u8>,
    ports: Ports,
    busy_poll: bool,
    lingers: bool,
}

/// Everything that a packet can leave by.
struct Ports {
    sockets: Vec<Socket>,
    /// For each port, the socket that sends.
    senders: [Option<u16>; MAX_PORTS],
    pool: Pool,
    multi_buffer: bool,
    counters: Arc<PortCounters>,
    links: Links,
}

impl Worker {
    /// Binds queue `index` of each port, and every `workers`th one after it.
    pub fn new(
        index: usize,
        plan: &Plan,
        binding: Binding,
        links: Links,
        counters: Arc<PortCounters>,
    ) -> anyhow::Result<Worker> {
        let queues = plan
            .ports
            .iter()
            .flat_map(|port| (index as u32..port.queues.rx).step_by(plan.workers()).map(move |queue| (port, queue)));
        let mut pool =
            Pool::new(queues.clone().count() * binding.fill_rings() + plan.ports.len(), plan.settings.huge_pages)?;
        let (mut sockets, mut senders) = (Vec::new(), [None; MAX_PORTS]);
        for (port, queue) in queues {
            let mut socket = Socket::bind(&pool, port, queue, index, binding)
                .with_context(|| format!("cannot bind an AF_XDP socket to queue {queue} of {}", port.name))?;
            socket.refill(&mut pool);
            senders[port.number.index()].get_or_insert(sockets.len() as u16);
            sockets.push(socket);
        }
        let ports = Ports { sockets, senders, pool, multi_buffer: binding.multi_buffer, counters, links };
        let (pipeline, gathered) =
            (Pipeline::new(plan.settings.icmp_per_second), Vec::with_capacity(2 * MAX_MTU as usize));
        let lingers = !plan.settings.cpus.is_empty() && !binding.busy_poll;
        Ok(Worker { pipeline, gathered, ports, busy_poll: binding.busy_poll, lingers })
    }

    pub fn sockets(&self) -> Vec<Arc<SocketInfo>> {
        self.ports.sockets.iter().map(|socket| socket.info.clone()).collect()
    }

    /// Runs until `stop`, and then until its rings are empty.
    pub fn run(mut self, stop: &Stop, counts: &FrameCounts) {
        let sockets = self.sockets();
        let descriptors = sockets.iter().map(|socket| socket.fd.as_fd()).chain([stop.bell.as_fd()]);
        let mut descriptors: Vec<_> = descriptors.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let mut frames = [FrameDesc::default(); BATCH];
        let (mut nap_milliseconds, mut stopped_at, mut awake_until) = (1u8, None, Instant::now());
        counts.total.set(self.ports.pool.total as u64);
        loop {
            let stopping = stop.requested.load(Relaxed);
            let received = self.serve(&mut frames);
            if received >= HEAVY && self.lingers {
                awake_until = Instant::now() + LINGER;
            }
            if received > 0 {
                nap_milliseconds = 1;
                continue;
            }
            if Instant::now() < awake_until {
                // The thread that receives for it may be on this core.
                std::thread::yield_now();
                continue;
            }
            let Ports { sockets, pool, .. } = &self.ports;
            counts
                .unaccounted
                .set(pool.total.abs_diff(pool.free.len() + sockets.iter().map(Socket::frames).sum::<usize>()) as u64);
            let sending = sockets.iter().any(Socket::is_sending);
            if stopping && (!sending || stopped_at.get_or_insert_with(Instant::now).elapsed() > LAST_FRAMES) {
                return;
            }
            if !self.busy_poll {
                // No event says that a frame has been sent, so look again, ever less often if a port is stuck.
                let _ = poll(&mut descriptors, sending.then_some(nap_milliseconds));
                nap_milliseconds = nap_milliseconds.saturating_mul(2);
            }
        }
    }

    /// One round of all sockets. Gives how many frames were received.
    fn serve(&mut self, frames: &mut [FrameDesc]) -> usize {
        let mut received = 0;
        for socket in 0..self.ports.sockets.len() {
            let count = self.ports.sockets[socket].receive(frames);
            if count > 0 {
                received += count;
                let generation = self.ports.links.fib.load();
                self.process(&generation, socket, &mut frames[..count]);
                drop(generation);
                self.ports.transmit();
            }
            self.ports.sockets[socket].refill(&mut self.ports.pool);
        }
        if received == 0 {
            self.ports.transmit();
        }
        received
    }

    fn process(&mut self, generation: &Generation, socket: usize, mut frames: &mut [FrameDesc]) {
        let (port, now) = (self.ports.sockets[socket].info.port, Instant::now());
        while !frames.is_empty() {
            let pool = &self.ports.pool;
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
                self.forward_in_place(generation, port, run, now);
                continue;
            }
            chain.push(run[0]);
            if !run[0].has_more_frames() {
                info.received.add(1);
                self.forward_gathered(generation, socket, now);
            }
        }
    }

    #[inline]
    fn forward_in_place(&mut self, generation: &Generation, port: PortId, descriptors: &mut [FrameDesc], now: Instant) {
        let pool = &self.ports.pool;
        // SAFETY: the frames came from the receive ring, and none is handed on before its `Frame` has been read.
        let buffers = descriptors.iter().map(|frame| (unsafe { pool.buffer(frame) }, frame.lengths().data()));
        let mut frames: SmallVec<[Frame; RUN]> = buffers.map(|(buffer, length)| Frame::new(buffer, length)).collect();
        let mut outcomes = [Outcome::Host; RUN];
        self.ports.run(&mut self.pipeline, generation, port, &mut frames, &mut outcomes, now);
        for ((descriptor, frame), outcome) in descriptors.iter_mut().zip(frames).zip(outcomes) {
            let length = frame.bytes().len();
            if let Outcome::Forward { port: out, .. } = outcome {
                self.ports.pool.set_length(descriptor, length);
                let staged =
                    self.ports.sender(out, 1, length).map(|socket| self.ports.sockets[socket].staged.push(*descriptor));
                self.ports.counters.count_outcome(port, staged);
                if staged.is_ok() {
                    continue;
                }
            }
            self.ports.pool.free.push(*descriptor);
            self.ports.count_drop(port, outcome);
        }
        self.pipeline.outbox().frames().for_each(|outgoing| self.ports.post(port, outgoing));
    }

    /// Forwards the packet that a socket's chain holds. It is copied twice, which is cheap beside its size.
    #[cold]
    fn forward_gathered(&mut self, generation: &Generation, socket: usize, now: Instant) {
        let Ports { sockets, pool, .. } = &mut self.ports;
        let port = sockets[socket].info.port;
        self.gathered.clear();
        for frame in sockets[socket].chain.drain(..) {
            // SAFETY: the frame came from the receive ring, and is freed after this use.
            self.gathered.extend_from_slice(&unsafe { pool.buffer(&frame) }[..frame.lengths().data()]);
            pool.free.push(frame);
        }
        let length = self.gathered.len();
        self.gathered.resize(length + MIN_BUFFER, 0);
        let (mut frames, mut outcomes) = ([Frame::new(&mut self.gathered, length)], [Outcome::Host]);
        self.ports.run(&mut self.pipeline, generation, port, &mut frames, &mut outcomes, now);
        if let Outcome::Forward { port: out, .. } = outcomes[0] {
            let sent = self.ports.send_copy(out, frames[0].bytes());
            self.ports.counters.count_outcome(port, sent);
        }
        self.ports.count_drop(port, outcomes[0]);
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

    fn count_drop(&self, port: PortId, outcome: Outcome) {
        match outcome {
            Outcome::Drop(reason) => self.counters.count_outcome(port, Err(reason)),
            // The XDP program saw an earlier generation, and only it can pass a packet to the kernel.
            Outcome::Host => self.counters.count_outcome(port, Err(DropReason::RouteChanged)),
            _ => {}
        }
    }

    /// The socket that has room for a packet of so many frames and bytes, which is counted as sent.
    #[inline(always)]
    fn sender(&self, port: PortId, frames: usize, bytes: usize) -> Result<usize, DropReason> {
        let index = usize::from(self.senders[port.index()].ok_or(DropReason::NoWorker)?);
        let socket = Some(&self.sockets[index]).filter(|socket| socket.has_room(frames)).ok_or(DropReason::TxFull)?;
        socket.info.sent.add(1);
        self.counters.sent(port, bytes);
        Ok(index)
    }

    fn send_copy(&mut self, port: PortId, frame: &[u8]) -> Result<(), DropReason> {
        let pieces = frame.len().div_ceil(Pool::PIECE);
        if pieces > self.pool.free.len() || (pieces > 1 && !self.multi_buffer) {
            return Err(DropReason::TxFull);
        }
        let socket = self.sender(port, pieces, frame.len())?;
        self.pool.scatter(frame, &mut self.sockets[socket].staged);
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

    fn transmit(&mut self) {
        self.sockets.iter_mut().for_each(|socket| socket.transmit(&mut self.pool));
    }
}
