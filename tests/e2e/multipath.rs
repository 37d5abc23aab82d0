//! ECMP and reverse-path checks, which both need a second way to the same place.

use std::collections::BTreeMap;

use anyhow::Result;
use peregrine_bench::lab::wait_until;
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::{Packet, UDP};
use peregrine_common::configuration::Engine;

use crate::one_router::{LEFT, Net, RIGHT, in_both_engines, ip, udp_to, wait_drops};

const FLOWS: u16 = 400;
const FAR: [&str; 2] = ["240.0.0.1", "3fff::1"];

/// The last byte of the next hop's MAC for each flow, and for the two fragments of each datagram.
fn choices(engine: Engine) -> Result<Vec<u8>> {
    let net = Net::new()?;
    for hop in [3, 4] {
        net.right.ip(&format!("address add 10.0.2.{hop}/24 dev eth0; address add fd00:2::{hop}/64 dev eth0"))?;
        let entry = |address| format!("neighbor add {address}{hop} lladdr 02:00:00:00:00:0{hop} dev eth2\n");
        net.node.ip(&["10.0.2.", "fd00:2::"].map(entry).concat())?;
    }
    let router = net.start(
        engine,
        "[[static]]\nprefix = '240.0.0.0/4'\nvia = ['10.0.2.3', '10.0.2.4']\nweights = [1, 3]
         [[static]]\nprefix = '3fff::/20'\nvia = ['fd00:2::3', 'fd00:2::4']\nweights = [1, 3]",
    )?;
    router.wait_fib(FAR[0], "10.0.2.3 10.0.2.4")?;
    router.wait_fib(FAR[1], "fd00:2::3 fd00:2::4")?;

    let (left, right) = (Wire::sender(&net.left, "eth0")?, Wire::open(&net.right, "eth0")?);
    let choice = |packet: Packet| {
        left.send(&net.frame(&packet))?;
        right.expect("the packet", |frame| frame.ends_with(b"the mark").then(|| frame[5]))
    };
    let mut all = Vec::new();
    for family in 0..2 {
        let mut shares = BTreeMap::<u8, u16>::new();
        for port in 1..=FLOWS {
            let flow = |data: &[u8]| Packet::udp(ip(LEFT[family]), ip(FAR[family]), (port, 9), data);
            let hop = choice(flow(b"the mark"))?;
            assert_eq!(choice(Packet { ttl: 9, ..flow(b"more, and the mark") })?, hop, "a flow keeps to one path");
            *shares.entry(hop).or_default() += 1;
            all.push(hop);
        }
        assert!((70..=130).contains(&shares[&3]) && shares[&3] + shares[&4] == FLOWS, "{shares:?}");

        for n in 1..=50 {
            let to = ip(&[format!("240.0.1.{n}"), format!("3fff::1:{n}")][family]);
            let first = Packet::udp(ip(LEFT[family]), to, (n, 9), b"the mark").payload;
            let pieces = [(0, true, first), (2, false, [&n.to_le_bytes()[..], b"......the mark"].concat())];
            let [head, tail] = pieces.map(|(offset, more, data): (u16, bool, Vec<u8>)| {
                let whole = Packet::new(ip(LEFT[family]), to, UDP, data);
                choice(if family == 0 {
                    Packet { fragment: offset | if more { Packet::MORE_FRAGMENTS } else { 0 }, ..whole }
                } else {
                    let header = [u16::from(UDP) << 8, offset << 3 | u16::from(more), 0, n].map(u16::to_be_bytes);
                    Packet { protocol: 44, payload: [header.as_flattened(), &whole.payload].concat(), ..whole }
                })
            });
            let head = head?;
            assert_eq!(head, tail?, "fragments stay together");
            all.push(head);
        }
    }
    Ok(all)
}

#[test]
fn flows_are_split_by_weight_and_alike_in_both_engines() -> Result<()> {
    assert!(choices(Engine::AfXdp)? == choices(Engine::Xdp)?, "the engines chose different paths");
    Ok(())
}

#[test]
fn strict_and_loose_reverse_path_checks_hold_in_both_families() -> Result<()> {
    in_both_engines(|engine| {
        for (mode, passes) in [("off", [true; 3]), ("loose", [true, true, false]), ("strict", [true, false, false])] {
            let net = Net::new()?;
            let router = net.start(engine, &format!("[dataplane.interface.eth1]\nreverse-path = '{mode}'"))?;
            let (left, right) = (Wire::sender(&net.left, "eth0")?, Wire::open(&net.right, "eth0")?);
            let mut refused = 0;
            for family in 0..2 {
                // A source on its own link, one on the other link, and one with no route.
                for (source, passes) in [LEFT, RIGHT, FAR].into_iter().zip(passes) {
                    left.send(&net.frame(&Packet { source: ip(source[family]), ..udp_to(RIGHT[family], b"checked") }))?;
                    if passes {
                        wait_until("the packet", || {
                            Ok(right.drain()?.iter().any(|frame| frame.ends_with(b"checked")))
                        })?;
                    } else {
                        refused += 1;
                        wait_drops(&router, "eth1", "reverse-path", refused)?;
                    }
                }
            }
            assert!(!right.drain()?.iter().any(|frame| frame.ends_with(b"checked")));
        }
        Ok(())
    })
}
