//! From the ports and the configuration to the workers that should run.

use peregrine_common::configuration::{Dataplane, Engine, XdpMode};

use super::ports::Ports;
use crate::fib::Generation;
use crate::worker::{Plan, PortPlan, Settings};

pub fn plan(config: &Dataplane, attached: &Ports, generation: &Generation) -> Plan {
    let (mut ports, mut largest_mtu, mut all_zero_copy) = (Vec::new(), 0, true);
    for (number, port) in generation.ports() {
        let Some(device) = attached.devices.get(&port.index) else { continue };
        ports.push(PortPlan { number, ifindex: port.index, name: port.name.clone(), queues: device.queues });
        largest_mtu = port.mtu.max(largest_mtu);
        all_zero_copy &= device.features.zero_copy && attached.mode(port.index) == Some(XdpMode::Native);
    }
    // On a queue that is bound zero-copy, the kernel copies each frame that the XDP program forwards.
    let zero_copy = config.zero_copy && config.engine != Engine::Xdp && all_zero_copy && !ports.is_empty();
    let (cpus, huge_pages, busy_poll, icmp_per_second) =
        (config.cpus.clone(), config.huge_pages, config.busy_poll, config.icmp_per_second);
    Plan { ports, largest_mtu, settings: Settings { cpus, zero_copy, huge_pages, busy_poll, icmp_per_second } }
}
