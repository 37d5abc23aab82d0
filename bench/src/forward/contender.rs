//! The forwarders that are compared, each set up in a rig.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use peregrine_common::configuration::Engine;

use super::case::Case;
use super::cores::Cores;
use super::rig::{Checks, Measurement, OUT, Rig};
use super::router::Router;
use super::testpmd::Testpmd;
use super::workload::Workload;
use super::{edge, kernel_routes};
use crate::lab::{Lab, pause};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Contender {
    /// Linux forwarding
    Kernel,
    /// An XDP program that asks the kernel's table
    BpfFibLookup,
    /// DPDK on its AF_XDP driver, with no lookup
    Testpmd,
    /// Peregrine's AF_XDP engine
    AfXdp,
    /// Peregrine's XDP engine
    Xdp,
    /// An XDP program with no lookup: the ceiling
    NoLookup,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Contender::Kernel => "kernel",
            Contender::BpfFibLookup => "bpf_fib_lookup",
            Contender::Testpmd => "testpmd",
            Contender::AfXdp => "af-xdp",
            Contender::Xdp => "xdp",
            Contender::NoLookup => "no lookup",
        }
    }

    /// The contender whose rig this one shares. The two that read the kernel's table share a rig, so it is loaded once.
    pub fn host(self) -> Contender {
        if self == Contender::BpfFibLookup { Contender::Kernel } else { self }
    }

    /// Whether it can forward a case's traffic, and follow its route changes.
    pub fn takes_part_in(self, case: Case) -> bool {
        match self {
            Contender::AfXdp | Contender::Xdp => true,
            _ if case == Case::Sflow => false,
            Contender::Kernel | Contender::NoLookup => !case.changes_routes(),
            Contender::BpfFibLookup | Contender::Testpmd => !case.changes_routes() && !case.is_edge(),
        }
    }

    pub fn is_peregrine(self) -> bool {
        matches!(self, Contender::AfXdp | Contender::Xdp)
    }
}

/// A rig with a forwarder in it, at rest until it is measured.
pub(super) struct Entry {
    pub router: Option<Router>,
    testpmd: Option<Testpmd>,
    pub rig: Rig,
}

impl Entry {
    pub fn new(lab: &Lab, host: Contender, workload: &Workload, cores: Cores, settings: &[String]) -> Result<Entry> {
        let name = host.name().replace(' ', "-") + if workload.is_edge() { "-edge" } else { "" };
        let rig = if host == Contender::Kernel { Rig::untagged } else { Rig::new }(lab, &name, workload, cores)?;
        let (mut router, mut testpmd) = (None, None);
        match host {
            Contender::Kernel | Contender::BpfFibLookup => set_up_linux(&rig, workload)?,
            Contender::Testpmd => testpmd = Some(Testpmd::start(&rig, cores)?),
            Contender::AfXdp => router = Some(Router::start(lab, &rig, Engine::AfXdp, workload, cores, settings)?),
            Contender::Xdp => router = Some(Router::start(lab, &rig, Engine::Xdp, workload, cores, settings)?),
            Contender::NoLookup => {}
        }
        Ok(Entry { router, testpmd, rig })
    }

    /// Measures one round. If the case changes routes or samples packets, its own figure is returned too.
    pub fn measure(
        &mut self,
        contender: Contender,
        workload: &Workload,
        case: Case,
        duration: Duration,
    ) -> Result<(Measurement, Option<f64>)> {
        let program = match contender {
            Contender::BpfFibLookup => Some("fib_lookup"),
            Contender::NoLookup if workload.is_edge() => Some("edge_no_lookup"),
            Contender::NoLookup => Some("no_lookup"),
            _ => None,
        };
        let rig = &mut self.rig;
        let _attached = program.map(|name| rig.programs.attach(name, &rig.router, &rig.ingress)).transpose()?;
        let _awake = self.testpmd.as_ref().map(Testpmd::wake).transpose()?;
        let checks = Checks {
            ttl: contender != Contender::Testpmd,
            next_hop: !matches!(contender, Contender::Testpmd | Contender::NoLookup),
        };

        let bursts = match (case, &mut self.router) {
            (Case::Churn, Some(router)) => router.prepare_churn(duration)?,
            _ => Vec::new(),
        };
        let mut changes = None;
        let mut measure = || {
            rig.measure(workload, &case.window(), checks, || match (case, &self.router) {
                (Case::Churn, Some(router)) => router.churn(&bursts).map(|rate| changes = Some(rate)),
                (Case::RouteChange, Some(router)) => {
                    let probe = workload.destinations.ipv4[0];
                    router.time_changes(probe, rig.programs.state(), duration).map(|delay| changes = Some(delay))
                }
                _ => pause(duration),
            })
        };
        let measurement = match (case, &self.router) {
            (Case::Sflow, Some(router)) => {
                let (measurement, kept) = super::sampling::compare(&router.peregrine, &rig.tester, measure)?;
                return router.ensure_running().map(|()| (measurement, Some(kept)));
            }
            _ => measure(),
        };
        self.router.as_ref().map(Router::ensure_running).transpose()?;
        Ok((measurement.with_context(|| format!("measuring {}", contender.name()))?, changes))
    }
}

fn set_up_linux(rig: &Rig, workload: &Workload) -> Result<()> {
    rig.router.forward_in_kernel()?;
    rig.router.take_redirects(&rig.ingress)?;
    if workload.is_edge() {
        edge::configure_linux(&rig.router, &rig.ingress)?;
    }
    let (ingress, egress) = (rig.router.ifindex(&rig.ingress)?, rig.router.ifindex(OUT)?);
    kernel_routes::load(&rig.router, &workload.table.all().copied().collect::<Vec<_>>(), |prefix| {
        let (hop, family) = (Workload::hop(prefix), prefix.family());
        match workload.is_edge().then(|| Workload::is_behind_ingress(prefix)) {
            None => vec![(hop.address(family), egress)],
            Some(true) => vec![(edge::way_back(hop, family), ingress)],
            Some(false) => vec![(hop.address(family), egress), (hop.twin().address(family), egress)],
        }
    })
}
