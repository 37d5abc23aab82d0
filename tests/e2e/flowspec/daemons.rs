//! Rules from and to BIRD, GoBGP and ExaBGP.

use anyhow::{Result, ensure};
use peregrine_bench::lab::{wait_eq, wait_until};

use super::*;

/// The neighbour's rules are for these ports: one that it discards, and one that it limits to 1000 bytes a second.
const DISCARDED: u16 = 53;
const LIMITED: u16 = 123;

fn start(engine: Engine, settings: &str) -> Result<(Site, Peregrine)> {
    let site = Site::new(Net::new()?)?;
    let router = site.start(engine, Some(settings))?;
    announce(&router, 19, "--limit-mbps 8 --mark 10")?;
    Ok((site, router))
}

/// Checks that the neighbour's four rules drop and limit traffic, and that they say so.
fn assert_enforced(site: &Site, router: &Peregrine) -> Result<()> {
    wait_in_force(router, 6)?;
    assert_eq!((site.crosses(DISCARDED)?, site.crosses(DISCARDED + 1)?), ([false; 2], [true; 2]));
    let passed = [0, 1].map(|family| site.cross(&vec![probe(family, LIMITED); 200]).map(|frames| frames.len() as u64));
    let passed: Vec<_> = passed.into_iter().collect::<Result<_>>()?;
    ensure!(passed.iter().all(|count| (1..100).contains(count)), "{passed:?} of 200 passed the limit");
    let theirs = rules(router)?.into_iter().filter(|rule| rule["from"] == "10.0.3.2");
    let counts = Vec::from_iter(theirs.map(|rule| ["packets", "dropped"].map(|key| rule[key].as_u64().unwrap_or(0))));
    assert_eq!(counts, [[1, 1], [200, 200 - passed[0]], [1, 1], [200, 200 - passed[1]]]);
    Ok(())
}

/// Waits until what `table` gives holds all of `texts`.
fn wait_table(table: impl Fn() -> Result<String>, texts: &[&str]) -> Result<()> {
    wait_until("our rules at the neighbour", || {
        let table = table()?;
        ensure!(texts.iter().all(|text| table.contains(text)), "it has {table}");
        Ok(true)
    })
}

#[test]
fn birds_rules_are_valid_while_it_has_the_route_and_drop_and_limit_traffic() -> Result<()> {
    let (site, router) = start(Engine::Xdp, "")?;
    let rules_of = |version: u8, to: &str, protocol: &str| {
        let rule = |port: u16, rate: f32| {
            format!(
                "route flow{version} {{ dst {to}; {protocol} 17; dport {port}; }}
                 {{ bgp_ext_community.add((generic, 0x80060000, {})); }};",
                rate.to_bits()
            )
        };
        format!(
            "flow{version} table f{version}; protocol static {{ flow{version}; {} {} }}",
            rule(DISCARDED, 0.0),
            rule(LIMITED, 1000.0)
        )
    };
    let bird = site.third.bird(&format!(
        "router id 10.0.3.2; {} {}
         protocol static own4 {{ disabled; ipv4; route 10.0.2.0/24 unreachable; }}
         protocol static own6 {{ disabled; ipv6; route fd00:2::/64 unreachable; }}
         protocol bgp {{ local as 65003; neighbor 10.0.3.1 as 65000; connect delay time 1;
            ipv4 {{ import all; export all; }}; ipv6 {{ import all; export all; }};
            flow4 {{ import all; export all; }}; flow6 {{ import all; export all; }}; }}",
        rules_of(4, "10.0.2.2/32", "proto"),
        rules_of(6, "fd00:2::2/128", "next header")
    ))?;
    let invalid = || Ok(rules(&router)?.iter().filter(|it| it["reason"].to_string().contains("invalid")).count());
    wait_eq("the invalid rules", 4, invalid)?;
    assert_eq!(site.crosses(DISCARDED)?, [true; 2]);
    bird.ctl("enable \"own*\"")?;
    assert_enforced(&site, &router)?;
    let ours = [
        "flow4 { dst 10.0.2.2/32; proto 17; dport 19; }",
        "flow6 { dst fd00:2::2/128; next header 17; dport 19; }",
        "(generic, 0x80060000, 0x49742400) (generic, 0x80090000, 0xa)",
    ];
    wait_table(|| bird.ctl("show route table f4 table f6 all"), &ours)?;
    bird.ctl("disable \"own*\"")?;
    wait_eq("traffic once the rules are invalid", [true; 2], || site.crosses(DISCARDED))
}

#[test]
fn gobgps_rules_drop_and_limit_traffic_and_one_for_a_vrf_is_listed() -> Result<()> {
    let (site, router) = start(Engine::AfXdp, "validate-flowspec = false")?;
    let gobgp = site.third.gobgp(
        "global.config = { as = 65003, router-id = '10.0.3.2' }
        [[neighbors]]
        config = { neighbor-address = '10.0.3.1', peer-as = 65000 }
        afi-safis = [{ config = { afi-safi-name = 'ipv4-flowspec' } }, { config = { afi-safi-name = 'ipv6-flowspec' } }]",
    )?;
    let change = |verb: &str, family: usize, port: u16, then: &str| {
        let (name, to) = [("ipv4", "10.0.2.2/32"), ("ipv6", "fd00:2::2/128")][family];
        gobgp.ctl(&format!(
            "global rib -a {name}-flowspec {verb} match destination {to} protocol udp destination-port =={port} then {then}"
        ))
    };
    for family in [0, 1] {
        change("add", family, DISCARDED, "discard")?;
        change("add", family, LIMITED, "rate-limit 1000")?;
    }
    assert_enforced(&site, &router)?;
    for (family, to) in [("ipv4", "[destination: 10.0.2.2/32]"), ("ipv6", "[destination: fd00:2::2/128/0]")] {
        let ours =
            [&format!("{to}[protocol: ==udp][destination-port: ==19]"), "[rate: 1000000.000000]", "[remark: 10]"];
        wait_table(|| gobgp.ctl(&format!("global rib -a {family}-flowspec")), &ours)?;
    }

    change("add", 0, DISCARDED, "redirect 65003:1")?;
    change("del", 1, DISCARDED, "discard")?;
    wait_eq("traffic once the rules are not in force", [true; 2], || site.crosses(DISCARDED))?;
    wait_table(|| router.cli("show flowspec"), &["not in force: it redirects to a VRF"])
}

#[test]
fn exabgps_rules_drop_limit_and_redirect_traffic() -> Result<()> {
    let (site, router) = start(Engine::Xdp, "validate-flowspec = false")?;
    let start_exabgp = |actions: [&str; 2]| {
        let routes = [("10.0.2.2/32", "protocol"), ("fd00:2::2/128", "next-header")].map(|(to, protocol)| {
            let route = |(port, then)| {
                format!("route {{\nmatch {{\ndestination {to};\n{protocol} udp;\ndestination-port ={port};\n}}\nthen {{\n{then};\n}}\n}}\n")
            };
            String::from_iter([DISCARDED, LIMITED].into_iter().zip(actions).map(route))
        });
        let settings = "router-id 10.0.3.2; local-address 10.0.3.2; local-as 65003; peer-as 65000;
            family { ipv4 flow; ipv6 flow; }";
        site.third.exabgp("10.0.3.1", &format!("{settings}\nflow {{\n{}}}", routes.concat()))
    };
    let exabgp = start_exabgp(["discard", "rate-limit 1000"])?;
    assert_enforced(&site, &router)?;
    let ours =
        ["destination-ipv4 10.0.2.2/32", "destination-ipv6 fd00:2::2/128", "port =19", "rate-limit:1000000", "mark 10"];
    wait_table(|| Ok(std::fs::read_to_string(site.third.dir().join("heard.json"))?), &ours)?;

    drop(exabgp);
    wait_in_force(&router, 2)?;
    let _exabgp = start_exabgp(["redirect 10.0.3.2", "redirect-to-nexthop-ietf 10.0.3.2"])?;
    wait_in_force(&router, 6)?;
    for port in [DISCARDED, LIMITED] {
        let third = Wire::open(&site.third, "eth0")?;
        assert_eq!(site.crosses(port)?, [false; 2]);
        (0..2).try_for_each(|_| third.expect("a redirected probe", |frame| frame.ends_with(b"probe").then_some(())))?;
    }
    Ok(())
}
