//! Real transfers through the router, whatever the links' offloads, MTUs, queues and XDP mode.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::thread;

use anyhow::Result;
use peregrine_bench::lab::PATIENCE;
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::Packet;
use peregrine_common::configuration::{Engine, XdpMode};

use crate::one_router::{LEFT, Net, RIGHT, in_both_engines, ip, wait_balanced};

/// Sends a megabyte by TCP and datagrams by UDP in both families, and checks every byte and the receiver's checksums.
pub fn transfer(net: &Net) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let data: Vec<u8> = (0..1 << 20).map(|_| random.u8(..)).collect();
    for (from, to) in LEFT.into_iter().zip(RIGHT) {
        let listener = net.right.enter(|| Ok(TcpListener::bind((to, 0))?))?;
        let mut sender = net.left.enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE)?))?;
        let (mut receiver, mut received) = (listener.accept()?.0, Vec::new());
        sender.set_write_timeout(Some(PATIENCE))?;
        receiver.set_read_timeout(Some(PATIENCE))?;
        thread::scope(|scope| {
            scope.spawn(|| sender.write_all(&data).and_then(|()| sender.shutdown(Shutdown::Write)));
            receiver.read_to_end(&mut received)
        })?;
        assert!(received == data, "TCP to {to} delivered other bytes");

        let receiver = net.right.enter(|| Ok(UdpSocket::bind((to, 0))?))?;
        let sender = net.left.enter(|| Ok(UdpSocket::bind((from, 0))?))?;
        receiver.set_read_timeout(Some(PATIENCE))?;
        for length in [0, 1, 2, 333, 1400, 8000, 20_000] {
            sender.send_to(&data[..length], receiver.local_addr()?)?;
            let got = receiver.recv(&mut received)?;
            assert!(received[..got] == data[..length], "a datagram of {length} bytes to {to} changed");
        }
    }
    for host in [&net.left, &net.right] {
        let counters = host.sh("nstat -asz '*InCsumErrors'")?;
        let counts: Vec<_> = counters.lines().filter_map(|line| line.split_whitespace().nth(1)).collect();
        assert!(!counts.is_empty() && counts.iter().all(|&count| count == "0"), "{counters}");
    }
    Ok(())
}

#[test]
fn tcp_and_udp_cross_veths_with_default_offloads() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::plain("", "")?;
        let router = net.start(engine, "")?;
        transfer(&net)?;
        // The hosts' ends cannot take a redirect, so a worker must have sent everything.
        let port = router.port("eth1")?;
        assert!(!port.takes_redirects && port.counters.forwarded > 0 && port.counters.forwarded_in_xdp == 0);
        Ok(())
    })
}

#[test]
fn the_xdp_program_follows_whether_an_egress_takes_redirects() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::Xdp, "")?;
    transfer(&net)?;
    assert!(router.port("eth1")?.counters.forwarded_in_xdp > 1000);

    net.right.sh("ethtool -K eth0 gro off")?;
    peregrine_bench::lab::wait_until("the change to be noticed", || Ok(!router.port("eth2")?.takes_redirects))?;
    transfer(&net)
}

#[test]
fn jumbo_frames_cross_whole_and_are_fragmented_for_a_narrower_link() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::plain("mtu 9000", "mtu 9000")?;
        let router = net.start(engine, "")?;
        for redirects in [false, true] {
            if redirects {
                [&net.left, &net.right].iter().try_for_each(|host| host.take_redirects("eth0"))?;
            }
            assert_eq!(net.left.ping("-M do -s 8972 10.0.2.2", 2)?.ttls, [63; 2]);
            assert_eq!(net.left.ping("-M do -s 8952 fd00:2::2", 2)?.ttls, [63; 2]);
            transfer(&net)?;
        }

        net.right.ip("link set eth0 mtu 1500")?;
        net.node.ip("link set eth2 mtu 1500")?;
        peregrine_bench::lab::wait_eq("the new MTU", 1500, || Ok(router.port("eth2")?.mtu))?;
        assert_eq!(net.left.ping("-M dont -s 8972 10.0.2.2", 1)?.ttls, [63]);
        wait_balanced(&router, "eth1").map(drop)
    })
}

#[test]
fn generic_mode_forwards_the_same() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::plain("", "")?;
        let router = net.start(engine, "xdp-mode = 'generic'")?;
        assert_eq!(router.port("eth1")?.xdp_mode, Some(XdpMode::Generic));
        transfer(&net)
    })
}

#[test]
fn busy_polling_forwards_the_same() -> Result<()> {
    let net = Net::new()?;
    let _router = net.start(Engine::AfXdp, "busy-poll = true")?;
    transfer(&net)
}

#[test]
fn every_queue_is_served_when_ports_have_unequal_queues_and_two_workers_share_them() -> Result<()> {
    let net = Net::plain("numrxqueues 4 numtxqueues 4", "numrxqueues 3 numtxqueues 3")?;
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::this())?;
    let cpus: Vec<_> = (0..1024).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).take(2).collect();
    let router = net.start(Engine::AfXdp, &format!("cpus = {cpus:?}"))?;
    assert_eq!(router.status()?.workers, cpus.len());

    // A packet socket's frames are spread over the queues by their flows.
    let (wire, sink) = (Wire::sender(&net.left, "eth0")?, net.right.enter(|| Ok(UdpSocket::bind((RIGHT[0], 9))?))?);
    sink.set_read_timeout(Some(PATIENCE))?;
    for port in 1..=200 {
        wire.send(&net.frame(&Packet::udp(ip(LEFT[0]), ip(RIGHT[0]), (port, 9), b"")))?;
        assert_eq!(sink.recv_from(&mut [])?.1.port(), port);
    }
    let queues = router.port("eth1")?.queues;
    assert!(queues.len() == 4 && queues.iter().all(|queue| queue.rx_packets > 0), "{queues:?}");
    assert_eq!(router.port("eth2")?.queues.len(), 3);
    transfer(&net)
}
