//! The RIB's figures, for `show` and for metrics.

use std::time::Duration;

use foldhash::HashMap;
use peregrine_common::api::controlplane::{RouteCounts, Rpki, Summary};

use super::RibView;
use crate::rib::restart::RestartState;

pub struct Stats {
    pub summary: Summary,
    /// Each neighbour's routes, by its name.
    pub neighbors: HashMap<String, RouteCounts>,
    /// The RPKI's figures, with the list of sources left empty.
    pub rpki: Rpki,
    pub wants_dataplane: bool,
    pub next_hops: u64,
    pub fib_routes: u64,
    pub fib_groups: u64,
    /// Batches committed and not acknowledged.
    pub channel_lag: u64,
    pub channel_connections: u64,
    pub refused: u64,
    pub too_long: u64,
    pub hijacks: u64,
    pub hijack_alerts: [(&'static str, u64); 3],
    /// How long the RIB has been working without a pause, and how long its last such stretch took.
    pub busy: Duration,
    pub last_convergence: Duration,
}

impl RibView<'_> {
    /// Whether the dataplane, if there is one, has applied all that it is due.
    pub fn fib_is_settled(&self) -> bool {
        !self.routes.jobs().affect_routes()
            && self.decision.deadline().is_none()
            && self.fib.pending() == 0
            && self.fib.channel_lag() == 0
            && self.flowspec.feed_is_settled()
    }

    /// What a successor of this process needs to know.
    pub fn restart_state(&self) -> RestartState {
        self.restart.state(self.overrides, self.fib.counts().routes > 0)
    }

    pub fn has_neighbor(&self, name: &str) -> bool {
        self.routes.peers().named(name).is_some()
    }

    pub fn summary(&self) -> Summary {
        let router = &self.routes.settings().config.router;
        Summary {
            asn: router.asn,
            id: router.id.to_string(),
            uptime_seconds: self.routes.uptime_seconds().into(),
            prefixes: self.decision.prefixes(),
            paths: self.routes.paths(),
            attribute_sets: self.routes.attr_sets().len() as u64,
            route_changes: self.decision.route_changes(),
            fib_pending: self.fib.pending() as u64,
            dataplane_connected: self.fib.is_connected(),
            converged: !self.has_backlog
                && self.fib_is_settled()
                && self.fib.kernel_pending() == 0
                && self.outbound.is_idle()
                && self.flowspec.is_idle(),
            restarting: self.restart.is_under_way(),
            draining: self.overrides.draining,
        }
    }

    pub fn stats(&self) -> Stats {
        let advertised: HashMap<_, _> = self.outbound.members().map(|(_, m)| (m.peer(), m.advertised())).collect();
        let neighbors = self.routes.peers().neighbors().map(|(id, peer, _)| {
            let each = || peer.adj_rib_in.values();
            let counts = RouteCounts {
                received: each().map(|each| each.received()).sum(),
                accepted: each().map(|each| each.accepted()).sum(),
                advertised: (advertised.get(&id).unwrap_or(&0) + self.flowspec.advertised(id)) as u64,
                stale: each().map(|each| each.stale()).sum(),
            };
            (peer.name.clone(), counts)
        });
        let ([not_found, valid, invalid], tables) = (self.routes.paths_by_validity(), self.routes.rpki());
        Stats {
            summary: self.summary(),
            neighbors: neighbors.collect(),
            rpki: Rpki {
                vrps: tables.vrps() as u64,
                aspas: tables.aspas() as u64,
                sources: Vec::new(),
                valid,
                invalid,
                not_found,
            },
            wants_dataplane: self.routes.settings().config.dataplane.is_some(),
            next_hops: self.routes.next_hops().len() as u64,
            fib_routes: self.fib.counts().routes,
            fib_groups: self.fib.group_count() as u64,
            channel_lag: self.fib.channel_lag(),
            channel_connections: self.fib.counts().connections,
            refused: self.inbound.refused(),
            too_long: self.outbound.too_long(),
            hijacks: self.inbound.hijacks().active() as u64,
            hijack_alerts: self.inbound.hijacks().alerts(),
            busy: self.activity.busy(),
            last_convergence: self.activity.last_convergence(),
        }
    }
}
