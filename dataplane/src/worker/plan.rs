//! Which sockets each worker binds, and which of them share a UMEM.
//!
//! For every socket, the kernel keeps a record of every frame of that socket's UMEM. One UMEM for all of a worker's
//! queues would so cost memory by the square of their number. A worker with many queues has several UMEMs instead,
//! each with the same queues of every port, so that a frame still leaves from the buffer that it arrived in.

use peregrine_ebpf::layout::PortId;

use crate::device::{Queues, Quirks};
use crate::packet::{ETHERNET_BYTES, TAG_BYTES};

/// The most frames taken from one receive ring before sending.
pub const BATCH: usize = 256;
/// The most sockets on one UMEM, unless a worker's first needs more to have one on each port.
const SOCKETS_PER_POOL: usize = 16;
const LARGEST_RING: usize = 2048;
const SMALLEST_RING: usize = BATCH;
/// Rings are made smaller to keep the receive rings of one worker, and of one UMEM, within these many entries.
const ENTRIES_PER_WORKER: usize = 32 * LARGEST_RING;
const ENTRIES_PER_POOL: usize = 16 * LARGEST_RING;
/// What every zero-copy driver can receive into one frame. igb, igc and ixgbe round its room down to whole KiB, and
/// may put a timestamp before the packet.
const ZERO_COPY_PACKET_BYTES: usize = 3072 - 16;
/// Drivers allow for two VLAN tags and the frame check sequence.
const LINK_OVERHEAD_BYTES: usize = ETHERNET_BYTES + 2 * TAG_BYTES + 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortPlan {
    pub number: PortId,
    pub ifindex: u32,
    pub name: String,
    pub queues: Queues,
    pub quirks: Quirks,
    /// How many buffers each of the NIC's receive queues holds. It matters only in zero-copy mode.
    pub nic_ring: usize,
}

/// The part of the configuration that workers are started with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub cpus: Vec<usize>,
    /// Whether zero-copy is worth trying.
    pub zero_copy: bool,
    pub huge_pages: bool,
    pub busy_poll: bool,
}

/// What a set of workers is started for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub ports: Vec<PortPlan>,
    pub largest_mtu: u32,
    pub settings: Settings,
    /// The one setting that running workers can change.
    pub icmp_per_second: u32,
}

/// How the sockets of one UMEM are bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub zero_copy: bool,
    pub multi_buffer: bool,
    pub busy_poll: bool,
}

impl Binding {
    /// The size of a frame. In zero-copy mode, frames of 2 KiB would leave igb, igc and ixgbe room for only 1 KiB, and
    /// i40e and ice, which chain at most five, room for only 7 KiB.
    pub fn frame_bytes(self) -> usize {
        if self.zero_copy { 4096 } else { 2048 }
    }
}

/// One UMEM and its sockets.
#[derive(Debug)]
pub struct PoolPlan<'a> {
    pub binding: Binding,
    /// Each socket's port and queue.
    pub queues: Vec<(&'a PortPlan, u32)>,
    /// The size of each receive, transmit and completion ring.
    pub ring: usize,
}

impl Plan {
    /// How many workers there are. Each needs a queue of its own on every port, to send by.
    pub fn workers(&self) -> usize {
        let queues = self.ports.iter().map(|port| port.queues.rx.min(port.queues.tx) as usize).min();
        queues.unwrap_or(0).min(self.settings.cpus.len().max(1))
    }

    /// How many sockets all workers have together.
    pub fn sockets(&self) -> usize {
        self.ports.iter().map(|port| port.queues.rx as usize).sum()
    }

    /// Whether a packet may be too large for one frame in zero-copy mode.
    pub fn has_jumbo_frames(&self) -> bool {
        self.largest_mtu as usize + LINK_OVERHEAD_BYTES > ZERO_COPY_PACKET_BYTES
    }

    fn binding(&self, zero_copy: bool) -> Binding {
        // Few drivers do zero-copy with several buffers, so it is asked for only when it is needed.
        Binding { zero_copy, multi_buffer: !zero_copy || self.has_jumbo_frames(), busy_poll: self.settings.busy_poll }
    }

    /// The UMEMs of one worker, which serves queue `worker` of each port and every `workers`th queue after it. The
    /// first UMEM can send by every port.
    pub fn pools(&self, worker: usize, zero_copy: bool) -> Vec<PoolPlan<'_>> {
        let most = self.ports.iter().map(|port| port.queues.rx).max().unwrap_or(0);
        let of_each_port =
            |queue| self.ports.iter().filter(move |port| queue < port.queues.rx).map(move |it| (it, queue));
        let queues: Vec<_> = (worker as u32..most).step_by(self.workers()).flat_map(of_each_port).collect();
        let worker_ring = ENTRIES_PER_WORKER / queues.len().max(1);

        // A queue that only receives is never bound zero-copy. virtio_net adds such queues when XDP is attached, and
        // once it is detached cannot release their buffers, which later crashes the kernel.
        let (usual, copied): (Vec<_>, Vec<_>) =
            queues.into_iter().partition(|(port, queue)| !zero_copy || *queue < port.queues.tx);
        let ports = self.ports.len().max(1);
        let size = if ports < SOCKETS_PER_POOL { SOCKETS_PER_POOL / ports * ports } else { SOCKETS_PER_POOL };
        let (first, rest) = usual.split_at(size.max(ports).min(usual.len()));
        let usual = std::iter::once(first).chain(rest.chunks(size)).map(|queues| (zero_copy, queues));
        let pool = |(zero_copy, queues): (bool, &[_])| {
            let ring = worker_ring.min(ENTRIES_PER_POOL / queues.len().max(1)).clamp(SMALLEST_RING, LARGEST_RING);
            PoolPlan { binding: self.binding(zero_copy), queues: queues.to_vec(), ring: 1 << ring.ilog2() }
        };
        usual.chain(copied.chunks(size).map(|queues| (false, queues))).map(pool).collect()
    }
}

impl PoolPlan<'_> {
    /// How many frames a socket on `port` is given to receive into. In zero-copy mode the NIC takes its buffers from
    /// them, and must have enough when the receive ring is full, or the host's own traffic would stop.
    pub fn stock(&self, port: &PortPlan) -> usize {
        self.ring + if self.binding.zero_copy { port.nic_ring + BATCH } else { 0 }
    }

    pub fn fill_ring(&self) -> usize {
        self.queues.iter().map(|(port, _)| self.stock(port)).max().unwrap_or(self.ring).next_power_of_two()
    }

    /// The places among `queues` of the sockets that send: the first on each port that can.
    pub fn senders(&self) -> impl Iterator<Item = usize> {
        let can_send = |&(port, queue): &(&PortPlan, u32)| queue < port.queues.tx;
        (0..self.queues.len()).filter(move |&place| {
            let port = self.queues[place].0.number;
            self.queues.iter().position(|it| it.0.number == port && can_send(it)) == Some(place)
        })
    }

    /// Enough frames to fill every ring at once, so that a stalled egress cannot starve an ingress.
    pub fn frames(&self) -> usize {
        self.all_stock() + self.senders().count() * self.ring
    }

    /// How many of them are in use while every egress keeps up.
    pub fn usual_frames(&self) -> usize {
        self.all_stock() + 2 * BATCH
    }

    fn all_stock(&self) -> usize {
        self.queues.iter().map(|(port, _)| self.stock(port)).sum()
    }

    /// About what the kernel allocates for these sockets on a UMEM of `frames`. No process is charged for it.
    pub fn kernel_bytes(&self, frames: usize) -> usize {
        const FRAME_RECORD: usize = 128;
        const DESCRIPTOR: usize = 16;
        const ADDRESS: usize = 8;
        let rings = self.ring * (3 * DESCRIPTOR + ADDRESS) + self.fill_ring() * ADDRESS;
        // Up to this size the kernel prefers contiguous pages, which come in powers of two.
        const CONTIGUOUS: usize = 4 << 20;
        let records = frames * FRAME_RECORD;
        let records = if records <= CONTIGUOUS { records.next_power_of_two() } else { records };
        self.queues.len() * (records + rings) + frames * ADDRESS
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn plan(queues: &[(u32, u32)], cpus: usize) -> Plan {
        let port = |(number, &(rx, tx)): (usize, _)| PortPlan {
            number: PortId::new(number),
            ifindex: number as u32 + 1,
            name: format!("eth{number}"),
            queues: Queues { rx, tx },
            quirks: Quirks::default(),
            nic_ring: 512,
        };
        let settings = Settings { cpus: (0..cpus).collect(), ..Settings::default() };
        Plan { ports: queues.iter().enumerate().map(port).collect(), largest_mtu: 1500, settings, icmp_per_second: 1 }
    }

    #[test]
    fn every_queue_is_bound_once_and_every_worker_can_send_by_every_port() {
        let mut random = fastrand::Rng::with_seed(12);
        for _ in 0..300 {
            let mut queues = || (random.u32(1..40), random.u32(1..40));
            let queues: Vec<_> = (0..1 + queues().0).map(|_| queues()).collect();
            let (plan, zero_copy) = (plan(&queues, random.usize(..5)), random.bool());
            let mut bound = Vec::new();
            for worker in 0..plan.workers() {
                let pools = plan.pools(worker, zero_copy);
                assert_eq!(pools[0].senders().count(), queues.len(), "{queues:?}");
                for pool in pools {
                    for &(port, queue) in &pool.queues {
                        assert_eq!(pool.binding.zero_copy, zero_copy && queue < port.queues.tx);
                        assert!(pool.stock(port) <= pool.fill_ring());
                        bound.push((port.number.index(), queue));
                    }
                }
            }
            bound.sort();
            let all = queues.iter().enumerate().flat_map(|(port, &(rx, _))| (0..rx).map(move |queue| (port, queue)));
            assert_eq!(bound, all.collect::<Vec<_>>());
        }
    }

    #[test]
    fn ports_with_as_many_queues_as_each_other_need_no_copy_between_umems() {
        for (ports, queues) in [(2, 64), (3, 50), (4, 64), (16, 8)] {
            let plan = plan(&vec![(queues, queues); ports], 3);
            assert!(plan.pools(1, true).iter().all(|pool| pool.senders().count() == ports));
        }
    }

    #[test]
    fn the_kernels_memory_for_a_socket_is_bounded_however_many_there_are() {
        for (ports, queues) in [(1, 256), (2, 8), (2, 64), (4, 64), (16, 1), (64, 1), (64, 256)] {
            let plan = plan(&vec![(queues, queues); ports], 0);
            for zero_copy in [false, true] {
                let bytes: usize = plan.pools(0, zero_copy).iter().map(|pool| pool.kernel_bytes(pool.frames())).sum();
                assert!(bytes / plan.sockets() < 15 << 20, "{ports} ports of {queues} queues take {bytes} bytes");
            }
        }
    }

    #[test]
    fn five_zero_copy_frames_hold_the_largest_packet_on_i40e_and_ice() {
        // The kernel keeps headroom and, with several buffers, tailroom. It rounds the rest down.
        let room = (plan(&[], 0).binding(true).frame_bytes() - 256 - 320) / 128 * 128;
        assert!(5 * room >= peregrine_ebpf::layout::MAX_MTU as usize + LINK_OVERHEAD_BYTES);
    }
}
