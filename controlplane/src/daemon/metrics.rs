//! The RIB's metrics, which are read from it at each scrape and so cost nothing between them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peregrine_common::Family;
use peregrine_common::api::controlplane::RpkiSource;
use peregrine_common::metrics::Page;
use prometheus::Registry;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use tokio::runtime;

use super::Daemon;
use crate::rib::{RuleStats, Stats};

const RIB_TIMEOUT: Duration = Duration::from_secs(5);

pub async fn serve(address: SocketAddr, registry: Registry, daemon: Arc<Daemon>) {
    let probe = Probe { daemon, runtime: runtime::Handle::current() };
    if let Err(error) = registry.register(Box::new(probe.clone())) {
        tracing::warn!("the RIB's metrics are missing: {error}");
    }
    let health = move || match probe.stats() {
        None => Err("the RIB does not answer".into()),
        Some(stats) if stats.wants_dataplane && !stats.summary.dataplane_connected => {
            Err("the dataplane is not connected".into())
        }
        Some(stats) if stats.summary.draining => Err("draining".into()),
        Some(_) => Ok(()),
    };
    peregrine_common::metrics::serve(address, registry, health).await;
}

#[derive(Clone)]
struct Probe {
    daemon: Arc<Daemon>,
    runtime: runtime::Handle,
}

impl Probe {
    fn stats(&self) -> Option<Stats> {
        self.runtime.block_on(async { tokio::time::timeout(RIB_TIMEOUT, self.daemon.rib.stats()).await.ok() })
    }
}

impl Collector for Probe {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let Some(stats) = self.stats() else { return Vec::new() };
        let rules = self.runtime.block_on(self.daemon.rib.rule_stats());
        [families(&stats, &self.daemon.rpki.status()), flowspec_families(&rules)].concat()
    }
}

fn flowspec_families(stats: &RuleStats) -> Vec<MetricFamily> {
    let mut page = Page::default();
    for (state, count) in stats.states {
        page.count("flowspec_rules", "FlowSpec rules in each state, for each source.", &[("state", state)], count);
    }
    page.count("flowspec_refused_rules_total", "FlowSpec rules not kept because of a limit.", &[], stats.refused);
    page.families()
}

fn families(stats: &Stats, sources: &[RpkiSource]) -> Vec<MetricFamily> {
    let (summary, rpki, mut page) = (&stats.summary, &stats.rpki, Page::default());
    for (name, help, value) in [
        ("rib_paths", "Paths held, rejected ones included.", summary.paths),
        ("rib_attribute_sets", "Distinct sets of path attributes.", summary.attribute_sets),
        ("rib_next_hops", "Distinct next hops of each neighbor, summed.", stats.next_hops),
        ("rib_route_changes_total", "Changes of a best path.", summary.route_changes),
        ("rib_refused_routes_total", "Routes not kept because a limit was reached.", stats.refused),
        ("rib_oversized_routes_total", "Routes withheld because no UPDATE could hold them.", stats.too_long),
        ("rib_converged", "1 when everything received has been decided and passed on.", summary.converged.into()),
        ("rib_fib_routes", "Routes that the FIB should have from the control plane.", stats.fib_routes),
        ("rib_fib_groups", "Next-hop groups that those routes use.", stats.fib_groups),
        ("restarting", "1 while waiting for End-of-RIB after a restart.", summary.restarting.into()),
        ("draining", "1 during graceful shutdown of every session.", summary.draining.into()),
        ("channel_connected", "1 while a dataplane is connected.", summary.dataplane_connected.into()),
        ("channel_connections_total", "Times that the whole table was sent to a dataplane.", stats.channel_connections),
        ("channel_pending_changes", "Changes waiting for room in the ring.", summary.fib_pending),
        ("channel_lag_batches", "Batches that the dataplane has not acknowledged.", stats.channel_lag),
        ("hijacks", "Pairs of prefix and origin that are flagged now.", stats.hijacks),
        ("rpki_vrps", "Validated ROA payloads in use.", rpki.vrps),
        ("rpki_aspas", "ASPAs in use.", rpki.aspas),
    ] {
        page.count(name, help, &[], value);
    }
    for (name, help, time) in [
        ("rib_busy_seconds", "How long the RIB has been working without catching up.", stats.busy),
        ("rib_convergence_seconds", "How long the last burst of changes took the RIB.", stats.last_convergence),
    ] {
        page.add(name, help, &[], time.as_secs_f64());
    }

    for family in Family::ALL {
        page.count(
            "rib_prefixes",
            "Prefixes with a best path.",
            &[("family", family.name())],
            summary.prefixes[family],
        );
    }
    for (name, n) in &stats.neighbors {
        for (kind, count) in
            [("received", n.received), ("accepted", n.accepted), ("advertised", n.advertised), ("stale", n.stale)]
        {
            page.count("neighbor_routes", "A neighbor's routes.", &[("neighbor", name), ("kind", kind)], count);
        }
    }
    for (kind, count) in stats.hijack_alerts {
        page.count("hijack_alerts_total", "Suspected hijacks seen.", &[("kind", kind)], count);
    }
    for (state, count) in [("valid", rpki.valid), ("invalid", rpki.invalid), ("not-found", rpki.not_found)] {
        page.count("rpki_paths", "Paths in each validation state.", &[("state", state)], count);
    }
    for source in sources {
        let labels = [("source", source.name.as_str())];
        page.count(
            "rpki_source_up",
            "1 while a cache is connected or a file is readable.",
            &labels,
            source.connected.into(),
        );
        if let Some(age) = source.age_seconds {
            page.count("rpki_source_age_seconds", "Time since a source's data was confirmed.", &labels, age);
        }
    }
    page.families()
}
