//! The closed loop: a router's node, and a tester's node that holds both far ends.
//!
//! A socket cannot offer enough packets to load a router from one core. So the tester sends a window of packets once,
//! and its XDP program sends each one round again as it comes out. The window is no larger than a veth's ring, so
//! nothing is lost to queueing, and a packet that does not come back is the router's fault.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aya::programs::xdp::XdpLink;
use peregrine_common::Family;

use super::cores::{Cores, Unused, pin_receiving};
use super::edge::{self, VLAN_IN, VLAN_OUT};
use super::programs::Programs;
use super::workload::{Hop, Workload};
use crate::lab::{Lab, Node, pause, wait_within};
use crate::table::hold_blocks;
use crate::traffic::Wire;
use crate::traffic::packet::{ETHERNET, Mac, Packet, mac_text};

const WARM_UP: Duration = Duration::from_millis(100);
const DRAIN: Duration = Duration::from_secs(2);

/// The router's egress.
pub(super) const OUT: &str = "out";

/// The packets that circulate in the loop.
pub(super) struct Window {
    pub family: Family,
    /// The size of each packet's frame, without the frame check sequence. The edge cases use only their number.
    pub frame_sizes: Vec<usize>,
    /// Whether the packets go to every destination in turn, or only to the first.
    pub spread: bool,
}

/// What the tester may demand of a forwarder.
#[derive(Clone, Copy)]
pub(super) struct Checks {
    pub ttl: bool,
    pub next_hop: bool,
}

pub(crate) struct Measurement {
    pub packets_per_second: f64,
    /// The router core's unused time, as shares of the measurement.
    pub router: Unused,
    pub tester: Unused,
    pub lost: u64,
    /// Round-trip times in nanoseconds, sorted. They are measured only with a window of one packet.
    pub round_trips: Vec<u32>,
}

impl Measurement {
    /// The percentage of both cores' time that the virtual machine's host took, to the nearest whole number.
    pub fn stolen_percent(&self) -> f64 {
        (self.router.stolen.midpoint(self.tester.stolen) * 100.0).round()
    }
}

pub(super) struct Rig {
    pub router: Node,
    pub tester: Node,
    /// The router's ingress.
    pub ingress: String,
    pub programs: Programs,
    cores: Cores,
    /// The addresses of a frame on its way to the router.
    macs: (Mac, Mac),
    /// The tag on such a frame.
    vlan: Option<u16>,
    wire: Wire,
    _tester: XdpLink,
}

impl Rig {
    pub fn new(lab: &Lab, name: &str, workload: &Workload, cores: Cores) -> Result<Rig> {
        Rig::build(lab, name, workload, cores, workload.is_edge())
    }

    /// A rig whose frames have no tags even in the edge cases, for Linux, which may have been built without VLANs.
    pub fn untagged(lab: &Lab, name: &str, workload: &Workload, cores: Cores) -> Result<Rig> {
        Rig::build(lab, name, workload, cores, false)
    }

    fn build(lab: &Lab, name: &str, workload: &Workload, cores: Cores, tagged: bool) -> Result<Rig> {
        let [router, tester] = lab.nodes([&format!("{name}-router"), &format!("{name}-tester")])?;
        let (ingress, receiver) = (unique_name(), unique_name());
        lab.link(&tester, "send 10.0.1.2/24 fd00:1::2/64", &router, &format!("{ingress} 10.0.1.1/24 fd00:1::1/64"))?;
        lab.link(&tester, &receiver, &router, &format!("{OUT} 10.0.2.1/24 fd00:2::1/64"))?;
        hold_blocks(&tester)?;
        if tagged {
            edge::add_vlans(&router, [&ingress, OUT])?;
        }
        let (routed_in, routed_out) = if tagged { (VLAN_IN.0, VLAN_OUT.0) } else { (ingress.as_str(), OUT) };

        // Permanent neighbours keep ARP out of the loop's rings, which the window fills.
        let (mut addresses, mut neighbors) = (String::new(), String::new());
        for (hop, family) in Hop::all().flat_map(|hop| Family::ALL.map(|family| (hop, family))) {
            let back = workload.is_edge().then(|| (edge::way_back(hop, family), routed_in));
            for (address, link) in back.into_iter().chain([(hop.address(family), routed_out)]) {
                addresses += &format!("address add {address} dev lo\n");
                neighbors += &format!("neighbor add {address} lladdr {} dev {link}\n", mac_text(hop.mac()));
            }
        }
        tester.ip(&addresses)?;
        router.ip(&neighbors)?;

        let mut programs = Programs::load()?;
        let (state, macs) = (programs.state(), (tester.mac("send")?, router.mac(routed_in)?));
        state.to_router.set(macs.0, macs.1);
        state.to_tester.set(router.mac(routed_out)?, tester.mac(&receiver)?);
        for family in Family::ALL {
            state.destinations.set(&workload.destinations[family]);
            workload.sources.iter().for_each(|sources| state.edge.sources.set(&sources[family]));
        }
        if tagged {
            state.edge.vlan_in.store(VLAN_IN.1.into(), Relaxed);
            state.edge.vlan_out.store(VLAN_OUT.1.into(), Relaxed);
        }
        programs.set_exit("tester_exit", &tester, "send")?;
        programs.set_exit("router_exit", &router, OUT)?;
        let link = programs.attach(if workload.is_edge() { "edge_tester" } else { "tester" }, &tester, &receiver)?;
        pin_receiving(&tester, &receiver, cores.tester)?;
        let wire = Wire::sender(&tester, "send")?;
        Ok(Rig {
            router,
            tester,
            ingress,
            programs,
            cores,
            macs,
            vlan: tagged.then_some(VLAN_IN.1),
            wire,
            _tester: link,
        })
    }

    /// Runs the loop, and measures for as long as `meanwhile` takes.
    pub fn measure(
        &self,
        workload: &Workload,
        window: &Window,
        checks: Checks,
        meanwhile: impl FnOnce() -> Result<()>,
    ) -> Result<Measurement> {
        pin_receiving(&self.router, &self.ingress, self.cores.router)?;
        let state = self.programs.state();
        let timing = window.frame_sizes.len() == 1;
        state.timing.store(timing.into(), Relaxed);
        state.arriving_ttl.store(64 - u32::from(checks.ttl), Relaxed);
        state.next_hop_mask.store(if checks.next_hop { Hop::MASK.into() } else { 0 }, Relaxed);
        state.destination_mask.store(if window.spread { u32::MAX } else { 0 }, Relaxed);
        state.retired.store(0, Relaxed);
        state.running.store(1, Relaxed);
        let during = self.send(workload, window).and_then(|()| {
            pause(WARM_UP)?;
            let before = self.read()?;
            meanwhile()?;
            // A short round may fall wholly within a pause of the machine. A dead loop is reported below.
            let moved = || Ok((state.forwarded.load(Relaxed) > before.forwarded).then_some(()));
            let _ = wait_within(DRAIN, "a packet", moved);
            Ok((before, self.read()?))
        });
        state.running.store(0, Relaxed);
        let (before, after) = during?;

        let sent = window.frame_sizes.len() as u64;
        let missing = || sent.saturating_sub(state.retired.load(Relaxed));
        // A timeout here only means that some packets were lost.
        let _ = wait_within(DRAIN, "the loop to empty", || Ok((missing() == 0).then_some(())));
        let wrong = state.wrong.load(Relaxed);
        ensure!(wrong == 0, "{wrong} packets came out with a wrong TTL, checksum, tag, length or next hop");
        ensure!(after.forwarded > before.forwarded, "nothing was forwarded; {} of {sent} packets were lost", missing());
        if workload.is_edge() && checks.next_hop {
            let (all, by_twin) = (after.forwarded - before.forwarded, after.by_twin - before.by_twin);
            let even = all < 1000 || (all / 3..all * 2 / 3).contains(&by_twin);
            ensure!(even, "{by_twin} of {all} packets took the second of their two next hops");
        }

        let slots = state.round_trips.len() as u64;
        let timed = (before.forwarded..after.forwarded).rev().take(if timing { slots as usize } else { 0 });
        let mut round_trips: Vec<_> = timed.map(|n| state.round_trips[(n % slots) as usize].load(Relaxed)).collect();
        round_trips.sort_unstable();
        let seconds = (after.time - before.time).as_secs_f64();
        Ok(Measurement {
            packets_per_second: (after.forwarded - before.forwarded) as f64 / seconds,
            router: after.router.shares_since(before.router, seconds),
            tester: after.tester.shares_since(before.tester, seconds),
            lost: missing(),
            round_trips,
        })
    }

    fn send(&self, workload: &Workload, window: &Window) -> Result<()> {
        if let Some(sources) = &workload.sources {
            let pairs =
                sources[window.family].iter().copied().zip(workload.destinations[window.family].iter().copied());
            let mut pairs = pairs.take(window.frame_sizes.len()).enumerate();
            return pairs.try_for_each(|(index, pair)| self.wire.send(&edge::frame(index, pair, self.macs, self.vlan)));
        }
        let (source, headers) = match window.family {
            Family::Ipv4 => ("10.0.1.2".parse()?, ETHERNET + 20 + 8),
            Family::Ipv6 => ("fd00:1::2".parse()?, ETHERNET + 40 + 8),
        };
        for (size, &destination) in window.frame_sizes.iter().zip(&workload.destinations[window.family]) {
            let packet = Packet::udp(source, destination, (9, 9), &vec![0; size.saturating_sub(headers)]);
            self.wire.send(&packet.frame(self.macs.0, self.macs.1))?;
        }
        Ok(())
    }

    fn read(&self) -> Result<Reading> {
        let (router, tester) = (Unused::read(self.cores.router)?, Unused::read(self.cores.tester)?);
        let state = self.programs.state();
        let (forwarded, by_twin) = (state.forwarded.load(Relaxed), state.edge.by_twin.load(Relaxed));
        Ok(Reading { time: Instant::now(), forwarded, by_twin, router, tester })
    }
}

struct Reading {
    time: Instant,
    forwarded: u64,
    by_twin: u64,
    router: Unused,
    tester: Unused,
}

/// An interface name that no other namespace has, and short enough to be whole in a thread's name.
pub(crate) fn unique_name() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("p{:06x}{:x}", std::process::id(), COUNT.fetch_add(1, Relaxed))
}
