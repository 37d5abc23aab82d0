//! What the device under an attached port can do, which the kernel is asked for again every second.

use std::collections::HashMap;

use peregrine_ebpf::layout::MAX_QUEUES;

use crate::device::{self, Queues, Quirks, XdpFeatures};
use crate::fib::NetInterface;

/// What the kernel says of a port, beyond what the host's view has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device {
    pub features: XdpFeatures,
    pub quirks: Quirks,
    pub queues: Queues,
    /// How many buffers each receive queue holds, if the driver says.
    pub rx_ring: Option<usize>,
    /// A VLAN stripping offload is on that can be turned off.
    pub strips_vlans: bool,
    /// A VLAN stripping offload is on for good.
    pub always_strips_vlans: bool,
}

/// By interface index.
pub type Devices = HashMap<u32, Device>;

/// Asks the kernel about ports, given as index and name. It may wait for the kernel's network lock.
pub fn probe(ports: &[(u32, String)]) -> anyhow::Result<Devices> {
    let features = device::xdp_features()?;
    let device = |(ifindex, name): &(u32, String)| {
        let (Queues { rx, tx }, stripping) = (device::queues(name).ok()?, device::vlan_stripping(name).ok()?);
        let device = Device {
            features: *features.get(ifindex)?,
            quirks: Quirks::of(&device::driver(name).unwrap_or_default()),
            queues: Queues { rx: rx.min(MAX_QUEUES as u32), tx },
            rx_ring: device::rx_ring(name),
            strips_vlans: stripping.iter().any(|offload| !offload.fixed),
            always_strips_vlans: stripping.iter().any(|offload| offload.fixed),
        };
        Some((*ifindex, device))
    };
    Ok(ports.iter().filter_map(device).collect())
}

impl Device {
    /// Fills in what the device means for an interface on it, whose XDP mode is already set.
    pub fn describe(&self, interface: &mut NetInterface) {
        interface.takes_redirects = self.features.takes_redirects;
        interface.takes_jumbo_redirects = self.features.takes_jumbo_redirects && !self.quirks.truncates_jumbo_redirects;
        interface.redirect_cpus = device::redirect_cpus(self.quirks, self.queues.tx);
        interface.partial_checksums |= interface.generic && self.quirks.passes_on_offloads;
        // Native XDP runs before anything merges packets, and makes a virtual sender cut its own up.
        interface.merged_packets |= interface.generic && interface.partial_checksums;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An interface on a faked device that claims to take every redirect, and has no queue for any CPU.
    fn described(driver: &str, generic: bool) -> NetInterface {
        let features = XdpFeatures { takes_redirects: true, takes_jumbo_redirects: true, ..Default::default() };
        let (quirks, queues) = (Quirks::of(driver), Queues { rx: 1, tx: 0 });
        let mut interface = NetInterface { generic, ..Default::default() };
        Device { features, quirks, queues, rx_ring: None, strips_vlans: false, always_strips_vlans: false }
            .describe(&mut interface);
        interface
    }

    #[test]
    fn a_drivers_quirks_overrule_what_it_claims() {
        let limits = |it: NetInterface| (it.takes_jumbo_redirects, it.redirect_cpus, it.merged_packets);
        assert_eq!(limits(described("ice", false)), (true, None, false));
        assert_eq!(limits(described("bnxt_en", false)), (false, None, false));
        assert_eq!(limits(described("mlx5_core", false)), (true, Some(0), false));
        assert_eq!(limits(described("virtio_net", false)), (true, None, false));
        assert_eq!(limits(described("virtio_net", true)), (true, None, true));
    }
}
