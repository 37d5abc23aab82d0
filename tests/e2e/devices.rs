//! Ports on devices that have offloads in the way, lose packets, or refuse the program.

use std::fs;
use std::io::Write;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use peregrine_bench::lab::{PATIENCE, Peregrine, Plane, Signal, wait_eq, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::Packet;
use peregrine_common::configuration::Engine;
use serde_json::Value;

use crate::offloads::transfer;
use crate::one_router::{LEFT, Net, RIGHT, config, in_both_engines, ip, udp_to, wait_balanced, wait_drops};

/// The commands that `doctor` prints for the findings that mention `topic`.
fn fixes(router: &Peregrine, topic: &str) -> Result<Vec<String>> {
    let findings: Vec<Value> = serde_json::from_slice(&router.command("doctor --json").output()?.stdout)?;
    let about = findings.iter().filter(|finding| finding["message"].as_str().is_some_and(|it| it.contains(topic)));
    Ok(about.filter_map(|finding| Some(finding["fix"].as_str()?.to_owned())).collect())
}

/// Starts a router whose dataplane answers `/health` on a known port, and waits until that says ok.
fn start_healthy(net: &Net) -> Result<Peregrine> {
    let router = net.start(Engine::Xdp, "[metrics]\ndataplane = '127.0.0.1:9900'")?;
    wait_eq("the router to be healthy", "ok\n".to_owned(), || net.node.http_get(9900, "/health"))?;
    Ok(router)
}

/// Sends `frame` until `/health` fails with `cause`, and checks that the log has the cause too.
fn send_until_unhealthy(net: &Net, router: &Peregrine, frame: &[u8], cause: &str) -> Result<()> {
    let wire = Wire::sender(&net.left, "eth0")?;
    wait_until("/health to fail", || {
        wire.send(frame)?;
        let health = net.node.http_get(9900, "/health");
        ensure!(health.as_ref().is_err_and(|error| format!("{error:#}").contains(cause)), "{health:?}");
        Ok(true)
    })?;
    router.wait_log(Plane::Data, cause)
}

#[test]
fn tcp_crosses_a_bridge_and_a_vxlan_port_whose_lower_device_merges_it_and_doctor_names_that_device() -> Result<()> {
    let bridge = ["link add upper up type bridge; link set eth1 master upper", "link set eth0 up"];
    let vxlan = [
        "address add 10.0.9.1/24 dev eth1; link add upper up type vxlan id 7 remote 10.0.9.2 dstport 4789 dev eth1",
        "address flush dev eth0; address add 10.0.9.2/24 dev eth0
         link add vx up type vxlan id 7 remote 10.0.9.1 dstport 4789 dev eth0
         address add 10.0.1.2/24 dev vx; address add fd00:1::2/64 dev vx nodad
         route replace default via 10.0.1.1; route replace ::/0 via fd00:1::1 dev vx",
    ];
    for (engine, [on_router, on_left]) in [(Engine::AfXdp, bridge), (Engine::Xdp, vxlan)] {
        let net = Net::new()?;
        net.node.ip(&format!("address flush dev eth1; {on_router}"))?;
        net.node.ip("address add 10.0.1.1/24 dev upper; address add fd00:1::1/64 dev upper nodad")?;
        net.node.sh("ethtool -K eth1 gro on")?;
        net.left.ip(on_left)?;
        let router = net.node.peregrine(&config(engine, &["upper", "eth2"], ""))?;
        router.wait_workers()?;
        net.wait_crossing()?;
        transfer(&net)?;
        let (counters, out) = (router.port("upper")?.counters, router.port("eth2")?.counters);
        assert!(out.tx_packets > counters.forwarded + 100, "nothing arrived merged: {counters:?} {out:?}");

        assert_eq!(fixes(&router, "GRO")?, ["ethtool -K eth1 gro off"]);
        net.node.sh("ethtool -K eth1 gro off")?;
        assert_eq!(fixes(&router, "GRO")?, [""; 0]);
    }
    Ok(())
}

#[test]
fn a_guest_behind_a_tap_may_leave_its_checksums_unfinished() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        let mut tap = net.node.enter(open_tap)?;
        net.node.ip("link set tap0 up; address add 10.0.3.1/24 dev tap0")?;
        let router = net.node.peregrine(&config(engine, &["eth1", "eth2", "tap0"], ""))?;
        router.wait_workers()?;
        net.wait_crossing()?;
        let receiver = net.right.enter(|| Ok(UdpSocket::bind((RIGHT[0], 9))?))?;
        receiver.set_read_timeout(Some(PATIENCE))?;

        let mut frame =
            Packet::udp(ip("10.0.3.2"), ip(RIGHT[0]), (4000, 9), b"guest").frame([2; 6], net.node.mac("tap0")?);
        // The sum of the pseudo-header: both addresses, the protocol and the length.
        frame[40..42].copy_from_slice(&(0x0a00_u16 + 0x0302 + 0x0a00 + 0x0202 + 17 + 13).to_be_bytes());
        // A virtio header that asks for the checksum at byte 6 of what starts at byte 34.
        tap.write_all(&[&[1, 0, 0, 0, 0, 0, 34, 0, 6, 0], &frame[..]].concat())?;
        let mut data = [0; 5];
        receiver.recv(&mut data)?;
        assert_eq!(&data, b"guest");
        Ok(())
    })
}

/// Makes tap0, whose frames each start with a virtio header.
fn open_tap() -> Result<fs::File> {
    let tap = fs::File::options().read(true).write(true).open("/dev/net/tun")?;
    // The kernel's `struct ifreq`: a name, and then the flags.
    let mut request = [0u8; 40];
    request[..4].copy_from_slice(b"tap0");
    request[16..18].copy_from_slice(&((libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as u16).to_ne_bytes());
    // SAFETY: the request is as long as the structure, and outlives the call.
    #[allow(unsafe_code)]
    nix::errno::Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) })?;
    Ok(tap)
}

#[test]
fn a_port_that_receives_while_the_program_sees_nothing_is_a_named_drop_a_log_line_and_unhealthy() -> Result<()> {
    let net = Net::new()?;
    let router = start_healthy(&net)?;
    // Unpinning the link takes the program off the port behind the dataplane's back.
    let link = router.run_dir().join(format!("bpf/link-{}-native", net.node.ifindex("eth1")?));
    net.node.sh(&format!("rm {}", link.display()))?;
    send_until_unhealthy(&net, &router, &net.frame(&udp_to(RIGHT[0], b"")), "eth1: its device receives frames")?;
    wait_drops(&router, "eth1", "unseen", 3)?;
    assert!(!wait_balanced(&router, "eth2")?.drops.contains_key("unseen"));
    wait_balanced(&router, "eth1").map(drop)
}

#[test]
fn redirects_that_the_egress_discards_are_a_named_drop_a_log_line_and_unhealthy() -> Result<()> {
    let net = Net::new()?;
    let router = start_healthy(&net)?;
    // A veth discards what is too large for its peer.
    net.right.ip("link set eth0 mtu 1280")?;
    let large = net.frame(&Packet::udp(ip(LEFT[0]), ip(RIGHT[0]), (9, 9), &[0; 1400]));
    send_until_unhealthy(&net, &router, &large, "eth2: its driver discards packets")?;

    let (before, wire) = (wait_balanced(&router, "eth1")?, Wire::sender(&net.left, "eth0")?);
    (0..50).try_for_each(|_| wire.send(&large))?;
    wait_drops(&router, "eth1", "redirect-failed", before.drops["redirect-failed"] + 50)?;
    assert_eq!(wait_balanced(&router, "eth1")?.forwarded, before.forwarded);
    Ok(())
}

#[test]
fn a_start_that_one_port_or_setting_dooms_attaches_to_no_port() -> Result<()> {
    let net = Net::new()?;
    net.node.ip("link add link eth2 name mac up type macvlan; link add br0 type bridge")?;
    net.node.ip("link add member type veth peer name other; link set member master br0")?;
    let cases = [
        ("member", "", "member cannot be used: it is a member of the bridge br0"),
        ("mac", "xdp-mode = 'native'", "driver macvlan has no native XDP"),
        ("eth2", "cpus = [1023]", "CPU 1023"),
    ];
    for (second, more, cause) in cases {
        let router = net.node.peregrine_stopped(&config(Engine::Xdp, &["eth1", second], more))?;
        let ended = router.command("dataplane").output()?;
        let log = String::from_utf8_lossy(&ended.stderr);
        assert!(!ended.status.success() && log.contains(cause) && !log.contains("attached in"), "{log}");
    }
    Ok(())
}

#[test]
fn a_start_that_fails_after_attaching_lets_go_of_the_ports_and_pauses_before_a_service_manager_repeats_it() -> Result<()>
{
    // The FIB cannot tell two ports apart whose indexes differ by 65,536, which shows only when they are entered.
    let net = Net::new()?;
    net.node.ip(&format!("link add twin index {} type veth peer name other", net.node.ifindex("eth1")? + 65_536))?;
    let router = net.node.peregrine_stopped(&config(Engine::Xdp, &["eth1", "twin"], ""))?;
    let mut command = router.command("dataplane");
    command.env("NOTIFY_SOCKET", net.node.dir().join("notify"));
    let dataplane = net.node.start("dataplane", command)?;
    dataplane.wait_log("so that restarts do not keep resetting the ports")?;
    dataplane.ensure_running()?;
    assert!(dataplane.log().contains("eth1: attached in") && net.node.interface("eth1")?.get("xdp").is_none());
    assert!(!dataplane.stop(Signal::SIGTERM)?.success());
    Ok(())
}

#[test]
fn the_command_for_more_queues_is_one_that_the_device_takes() -> Result<()> {
    let net = Net::plain("numrxqueues 2 numtxqueues 2", "")?;
    net.node.sh("ethtool -L eth1 rx 1 tx 1")?;
    let router = net.node.peregrine_stopped(&config(Engine::AfXdp, &["eth1"], "cpus = [0, 1]"))?;
    let found = fixes(&router, "queue")?;
    assert_eq!(found.len(), 1);
    net.node.sh(&found[0])?;
    assert_eq!(fixes(&router, "queue")?, [""; 0]);
    Ok(())
}
