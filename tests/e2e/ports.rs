//! Ports that change while the router runs, and hosts on which it cannot run as asked.

use anyhow::Result;
use peregrine_bench::lab::{Plane, Signal, output, wait_eq, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_common::api::dataplane::Action;
use peregrine_common::configuration::{Engine, XdpMode};

use crate::one_router::{Net, RIGHT, config, in_both_engines, ip, join, udp_to};

#[test]
fn addresses_macs_and_links_are_followed_as_they_change() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        let router = net.start(engine, "")?;
        let action = |address| Ok(router.lookup(ip(address))?.action);

        net.right.ip("address add 10.0.3.2/24 dev eth0; address add fd00:3::2/64 dev eth0")?;
        net.node.ip("address add 10.0.3.1/24 dev eth2; address add fd00:3::1/64 dev eth2")?;
        ["10.0.3.2", "fd00:3::2", "10.0.3.1", "fd00:3::1"]
            .iter()
            .try_for_each(|address| net.left.wait_ping(address))?;
        net.node.ip("address del 10.0.3.1/24 dev eth2; address del fd00:3::1/64 dev eth2")?;
        for address in ["10.0.3.2", "fd00:3::2", "10.0.3.1"] {
            wait_eq("the network to go", Action::NoRoute, || action(address))?;
        }

        net.node.ip("link set eth2 address 02:00:00:00:00:77")?;
        let (left, right) = (Wire::sender(&net.left, "eth0")?, Wire::open(&net.right, "eth0")?);
        wait_until("packets to come from the new MAC", || {
            left.send(&net.frame(&udp_to(RIGHT[0], b"mac")))?;
            Ok(right.drain()?.iter().any(|frame| frame.ends_with(b"mac") && frame[6..12] == [2, 0, 0, 0, 0, 0x77]))
        })?;
        drop(right);
        net.right.ip("neighbor flush all")?;
        net.wait_crossing()?;

        net.node.ip("link set eth2 down")?;
        wait_until("the port to go down", || Ok(action(RIGHT[0])? != Action::Forward))?;
        assert!(net.left.ping(RIGHT[0], 1)?.text.contains("Unreachable"));
        net.node.ip("link set eth2 up")?;
        net.wait_crossing()
    })
}

#[test]
fn a_port_that_vanishes_and_returns_forwards_again_and_the_others_never_stop() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        let visitor = net.lab.node("visitor")?;
        let router = net.node.peregrine(&config(engine, &["eth1", "eth2", "eth3"], ""))?;
        router.wait_workers()?;
        net.wait_crossing()?;
        let stream = net.stream(RIGHT)?;

        for _ in 0..3 {
            wait_eq("eth3 to be missing", None, || Ok(router.port("eth3")?.index))?;
            join(&net.lab, &visitor, &net.node, 3, "")?;
            ["10.0.3.2", "fd00:3::2"].iter().try_for_each(|address| net.left.wait_ping(address))?;
            net.node.ip("link del eth3")?;
        }
        assert_eq!(stream.finish()?.lost, []);
        Ok(())
    })
}

#[test]
fn auto_says_which_engine_it_chose_and_why() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::Auto, "")?;
    assert_eq!(router.status()?.engine, Engine::Xdp);
    router.wait_log(Plane::Data, "zero-copy")
}

#[test]
fn a_device_without_native_xdp_falls_back_to_generic_mode_and_says_so() -> Result<()> {
    let net = Net::plain("", "")?;
    net.node.ip("address flush dev eth2; link add link eth2 name mac2 up type macvlan
         address add 10.0.2.1/24 dev mac2; address add fd00:2::1/64 dev mac2")?;
    let router = net.node.peregrine(&config(Engine::Auto, &["eth1", "mac2"], ""))?;
    net.wait_crossing()?;
    assert_eq!(router.port("mac2")?.xdp_mode, Some(XdpMode::Generic));
    router.wait_log(Plane::Data, "generic")
}

#[test]
fn a_port_that_has_another_program_is_refused_by_name_and_left_alone() -> Result<()> {
    let net = Net::new()?;
    let _first = net.start(Engine::Xdp, "")?;
    let file = net.node.write(
        "second.toml",
        config(Engine::Xdp, &["eth1"], "")
            .replace("[router]", &format!("[router]\nrun-dir = {:?}", net.node.dir().join("second"))),
    )?;
    let mut command = net.node.command(net.node.program());
    command.arg("dataplane").arg("-c").arg(file);
    let second = net.node.start("second", command)?;
    second.wait_log("another XDP program")?;
    assert!(second.log().contains("eth1"));
    drop(second);
    net.wait_crossing()
}

#[test]
fn a_missing_capability_is_named() -> Result<()> {
    for (without, limit, named) in [
        ("-net_admin,-sys_admin", "", "CAP_NET_ADMIN"),
        ("-net_raw", "", "CAP_NET_RAW"),
        ("-bpf,-sys_admin", "", "CAP_BPF"),
        ("-ipc_lock", "--memlock=65536", "memlock"),
    ] {
        let net = Net::plain("", "")?;
        let router = net.node.peregrine_stopped(&config(Engine::AfXdp, &["eth1", "eth2"], ""))?;
        let mut command = net.node.command("prlimit");
        command.args(limit.split_whitespace()).args(["setpriv", "--bounding-set", without]).arg(net.node.program());
        command.arg("dataplane").arg("-c").arg(router.config_path());
        let dataplane = net.node.start("dataplane", command)?;
        dataplane.wait_log(named)?;
        assert!(!dataplane.log().contains("attached in"), "a port was touched first");
    }
    Ok(())
}

#[test]
fn forward_rules_that_xdp_would_bypass_bring_a_warning() -> Result<()> {
    let net = Net::new()?;
    let mut router = net.start(Engine::Xdp, "")?;
    assert!(!router.log(Plane::Data).contains("netfilter"));
    let rules = "add table inet f; add chain inet f c { type filter hook forward priority 0; }; add rule inet f c drop";
    output(net.node.command("nft").arg(rules))?;
    router.restart(Plane::Data, Signal::SIGTERM)?;
    router.wait_log(Plane::Data, "netfilter")
}
