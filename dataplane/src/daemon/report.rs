//! The dataplane's state, as the control socket and the metrics show it.

use peregrine_common::api::dataplane::{FullStatus, Interface, Queue, Status};

use super::Router;
use crate::packet::mac_text;
use crate::worker::{SocketInfo, Workers};

/// The fields of the kernel's `struct xdp_statistics` that are errors. The last is not: it counts idle polls.
const RING_ERRORS: [&str; 5] =
    ["rx_dropped", "rx_invalid_descs", "tx_invalid_descs", "rx_ring_full", "rx_fill_ring_empty_descs"];

impl Router {
    pub(super) fn status(&self) -> Status {
        let (usage, workers) = (self.fib.usage(), self.engine.workers());
        let (frames, frames_unaccounted) = workers.map_or((0, 0), Workers::frames);
        Status {
            engine: self.engine.in_use(),
            zero_copy: workers.is_some_and(|workers| workers.zero_copy),
            workers: workers.map_or(0, Workers::count),
            adopted: self.adopted,
            controlplane_connected: self.feed.is_connected(),
            generation: usage.generations,
            prefixes: usage.prefixes,
            max_prefixes: self.fib.limits(),
            controlplane_routes: usage.learned,
            stale_routes: usage.stale,
            refused_routes: usage.refused,
            groups: usage.groups,
            neighbors: self.resolver.table().len() as u64,
            fib_used_bytes: usage.used_bytes,
            fib_total_bytes: usage.total_bytes,
            frames,
            frames_unaccounted,
        }
    }

    pub(super) fn full_status(&self) -> FullStatus {
        let mut status = FullStatus::from(self.status());
        let memory = self.engine.workers().map(|workers| workers.memory).unwrap_or_default();
        (status.packet_buffer_bytes, status.socket_kernel_bytes) = (memory.buffer_bytes, memory.kernel_bytes);
        status
    }

    /// Why the dataplane is not doing its whole job, if it is not. A port that is down or absent is no fault.
    pub(super) fn health(&self) -> Result<(), String> {
        let faults = [
            self.engine.failure().map(str::to_owned),
            self.topology.first_unusable().map(|(name, problem)| format!("{name}: {problem}")),
            (self.fib.usage().refused > 0).then(|| "the FIB is full and has refused routes".to_owned()),
            (!self.feed.is_connected()).then(|| "the control plane is not connected".to_owned()),
        ];
        faults.into_iter().flatten().next().map_or(Ok(()), Err)
    }

    pub(super) fn interfaces(&self) -> Vec<Interface> {
        let (generation, totals) = (self.fib.generation(), self.totals());
        let sockets = self.engine.workers().map_or(&[][..], |workers| &workers.sockets);
        let working = generation.interfaces().map(|(id, interface)| {
            // A bond's first member stands for it.
            let below = generation.interface_by_index(interface.port_index());
            let sender = below.and_then(|(_, it)| it.bond_members.first().copied()).unwrap_or(interface.port_index());
            Interface {
                name: interface.name.clone(),
                index: Some(interface.index),
                up: interface.up,
                problem: self
                    .engine
                    .failure()
                    .filter(|_| !sockets.iter().any(|socket| socket.ifindex == sender))
                    .map(str::to_owned),
                mac: Some(mac_text(interface.mac)),
                mtu: interface.mtu,
                addresses: interface
                    .addresses
                    .iter()
                    .map(|own| format!("{}/{}", own.address, own.network.length()))
                    .collect(),
                parent: interface
                    .lower_index()
                    .and_then(|lower| generation.interface_by_index(lower))
                    .map(|(_, port)| port.name.clone()),
                vlan: interface.vlan_id(),
                reverse_path: interface.reverse_path,
                xdp_mode: self.topology.ports().mode(sender),
                takes_redirects: interface.takes_redirects,
                counters: id.as_port().map(|port| self.statistics.of_port(port, &totals)).unwrap_or_default(),
                queues: sockets
                    .iter()
                    .filter(|socket| socket.ifindex == interface.index)
                    .map(|socket| queue(socket))
                    .collect(),
            }
        });
        let broken = self.topology.faults().iter().map(|(name, problem)| {
            let link = self.topology.host().link_named(name);
            let (index, mtu) = (link.map(|link| link.index), link.map_or(0, |link| link.mtu));
            Interface { name: name.clone(), index, mtu, problem: Some(problem.clone()), ..Default::default() }
        });
        let mut interfaces: Vec<_> = working.chain(broken).collect();
        interfaces.iter_mut().for_each(|interface| interface.queues.sort_by_key(|queue| queue.queue));
        interfaces.sort_by(|a, b| a.name.cmp(&b.name));
        interfaces
    }
}

fn queue(socket: &SocketInfo) -> Queue {
    let kernel = socket.statistics();
    let errors = RING_ERRORS.into_iter().zip(kernel).chain([("tx_dropped", socket.refused.get())]);
    let errors = errors.map(|(name, count)| (name.to_owned(), count)).collect();
    Queue {
        queue: socket.queue,
        worker: socket.worker,
        rx_packets: socket.received.get(),
        tx_packets: socket.sent.get(),
        errors,
    }
}
