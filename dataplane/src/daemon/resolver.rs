//! Joins the neighbour cache to the wire and the FIB.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use peregrine_common::configuration::{Dataplane, Engine};
use peregrine_common::linux::Host;
use peregrine_ebpf::Events;
use peregrine_ebpf::layout::{Event, InterfaceId, SNAP_BYTES};
use tokio::sync::mpsc;

use super::watched::Watched;
use crate::counters::PortCounters;
use crate::fib::{Fib, Generation};
use crate::neighbor::{Action, Held, Neighbors, Settings, Table, wire};
use crate::pipeline::{DropReason, Egress, Outcome, Pipeline};
use crate::protection::Questions;
use crate::sys::{self, PacketSocket};
use crate::trace::{Tap, TraceRecord};
use crate::worker::Unresolved;

/// The most frames that may be on their way from the workers to the neighbour cache.
const UNRESOLVED_BACKLOG: usize = 4096;
/// The most of those frames that one turn of the router takes.
const UNRESOLVED_TURN: usize = 256;

/// Work for [`Resolver::handle`].
pub enum Input {
    /// The XDP program has seen ARP or neighbour discovery frames.
    Discovery,
    Unresolved(Unresolved),
}

pub struct Resolver {
    neighbors: Neighbors,
    counters: Box<PortCounters>,
    discovery: Watched<Events>,
    unresolved: mpsc::Receiver<Unresolved>,
    socket: PacketSocket,
    questions: Questions,
    /// Makes the ICMP errors for neighbours that never answer.
    pipeline: Pipeline,
    tap: Arc<ArcSwapOption<Tap>>,
}

fn settings(config: &Dataplane) -> Settings {
    Settings {
        reachable: Duration::from_secs(config.neighbor_reachable_seconds.into()),
        max_hosts: config.max_neighbors as usize,
    }
}

impl Resolver {
    /// Starts with the neighbours that `fib` has. Also gives the channel by which workers hand it frames.
    pub fn new(
        config: &Dataplane,
        fib: &Fib,
        discovery: Events,
        questions: Questions,
        tap: Arc<ArcSwapOption<Tap>>,
    ) -> std::io::Result<(Resolver, mpsc::Sender<Unresolved>)> {
        let (mut neighbors, now) = (Neighbors::new(settings(config)), Instant::now());
        for (key, _) in fib.adjacencies() {
            fib.neighbor(key.0, key.1).into_iter().for_each(|mac| neighbors.adopt(key, mac, now));
        }
        let pipeline = Pipeline::new(config.icmp_per_second);
        let (discovery, socket) = (Watched::new(discovery)?, PacketSocket::open()?);
        let (sender, unresolved) = mpsc::channel(UNRESOLVED_BACKLOG);
        Ok((
            Resolver { neighbors, counters: Box::default(), discovery, unresolved, socket, questions, pipeline, tap },
            sender,
        ))
    }

    pub fn table(&self) -> Table {
        self.neighbors.table().clone()
    }

    /// The counts of the frames that the resolver sent or dropped.
    pub fn counters(&self) -> &PortCounters {
        &self.counters
    }

    pub fn has_backlog(&self) -> bool {
        self.discovery.unfinished
    }

    /// Waits for work. It is safe to cancel.
    pub async fn next_input(&mut self) -> Input {
        tokio::select! {
            () = self.discovery.ready() => Input::Discovery,
            Some(unresolved) = self.unresolved.recv() => Input::Unresolved(unresolved),
        }
    }

    pub fn handle(&mut self, input: Input, fib: &mut Fib) {
        let generation = fib.generation();
        match input {
            Input::Discovery => self.discovery.take().iter().for_each(|event| self.observe(&generation, event)),
            Input::Unresolved(first) => {
                self.hold(&generation, first);
                self.take_unresolved(fib, UNRESOLVED_TURN);
            }
        }
    }

    /// Takes every frame that the workers have handed over, and sends those whose neighbour is known by now.
    pub fn drain(&mut self, fib: &mut Fib) {
        self.take_unresolved(fib, UNRESOLVED_BACKLOG);
    }

    fn take_unresolved(&mut self, fib: &mut Fib, most: usize) {
        let generation = fib.generation();
        for _ in 0..most {
            let Ok(unresolved) = self.unresolved.try_recv() else { break };
            self.hold(&generation, unresolved);
        }
        self.run_actions(fib);
    }

    /// Runs the neighbour cache's timers.
    pub fn tick(&mut self, fib: &Fib) {
        self.neighbors.tick(Instant::now(), |(ifindex, address)| fib.take_used(ifindex, address));
    }

    /// Forgets the neighbours of interfaces that have gone since `before`, asks again on those that have come up,
    /// and takes the host's permanent entries.
    pub fn follow_interfaces(&mut self, before: &Generation, host: &Host, fib: &mut Fib) {
        let (after, now) = (fib.generation(), Instant::now());
        for (id, old) in before.interfaces() {
            if after.interface_by_id(id).is_none_or(|new| new.index != old.index) {
                self.neighbors.flush(old.index);
            }
        }
        for (id, new) in after.interfaces() {
            let old = before.interface_by_id(id).filter(|old| old.index == new.index);
            if new.up && old.is_none_or(|old| !old.up || old.mac != new.mac) {
                self.neighbors.refresh(new.index, now);
            }
        }
        let mut permanent = host.static_neighbors.clone();
        permanent.retain(|(ifindex, _), _| after.interface_by_index(*ifindex).is_some());
        self.neighbors.set_static(&permanent, now);
        self.run_actions(fib);
    }

    pub fn configure(&mut self, config: &Dataplane) {
        self.neighbors.settings = settings(config);
        self.pipeline = Pipeline::new(config.icmp_per_second);
    }

    /// Learns from an ARP or neighbour discovery frame.
    fn observe(&mut self, generation: &Generation, event: &Event) {
        if let Some(interface) = generation.interface_by_id(InterfaceId::new(event.interface as usize))
            && let Some(claim) = wire::parse(&event.frame[..SNAP_BYTES.min(event.length as usize)], interface)
        {
            self.neighbors.heard(interface.index, claim, Instant::now());
        }
    }

    fn hold(&mut self, generation: &Generation, Unresolved { interface, address, held }: Unresolved) {
        match generation.interface_by_id(interface) {
            Some(interface) => self.neighbors.hold((interface.index, address), held, Instant::now()),
            None => self.count(generation, &held, Err(DropReason::LinkDown)),
        }
    }

    /// Tells the cache of the FIB's gateways, and does all that the cache asks for.
    pub fn run_actions(&mut self, fib: &mut Fib) {
        if fib.take_gateways_changed() {
            let gateways = fib.adjacencies().filter_map(|(key, gateway)| gateway.then_some(key)).collect();
            self.neighbors.set_gateways(&gateways, Instant::now());
        }
        let generation = &*fib.generation();
        while let Some(action) = self.neighbors.next_action() {
            match action {
                Action::Publish((ifindex, address), mac) => fib.set_neighbor(ifindex, address, mac),
                Action::Solicit((ifindex, address), known) => {
                    if let Some((id, interface)) = generation.interface_by_index(ifindex) {
                        self.questions.note(id, address);
                        let frame = wire::solicitation(interface, address, known, generation.host_address.ipv4);
                        let _ = self.send(generation, id, &frame);
                    }
                }
                Action::Send((ifindex, _), mac, mut held) => {
                    held.frame[..6].copy_from_slice(&mac);
                    let interface = generation.interface_by_index(ifindex).ok_or(DropReason::LinkDown);
                    let sent = interface.and_then(|(id, _)| self.send(generation, id, &held.frame));
                    self.count(generation, &held, sent);
                }
                Action::Drop(reason, held) => {
                    self.count(generation, &held, Err(reason));
                    if let (DropReason::NeighborFailed, Some(arrived_on)) = (reason, held.arrived_on) {
                        self.report_unreachable(generation, arrived_on, &held.frame);
                    }
                }
            }
        }
    }

    fn report_unreachable(&mut self, generation: &Generation, arrived_on: InterfaceId, frame: &[u8]) {
        self.pipeline.report_failed_neighbor(generation, arrived_on, frame, Instant::now());
        let Some((egress, frame)) =
            self.pipeline.outbox().frames().map(|error| (error.egress, error.frame.to_vec())).next()
        else {
            return;
        };
        match egress {
            Egress::Port(port) => drop(self.send(generation, port.into(), &frame)),
            Egress::Neighbor { interface, address } => {
                self.hold(generation, Unresolved { interface, address, held: Held { frame, arrived_on: None } })
            }
        }
    }

    fn send(&self, generation: &Generation, interface: InterfaceId, frame: &[u8]) -> Result<(), DropReason> {
        let working =
            generation.interface_by_id(interface).filter(|interface| interface.up).ok_or(DropReason::LinkDown)?;
        self.socket.send(working.port_index(), frame).map_err(|_| DropReason::TxFull)?;
        self.counters.sent(generation.record(interface).load_port(), frame.len());
        Ok(())
    }

    /// Counts what became of a packet that was held, and tells a trace if it was dropped.
    fn count(&self, generation: &Generation, held: &Held, outcome: Result<(), DropReason>) {
        let Some(interface) = held.arrived_on else { return };
        self.counters.count_outcome(generation.record(interface).load_port(), outcome);
        if let (Err(reason), Some(tap)) = (outcome, &*self.tap.load()) {
            let (length, frame) = (held.frame.len() as u32, held.frame[..held.frame.len().min(SNAP_BYTES)].to_vec());
            let time = sys::monotonic_nanoseconds();
            let _ = tap.records.try_send(TraceRecord {
                time,
                engine: Engine::AfXdp,
                interface,
                length,
                frame,
                outcome: Outcome::Drop(reason),
            });
        }
    }
}
