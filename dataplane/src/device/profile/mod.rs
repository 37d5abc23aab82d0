//! What a device's driver and settings mean for its use as a port. The dataplane and `doctor` both judge by this,
//! and it changes nothing, so a port can be refused before any device is reset.

#[cfg(test)]
mod tests;

use std::io;

use nix::unistd::{SysconfVar, sysconf};
use peregrine_common::configuration::XdpMode;
use peregrine_common::linux::Link;
use peregrine_common::problems::Problem;
use peregrine_common::text::shell_word;

use super::ethtool::{self, Channels, Feature};
use super::features::{FeatureBits, XdpFeatures, feature_bits};
use super::quirks::{Merging, Quirks};

/// The kind of problem of a port that runs in generic mode without having been asked to.
pub const GENERIC_MODE: &str = "generic-mode";
/// The kind of problem of a port that cannot be used.
const REFUSED: &str = "port-refused";
/// The kind of the warnings that only `doctor` gives.
const ADVICE: &str = "port-advice";

const ETHERNET_MTU: u32 = 1500;
/// Above about this MTU, a frame does not fit in one page of 4 KiB.
const ONE_BUFFER_MTU: u32 = 3498;

/// A device as it is now.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    name: String,
    driver: String,
    mtu: u32,
    /// Whether the host has a VLAN on it.
    carries_vlans: bool,
    xdp: FeatureBits,
    channels: Channels,
    /// A VLAN stripping offload that cannot be turned off.
    fixed_stripping: Option<&'static str>,
    /// The device drops the frames of VLANs that the host does not have.
    filters_vlans: bool,
    lro: Feature,
    hardware_gro: Feature,
    /// Whether pages are larger than the 4 KiB for which the drivers' limits are known.
    large_pages: bool,
}

/// Why native XDP will not work, and the command that lets it, if there is one.
type Obstacle = (String, Option<String>);

/// If a driver with so many queues takes redirects from only some of this machine's CPUs, from how many.
pub fn redirect_cpus(quirks: Quirks, queues: u32) -> Option<u32> {
    let cpus = sysconf(SysconfVar::_NPROCESSORS_CONF).ok().flatten();
    (quirks.redirect_queue_is_cpu && cpus.is_none_or(|cpus| cpus > queues as _)).then_some(queues)
}

impl Profile {
    /// Asks the kernel about a link. `carries_vlans` says whether the host has a VLAN on it.
    pub fn read(link: &Link, carries_vlans: bool) -> io::Result<Profile> {
        let name = &link.name;
        let [lro, hardware_gro, filter] = ethtool::features(name, ["rx-lro", "rx-gro-hw", "rx-vlan-filter"])?;
        Ok(Profile {
            name: name.clone(),
            driver: ethtool::driver(name).unwrap_or_else(|_| "unknown".into()),
            mtu: link.mtu,
            carries_vlans,
            xdp: feature_bits()?.remove(&link.index).unwrap_or_default(),
            channels: ethtool::channels(name)?,
            fixed_stripping: ethtool::vlan_stripping(name)?
                .iter()
                .find(|offload| offload.fixed)
                .map(|offload| offload.name),
            filters_vlans: filter.on,
            lro,
            hardware_gro,
            large_pages: sysconf(SysconfVar::PAGE_SIZE).is_ok_and(|bytes| bytes > Some(4096)),
        })
    }

    pub fn driver(&self) -> &str {
        &self.driver
    }

    pub fn quirks(&self) -> Quirks {
        Quirks::of(&self.driver)
    }

    pub fn features(&self) -> XdpFeatures {
        self.xdp.features()
    }

    /// Why the device cannot be a port with this `xdp-mode`, if it cannot.
    pub fn refusal(&self, wanted: XdpMode) -> Option<Problem> {
        if let Some(offload) = self.fixed_stripping.filter(|_| self.carries_vlans) {
            let why = format!(
                "it has VLANs, and driver {} cannot turn off {offload}, which hides their tags from XDP",
                self.driver
            );
            return Some(Problem::error(REFUSED, &self.name, why));
        }
        let (why, fix) = self.lack_of_native_xdp().filter(|_| wanted == XdpMode::Native)?;
        let mut refusal = Problem::error(REFUSED, &self.name, format!("`xdp-mode` asks for native XDP, but {why}"));
        refusal.fix = fix;
        Some(refusal)
    }

    /// Why `xdp-mode = "auto"` comes to generic mode, if that can be told without trying.
    pub fn fallback(&self) -> Option<Problem> {
        let (why, fix) = self.lack_of_native_xdp()?;
        let mut fallback = Problem::warning(GENERIC_MODE, &self.name, format!("{why}, and generic mode is slow"));
        fallback.fix = fix;
        Some(fallback)
    }

    /// Whether to ask the driver for native mode. One that claims no features at all may only have omitted to.
    pub(crate) fn is_native_worth_trying(&self) -> bool {
        self.obstacle().is_none()
    }

    fn lack_of_native_xdp(&self) -> Option<Obstacle> {
        let unsupported = || (format!("driver {} has no native XDP", self.driver), None);
        self.obstacle().or_else(|| (!self.features().native).then(unsupported))
    }

    /// What keeps a driver that has native XDP from running the program. Some of them then claim to have none.
    fn obstacle(&self) -> Option<Obstacle> {
        let (driver, quirks, multi_buffer) = (&self.driver, self.quirks(), self.features().multi_buffer);
        if self.xdp.has(FeatureBits::BASIC) && !self.xdp.has(FeatureBits::REDIRECT) {
            return Some((format!("driver {driver} cannot redirect packets in native XDP"), None));
        }
        // Each cause is named at once, so that one round of fixes is enough.
        let mut causes: Vec<Obstacle> = Vec::new();
        let has_large_buffers = self.hardware_gro.on || self.hardware_gro.changeable || self.mtu > ETHERNET_MTU;
        if quirks.skips_xdp_for_large_buffers && !multi_buffer && has_large_buffers {
            causes.push(("without mergeable receive buffers (in QEMU, set mrg_rxbuf=on)".into(), None));
        }
        if quirks.merging == Merging::Stops && self.hardware_gro.on && !self.hardware_gro.changeable {
            causes.push(("while the hypervisor merges packets (in QEMU, set ctrl_guest_offloads=on)".into(), None));
        }
        if let Some(most) = quirks.max_native_mtu.filter(|&most| self.mtu > most && !multi_buffer && !self.large_pages)
        {
            causes.push((format!("above an MTU of {most}"), Some(self.set_mtu(most))));
        }
        let half = self.channels.most / 2;
        if quirks.needs_spare_queues && self.channels.in_use > half {
            causes.push((
                format!("while more than half of its {} queues are in use", self.channels.most),
                self.set_queues(half),
            ));
        }
        if quirks.merging == Merging::RefusesXdp {
            causes.extend(self.merging().map(|(name, fix)| (format!("while {name} is on"), fix)));
        }
        let (whens, fixes): (Vec<_>, Vec<_>) = causes.into_iter().unzip();
        let fix = fixes.into_iter().collect::<Option<Vec<_>>>().map(|fixes| fixes.join(" && "));
        (!whens.is_empty()).then(|| (format!("driver {driver} does not run XDP natively {}", whens.join(", or ")), fix))
    }

    /// The warning for a device that takes tags off frames for good, if tagged frames can then be routed.
    pub fn hidden_tags(&self) -> Option<Problem> {
        let offload = self.fixed_stripping.filter(|_| !self.filters_vlans && !self.carries_vlans)?;
        let why = format!(
            "driver {} cannot turn off {offload}, so a tagged frame for its MAC is routed as if untagged; connect it to a switch port that sends no tags",
            self.driver
        );
        Some(Problem::warning(ADVICE, &self.name, why))
    }

    /// What may slow the port or keep it from native mode, short of what [`Profile::fallback`] is sure of.
    /// `last_interrupt_cpu` is the highest CPU on which any port receives.
    pub fn native_warnings(&self, last_interrupt_cpu: u32) -> Vec<Problem> {
        let (driver, quirks, queues) = (&self.driver, self.quirks(), self.channels.in_use);
        let mut found: Vec<Obstacle> = Vec::new();
        if self.mtu > ONE_BUFFER_MTU
            && !self.features().multi_buffer
            && quirks.max_native_mtu.is_none()
            && !self.large_pages
        {
            let why = format!("driver {driver} may refuse XDP at MTU {}, as it lacks multi-buffer support", self.mtu);
            found.push((why, Some(self.set_mtu(ETHERNET_MTU))));
        }
        if quirks.merging == Merging::Unknown {
            found.extend(self.merging().map(|(name, fix)| {
                (format!("{name} merges packets, and many drivers refuse XDP while it is on"), fix)
            }));
        }
        if quirks.redirect_queue_is_cpu && last_interrupt_cpu >= queues {
            let why = format!(
                "driver {driver} takes redirects only from CPUs below its queue count of {queues}, and a port receives on CPU {last_interrupt_cpu}; such packets are punted to a worker. Add queues, or move the interrupts"
            );
            found.push((why, self.set_queues(last_interrupt_cpu + 1)));
        }
        if quirks.truncates_jumbo_redirects && self.mtu > ONE_BUFFER_MTU {
            found.push((
                format!(
                    "driver {driver} cuts redirected jumbo frames short, so a worker sends them instead, more slowly"
                ),
                None,
            ));
        }
        let warn = |(why, fix)| {
            let mut warning = Problem::warning(ADVICE, &self.name, why);
            warning.fix = fix;
            warning
        };
        found.into_iter().map(warn).collect()
    }

    /// How many pairs of a receive and a transmit queue are in use.
    pub fn queue_pairs(&self) -> u32 {
        self.channels.in_use
    }

    /// The command that gives the device so many queue pairs, if it can have them and still run XDP.
    pub fn set_queues(&self, count: u32) -> Option<String> {
        let most = if self.quirks().needs_spare_queues { self.channels.most / 2 } else { self.channels.most };
        let setting =
            if self.channels.combined { format!("combined {count}") } else { format!("rx {count} tx {count}") };
        (1..=most).contains(&count).then(|| format!("ethtool -L {} {setting}", shell_word(&self.name)))
    }

    fn set_mtu(&self, mtu: u32) -> String {
        format!("ip link set dev {} mtu {mtu}", shell_word(&self.name))
    }

    /// The name of each merging offload that is on, and the command that turns it off if one does.
    fn merging(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let offloads = [("lro", self.lro), ("rx-gro-hw", self.hardware_gro)].into_iter().filter(|(_, state)| state.on);
        offloads.map(|(name, state)| {
            (name, state.changeable.then(|| format!("ethtool -K {} {name} off", shell_word(&self.name))))
        })
    }
}
