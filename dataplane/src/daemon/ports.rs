//! The ports that the XDP program is attached to.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::Context;
use peregrine_common::configuration::XdpMode;
use peregrine_common::linux::Host;
use peregrine_common::problems::{self, Problem};
use peregrine_ebpf::{Mode, Pins, Program};
use tracing::{info, warn};

use super::preflight;
use super::probe::Devices;
use super::selection::Selection;
use super::startup::restore_offloads;
use crate::device::{self, GENERIC_MODE, Profile, Quirks, Reset};
use crate::fib::{Generation, InterfaceKind, NetInterface};

/// How long after a driver has refused a port it is asked again. Each try may reset the device, so the wait doubles.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(300);

/// Why a port has no program.
struct Failure {
    why: String,
    /// If it was the driver that refused, and not a check that changes nothing.
    backoff: Option<Backoff>,
}

#[derive(Clone, Copy)]
struct Backoff {
    since: Instant,
    wait: Duration,
    /// The port's MTU at the time. Another is worth a try at once.
    mtu: u32,
}

impl Backoff {
    fn after(earlier: Option<Backoff>, mtu: u32, now: Instant) -> Backoff {
        Backoff { since: now, wait: earlier.map_or(FIRST_RETRY, |earlier| LAST_RETRY.min(2 * earlier.wait)), mtu }
    }

    fn is_over(self, mtu: u32, now: Instant) -> bool {
        mtu != self.mtu || now >= self.since + self.wait
    }
}

struct Attachment {
    mode: Mode,
    offloads: u64,
}

pub struct Ports {
    pub program: Program,
    pins: Pins,
    attached: BTreeMap<u32, Attachment>,
    /// The ports on which an earlier process's program runs on until the FIB knows them.
    to_take_over: Vec<(u32, Mode)>,
    failures: BTreeMap<u32, Failure>,
    /// Why a port runs in generic mode without having been asked to.
    fallbacks: BTreeMap<u32, Problem>,
    pub devices: Devices,
}

impl Ports {
    /// Puts `program` in place of an earlier process's on every pinned link that is in the wanted mode.
    pub fn adopt(program: Program, pins: Pins, generation: &Generation, wanted: XdpMode) -> anyhow::Result<Ports> {
        let (attached, failures, fallbacks, devices) = Default::default();
        let mut ports = Ports { program, pins, attached, to_take_over: Vec::new(), failures, fallbacks, devices };
        // The new program must know every egress before it sees its first packet.
        ports.register_egress(generation);
        for (ifindex, mode) in ports.pins.links()? {
            let offloads = generation.interface_by_index(ifindex).map_or(0, |(_, interface)| interface.offloads);
            let suits = wanted == XdpMode::Auto || wanted == shown(mode);
            // After a cold start the new program would pass all of the port's traffic to the kernel, unfiltered.
            let waits = suits && generation.interface_by_index(ifindex).is_none();
            ports.to_take_over.extend(waits.then_some((ifindex, mode)));
            if waits || (suits && ports.take_over(ifindex, mode).is_ok()) {
                ports.attached.insert(ifindex, Attachment { mode, offloads });
            } else {
                ports.pins.detach(ifindex, mode)?;
                restore_offloads(ifindex, offloads);
            }
        }
        Ok(ports)
    }

    /// Replaces the programs that [`Ports::adopt`] left running. Gives whether that failed on a port,
    /// which then has no program.
    pub fn finish_taking_over(&mut self) -> bool {
        let before = self.attached.len();
        for (ifindex, mode) in std::mem::take(&mut self.to_take_over) {
            if self.attached.contains_key(&ifindex) && self.take_over(ifindex, mode).is_err() {
                let _ = self.pins.detach(ifindex, mode);
                self.attached.remove(&ifindex).into_iter().for_each(|it| restore_offloads(ifindex, it.offloads));
            }
        }
        self.attached.len() < before
    }

    fn take_over(&mut self, ifindex: u32, mode: Mode) -> peregrine_ebpf::Result<()> {
        let name = nix::net::if_::if_indextoname(ifindex).unwrap_or_default();
        let driver = device::driver(&name.to_string_lossy()).unwrap_or_default();
        match (mode, Quirks::of(&driver).reset) {
            (Mode::Native, Reset::OnReplace) => self.program.attach_behind_relay(ifindex),
            _ => self.program.take_over(ifindex, mode),
        }
    }

    /// Lets the program send out of every port. The kernel forgets one that leaves the namespace, however briefly.
    pub fn register_egress(&mut self, generation: &Generation) {
        for (id, port) in generation.ports() {
            // It fails only if the port has just gone.
            let _ = self.program.set_egress(id.index(), port.index);
        }
    }

    /// Takes the result of a probe. Gives whether any known port's device has changed.
    pub fn update_devices(&mut self, mut devices: Devices) -> bool {
        devices.retain(|ifindex, device| self.devices.get(ifindex).is_some_and(|known| known != device));
        let changed = !devices.is_empty();
        self.devices.extend(devices);
        changed
    }

    /// Why the port with this index has no program, if that was tried.
    pub fn failure(&self, ifindex: u32) -> Option<&str> {
        self.failures.get(&ifindex).map(|failure| failure.why.as_str())
    }

    /// Lets the next [`Ports::attach`] try every port, however lately it failed.
    pub fn forget_failures(&mut self) {
        self.failures.clear();
    }

    pub fn mode(&self, ifindex: u32) -> Option<XdpMode> {
        self.attached.get(&ifindex).map(|attachment| shown(attachment.mode))
    }

    /// Attaches to the selected ports that lack the program. Gives whether any needs a probe.
    pub fn attach(&mut self, host: &Host, selection: &Selection, wanted: XdpMode) -> bool {
        self.failures.retain(|ifindex, _| selection.interfaces.contains_key(ifindex));
        let mut unknown = false;
        for port in selection.interfaces.values().filter(|interface| interface.is_port()) {
            self.keep_tags_visible(port, selection.with_vlans.contains(&port.index));
            let backoff = self.failures.get(&port.index).and_then(|failure| failure.backoff);
            if !self.attached.contains_key(&port.index) && backoff.is_none_or(|it| it.is_over(port.mtu, Instant::now()))
            {
                let failure = |error: anyhow::Error, backoff| Failure { why: format!("{error:#}"), backoff };
                let checked =
                    preflight::check_port(host, selection, port, wanted).map_err(|error| failure(error, None));
                let backoff = Some(Backoff::after(backoff, port.mtu, Instant::now()));
                match checked.and_then(|it| self.attach_one(port, &it, wanted).map_err(|error| failure(error, backoff)))
                {
                    Ok(attachment) => {
                        self.failures.remove(&port.index);
                        self.devices.remove(&port.index);
                        self.attached.insert(port.index, attachment);
                    }
                    Err(failure) => drop(self.failures.insert(port.index, failure)),
                }
            }
            unknown |= self.attached.contains_key(&port.index) && !self.devices.contains_key(&port.index);
        }
        unknown
    }

    /// Turns VLAN stripping off again if something has turned it on. A port whose tags stay hidden is given up.
    fn keep_tags_visible(&mut self, port: &NetInterface, has_vlans: bool) {
        let (Some(device), Some(attachment)) = (self.devices.get_mut(&port.index), self.attached.get_mut(&port.index))
        else {
            return;
        };
        let mut visible = !(device.always_strips_vlans && has_vlans);
        if std::mem::take(&mut device.strips_vlans) {
            match device::stop_vlan_stripping(&port.name) {
                Ok(offloads) => {
                    warn!("{}: VLAN stripping was on, and has been turned off again", port.name);
                    attachment.offloads |= offloads;
                }
                Err(_) => visible = false,
            }
        }
        // The attempt to attach again, which comes next, finds the cause and reports it.
        if !visible {
            let _ = self.pins.detach(port.index, attachment.mode);
            restore_offloads(port.index, attachment.offloads);
            self.attached.remove(&port.index);
        }
    }

    fn attach_one(&mut self, port: &NetInterface, profile: &Profile, wanted: XdpMode) -> anyhow::Result<Attachment> {
        // This comes first, so that the program never sees a frame whose tag is hidden.
        let offloads = device::stop_vlan_stripping(&port.name).context("cannot turn off VLAN stripping")?;
        let mode =
            self.attach_program(port, profile, wanted).inspect_err(|_| restore_offloads(port.index, offloads))?;
        let stripping = if offloads == 0 { "" } else { ", with VLAN stripping turned off" };
        info!("{}: attached in {} mode{stripping}", port.name, shown(mode));
        profile.hidden_tags().into_iter().for_each(|warning| warn!("{warning}"));
        Ok(Attachment { mode, offloads })
    }

    fn attach_program(&mut self, port: &NetInterface, profile: &Profile, wanted: XdpMode) -> anyhow::Result<Mode> {
        let mut fallback = profile.fallback().filter(|_| wanted == XdpMode::Auto);
        if wanted != XdpMode::Generic && profile.is_native_worth_trying() {
            let native = match profile.quirks().reset {
                Reset::OnReplace => self.program.attach_behind_relay(port.index),
                _ => self.program.attach(port.index, Mode::Native),
            };
            match native.map_err(anyhow::Error::from) {
                Ok(()) => return Ok(Mode::Native),
                Err(error) if wanted == XdpMode::Native => return Err(error),
                Err(error) => {
                    let why = format!("it has fallen back to generic mode, which is slow: {error:#}");
                    fallback.get_or_insert(Problem::warning(GENERIC_MODE, &port.name, why));
                }
            }
        }
        self.program.attach(port.index, Mode::Generic)?;
        self.fallbacks.extend(fallback.map(|problem| (port.index, problem)));
        Ok(Mode::Generic)
    }

    /// Reports the ports that have fallen back to generic mode.
    pub fn report_fallbacks(&mut self) {
        self.fallbacks.retain(|ifindex, _| self.attached.get(ifindex).is_some_and(|it| it.mode == Mode::Generic));
        problems::replace(GENERIC_MODE, self.fallbacks.values().cloned());
    }

    /// The selected interfaces that have a port with the program, with what their devices can do.
    pub fn interfaces(&self, selection: &Selection) -> Vec<NetInterface> {
        let on_port = |interface: &NetInterface| {
            let attachment = self.attached.get(&interface.port_index())?;
            let mut interface = NetInterface {
                generic: attachment.mode == Mode::Generic,
                offloads: attachment.offloads,
                ..interface.clone()
            };
            self.devices.get(&interface.port_index()).into_iter().for_each(|device| device.describe(&mut interface));
            Some(interface)
        };
        let members: Vec<_> =
            selection.interfaces.values().filter(|it| it.receives_for.is_some()).filter_map(on_port).collect();
        let on_bond = |interface: &NetInterface| {
            let members = || members.iter().filter(|member| member.receives_for == Some(interface.port_index()));
            let mut senders = selection.interfaces.get(&interface.port_index())?.bond_members.clone();
            senders.retain(|member| self.attached.contains_key(member));
            Some(NetInterface {
                up: interface.up && !senders.is_empty(),
                bond_members: if interface.kind == InterfaceKind::Bond { senders } else { Vec::new() },
                partial_checksums: members().any(|member| member.partial_checksums),
                merged_packets: members().any(|member| member.merged_packets),
                takes_redirects: members().all(|member| member.takes_redirects),
                ..interface.clone()
            })
        };
        selection.interfaces.values().filter_map(|it| if it.bonded { on_bond(it) } else { on_port(it) }).collect()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_that_keeps_refusing_is_asked_ever_less_often_until_the_mtu_changes() {
        let start = Instant::now();
        let (mut backoff, mut tries) = (Backoff::after(None, 9000, start), Vec::new());
        for (second, now) in (0..1200).map(|second| (second, start + Duration::from_secs(second))) {
            if backoff.is_over(9000, now) {
                tries.push(second);
                backoff = Backoff::after(Some(backoff), 9000, now);
            }
            assert!(backoff.is_over(1500, now));
        }
        assert_eq!(tries, [1, 3, 7, 15, 31, 63, 127, 255, 511, 811, 1111]);
    }
}
