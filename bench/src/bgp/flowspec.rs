//! From a FlowSpec UPDATE to the first packet that its rule drops, beside 10,000 validated rules.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use peregrine_common::flowspec::{Actions, Flow};
use peregrine_common::{Family, Prefix};
use peregrine_controlplane::wire::attrs::{AttrsBuf, Origin};
use peregrine_controlplane::wire::flowspec;

use super::feed::{Feeder, Table};
use super::rig::{Neighbor, Plan, Rig};
use super::{Bench, CPU, PEREGRINE};
use crate::feed::Speaker;
use crate::lab::{PATIENCE, Plane, pause, wait_eq};
use crate::report::{Better, Measure, median};
use crate::traffic::Wire;
use crate::traffic::packet::Packet;

const RULES: u32 = 10_000;
const PROBES: u32 = 20;
/// The neighbour that sends the rules, for addresses in its own network.
const CUSTOMER: Neighbor = Neighbor(1);
const NETWORK: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 0);
/// A packet that is not back after this long has been dropped.
const SILENCE: Duration = Duration::from_millis(20);

const IDLE: &str = "a new rule beside 10,000";
const LOADING: &str = "a new rule while a full feed loads";
const WITH_RULES: &str = "1 full feed beside 10,000 rules";
const WITHOUT_RULES: &str = "1 full feed beside no rule";
const USUAL: Measure = Measure { name: "median", unit: "ms", better: Better::Lower };
const SLOWEST: Measure = Measure { name: "slowest", unit: "ms", better: Better::Lower };

struct Customer<'a> {
    rig: &'a Rig,
    speaker: Speaker,
    wire: Wire,
    /// How many rules it has sent.
    sent: u32,
}

/// The address that rule `number` protects.
fn victim(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(NETWORK.to_bits() + number.wrapping_mul(0x9e37_79b1) % (1 << 22)).into()
}

/// A rule such as an attack detector makes. Every fourth is for reflected NTP.
fn flow(number: u32) -> Result<Flow> {
    let traffic = match number % 4 {
        0 => "protocol udp source-port 123".to_owned(),
        1 => format!("protocol udp source-port {} length 400-1500", [19, 53, 389, 1900, 11211][number as usize % 5]),
        2 => format!("protocol tcp destination-port {} tcp-flags syn&!ack", 1 + number % 1000),
        _ => "fragment is-fragment".to_owned(),
    };
    format!("destination {} {traffic}", victim(number)).parse().map_err(|error| anyhow!("{error}"))
}

impl Customer<'_> {
    fn connect(rig: &Rig) -> Result<Customer<'_>> {
        rig.tester.take_redirects("eth0")?;
        let (speaker, address) = (rig.connect(CUSTOMER.0, || |_: &[u8]| {})?, CUSTOMER.address(Family::Ipv4));
        speaker.announce(&[Prefix::host(NETWORK.into()).shortened(10)], &[CUSTOMER.asn()], address)?;
        speaker.end_of_rib()?;
        rig.daemon.peregrine()?.wait_fib(&NETWORK.to_string(), &address.to_string())?;
        Ok(Customer { rig, speaker, wire: Wire::open(&rig.tester, "eth0")?, sent: 0 })
    }

    fn updates(&self, numbers: impl Iterator<Item = u32>) -> Result<Vec<u8>> {
        let (mut attrs, mut discard) = (AttrsBuf::new(Origin::Igp, &[CUSTOMER.asn()]), Actions::default());
        discard.bytes_per_second = Some(0.0);
        flowspec::add_actions(&mut attrs, &discard);
        let (flows, mut messages) = (numbers.map(flow).collect::<Result<Vec<_>>>()?, Vec::new());
        flowspec::announce(&mut messages, &self.speaker.agreement.send, attrs.view(), &flows);
        Ok(messages)
    }

    fn load(&mut self) -> Result<()> {
        self.speaker.send(&self.updates(0..RULES)?)?;
        self.sent = RULES;
        self.wait_in_force()
    }

    fn wait_in_force(&self) -> Result<()> {
        let router = self.rig.daemon.peregrine()?;
        wait_eq("the rules in force", f64::from(self.sent), || {
            Ok(router.metrics(Plane::Data)?.sum("peregrine_dataplane_flowspec_rules", &[("state", "in-force")]))
        })
    }

    /// Sends one more rule, and then its packets until one does not come back. Gives the milliseconds until that one.
    fn probe(&mut self, macs: ([u8; 6], [u8; 6])) -> Result<f64> {
        let number = 4 * self.sent;
        let (update, tag) = (self.updates([number].into_iter())?, format!("probe {number}"));
        let frame = Packet::udp(Neighbor(0).address(Family::Ipv4), victim(number), (123, 9), tag.as_bytes())
            .frame(macs.0, macs.1);
        let returns = |limit: Duration| {
            self.wire.send(&frame)?;
            while let Some(back) = self.wire.receive(limit)? {
                if back.ends_with(tag.as_bytes()) {
                    return Ok(true);
                }
            }
            anyhow::Ok(false)
        };
        ensure!(returns(PATIENCE)?, "a packet was dropped before its rule was sent");
        let start = Instant::now();
        self.speaker.send(&update)?;
        self.sent += 1;
        loop {
            let elapsed = start.elapsed();
            ensure!(elapsed < self.rig.limit, "the rule did not come into force");
            if !returns(SILENCE)? {
                return Ok(elapsed.as_secs_f64() * 1e3);
            }
            pause(Duration::from_micros(250))?;
        }
    }
}

pub(super) fn run(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    let feed = Feeder::full(table, &bench.pool, 0)?;
    let plan = Plan { feeders: 2, forwarding: true, flowspec: true, ..Plan::default() };
    for case in [WITHOUT_RULES, WITH_RULES, LOADING] {
        bench.alone(case, &plan, |rig, report| {
            let (mut customer, feeder) = (Customer::connect(rig)?, [rig.connect(0, || |_: &[u8]| {})?]);
            let (router, macs) = (rig.daemon.peregrine()?, (rig.tester.mac("eth0")?, rig.router.mac("eth0")?));
            if case != WITHOUT_RULES {
                customer.load()?;
            }
            let (watch, mut times) = (rig.stopwatch()?, Vec::new());
            rig.sending(&feeder, &[&feed], || {
                let began = Instant::now();
                loop {
                    if case == LOADING {
                        times.push(customer.probe(macs)?)
                    } else {
                        pause(SILENCE)?
                    }
                    if router.status()?.controlplane_routes as usize > table.prefixes.len() {
                        return Ok(());
                    }
                    ensure!(began.elapsed() < rig.limit, "the table did not reach the FIB");
                }
            })?;
            if case != LOADING {
                report.sample(case, PEREGRINE, &CPU, rig.cost(&watch, Instant::now())?.cpu_seconds);
            }
            if case == WITH_RULES {
                rig.stopwatch()?;
                times = (0..PROBES).map(|_| customer.probe(macs)).collect::<Result<_>>()?;
            }
            if case != WITHOUT_RULES {
                let (case, slowest) =
                    (if case == LOADING { LOADING } else { IDLE }, times.iter().copied().reduce(f64::max));
                report.sample(case, PEREGRINE, &USUAL, median(&mut times));
                report.sample(case, PEREGRINE, &SLOWEST, slowest.context("no rule was timed")?);
            }
            customer.wait_in_force()
        })?;
    }
    bench.report.at_most(
        "a new rule in force beside 10,000, in ms",
        bench.report.median(IDLE, PEREGRINE, &SLOWEST),
        50.0,
    );
    Ok(())
}
