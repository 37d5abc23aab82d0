//! Joins the neighbour cache to the wire and the FIB.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use peregrine_common::configuration::{Dataplane, Engine};
use peregrine_ebpf::layout::{Event, SNAP_BYTES};

use crate::fib::{Fib, Generation};
use crate::neighbor::{Action, Held, Neighbors, Settings, wire};
use crate::pipeline::{Next, Pipeline, Reason, Verdict};
use crate::sys::{self, PacketSocket};
use crate::tally::Tally;
use crate::trace::{Sighting, Tap};
use crate::worker::Unresolved;

pub struct Resolver {
    pub neighbors: Neighbors,
    pub tally: Box<Tally>,
    socket: PacketSocket,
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
    /// Starts with the neighbours that `fib` has.
    pub fn new(config: &Dataplane, fib: &Fib, tap: Arc<ArcSwapOption<Tap>>) -> std::io::Result<Resolver> {
        let (mut neighbors, now) = (Neighbors::new(settings(config)), Instant::now());
        for (key, _) in fib.adjacencies() {
            fib.neighbor(key.0, key.1).into_iter().for_each(|mac| neighbors.adopt(key, mac, now));
        }
        let pipeline = Pipeline::new(config.icmp_per_second);
        Ok(Resolver { neighbors, tally: Box::default(), socket: PacketSocket::open()?, pipeline, tap })
    }

    pub fn configure(&mut self, config: &Dataplane) {
        self.neighbors.settings = settings(config);
        self.pipeline = Pipeline::new(config.icmp_per_second);
    }

    /// Learns from an ARP or neighbour discovery frame.
    pub fn observe(&mut self, generation: &Generation, event: &Event) {
        if let Some(interface) = generation.interface(event.interface as usize)
            && let Some(claim) = wire::parse(&event.frame[..SNAP_BYTES.min(event.length as usize)], interface)
        {
            self.neighbors.heard(interface.index, claim, Instant::now());
        }
    }

    pub fn hold(&mut self, generation: &Generation, Unresolved { interface, address, held }: Unresolved) {
        match generation.interface(interface.into()) {
            Some(interface) => self.neighbors.hold((interface.index, address), held, Instant::now()),
            None => self.count(generation, &held, Err(Reason::LinkDown)),
        }
    }

    /// Tells the cache of the FIB's gateways, and does all that the cache asks for.
    pub fn settle(&mut self, fib: &mut Fib) {
        if fib.take_gateways_changed() {
            let gateways = fib.adjacencies().filter_map(|(key, gateway)| gateway.then_some(key)).collect();
            self.neighbors.set_gateways(&gateways, Instant::now());
        }
        let generation = &*fib.generation();
        while let Some(action) = self.neighbors.next_action() {
            match action {
                Action::Publish((ifindex, address), mac) => fib.set_neighbor(ifindex, address, mac),
                Action::Solicit((ifindex, address), known) => {
                    if let Some((number, interface)) = generation.interface_by_index(ifindex) {
                        let _ = self.send(generation, number, &wire::solicitation(interface, address, known));
                    }
                }
                Action::Send((ifindex, _), mac, mut held) => {
                    held.frame[..6].copy_from_slice(&mac);
                    let interface = generation.interface_by_index(ifindex).ok_or(Reason::LinkDown);
                    let sent = interface.and_then(|(number, _)| self.send(generation, number, &held.frame));
                    self.count(generation, &held, sent);
                }
                Action::Drop(reason, held) => {
                    self.count(generation, &held, Err(reason));
                    if let (Reason::NeighborFailed, Some(arrived_on)) = (reason, held.arrived_on) {
                        self.report_unreachable(generation, arrived_on, &held.frame);
                    }
                }
            }
        }
    }

    fn report_unreachable(&mut self, generation: &Generation, arrived_on: u16, frame: &[u8]) {
        self.pipeline.report_unreachable(generation, arrived_on, frame, Instant::now());
        let Some((next, frame)) = self.pipeline.outbox().iter().map(|error| (error.next, error.frame.to_vec())).next()
        else {
            return;
        };
        match next {
            Next::Port(port) => drop(self.send(generation, port.into(), &frame)),
            Next::Neighbor { interface, address } => {
                self.hold(generation, Unresolved { interface, address, held: Held { frame, arrived_on: None } })
            }
        }
    }

    fn send(&self, generation: &Generation, interface: u16, frame: &[u8]) -> Result<(), Reason> {
        let working =
            generation.interface(interface.into()).filter(|interface| interface.up).ok_or(Reason::LinkDown)?;
        self.socket.send(working.port_index(), frame).map_err(|_| Reason::TxFull)?;
        self.tally.sent(generation.record(interface).port.load(Relaxed) as usize, frame.len());
        Ok(())
    }

    /// Counts what became of a packet that was held, and tells a trace if it was dropped.
    fn count(&self, generation: &Generation, held: &Held, outcome: Result<(), Reason>) {
        let Some(interface) = held.arrived_on else { return };
        self.tally.settle(generation.record(interface).port.load(Relaxed) as usize, outcome);
        if let (Err(reason), Some(tap)) = (outcome, &*self.tap.load()) {
            let (length, frame) = (held.frame.len() as u32, held.frame[..held.frame.len().min(SNAP_BYTES)].to_vec());
            let time = sys::monotonic_nanoseconds();
            let _ = tap.sightings.try_send(Sighting {
                time,
                engine: Engine::AfXdp,
                interface,
                length,
                frame,
                verdict: Verdict::Drop(reason),
            });
        }
    }
}
