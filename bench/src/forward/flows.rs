//! The loop as `bench filter` uses it: each packet gets a new source and new ports too.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use peregrine_common::Prefix;
use peregrine_common::configuration::Engine;

use super::case::Case;
use super::contender::{Contender, Entry};
use super::cores::Cores;
use super::rig::{Checks, Measurement};
use super::workload::Workload;
use crate::filter::Flow;
use crate::lab::{Lab, Node, Peregrine, pause};

/// How many flows the tester goes through.
pub(crate) const FLOWS: usize = super::programs::DESTINATIONS;

/// A table in which every address of 240.0.0.0/4 has a route.
pub(crate) struct Routes(Workload);

impl Routes {
    pub fn new(mut table: Vec<Prefix>) -> Routes {
        // The lab copies 192.0.0.0/4 there, but no route that would hold the broadcast address.
        let last = Ipv4Addr::new(207, 255, 255, 255).to_bits();
        table.extend(
            (5..=32).filter_map(|length| Prefix::new(Ipv4Addr::from_bits(last ^ 1 << (32 - length)).into(), length)),
        );
        table.sort_unstable();
        table.dedup();
        Routes(Workload::new(&table))
    }
}

/// A rig with Linux or Peregrine in it.
pub(crate) struct FlowLoop {
    entry: Entry,
    /// Peregrine's file as it was at the start.
    file: String,
}

impl FlowLoop {
    /// With no engine, Linux forwards.
    pub fn start(lab: &Lab, engine: Option<Engine>, routes: &Routes, cores: Cores) -> Result<FlowLoop> {
        let host =
            engine.map_or(Contender::Kernel, |it| if it == Engine::Xdp { Contender::Xdp } else { Contender::AfXdp });
        let entry = Entry::new(lab, host, &routes.0, cores, &[])?;
        let file = entry.router.as_ref().map(|it| std::fs::read_to_string(it.peregrine.config_path())).transpose()?;
        Ok(FlowLoop { entry, file: file.unwrap_or_default() })
    }

    pub fn node(&self) -> &Node {
        &self.entry.rig.router
    }

    pub fn ingress(&self) -> &str {
        &self.entry.rig.ingress
    }

    pub fn peregrine(&self) -> Option<&Peregrine> {
        self.entry.router.as_ref().map(|router| &router.peregrine)
    }

    /// Reloads Peregrine with these tables after those that it started with.
    pub fn reload_with(&self, tables: &str) -> Result<()> {
        let router = self.peregrine().context("Linux has no file")?;
        std::fs::write(router.config_path(), self.file.clone() + tables)?;
        router.cli("reload").map(drop)
    }

    /// Gives the tester [`FLOWS`] UDP flows between addresses of 240.0.0.0/4.
    pub fn set_flows(&self, flows: &[Flow]) {
        let state = self.entry.rig.programs.state();
        let side =
            |side: usize| Vec::from_iter(flows.iter().map(|it| IpAddr::from(Ipv4Addr::from_bits(it.addresses[side]))));
        state.edge.sources.set(&side(0));
        state.destinations.set(&side(1));
        for (slot, flow) in state.ports.iter().zip(flows) {
            slot.store((u32::from(flow.ports[0]) << 16 | u32::from(flow.ports[1])).to_be(), Relaxed);
        }
        state.whole_flows.store(1, Relaxed);
    }

    pub fn measure(&self, routes: &Routes, duration: Duration) -> Result<Measurement> {
        // These destinations do not name their next hops.
        let checks = Checks { ttl: true, next_hop: false };
        self.entry.rig.measure(&routes.0, &Case::Ipv4Small.window(), checks, || pause(duration))
    }
}
