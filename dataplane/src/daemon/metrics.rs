//! The dataplane's Prometheus metrics, read from the router at each scrape.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use peregrine_common::Family;
use peregrine_common::api::dataplane::{Interface, NeighborState, Status};
use peregrine_common::metrics::Page;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;

use super::Handle;
use crate::neighbor::Table;
use crate::pipeline::DropReason;

pub struct Metrics {
    router: Handle,
    neighbors: Table,
    /// By port: how many packets it had received at the last scrape, and how many the XDP program had forwarded.
    last_scrape: Mutex<BTreeMap<String, (u64, u64)>>,
}

impl Metrics {
    pub fn new(router: Handle, neighbors: Table) -> Metrics {
        Metrics { router, neighbors, last_scrape: Mutex::default() }
    }

    /// Keeps the counts of forwarded packets from falling, which Prometheus would take for a restart. They fall by a
    /// few when a scrape comes between a redirect and its failure.
    fn hold_up(&self, ports: &mut [Interface]) {
        let mut last_scrape = self.last_scrape.lock().unwrap_or_else(PoisonError::into_inner);
        for Interface { name, counters, .. } in ports.iter_mut() {
            let last = last_scrape.get(name).filter(|(received, _)| *received <= counters.rx_packets);
            let fall = last.map_or(0, |(_, forwarded)| forwarded.saturating_sub(counters.forwarded_in_xdp));
            counters.forwarded_in_xdp += fall;
            counters.forwarded += fall;
        }
        *last_scrape =
            ports.iter().map(|it| (it.name.clone(), (it.counters.rx_packets, it.counters.forwarded_in_xdp))).collect();
    }
}

impl Collector for Metrics {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let own_metrics = |router: &mut super::Router| {
            let mut page = Page::default();
            router.sflow.add_metrics(&mut page);
            crate::protection::add_metrics(&mut page, &router.protection_classes());
            router.flowspec.enforcer.listing(&router.rules).add_metrics(&mut page);
            page
        };
        let mut page = self.router.ask_blocking(own_metrics).unwrap_or_default();
        let state = self.router.ask_blocking(|router| {
            (router.status(), router.interfaces(), router.feed.deltas, router.feed.errors + router.flowspec.errors)
        });
        if let Ok((status, mut interfaces, deltas, errors)) = state {
            add_status(&mut page, &status);
            page.count("dataplane_deltas_total", "Changes received from the control plane.", &[], deltas);
            page.count(
                "dataplane_channel_errors_total",
                "Times that the control plane's table was asked for again after an error.",
                &[],
                errors,
            );
            interfaces.retain(|interface| interface.parent.is_none());
            self.hold_up(&mut interfaces);
            interfaces.iter().for_each(|port| add_port(&mut page, port));
        }
        let filters =
            self.router.ask_blocking(|router| router.filters.snapshot(&router.rules, &router.fib.generation()));
        filters.into_iter().for_each(|filters| filters.add_metrics(&mut page));
        for &state in NeighborState::ALL {
            let count = self.neighbors.iter().filter(|entry| entry.state == state).count();
            page.count("arp_entries", "ARP and IPv6 neighbour entries.", &[("state", state.name())], count as u64);
        }
        page.families()
    }
}

fn add_status(page: &mut Page, status: &Status) {
    for family in Family::ALL {
        let labels = [("family", family.name())];
        page.count("fib_prefixes", "Prefixes in the FIB, from every source.", &labels, status.prefixes[family]);
        page.count(
            "fib_max_prefixes",
            "The most routes that the control plane may install.",
            &labels,
            status.max_prefixes[family],
        );
    }
    let values = [
        ("fib_used_bytes", "FIB memory in use. New routes may fill about half of the total.", status.fib_used_bytes),
        ("fib_total_bytes", "The size of the FIB's memory.", status.fib_total_bytes),
        ("fib_refused_routes", "Routes refused for lack of room since the table was last sent.", status.refused_routes),
        (
            "fib_stale_routes",
            "Routes of an earlier control-plane connection that are still in use.",
            status.stale_routes,
        ),
        ("fib_groups", "Next-hop groups.", status.groups),
        ("fib_generations_total", "Atomic changes to the FIB.", status.generation),
        (
            "dataplane_channel_connected",
            "Whether the control plane is connected.",
            status.controlplane_connected.into(),
        ),
        ("workers", "AF_XDP workers that are running.", status.workers as u64),
    ];
    values.into_iter().for_each(|(name, help, value)| page.count(name, help, &[], value));
}

fn add_port(page: &mut Page, interface: &Interface) {
    let (port, counters) = (("port", interface.name.as_str()), &interface.counters);
    let values = [
        ("port_up", "Whether the port is attached and has carrier.", interface.up.into()),
        ("port_rx_packets_total", "Packets received.", counters.rx_packets),
        ("port_rx_bytes_total", "Bytes received.", counters.rx_bytes),
        ("port_tx_packets_total", "Packets that the dataplane sent.", counters.tx_packets),
        ("port_tx_bytes_total", "Bytes that the dataplane sent.", counters.tx_bytes),
        ("host_packets_total", "Packets passed to the kernel.", counters.to_host),
    ];
    values.into_iter().for_each(|(name, help, value)| page.count(name, help, &[port], value));
    for (engine, count) in
        [("xdp", counters.forwarded_in_xdp), ("af-xdp", counters.forwarded.saturating_sub(counters.forwarded_in_xdp))]
    {
        page.count(
            "forwarded_packets_total",
            "Packets forwarded, by the port that they came in on.",
            &[port, ("engine", engine)],
            count,
        );
    }
    for reason in DropReason::ALL.iter().map(|reason| reason.name()) {
        let count = counters.drops.get(reason).copied().unwrap_or(0);
        page.count(
            "dropped_packets_total",
            "Packets dropped, by the port that they came in on.",
            &[port, ("reason", reason)],
            count,
        );
    }
    for queue in &interface.queues {
        let number = queue.queue.to_string();
        let at = ("queue", number.as_str());
        page.count("queue_rx_packets_total", "Packets that a worker received.", &[port, at], queue.rx_packets);
        page.count("queue_tx_packets_total", "Packets that a worker sent.", &[port, at], queue.tx_packets);
        for (kind, &count) in &queue.errors {
            page.count(
                "xsk_ring_errors_total",
                "Errors of an AF_XDP socket's rings.",
                &[port, at, ("kind", kind)],
                count,
            );
        }
    }
}
