//! WireGuard, GRE and VRFs, which the build machine's kernel may lack.

use anyhow::{Result, ensure};
use peregrine_bench::lab::{Plane, Signal, wait_within};

use crate::machine::{Guest, Nic};
use crate::router::{BEYOND, Router};
use crate::traffic::TIMEOUT;

/// Host 1's address, and one behind the tunnel, in each family. Each end learns the other's only by BGP.
const ENDS: [(&str, &str); 2] = [("10.0.1.2", "240.3.0.1"), ("fd00:1::2", "3fff:3::1")];

/// The far end of the tunnel is a second speaker in the guest, whose kernel does its forwarding.
const FAR_END: &str = "[router]\nasn = 64503\nid = '10.0.3.2'\nrun-dir = '/run/far'
    announce = ['240.3.0.0/24', '3fff:3::/48']\n[kernel]\nexport-table = 254
    [[neighbor]]\naddress = '10.0.9.1'\nasn = 65000\npassive = true";
const NEAR_END: &str = "[router]\nasn = 65000\nid = '10.0.3.1'
    announce = ['10.0.1.0/24', 'fd00:1::/64']\n[kernel]\nexport-table = 254
    [dataplane]\ninterfaces = ['p1', 'p3']\nfib-memory-mib = 16
    [[neighbor]]\naddress = '10.0.9.2'\nasn = 64503\nconnect-retry-seconds = 1";
const SESSION: &str = "\nfamilies = ['ipv4', 'ipv6']\nimport = 'all'\nexport = 'all'";

/// The commands that make one end, 1 or 2, of a tunnel `t0` of this kind over the third cable.
fn tunnel_end(kind: &str, own: u8) -> String {
    let (far, inside) = (3 - own, if own == 1 { "" } else { "ip netns exec host3" });
    let make = match kind {
        "gre" => format!("{inside} ip link add t0 type gre local 10.0.3.{own} remote 10.0.3.{far}"),
        _ => format!(
            "{inside} ip link add t0 type wireguard
             {inside} wg set t0 listen-port 51820 private-key /run/key{own} \
                 peer $(wg pubkey </run/key{far}) endpoint 10.0.3.{far}:51820 allowed-ips 0.0.0.0/0,::/0"
        ),
    };
    format!(
        "{make}
         {inside} ip address add 10.0.9.{own}/24 dev t0; {inside} ip address add fd00:9::{own}/64 dev t0 nodad
         {inside} ip link set t0 mtu 1400 up\n"
    )
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn bgp_over_wireguard_and_over_gre_carries_traffic_both_ways() -> Result<()> {
    let guest = Guest::boot("6.12", &[Nic::virtio(1), Nic::virtio(1), Nic::virtio(1).cabled_to(Nic::virtio(1))])?;
    let router = Router::new(&guest)?;
    guest.node.write("peregrine.toml", NEAR_END.to_owned() + SESSION)?;
    guest.node.write("far.toml", FAR_END.to_owned() + SESSION)?;
    guest.sh("sysctl -qw net.ipv4.conf.all.forwarding=1 net.ipv6.conf.all.forwarding=1
              umask 077; wg genkey >/run/key1; wg genkey >/run/key2
              ip -n host3 route del default; ip -6 -n host3 route del default
              ip -n host3 address add 240.3.0.1 dev lo; ip -n host3 address add 3fff:3::1 dev lo
              ip netns exec host3 peregrine controlplane -c /share/far.toml &>/share/far.log &")?;
    router.launch(Plane::Data)?;
    for kind in ["wireguard", "gre"] {
        guest.sh(&(tunnel_end(kind, 1) + &tunnel_end(kind, 2)))?;
        router.launch(Plane::Control)?;
        for (near, far) in ENDS {
            wait_within(3 * TIMEOUT, &format!("{far} to answer through {kind}"), || {
                Ok((guest.host(1).ping(&format!("-W 0.5 {far}"), 1)?.received() > 0).then_some(()))
            })?;
            let back = guest.sh(&format!("ip netns exec host3 ping -c 5 -i 0.1 -W 10 -s 1300 -I {far} {near}"))?;
            ensure!(back.contains(" 0% packet loss"), "{kind}: {back}");
            guest.host(1).ip("route flush cache")?;
            let too_big = guest.host(1).ping(&format!("-W 10 -M do -s 1440 {far}"), 1)?.text;
            ensure!(too_big.replace(['=', ':', ' '], "").contains("mtu1400"), "{kind}: {too_big}");
        }
        router.end(Plane::Control, Signal::SIGTERM)?;
        guest.sh("ip link del t0; ip -n host3 link del t0")?;
    }
    Ok(())
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn a_management_vrf_that_holds_a_network_which_bgp_routes_stays_out_of_the_fib() -> Result<()> {
    let guest = Guest::boot("6.12", &[Nic::virtio(1), Nic::virtio(1)])?;
    let router = Router::new(&guest)?;
    guest.sh(&format!(
        "ip link add mgmt up type vrf table 10; ip link add m0 master mgmt up type dummy
         ip address add {}/25 dev m0; ip address add {}/64 dev m0 nodad",
        BEYOND[0], BEYOND[1]
    ))?;
    // The kernel does not forward, so host 2 answers only if the dataplane sends it these addresses' traffic.
    router.start("")?;
    for address in BEYOND {
        let entry = router.json(&format!("show fib {address}"))?;
        ensure!(entry["source"] == "bgp" && entry["next_hops"][0]["interface"] == "p2", "{entry}");
    }
    router.stop()
}
