//! Following the host: from its links to attached ports, the FIB's interfaces, neighbours and workers.

use std::collections::BTreeMap;
use std::time::Instant;

use peregrine_common::configuration::{Engine, XdpMode};
use peregrine_ebpf::layout::{MAX_INTERFACES, MAX_PORTS};
use tracing::{error, info, warn};

use super::Router;
use super::ports::{self, Devices};
use super::selection::{Selection, select_ports};
use crate::fib::Generation;
use crate::worker::{Plan, PortPlan, Settings};

/// The problem of a configured name that no link has. It is the only one that a start puts up with.
pub const MISSING: &str = "no such interface";

impl Router {
    /// Brings everything into line with the host and the configuration. When a link has lost its carrier, nothing
    /// that could block comes before the FIB is changed.
    pub(super) fn reconcile(&mut self) {
        let selection = select_ports(&self.host, &self.config);
        if self.ports.attach(&selection, self.config.xdp_mode) {
            // A probe that is under way started too early to know of the new port.
            self.probing = None;
            match ports::probe(&port_names(&selection)) {
                Ok(devices) => self.ports.devices.extend(devices),
                Err(error) => error!("cannot examine the ports: {error:#}"),
            }
        }
        let before = self.fib.generation();
        if let Err(error) = self.fib.follow_host(&self.ports.interfaces(&selection), &self.host) {
            error!("cannot follow a change to the host: {error}");
        }
        let after = self.fib.generation();
        self.ports.register_egress(&after);
        self.follow_interfaces(&before, &after);
        let detached = self.ports.detach_others(&selection);
        self.note_problems(&selection, &after);
        // Sockets on a device that still exists would keep its queues from other users.
        let release = detached.iter().any(|ifindex| self.host.links.contains_key(ifindex));
        self.engine.want(self.plan(&after), release);
    }

    fn follow_interfaces(&mut self, before: &Generation, after: &Generation) {
        let now = Instant::now();
        for (number, old) in before.interfaces() {
            if after.interface(number.into()).is_none_or(|new| new.index != old.index) {
                self.resolver.neighbors.flush(old.index);
            }
        }
        for (number, new) in after.interfaces() {
            let old = before.interface(number.into()).filter(|old| old.index == new.index);
            if old.is_none() && new.vlan.is_none() {
                self.restart_counters(number.into());
            }
            if old.is_none_or(|old| old.up != new.up) {
                info!("{} is {}", new.name, if new.up { "up" } else { "down" });
            }
            if new.up && old.is_none_or(|old| !old.up || old.mac != new.mac) {
                self.resolver.neighbors.refresh(new.index, now);
            }
        }
        let mut permanent = self.host.static_neighbors.clone();
        permanent.retain(|(ifindex, _), _| after.interface_by_index(*ifindex).is_some());
        self.resolver.neighbors.set_static(&permanent, now);
        self.resolver.settle(&mut self.fib);
    }

    fn note_problems(&mut self, selection: &Selection, generation: &Generation) {
        let mut problems: BTreeMap<_, _> = selection.refused.clone();
        let missing = self.config.interfaces.iter().filter(|name| self.host.link_named(name).is_none());
        problems.extend(missing.map(|name| (name.clone(), MISSING.to_owned())));
        for interface in selection.interfaces.values().filter(|it| generation.interface_by_index(it.index).is_none()) {
            let no_room = || {
                let limits = format!("{MAX_PORTS} ports and {} sub-interfaces", MAX_INTERFACES - MAX_PORTS);
                format!("it has the same tag as another sub-interface, or is past the limit of {limits}")
            };
            problems.insert(
                interface.name.clone(),
                self.ports.failures.get(&interface.port_index()).cloned().unwrap_or_else(no_room),
            );
        }
        for (name, problem) in problems.iter().filter(|&(name, problem)| self.problems.get(name) != Some(problem)) {
            if problem == MISSING {
                warn!("{name}: {MISSING}; it will be used when it appears");
            } else {
                error!("{name} is not forwarding: {problem}");
            }
        }
        self.problems = problems;
    }

    fn plan(&self, generation: &Generation) -> Plan {
        let config = &self.config;
        let (mut ports, mut largest_mtu, mut all_zero_copy) = (Vec::new(), 0, true);
        for (number, port) in generation.interfaces().filter(|(_, interface)| interface.vlan.is_none()) {
            let Some(device) = self.ports.devices.get(&port.index) else { continue };
            ports.push(PortPlan {
                number: number.into(),
                ifindex: port.index,
                name: port.name.clone(),
                queues: device.queues,
            });
            largest_mtu = port.mtu.max(largest_mtu);
            all_zero_copy &= device.features.zero_copy && self.ports.mode(port.index) == Some(XdpMode::Native);
        }
        // On a queue that is bound zero-copy, the kernel copies each frame that the XDP program forwards.
        let zero_copy = config.zero_copy && config.engine != Engine::Xdp && all_zero_copy && !ports.is_empty();
        let (cpus, huge_pages, busy_poll, icmp_per_second) =
            (config.cpus.clone(), config.huge_pages, config.busy_poll, config.icmp_per_second);
        Plan { ports, largest_mtu, settings: Settings { cpus, zero_copy, huge_pages, busy_poll, icmp_per_second } }
    }

    /// Asks again, off this thread, what the ports can do. Nothing announces a change in the number of queues.
    pub(super) fn start_probe(&mut self) {
        let ports = port_names(&select_ports(&self.host, &self.config));
        self.probing = Some(tokio::task::spawn_blocking(move || ports::probe(&ports)));
    }

    pub(super) fn probed(&mut self, mut devices: Devices) {
        devices.retain(|ifindex, device| self.ports.devices.get(ifindex).is_some_and(|known| known != device));
        if !devices.is_empty() {
            self.ports.devices.extend(devices);
            self.reconcile();
        }
    }
}

fn port_names(selection: &Selection) -> Vec<(u32, String)> {
    let ports = selection.interfaces.values().filter(|interface| interface.vlan.is_none());
    ports.map(|port| (port.index, port.name.clone())).collect()
}
