//! A source, a router and two upstreams that announce the same table and hold the same destinations.

use std::fmt;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use peregrine_common::{Asn, Prefix};

use super::router::{BIRD_BFD_TIMERS, Contender, Router, SLOWEST};
use crate::feed::Speaker;
use crate::lab::{Bird, Lab, Node, wait_for};
use crate::table::{LabTable, hold_blocks, random_address};
use crate::traffic::Stream;

/// The test traffic's packets a second, which sets the resolution of the measured outage.
pub(super) const RATE: u32 = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Failure {
    Carrier,
    /// The upstream falls silent and the link stays up.
    Silent,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Failure::Carrier { "carrier lost" } else { "silence, BFD 3 x 50 ms" })
    }
}

pub(super) struct Outage {
    pub duration: Duration,
    pub lost: usize,
}

pub(super) struct Network {
    failure: Failure,
    router: Router,
    source: Node,
    /// The two upstreams, with the preferred one first.
    upstreams: [Node; 2],
    _speakers: Vec<Speaker>,
    _bfd: Option<Bird>,
}

impl Network {
    pub fn new(lab: &Lab, contender: Contender, failure: Failure, table: &LabTable) -> Result<Network> {
        let ([source, node], upstreams) = (lab.nodes(["source", "router"])?, lab.nodes(["up1", "up2"])?);
        lab.link(&source, "eth0 10.0.0.2/24 fd00::2/64", &node, "eth0 10.0.0.1/24 fd00::1/64")?;
        source.default_via("10.0.0.1 fd00::1")?;
        for (n, upstream) in (1..).zip(&upstreams) {
            lab.link(upstream, "wire", &node, &format!("eth{n} 10.0.{n}.1/24 fd00:{n}::1/64"))?;
            upstream.take_redirects("wire")?;
            // The addresses are on a macvlan, which can go down while the wire keeps its carrier.
            upstream.ip(&format!(
                "link add link wire name eth0 up type macvlan
                 address add 10.0.{n}.2/24 dev eth0; address add fd00:{n}::2/64 dev eth0"
            ))?;
            // Otherwise the macvlan's parent would answer ARP for those addresses, and the failure would not be silent.
            upstream.sysctl("net.ipv4.conf.all.arp_ignore=1")?;
            hold_blocks(upstream)?;
        }

        let with_bfd = failure == Failure::Silent;
        let responder = format!("router id 10.0.1.2; protocol bfd {{ {BIRD_BFD_TIMERS} neighbor 10.0.1.1; }}");
        let bfd = with_bfd.then(|| upstreams[0].bird(&responder)).transpose()?;
        let router = Router::start(&node, contender, with_bfd)?;

        let prefixes: Vec<_> = table.all().copied().collect();
        let mut speakers = Vec::new();
        for (n, upstream) in (1..).zip(&upstreams) {
            let asn = Asn(64500 + n);
            let speaker = wait_for("a session with the router", || {
                Speaker::open(upstream.enter(|| Ok(TcpStream::connect(format!("10.0.{n}.1:179"))?))?, asn).map(Some)
            })?;
            if with_bfd {
                router.wait_bfd()?;
            }
            // The second upstream's paths are longer.
            for next_hop in [format!("10.0.{n}.2"), format!("fd00:{n}::2")] {
                speaker.announce(&prefixes, &vec![asn; n as usize], next_hop.parse()?)?;
            }
            speaker.end_of_rib()?;
            speakers.push(speaker);
            router.wait_paths(prefixes.len() * n as usize)?;
        }
        router.wait_settled()?;
        Ok(Network { failure, router, source, upstreams, _speakers: speakers, _bfd: bfd })
    }

    /// Fails the preferred upstream under traffic to an address in each of `prefixes`.
    pub fn fail(self, prefixes: &[Prefix]) -> Result<Outage> {
        let mut random = fastrand::Rng::with_seed(1);
        let mut destinations: Vec<_> = prefixes.iter().map(|prefix| random_address(prefix, &mut random)).collect();
        random.shuffle(&mut destinations);
        let twice_round = 2 * destinations.len();

        let stream = Stream::start(&self.source, &self.upstreams.each_ref(), &destinations, RATE)?;
        stream.make_punctual();
        stream.wait_flowing_to(0, twice_round, SLOWEST)?;
        let before = Instant::now();
        let cut = if self.failure == Failure::Carrier { "wire" } else { "eth0" };
        self.upstreams[0].ip(&format!("link set {cut} down"))?;
        stream.wait_flowing_to(1, twice_round, SLOWEST)?;

        let packets = stream.finish()?.packets;
        self.router.ensure_running()?;
        // Packets that were still queued in the router when the link went are part of the outage.
        let start = packets.iter().rposition(|&(sent, upstream)| sent < before && upstream == Some(0));
        Outage::of(&packets[start.unwrap_or(0)..])
    }
}

impl Outage {
    /// Computes the outage from the packets sent since just before the failure. Each has the time at which it was sent,
    /// and the upstream that it reached.
    ///
    /// Both ends of the outage are delivered packets, so a delayed sender can make it look longer but never shorter.
    fn of(packets: &[(Instant, Option<u8>)]) -> Result<Outage> {
        let first_missed =
            packets.iter().position(|packet| packet.1 != Some(0)).context("the failure had no effect")?;
        let last_old = first_missed.checked_sub(1).context("traffic had stopped before the failure")?;
        let first_new = packets.iter().rposition(|packet| packet.1 != Some(1)).unwrap_or(last_old) + 1;
        let during = packets.get(last_old..=first_new).context("the last packets were lost")?;
        let lost = during.iter().filter(|packet| packet.1.is_none()).count();
        Ok(Outage { duration: packets[first_new].0 - packets[last_old].0, lost })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The outage of one packet each millisecond, where each character of `fates` is upstream `0`, upstream `1` or a
    /// loss.
    fn outage(fates: &str) -> Option<(u128, usize)> {
        let start = Instant::now();
        let packet = |(n, fate): (u64, char)| (start + Duration::from_millis(n), fate.to_digit(2).map(|up| up as u8));
        let outage = Outage::of(&(0..).zip(fates.chars()).map(packet).collect::<Vec<_>>()).ok()?;
        Some((outage.duration.as_millis(), outage.lost))
    }

    #[test]
    fn an_outage_lasts_from_the_first_miss_until_every_packet_takes_the_new_route() {
        assert_eq!(outage("0011"), Some((1, 0)));
        assert_eq!(outage("00...11"), Some((4, 3)));
        assert_eq!(outage("00.1.1.11"), Some((6, 3)));
        assert_eq!(outage("00..0.011"), Some((6, 3)), "a late packet on the old route does not restart the clock");
        for unmeasurable in ["000", ".0.11", "00.1.", ""] {
            assert_eq!(outage(unmeasurable), None);
        }
    }
}
