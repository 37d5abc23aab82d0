//! From the ports and the configuration to the workers that should run.

use peregrine_common::configuration::{Dataplane, Engine, XdpMode};

use super::ports::Ports;
use crate::fib::Generation;
use crate::worker::{Plan, PortPlan, Settings};

/// The size of a NIC's receive rings where its driver does not say.
const ASSUMED_NIC_RING: usize = 2048;

pub fn plan(config: &Dataplane, attached: &Ports, generation: &Generation) -> Plan {
    let known = || generation.ports().filter_map(|(id, port)| Some((id, port, attached.devices.get(&port.index)?)));
    // On a queue that is bound zero-copy, the kernel copies each frame that the XDP program forwards. So zero-copy is
    // only for workers that forward everything, and `auto` leaves that to them only if they have CPUs of their own.
    let workers_forward = match config.engine {
        Engine::AfXdp => true,
        Engine::Auto => !config.cpus.is_empty(),
        Engine::Xdp => false,
    };
    let zero_copy = config.zero_copy
        && workers_forward
        && known().next().is_some()
        && known().all(|(_, port, it)| it.features.zero_copy && attached.mode(port.index) == Some(XdpMode::Native));
    let ports = known().map(|(number, port, device)| PortPlan {
        number,
        ifindex: port.index,
        name: port.name.clone(),
        queues: device.queues,
        quirks: device.quirks,
        nic_ring: if zero_copy { device.rx_ring.unwrap_or(ASSUMED_NIC_RING) } else { 0 },
    });
    let (cpus, huge_pages, busy_poll) = (config.cpus.clone(), config.huge_pages, config.busy_poll);
    Plan {
        ports: ports.collect(),
        largest_mtu: known().map(|(_, port, _)| port.mtu).max().unwrap_or(0),
        settings: Settings { cpus, zero_copy, huge_pages, busy_poll },
        icmp_per_second: config.icmp_per_second,
    }
}
