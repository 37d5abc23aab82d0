//! The router under test: Peregrine in either engine, or BIRD over the kernel's forwarding.

use std::time::Duration;

use anyhow::{Result, ensure};
use peregrine_common::api::controlplane::{Bfd, Request};

use crate::lab::{Bird, Node, Peregrine, wait_until, wait_within};

pub(super) const BFD_DETECTION_MS: f64 = 150.0;
pub(super) const BIRD_BFD_TIMERS: &str = r#"interface "*" { interval 50 ms; multiplier 3; };"#;

/// The time allowed for loading routes, which is enough for a full table to be written to the kernel.
pub(super) const SLOWEST: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Contender {
    /// BIRD, with the kernel forwarding
    Bird,
    AfXdp,
    Xdp,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Contender::Bird => "BIRD + kernel",
            Contender::AfXdp => "af-xdp",
            Contender::Xdp => "xdp",
        }
    }
}

pub(super) enum Router {
    Bird(Bird),
    Peregrine(Box<Peregrine>),
}

impl Router {
    /// Starts the router with two passive neighbours. `bfd` turns BFD on for the first.
    pub fn start(node: &Node, contender: Contender, bfd: bool) -> Result<Router> {
        let neighbors = [(1, bfd), (2, false)];
        if contender == Contender::Bird {
            node.forward_in_kernel()?;
            let sessions = neighbors.map(|(n, bfd)| {
                format!(
                    "protocol bgp {{ local as 65000; neighbor 10.0.{n}.2 as 6450{n}; passive; bfd {};
                     ipv4 {{ import all; export none; }}; ipv6 {{ import all; export none; }}; }}",
                    if bfd { "on" } else { "off" }
                )
            });
            // A scan of the kernel's table in the middle of the failover would only slow BIRD down.
            let kernels =
                ["ipv4", "ipv6"].map(|ip| format!("protocol kernel {{ scan time 3600; {ip} {{ export all; }}; }}"));
            let config = format!("router id 10.0.0.1; protocol bfd {{ {BIRD_BFD_TIMERS} }}");
            return Ok(Router::Bird(node.bird(&(config + &kernels.concat() + &sessions.concat()))?));
        }

        let sessions = neighbors.map(|(n, bfd)| {
            format!(
                "[[neighbor]]\naddress = '10.0.{n}.2'\nasn = 6450{n}\nfamilies = ['ipv4', 'ipv6']\npassive = true
                 import = 'all'\nexport = 'none'\nbfd = {bfd}\nbfd-interval-ms = 50\nbfd-multiplier = 3\n"
            )
        });
        let config = format!(
            "[router]\nasn = 65000\nid = '10.0.0.1'\n[dataplane]\ninterfaces = ['eth0', 'eth1', 'eth2']\nengine = '{}'\n",
            contender.name()
        );
        Ok(Router::Peregrine(Box::new(node.peregrine(&(config + &sessions.concat()))?)))
    }

    pub fn wait_bfd(&self) -> Result<()> {
        wait_until("BFD to come up", || match self {
            Router::Bird(bird) => Ok(bird.ctl("show bfd sessions")?.contains(" Up ")),
            Router::Peregrine(router) => Ok(router.ask::<Bfd>(&Request::ShowBfd)?.iter().any(|bfd| bfd.state == "Up")),
        })
    }

    pub fn wait_paths(&self, count: usize) -> Result<()> {
        wait_within(SLOWEST, &format!("{count} paths"), || {
            let found = match self {
                Router::Bird(bird) => {
                    // Read the protocols' counters, because counting with `show route` would slow BIRD's processing of
                    // routes.
                    let protocols = bird.ctl("show protocols all")?;
                    let imported = protocols.lines().filter_map(|line| line.trim().strip_prefix("Routes:"));
                    imported.filter_map(|counts| counts.split_whitespace().next()?.parse::<usize>().ok()).sum()
                }
                Router::Peregrine(router) => router.summary()?.paths as usize,
            };
            ensure!(found == count, "found {found}");
            Ok(Some(()))
        })
    }

    /// Waits until the routes are forwarding, and checks that loading them did not starve BFD.
    pub fn wait_settled(&self) -> Result<()> {
        // BIRD writes each route to the kernel as it takes it in.
        let Router::Peregrine(router) = self else { return Ok(()) };
        wait_until("the routes to reach the FIB", || {
            let summary = router.summary()?;
            Ok(summary.converged && summary.dataplane_connected && !summary.restarting)
        })?;
        let sessions = router.ask::<Bfd>(&Request::ShowBfd)?;
        ensure!(sessions.iter().all(|bfd| bfd.down_count == 0), "BFD went down while the tables were loaded");
        router.wait_workers()
    }

    pub fn ensure_running(&self) -> Result<()> {
        match self {
            Router::Bird(bird) => bird.process.ensure_running(),
            Router::Peregrine(router) => router.ensure_running(),
        }
    }
}
