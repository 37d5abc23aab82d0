//! Workers with many queues, and sockets that fail.

use std::net::UdpSocket;

use anyhow::Result;
use peregrine_bench::lab::{PATIENCE, Plane, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::Packet;
use peregrine_common::configuration::Engine;

use crate::one_router::{LEFT, Net, RIGHT, config, ip, udp_to, wait_balanced, wait_drops};

#[test]
fn each_of_many_queues_is_served_whether_or_not_its_umem_reaches_the_egress() -> Result<()> {
    let net = Net::plain("numrxqueues 40 numtxqueues 40", "numrxqueues 12 numtxqueues 12")?;
    let router = net.start(Engine::AfXdp, "")?;
    let (wire, sink) = (Wire::sender(&net.left, "eth0")?, net.right.enter(|| Ok(UdpSocket::bind((RIGHT[0], 9))?))?);
    sink.set_read_timeout(Some(PATIENCE))?;
    // A packet socket's frames are spread over the queues by their flows.
    for port in 1..=1000u16 {
        let (data, mut received) = (port.to_be_bytes(), [0; 8]);
        wire.send(&net.frame(&Packet::udp(ip(LEFT[0]), ip(RIGHT[0]), (port, 9), &data)))?;
        let length = sink.recv(&mut received)?;
        assert_eq!(received[..length], data);
    }
    let queues = router.port("eth1")?.queues;
    assert!(queues.len() == 40 && queues.iter().all(|queue| queue.rx_packets > 0), "{queues:?}");
    assert!(wait_balanced(&router, "eth1")?.drops.is_empty());

    let status = router.json("show status")?;
    let bytes = |part: &str| status["dataplane"][part].as_u64().unwrap_or(0);
    assert!(bytes("packet_buffer_bytes") == 2048 * bytes("frames") && bytes("socket_kernel_bytes") > 0, "{status}");
    assert!(router.cli("show status")?.contains("Packet memory"));
    Ok(())
}

#[test]
fn packets_that_the_egress_refuses_are_a_named_drop_a_log_line_and_unhealthy() -> Result<()> {
    let net = Net::plain("", "")?;
    let router = net.start(Engine::AfXdp, "")?;
    // A veth refuses a frame that is too large for its peer.
    net.right.ip("link set eth0 mtu 1280")?;
    let (wire, frame) = (Wire::sender(&net.left, "eth0")?, net.frame(&udp_to(RIGHT[0], &[0; 1400])));
    wait_until("/health to fail", || {
        (0..10).try_for_each(|_| wire.send(&frame))?;
        Ok(net.node.http_get(9180, "/health").is_err_and(|error| format!("{error:#}").contains("eth2: its driver")))
    })?;
    wait_drops(&router, "eth2", "tx-failed", 10)?;
    router.wait_log(Plane::Data, "eth2: its driver discards packets")
}

#[test]
fn a_new_icmp_rate_takes_effect_without_new_sockets() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::AfXdp, "icmp-per-second = 0")?;
    let expires = || anyhow::Ok(net.left.ping(&format!("-W 0.3 -t 1 {}", RIGHT[0]), 1)?.text.contains("exceeded"));
    assert!(!expires()?);
    router.reload(&config(Engine::AfXdp, &["eth1", "eth2"], ""))?;
    wait_until("an ICMP error", expires)?;
    assert_eq!(router.log(Plane::Data).matches("; workers: ").count(), 1, "{}", router.log(Plane::Data));
    Ok(())
}
