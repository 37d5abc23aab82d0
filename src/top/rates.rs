//! Rates, from two readings of the router's counters.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Instant;

use anyhow::Result;
use peregrine_common::api::controlplane::{self, Neighbor, State, Summary};
use peregrine_common::api::dataplane::{self, Counters, Interface, Status};
use peregrine_common::api::flows::{Flows, FlowsQuery};
use serde::Serialize;

use crate::router::{Router, if_running};

/// How far back the flows go, and how many of each kind there are.
const FLOW_SECONDS: u32 = 5;
const FLOW_ROWS: u32 = 5;

pub struct Sample {
    time: Instant,
    summary: Option<Summary>,
    neighbors: Vec<Neighbor>,
    status: Option<Status>,
    interfaces: Vec<Interface>,
    flows: Result<Flows, String>,
}

impl Sample {
    pub fn take(router: &Router) -> Result<Sample> {
        let mut query = FlowsQuery::default();
        (query.seconds, query.count) = (FLOW_SECONDS, FLOW_ROWS);
        Ok(Sample {
            flows: router.one(&dataplane::ExtraRequest::Flows(query)).map_err(|error| error.to_string()),
            interfaces: if_running(router.all(&dataplane::Request::Interfaces))?.unwrap_or_default(),
            time: Instant::now(),
            status: if_running(router.one(&dataplane::Request::Status))?,
            summary: if_running(router.one(&controlplane::Request::ShowSummary))?,
            neighbors: if_running(router.all(&controlplane::Request::ShowNeighbors))?.unwrap_or_default(),
        })
    }

    pub fn is_of_a_running_router(&self) -> bool {
        self.summary.is_some() || self.status.is_some()
    }
}

#[derive(Serialize)]
pub struct Rates {
    pub controlplane: Option<Summary>,
    pub dataplane: Option<Status>,
    pub route_changes_per_second: u64,
    pub ports: Vec<Port>,
    /// The drop rates, highest first.
    pub drops: Vec<Drops>,
    /// The sessions: those that are down first, then the busiest.
    pub sessions: Vec<Session>,
    /// The largest flows of the last few seconds, or why this user cannot have them, which is `null` in JSON.
    #[serde(serialize_with = "or_null")]
    pub flows: Result<Flows, String>,
}

fn or_null<S: serde::Serializer>(flows: &Result<Flows, String>, serializer: S) -> Result<S::Ok, S::Error> {
    flows.as_ref().ok().serialize(serializer)
}

#[derive(Serialize)]
pub struct Port {
    pub name: String,
    pub up: bool,
    pub rx_packets_per_second: u64,
    pub rx_bits_per_second: u64,
    pub tx_packets_per_second: u64,
    pub tx_bits_per_second: u64,
    pub forwarded_per_second: u64,
    pub dropped_per_second: u64,
}

#[derive(Serialize)]
pub struct Drops {
    pub reason: String,
    pub port: String,
    pub per_second: u64,
    pub total: u64,
}

#[derive(Serialize)]
pub struct Session {
    #[serde(flatten)]
    pub neighbor: Neighbor,
    pub messages_received_per_second: u64,
    pub messages_sent_per_second: u64,
}

impl Rates {
    pub fn between(before: &Sample, now: &Sample) -> Rates {
        let seconds = now.time.duration_since(before.time).as_secs_f64().max(1e-3);
        // A counter goes down when its process restarts. That counts as a rate of zero.
        let rate = |then: u64, now: u64| (now.saturating_sub(then) as f64 / seconds).round() as u64;

        let (mut ports, mut drops) = (Vec::new(), Vec::new());
        for Interface { name, up, counters, .. } in now.interfaces.iter().filter(|port| port.parent.is_none()) {
            let then = before.interfaces.iter().find(|port| port.name == *name).map_or(counters, |port| &port.counters);
            let rate_of = |counter: fn(&Counters) -> u64| rate(counter(then), counter(counters));
            ports.push(Port {
                name: name.clone(),
                up: *up,
                rx_packets_per_second: rate_of(|counters| counters.rx_packets),
                rx_bits_per_second: rate_of(|counters| counters.rx_bytes) * 8,
                tx_packets_per_second: rate_of(|counters| counters.tx_packets),
                tx_bits_per_second: rate_of(|counters| counters.tx_bytes) * 8,
                forwarded_per_second: rate_of(|counters| counters.forwarded),
                dropped_per_second: rate_of(|counters| counters.drops.values().sum()),
            });
            drops.extend(counters.drops.iter().map(|(reason, &total)| Drops {
                reason: reason.clone(),
                port: name.clone(),
                per_second: rate(then.drops.get(reason).copied().unwrap_or(0), total),
                total,
            }));
        }
        drops.sort_by_key(|drops| Reverse((drops.per_second, drops.total)));

        let earlier: HashMap<_, _> = before.neighbors.iter().map(|neighbor| (&neighbor.name, neighbor)).collect();
        let session = |neighbor: &Neighbor| {
            let then = earlier.get(&neighbor.name).copied().unwrap_or(neighbor);
            Session {
                messages_received_per_second: rate(then.messages_received, neighbor.messages_received),
                messages_sent_per_second: rate(then.messages_sent, neighbor.messages_sent),
                neighbor: neighbor.clone(),
            }
        };
        let mut sessions: Vec<_> = now.neighbors.iter().map(session).collect();
        // Sort by the rate's order of magnitude, so that keepalives do not shuffle the rows.
        sessions.sort_by_key(|session| {
            let busyness = session.messages_received_per_second.checked_ilog10().unwrap_or(0);
            (session.neighbor.state == State::Established, Reverse(busyness))
        });

        let changes = before.summary.as_ref().zip(now.summary.as_ref());
        Rates {
            route_changes_per_second: changes.map_or(0, |(then, now)| rate(then.route_changes, now.route_changes)),
            controlplane: now.summary.clone(),
            dataplane: now.status.clone(),
            ports,
            drops,
            sessions,
            flows: now.flows.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_rate_is_the_change_over_the_time_and_a_restart_makes_no_spike() {
        let start = Instant::now();
        let sample = |seconds, rx_bytes, drops: &[(&str, u64)]| {
            let drops = drops.iter().map(|&(reason, count)| (reason.into(), count)).collect();
            let counters = Counters { rx_bytes, drops, ..Counters::default() };
            let interfaces = vec![Interface { counters, ..Interface::default() }];
            Sample {
                time: start + Duration::from_secs(seconds),
                summary: None,
                neighbors: vec![],
                status: None,
                interfaces,
                flows: Ok(Flows::default()),
            }
        };
        let busy = sample(2, 1100, &[("martian", 500), ("no-route", 40)]);
        let rates = Rates::between(&sample(0, 100, &[("martian", 500)]), &busy);
        assert_eq!((rates.ports[0].rx_bits_per_second, rates.ports[0].dropped_per_second), (4000, 20));
        assert_eq!((&*rates.drops[0].reason, rates.drops[0].per_second), ("no-route", 20));
        assert_eq!(Rates::between(&busy, &sample(3, 7, &[])).ports[0].rx_bits_per_second, 0);
    }
}
