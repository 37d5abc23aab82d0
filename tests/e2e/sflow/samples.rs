//! What a sample says of each kind of packet, and what `show flows` and `top` make of the samples.

use std::net::UdpSocket;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use peregrine_bench::lab::{Node, PATIENCE, Peregrine, Plane, Signal, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::Packet;
use peregrine_common::configuration::Engine;

use super::{is_near, metric, send, sink};
use crate::edge::{CONFIG, Edge, SERVER};
use crate::one_router::{LEFT, Net, RIGHT, config, in_both_engines, ip, udp_to};

const DISCARDED: u32 = 1 << 30;
const EXTENDED_ROUTER: u32 = 1002;
const EXTENDED_GATEWAY: u32 = 1003;

/// A compact flow sample. Its reader shares no code with the router's writer.
#[derive(Debug)]
struct Sample {
    sequence_number: u32,
    source: u32,
    rate: u32,
    pool: u32,
    drops: u32,
    input: u32,
    output: u32,
    header: Vec<u8>,
    records: Vec<(u32, Vec<u8>)>,
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[4 * at..][..4].try_into().expect("four bytes"))
}

/// The formats and contents of a list of samples or of records, which starts with its length.
fn tagged(list: &[u8]) -> Vec<(u32, Vec<u8>)> {
    let mut rest = &list[4..];
    let next = |_| {
        let (format, (contents, after)) = (word(rest, 0), rest[8..].split_at(word(rest, 1) as usize));
        rest = after;
        (format, contents.to_vec())
    };
    (0..word(list, 0)).map(next).collect()
}

struct Collector {
    socket: UdpSocket,
    waiting: std::collections::VecDeque<Sample>,
}

impl Collector {
    fn new(node: &Node) -> Result<Collector> {
        let socket = sink(node, 6343)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Collector { socket, waiting: Default::default() })
    }

    fn next(&mut self) -> Result<Sample> {
        while self.waiting.is_empty() {
            let mut datagram = [0; 1400];
            self.socket.recv(&mut datagram).context("no datagram came")?;
            for (_, fields) in tagged(&datagram[24..]).into_iter().filter(|(format, _)| *format == 1) {
                let [sequence_number, source, rate, pool, drops, input, output] =
                    std::array::from_fn(|at| word(&fields, at));
                let records = tagged(&fields[28..]);
                let header = records[0].1[16..][..word(&records[0].1, 3) as usize].to_vec();
                self.waiting.push_back(Sample {
                    sequence_number,
                    source,
                    rate,
                    pool,
                    drops,
                    input,
                    output,
                    header,
                    records,
                });
            }
        }
        self.waiting.pop_front().context("no sample")
    }

    /// The next sample of a frame.
    fn sample_of(&mut self, frame: &[u8]) -> Result<Sample> {
        let start = Instant::now();
        loop {
            let sample = self.next()?;
            if sample.header == frame[..frame.len().min(128)] {
                return Ok(sample);
            }
            ensure!(start.elapsed() < PATIENCE, "no sample of {frame:02x?} came");
        }
    }
}

impl Sample {
    fn record(&self, format: u32) -> Option<&[u8]> {
        self.records.iter().find(|record| record.0 == format).map(|record| &record.1[..])
    }
}

fn problems(router: &Peregrine) -> Result<String> {
    Ok(router.json("show status")?["problems"].to_string())
}

#[test]
fn a_sample_has_the_frame_as_it_came_and_its_egress_or_the_host_or_why_it_was_dropped() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        let mut collector = Collector::new(&net.right)?;
        let router = net.start(
            engine,
            "[sflow]\ncollectors = '10.0.2.2'\nsample-one-in = 1\n[sflow.interface.eth2]\nsample-one-in = 0
             [[static]]\nprefix = '241.0.0.0/8'\ntype = 'blackhole'
             [[static]]\nprefix = '3fff::/20'\nvia = ['fd00:2::2']",
        )?;
        router.wait_fib("3fff::1", RIGHT[1])?;
        let (wire, _sinks) = (Wire::sender(&net.left, "eth0")?, [sink(&net.right, 9)?, sink(&net.node, 9)?]);
        let [eth1, eth2] = [net.node.ifindex("eth1")?, net.node.ifindex("eth2")?];
        let cases = [
            (udp_to(RIGHT[0], &[1; 1000]), eth2),
            (udp_to("3fff::1", b"routed"), eth2),
            (udp_to("10.0.1.1", b"for the host"), 0x3fff_ffff),
            (udp_to("240.0.0.1", b"no route"), DISCARDED),
            (udp_to("241.0.0.1", b"blackhole"), DISCARDED | 9),
            (Packet { ttl: 1, ..udp_to(RIGHT[1], b"expired") }, DISCARDED | 257),
        ];
        for (packet, output) in cases {
            wire.send(&net.frame(&packet))?;
            let sample = collector.sample_of(&net.frame(&packet))?;
            assert_eq!((sample.source, sample.input, sample.output), (eth1, eth1, output), "{packet:?}");
            assert_eq!((sample.rate, sample.pool, sample.drops), (1, sample.sequence_number, 0), "{packet:?}");
            assert_eq!(word(&sample.records[0].1, 1) as usize, net.frame(&packet).len() + 4);
            if packet.destination == ip("3fff::1") {
                let next_hop = peregrine_bench::traffic::packet::octets(ip(RIGHT[1]));
                let expected = [&[0, 0, 0, 2][..], &next_hop, &[0, 0, 0, 64, 0, 0, 0, 20]].concat();
                assert_eq!(sample.record(EXTENDED_ROUTER), Some(&expected[..]));
            }
        }
        // Each packet has exactly one chance, whether or not a worker sees it, and the other port has none.
        wait_until("a sample of each packet", || {
            let (samples, received) =
                (metric(&router, "sflow_samples_total")?, router.port("eth1")?.counters.rx_packets);
            ensure!((received.saturating_sub(5)..=received).contains(&(samples as u64)), "{samples} of {received}");
            Ok(true)
        })
    })
}

#[test]
fn samples_that_find_no_room_are_counted_as_drops_and_reported() -> Result<()> {
    let net = Net::new()?;
    let mut collector = Collector::new(&net.right)?;
    let router = net.start(Engine::Xdp, "[sflow]\ncollectors = '10.0.2.2'\nsample-one-in = 1")?;
    let (wire, _sink) = (Wire::sender(&net.left, "eth0")?, sink(&net.right, 9)?);
    let (flood, last) = (net.frame(&udp_to(RIGHT[0], b"flood")), net.frame(&udp_to(RIGHT[0], b"last")));
    router.process(Plane::Data)?.signal(Signal::SIGSTOP)?;
    (0..16_000).try_for_each(|_| wire.send(&flood))?;
    router.process(Plane::Data)?.signal(Signal::SIGCONT)?;
    wait_until("the problem", || Ok(problems(&router)?.contains("sflow-overload")))?;

    wire.send(&last)?;
    let sample = collector.sample_of(&last)?;
    assert!(sample.drops > 0 && sample.pool > 16_000, "{sample:?}");
    assert_eq!(sample.sequence_number + sample.drops, sample.pool);
    assert!(metric(&router, "sflow_lost_samples_total")? >= sample.drops.into());
    Ok(())
}

#[test]
fn a_reload_starts_retunes_and_stops_sampling_and_an_absent_collector_is_reported() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::Xdp, "")?;
    let reload = |sflow: &str| router.reload(&config(Engine::Xdp, &["eth1", "eth2"], sflow));
    let (wire, _sink) = (Wire::sender(&net.left, "eth0")?, sink(&net.right, 9)?);
    let frame = net.frame(&udp_to(RIGHT[0], b"data"));
    assert!(router.cli("show flows")?.contains("Sampling is off"));

    // The gap that was drawn for the first rate must not outlast it.
    assert!(reload("[sflow]\nsample-one-in = 16000000")?.contains("- [sflow] changes"));
    send(&router, "eth1", &wire, &frame, 10)?;
    reload("[sflow]\nsample-one-in = 10\ncollectors = '10.0.2.2'\n[sflow.interface.eth9]\nsample-one-in = 5")?;
    send(&router, "eth1", &wire, &frame, 3000)?;
    wait_until("the flow", || {
        let flows = router.json("show flows --seconds 60")?;
        let (flow, packets) = (&flows["flows"][0]["key"], flows["flows"][0]["packets"].as_u64().unwrap_or(0));
        ensure!(is_near(packets, 3000, 10) && flow["source"] == LEFT[0] && flow["out_interface"] == "eth2", "{flows}");
        Ok(true)
    })?;
    wait_until("both problems", || {
        let problems = problems(&router)?;
        Ok(problems.contains("sflow-collector") && problems.contains("sflow-interface"))
    })?;

    reload("")?;
    wait_until("the problems to end", || Ok(!problems(&router)?.contains("sflow")))?;
    let before = metric(&router, "sflow_samples_total")?;
    send(&router, "eth1", &wire, &frame, 1000)?;
    assert_eq!(metric(&router, "sflow_samples_total")?, before);
    Ok(())
}

#[test]
fn flows_name_their_prefixes_and_origins_and_samples_go_on_while_the_control_plane_hangs() -> Result<()> {
    let lab = crate::lab()?;
    let edge = Edge::started(&lab, &format!("{CONFIG}[sflow]\ncollectors = '203.0.113.2'\nsample-one-in = 1"))?;
    let (router, mut collector) = (&edge.router, Collector::new(&edge.host)?);
    let (wire, _sink) = (Wire::sender(&edge.host, "eth0")?, sink(edge.upstreams[0].node(), 9)?);
    let packet = Packet::udp(ip("203.0.113.2"), ip(SERVER), (4000, 9), &[0; 1000]);
    let frame = packet.frame(edge.host.mac("eth0")?, router.node().mac("lan")?);
    wait_until("the flow to be the largest of every kind", || {
        send(router, "lan", &wire, &frame, 50)?;
        let flows = router.json("show flows")?;
        let lists =
            ["sources", "destinations", "source_prefixes", "destination_prefixes", "source_asns", "destination_asns"];
        let largest = lists.map(|list| flows[list][0]["key"].to_string().replace('"', "")).join(" ");
        ensure!(largest == format!("203.0.113.2 {SERVER} 203.0.113.0/24 198.51.100.0/24 65000 64501"), "{flows}");
        Ok(true)
    })?;
    for command in ["show flows", "top --flows -n 1 --interval-ms 100"] {
        wait_until(command, || {
            send(router, "lan", &wire, &frame, 50)?;
            let text = router.cli(command)?;
            let wanted = [&format!("udp 203.0.113.2:4000 > {SERVER}:9"), "lan > up1", "Destination AS", "64501"];
            ensure!(wanted.iter().all(|part| text.contains(part)), "{text}");
            Ok(true)
        })?;
    }

    let mut wait_gateway = |present: bool, number: u8| {
        let frame =
            Packet { id: number.into(), ..packet.clone() }.frame(edge.host.mac("eth0")?, router.node().mac("lan")?);
        wait_until(&format!("a sample whose gateway record is there: {present}"), || {
            wire.send(&frame)?;
            let sample = collector.sample_of(&frame)?;
            Ok(sample.record(EXTENDED_ROUTER).is_some() && sample.record(EXTENDED_GATEWAY).is_some() == present)
        })
    };
    router.process(Plane::Control)?.signal(Signal::SIGSTOP)?;
    wait_gateway(false, 1)?;
    assert!(metric(router, "sflow_samples_without_bgp_total")? > 0.0);
    router.process(Plane::Control)?.signal(Signal::SIGCONT)?;
    wait_gateway(true, 2)
}
