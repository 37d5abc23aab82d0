//! Following the host: from its links to attached ports and the FIB's interfaces.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use peregrine_common::configuration::{Dataplane, Sflow};
use peregrine_common::linux::{self, Host};
use peregrine_ebpf::layout::{MAX_INTERFACES, MAX_PORTS, PortId};
use peregrine_ebpf::{Pins, Program};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tracing::{error, info, warn};

use super::filters::Filters;
use super::kernel_rules::KernelRules;
use super::ports::Ports;
use super::probe::{Devices, probe};
use super::selection::{Selection, select_ports};
use super::watched::Watched;
use crate::classifier::Store;
use crate::device::{self, Netlink};
use crate::fib::{Fib, Generation};
use crate::flowspec::Duty;

/// The fault of a configured name that no link has. It is the only fault that a cold start puts up with.
const MISSING: &str = "no such interface";

/// The kernel's notifications of changes to links and to their XDP features.
pub struct Subscriptions {
    host: watch::Receiver<Arc<Host>>,
    features: Watched<Netlink>,
}

impl Subscriptions {
    pub fn open() -> anyhow::Result<Subscriptions> {
        let features = Watched::new(device::feature_changes()?)?;
        Ok(Subscriptions { host: linux::watch().context("cannot read the host's links")?, features })
    }

    /// The newest view of the host.
    pub fn host(&self) -> Arc<Host> {
        self.host.borrow().clone()
    }
}

/// The host's links, and which of them are the dataplane's.
pub struct Topology {
    host: Arc<Host>,
    subscriptions: Subscriptions,
    ports: Ports,
    kernel_rules: KernelRules,
    /// Why a configured interface is not forwarding, by name.
    faults: BTreeMap<String, String>,
    /// What the next [`Topology::apply`] has every routed interface do for FlowSpec.
    pub flowspec: Duty,
    probing: Option<JoinHandle<anyhow::Result<Devices>>>,
}

/// What [`Topology::apply`] did that the router's other parts must follow.
pub struct Applied {
    /// The generation that had the earlier interfaces.
    pub before: Arc<Generation>,
    /// The ids that were given to new ports.
    pub new_ports: Vec<PortId>,
    /// Whether a port was given up whose device still exists. Sockets on it would keep its queues from other users.
    pub released_a_device: bool,
}

impl Topology {
    /// Takes over the ports of an earlier process, if any, and attaches to no others yet.
    pub fn adopt(
        mut subscriptions: Subscriptions,
        program: Program,
        pins: Pins,
        fib: &Fib,
        config: &Dataplane,
    ) -> anyhow::Result<Topology> {
        let host = subscriptions.host.borrow_and_update().clone();
        let ports = Ports::adopt(program, pins, &fib.generation(), config.xdp_mode)?;
        Ok(Topology {
            host,
            subscriptions,
            ports,
            kernel_rules: KernelRules::default(),
            faults: BTreeMap::new(),
            flowspec: Duty::None,
            probing: None,
        })
    }

    pub fn host(&self) -> &Arc<Host> {
        &self.host
    }

    pub fn ports(&self) -> &Ports {
        &self.ports
    }

    pub fn kernel_rules(&self) -> &KernelRules {
        &self.kernel_rules
    }

    pub fn program_mut(&mut self) -> &mut Program {
        &mut self.ports.program
    }

    /// Why each configured interface that is not forwarding is not, by name.
    pub fn faults(&self) -> &BTreeMap<String, String> {
        &self.faults
    }

    /// The name and fault of a configured interface that exists and cannot be used.
    pub fn first_unusable(&self) -> Option<(&String, &String)> {
        self.faults.iter().find(|(_, fault)| *fault != MISSING)
    }

    /// Lets the next [`Topology::apply`] try at once to attach where that has failed.
    pub fn retry_failed_ports(&mut self) {
        self.ports.forget_failures();
    }

    /// Takes the newest view of the host without waiting. Gives whether it had changed.
    pub fn poll_host(&mut self) -> bool {
        let changed = self.subscriptions.host.has_changed().unwrap_or(false);
        if changed {
            self.host = self.subscriptions.host.borrow_and_update().clone();
        }
        changed
    }

    /// Waits until the host or a port's device has changed, so that [`Topology::apply`] is due. It is safe to cancel.
    pub async fn changed(&mut self, config: &Dataplane) {
        loop {
            tokio::select! {
                Ok(()) = self.subscriptions.host.changed() => {
                    self.host = self.subscriptions.host.borrow_and_update().clone();
                    return;
                }
                () = self.subscriptions.features.ready() => {
                    self.subscriptions.features.source.discard();
                    self.start_probe(config);
                }
                devices = super::finished(&mut self.probing) => {
                    if devices.is_ok_and(|devices| self.ports.update_devices(devices)) {
                        return;
                    }
                }
            }
        }
    }

    /// Brings the ports and the FIB's interfaces into line with the host and the configuration. When a link has
    /// lost its carrier, nothing that could block comes before the FIB is changed.
    pub fn apply(
        &mut self,
        config: &Dataplane,
        sflow: Option<&Sflow>,
        fib: &mut Fib,
        (filters, rules): (&mut Filters, &mut Store),
    ) -> Applied {
        let selection = select_ports(&self.host, config);
        if self.ports.attach(&self.host, &selection, config.xdp_mode) {
            // A probe that is under way started too early to know of the new port.
            self.probing = None;
            match probe(&port_names(&selection)) {
                Ok(devices) => self.ports.devices.extend(devices),
                Err(error) => error!("cannot examine the ports: {error:#}"),
            }
        }
        let before = fib.generation();
        let mut interfaces = self.ports.interfaces(&selection);
        interfaces.iter_mut().filter(|it| it.routed).for_each(|interface| interface.flowspec = self.flowspec);
        self.kernel_rules.apply(&self.host, &mut interfaces, fib);
        crate::sflow::set_rates(sflow, &mut interfaces);
        filters.prepare(&mut interfaces, &self.host, rules, fib);
        if let Err(error) = fib.sync_host(&interfaces, &self.host) {
            error!("cannot follow a change to the host: {error}");
        }
        filters.publish(rules, fib);
        let (after, mut new_ports) = (fib.generation(), Vec::new());
        self.ports.register_egress(&after);
        if self.ports.finish_taking_over() {
            return Applied { before, ..self.apply(config, sflow, fib, (filters, rules)) };
        }
        for (id, new) in after.interfaces() {
            let old = before.interface_by_id(id).filter(|old| old.index == new.index);
            new_ports.extend(id.as_port().filter(|_| old.is_none()));
            if old.is_none_or(|old| old.up != new.up) {
                info!("{} is {}", new.name, if new.up { "up" } else { "down" });
            }
        }
        let detached = self.ports.detach_others(&selection);
        self.ports.report_fallbacks();
        self.note_faults(config, &selection, &after);
        let released_a_device = detached.iter().any(|ifindex| self.host.links.contains_key(ifindex));
        Applied { before, new_ports, released_a_device }
    }

    /// Looks for what the kernel does not announce: a change in the number of queues, or a forgotten egress.
    pub fn tick(&mut self, config: &Dataplane, generation: &Generation) {
        self.ports.register_egress(generation);
        if self.probing.is_none() {
            self.start_probe(config);
        }
    }

    fn note_faults(&mut self, config: &Dataplane, selection: &Selection, generation: &Generation) {
        let mut faults: BTreeMap<_, _> = selection.refused.clone();
        let missing = config.interfaces.iter().filter(|name| self.host.link_named(name).is_none());
        faults.extend(missing.map(|name| (name.clone(), MISSING.to_owned())));
        for interface in selection.interfaces.values().filter(|it| generation.interface_by_index(it.index).is_none()) {
            let no_room = || {
                let limits = format!(
                    "{MAX_PORTS} ports and bonds, and {} sub-interfaces and macvlans",
                    MAX_INTERFACES - MAX_PORTS
                );
                format!("it has the same tag as another sub-interface, or is past the limit of {limits}")
            };
            faults.insert(
                interface.name.clone(),
                self.ports.failure(interface.port_index()).map_or_else(no_room, str::to_owned),
            );
        }
        for (name, fault) in faults.iter().filter(|&(name, fault)| self.faults.get(name) != Some(fault)) {
            if fault == MISSING {
                warn!("{name}: {MISSING}; it will be used when it appears");
            } else {
                error!("{name} is not forwarding: {fault}");
            }
        }
        self.faults = faults;
    }

    /// Asks again, off this thread, what the ports can do.
    fn start_probe(&mut self, config: &Dataplane) {
        let ports = port_names(&select_ports(&self.host, config));
        self.probing = Some(tokio::task::spawn_blocking(move || probe(&ports)));
    }
}

fn port_names(selection: &Selection) -> Vec<(u32, String)> {
    let ports = selection.interfaces.values().filter(|interface| interface.is_port());
    ports.map(|port| (port.index, port.name.clone())).collect()
}
