//! The forwarders that are compared, each set up in a rig.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use peregrine_common::configuration::Engine;

use super::case::Case;
use super::cores::Cores;
use super::kernel_routes;
use super::rig::{Checks, Measurement, OUT, Rig};
use super::router::Router;
use super::testpmd::Testpmd;
use super::workload::Workload;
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

    pub fn is_peregrine(self) -> bool {
        matches!(self, Contender::AfXdp | Contender::Xdp)
    }
}

/// A rig with a forwarder in it, at rest until it is measured.
pub(super) struct Entry {
    pub host: Contender,
    pub router: Option<Router>,
    testpmd: Option<Testpmd>,
    rig: Rig,
}

impl Entry {
    pub fn new(lab: &Lab, host: Contender, workload: &Workload, cores: Cores, settings: &[String]) -> Result<Entry> {
        let rig = Rig::new(lab, &host.name().replace(' ', "-"), workload, cores)?;
        let (mut router, mut testpmd) = (None, None);
        match host {
            Contender::Kernel | Contender::BpfFibLookup => {
                rig.router.forward_in_kernel()?;
                rig.router.take_redirects(&rig.ingress)?;
                let routes = workload.table.all().map(|p| (*p, Workload::hop(p).address(p.family())));
                kernel_routes::load(&rig.router, OUT, &routes.collect::<Vec<_>>())?;
            }
            Contender::Testpmd => testpmd = Some(Testpmd::start(&rig, cores)?),
            Contender::AfXdp => router = Some(Router::start(lab, &rig, Engine::AfXdp, workload, cores, settings)?),
            Contender::Xdp => router = Some(Router::start(lab, &rig, Engine::Xdp, workload, cores, settings)?),
            Contender::NoLookup => {}
        }
        Ok(Entry { host, router, testpmd, rig })
    }

    /// Measures one round. If the case changes Peregrine's routes, the figure for those changes is returned too.
    pub fn measure(
        &mut self,
        contender: Contender,
        workload: &Workload,
        case: Case,
        duration: Duration,
    ) -> Result<(Measurement, Option<f64>)> {
        let program = match contender {
            Contender::BpfFibLookup => Some("fib_lookup"),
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
        let measurement = rig.measure(workload, &case.window(), checks, || match (case, &self.router) {
            (Case::Churn, Some(router)) => router.churn(&bursts).map(|rate| changes = Some(rate)),
            (Case::RouteChange, Some(router)) => {
                let probe = workload.destinations.ipv4[0];
                router.time_changes(probe, rig.programs.state(), duration).map(|delay| changes = Some(delay))
            }
            _ => pause(duration),
        });
        self.router.as_ref().map(Router::ensure_running).transpose()?;
        Ok((measurement.with_context(|| format!("measuring {}", contender.name()))?, changes))
    }
}
