//! pmacct, nfdump and tshark read what the router exports.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Node, Signal, wait_for, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::Packet;

use super::{is_near, send, sink};
use crate::edge::{CONFIG, Edge, SERVER};
use crate::one_router::ip;

const ONE_IN: u64 = 20;
/// For each engine, which has a destination port of its own.
const PACKETS: u64 = 20_000;
const ENGINES: [(&str, u16); 2] = [("xdp", 7001), ("af-xdp", 7002)];
const PMACCT_PORT: u16 = 6343;
const NFDUMP_PORT: u16 = 6344;

fn config(engine: &str) -> String {
    let sflow = format!(
        "[sflow]\ncollectors = ['203.0.113.2', '[fd00:1::2]:{NFDUMP_PORT}']\nsample-one-in = {ONE_IN}\ncounters-seconds = 1"
    );
    CONFIG.replace("[dataplane]", &format!("[dataplane]\nengine = '{engine}'")) + &sflow
}

/// Waits until a collector listens on `port`, and has read all that was sent to it.
fn wait_idle(node: &Node, port: u16) -> Result<()> {
    wait_until(&format!("the collector on port {port}"), || {
        Ok(node.sh(&format!("ss -Hlun sport = {port}"))?.split_whitespace().nth(1) == Some("0"))
    })
}

/// The frames as a pcap file.
fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let record = |frame: &Vec<u8>| [words(&[0, 0, frame.len() as u32, frame.len() as u32]), frame.clone()].concat();
    words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1]).into_iter().chain(frames.iter().flat_map(record)).collect()
}

/// Adds up the last `N` fields of the lines that have each of the fields before those.
fn totals<const N: usize>(lines: &str) -> BTreeMap<String, [u64; N]> {
    let mut totals = BTreeMap::new();
    for line in lines.lines() {
        let fields: Vec<_> = line.split(',').map(str::trim).collect();
        let Some((key, counts)) = fields.split_last_chunk::<N>() else { continue };
        let sums = totals.entry(key.join(",")).or_insert([0; N]);
        sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count.parse().unwrap_or(0));
    }
    totals
}

#[test]
fn pmacct_nfdump_and_tshark_decode_the_samples_of_both_engines_and_their_totals_agree() -> Result<()> {
    let lab = crate::lab()?;
    let edge = Edge::new(&lab, &config("xdp"))?;
    let (host, upstream) = (edge.host.clone(), edge.upstreams[0].node().clone());
    let (table, files) = (host.dir().join("flows.csv"), upstream.dir().join("nfdump"));
    let settings = format!(
        "sfacctd_ip: 203.0.113.2\nsfacctd_port: {PMACCT_PORT}\nsfacctd_as: sflow\nsfacctd_net: sflow\n\
         sfacctd_renormalize: true\nplugins: print\nprint_output: csv\nprint_output_file: {}\n\
         print_output_file_append: true\nprint_refresh_time: 1\nplugin_buffer_size: 1024\n\
         aggregate: dst_port, in_iface, out_iface, src_as, dst_as, as_path, std_comm, local_pref, peer_dst_ip, dst_mask\n",
        table.display()
    );
    let _pmacct = host.spawn("sfacctd", &format!("sfacctd -f {}", host.write("sfacctd.conf", settings)?.display()))?;
    fs::create_dir(&files)?;
    let nfdump =
        upstream.spawn("sfcapd", &format!("sfcapd -6 -b fd00:1::2 -p {NFDUMP_PORT} -w {}", files.display()))?;
    let drained = || wait_idle(&host, PMACCT_PORT).and_then(|()| wait_idle(&upstream, NFDUMP_PORT));
    drained()?;

    let wire = Wire::open(&host, "eth0")?;
    let edge = edge.start()?;
    let (router, node) = (&edge.router, edge.router.node());
    let mut frame_bytes = 0;
    for (engine, port) in ENGINES {
        router.reload(&config(engine))?;
        wait_until(engine, || Ok(router.status().is_ok_and(|it| it.engine.to_string() == engine && it.workers > 0)))?;
        let _sink = sink(&upstream, port)?;
        let packet = Packet::udp(ip("203.0.113.2"), ip(SERVER), (4000, port), &[0; 300]);
        let frame = packet.frame(host.mac("eth0")?, node.mac("lan")?);
        frame_bytes = frame.len() as u64 + 4;
        for _ in 0..4 {
            send(router, "lan", &wire, &frame, PACKETS / 4)?;
            drained()?;
        }
    }
    let [lan, up1] = [node.ifindex("lan")?, node.ifindex("up1")?];

    // The columns are in pmacct's own order.
    let key = |port| format!("65000,64501,65000:100,64501_64501,80,10.0.1.2,{lan},{up1},24,{port}");
    wait_until("pmacct's totals", || {
        let totals = totals::<2>(&fs::read_to_string(&table)?);
        for (_, port) in ENGINES {
            let [packets, bytes] = *totals.get(&key(port)).with_context(|| format!("found {totals:?}"))?;
            ensure!(is_near(packets, PACKETS, ONE_IN) && bytes == packets * frame_bytes, "found {totals:?}");
        }
        Ok(true)
    })?;

    drained()?;
    nfdump.stop(Signal::SIGTERM)?;
    let format = "fmt:%sa,%da,%dp,%in,%out,%sas,%das,%nh,%dmk,%pkt,%byt";
    let totals = totals::<2>(&upstream.sh(&format!("nfdump -q -N -R {} -o {format}", files.display()))?);
    for (_, port) in ENGINES {
        let key = format!("203.0.113.2,{SERVER},{port},{lan},{up1},65000,64501,10.0.1.2,24");
        let [packets, _] = *totals.get(&key).with_context(|| format!("nfdump found {totals:?}"))?;
        assert!(is_near(packets, PACKETS, ONE_IN), "nfdump found {totals:?}");
    }

    let mut frames = Vec::new();
    let received = wait_for("counters that were read after the last packet", || {
        frames.extend(wire.drain()?);
        Ok(Some(check_with_tshark(&host, &frames, lan)?).filter(|&received| received >= 2 * PACKETS))
    })?;
    assert!(received <= router.port("lan")?.counters.rx_packets);
    Ok(())
}

/// Checks the datagrams among `frames`. Gives the packets that the last counters say the port `lan` has received.
fn check_with_tshark(host: &Node, frames: &[Vec<u8>], lan: u32) -> Result<u64> {
    let capture = host.write("sflow.pcap", pcap(frames))?;
    let fields =
        ["agent", "sequence_number", "dstAS", "ifindex", "ifinpkt"].map(|field| format!("-e sflow_245.{field}"));
    let options = format!("-n -Y sflow -T fields -e udp.dstport -e _ws.malformed {}", fields.join(" "));
    let text = host.sh(&format!("tshark -r {} {options}", capture.display()))?;
    let (mut samples, mut received) = (BTreeMap::<&str, u64>::new(), 0);
    for (number, line) in (1..).zip(text.lines()) {
        let [ports, malformed, agent, sequence, path, indexes, packets] = line.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("tshark printed {line}");
        };
        assert_eq!((malformed, agent, sequence), ("", "192.0.2.1", number.to_string().as_str()), "{line}");
        assert!(!ports.contains(",7001") || path.contains("64501,64501"), "{line}");
        ports.split(',').for_each(|port| *samples.entry(port).or_default() += 1);
        let counted = indexes.split(',').zip(packets.split(',')).find(|(index, _)| *index == lan.to_string());
        received = counted.map_or(Ok(received), |(_, packets)| packets.parse())?;
    }
    for (_, port) in ENGINES {
        assert!(is_near(samples[port.to_string().as_str()] * ONE_IN, PACKETS, ONE_IN), "tshark found {samples:?}");
    }
    Ok(received)
}
