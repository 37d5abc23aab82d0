//! The ports that the XDP program is attached to.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Context;
use peregrine_common::configuration::XdpMode;
use peregrine_ebpf::layout::MAX_QUEUES;
use peregrine_ebpf::{Mode, Pins, Program};
use tracing::{info, warn};

use super::selection::Selection;
use super::startup::restore_offloads;
use crate::device::{self, Queues, XdpFeatures};
use crate::fib::{Generation, NetInterface};

/// What the kernel says of a port, beyond what the host's view has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device {
    pub features: XdpFeatures,
    pub queues: Queues,
    pub strips_vlans: bool,
}

pub type Devices = HashMap<u32, Device>;

/// Asks the kernel about ports, given as index and name. It may wait for the kernel's network lock.
pub fn probe(ports: &[(u32, String)]) -> anyhow::Result<Devices> {
    let features = device::xdp_features()?;
    let device = |(ifindex, name): &(u32, String)| {
        let Queues { rx, tx } = device::queues(name).ok()?;
        let (queues, strips_vlans) =
            (Queues { rx: rx.min(MAX_QUEUES as u32), tx }, !device::vlan_stripping(name).ok()?.is_empty());
        Some((*ifindex, Device { features: *features.get(ifindex)?, queues, strips_vlans }))
    };
    Ok(ports.iter().filter_map(device).collect())
}

struct Attachment {
    mode: Mode,
    offloads: u64,
}

pub struct Ports {
    pub program: Program,
    pins: Pins,
    attached: BTreeMap<u32, Attachment>,
    /// Why attaching failed, until it is tried again.
    pub failures: BTreeMap<u32, String>,
    pub devices: Devices,
}

impl Ports {
    /// Puts `program` in place of an earlier process's on every pinned link that is in the wanted mode.
    pub fn adopt(program: Program, pins: Pins, generation: &Generation, wanted: XdpMode) -> anyhow::Result<Ports> {
        let (attached, failures, devices) = Default::default();
        let mut ports = Ports { program, pins, attached, failures, devices };
        // The new program must know every egress before it sees its first packet.
        ports.register_egress(generation);
        for (ifindex, mode) in ports.pins.links()? {
            let offloads = generation.interface_by_index(ifindex).map_or(0, |(_, interface)| interface.offloads);
            if (wanted == XdpMode::Auto || wanted == shown(mode)) && ports.program.take_over(ifindex, mode).is_ok() {
                ports.attached.insert(ifindex, Attachment { mode, offloads });
            } else {
                ports.pins.detach(ifindex, mode)?;
                restore_offloads(ifindex, offloads);
            }
        }
        Ok(ports)
    }

    /// Lets the program send out of every port. The kernel forgets one that leaves the namespace, however briefly.
    pub fn register_egress(&mut self, generation: &Generation) {
        for (id, port) in generation.ports() {
            // It fails only if the port has just gone.
            let _ = self.program.set_egress(id.index(), port.index);
        }
    }

    /// Takes the result of a [`probe`]. Gives whether any known port's device has changed.
    pub fn update_devices(&mut self, mut devices: Devices) -> bool {
        devices.retain(|ifindex, device| self.devices.get(ifindex).is_some_and(|known| known != device));
        let changed = !devices.is_empty();
        self.devices.extend(devices);
        changed
    }

    pub fn mode(&self, ifindex: u32) -> Option<XdpMode> {
        self.attached.get(&ifindex).map(|attachment| shown(attachment.mode))
    }

    /// Attaches to the selected ports that lack the program. Gives whether any needs [`probe`].
    pub fn attach(&mut self, selection: &Selection, wanted: XdpMode) -> bool {
        self.failures.retain(|ifindex, _| selection.interfaces.contains_key(ifindex));
        let mut unknown = false;
        for port in selection.interfaces.values().filter(|interface| interface.is_port()) {
            self.keep_tags_visible(port);
            if !self.attached.contains_key(&port.index) && !self.failures.contains_key(&port.index) {
                match self.attach_one(port, wanted) {
                    Ok(attachment) => drop(self.attached.insert(port.index, attachment)),
                    Err(error) => drop(self.failures.insert(port.index, format!("{error:#}"))),
                }
            }
            unknown |= self.attached.contains_key(&port.index) && !self.devices.contains_key(&port.index);
        }
        unknown
    }

    /// Turns VLAN stripping off again if something has turned it on, or gives the port up.
    fn keep_tags_visible(&mut self, port: &NetInterface) {
        let Some(device) = self.devices.get_mut(&port.index).filter(|device| device.strips_vlans) else { return };
        let Some(attachment) = self.attached.get_mut(&port.index) else { return };
        device.strips_vlans = false;
        match device::stop_vlan_stripping(&port.name) {
            Ok(offloads) => {
                warn!("{}: VLAN stripping was on, and has been turned off again", port.name);
                attachment.offloads |= offloads;
            }
            Err(error) => {
                let _ = self.pins.detach(port.index, attachment.mode);
                self.attached.remove(&port.index);
                self.failures.insert(port.index, format!("cannot turn off VLAN stripping: {error:#}"));
            }
        }
    }

    fn attach_one(&mut self, port: &NetInterface, wanted: XdpMode) -> anyhow::Result<Attachment> {
        let mut mode = if wanted == XdpMode::Generic { Mode::Generic } else { Mode::Native };
        if let Err(error) = self.program.attach(port.index, mode) {
            let error = anyhow::Error::from(error);
            if wanted != XdpMode::Auto {
                return Err(error);
            }
            mode = Mode::Generic;
            self.program.attach(port.index, mode)?;
            warn!("{}: falling back to generic XDP mode, which is slow: {error:#}", port.name);
        }
        if mode == Mode::Generic {
            warn!(
                "{}: in generic mode, TCP from a virtual peer crawls unless the peer has `ethtool -K PEER tso off`",
                port.name
            );
        }
        let offloads = device::stop_vlan_stripping(&port.name).context("cannot turn off VLAN stripping");
        let offloads = offloads.inspect_err(|_| drop(self.pins.detach(port.index, mode)))?;
        let stripping = if offloads == 0 { "" } else { ", with VLAN stripping turned off" };
        info!("{}: attached in {} mode{stripping}", port.name, shown(mode));
        Ok(Attachment { mode, offloads })
    }

    /// The selected interfaces whose port has the program, complete.
    pub fn interfaces(&self, selection: &Selection) -> Vec<NetInterface> {
        let complete = |interface: &NetInterface| {
            let attachment = self.attached.get(&interface.port_index())?;
            let features = self.devices.get(&interface.port_index()).map(|device| device.features).unwrap_or_default();
            Some(NetInterface {
                generic: attachment.mode == Mode::Generic,
                takes_redirects: features.takes_redirects,
                takes_jumbo_redirects: features.takes_jumbo_redirects,
                offloads: attachment.offloads,
                ..interface.clone()
            })
        };
        selection.interfaces.values().filter_map(complete).collect()
    }

    /// Detaches from the ports that are not selected any more, and gives them.
    pub fn detach_others(&mut self, selection: &Selection) -> BTreeSet<u32> {
        let is_port = |ifindex: &u32| selection.interfaces.get(ifindex).is_some_and(|interface| interface.is_port());
        let mut detached = BTreeSet::new();
        for (ifindex, attachment) in self.attached.extract_if(.., |ifindex, _| !is_port(ifindex)) {
            if let Err(error) = self.pins.detach(ifindex, attachment.mode) {
                warn!("{:#}", anyhow::Error::from(error));
            }
            restore_offloads(ifindex, attachment.offloads);
            self.devices.remove(&ifindex);
            detached.insert(ifindex);
        }
        detached
    }
}

fn shown(mode: Mode) -> XdpMode {
    if mode == Mode::Native { XdpMode::Native } else { XdpMode::Generic }
}
