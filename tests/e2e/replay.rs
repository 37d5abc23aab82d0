//! `peregrine replay` as an external neighbour.

use anyhow::Result;
use peregrine_bench::lab::wait_eq;
use peregrine_common::api::controlplane::{Route, State, View};

use crate::exchange::{Exchange, bgpdump, config, neighbor, routes};

#[test]
fn a_list_and_the_routers_own_dump_are_replayed_with_usable_next_hops() -> Result<()> {
    let network = Exchange::new(1)?;
    let tables = [&neighbor(1, 1, "import = 'all'"), "[mrt]; file = 'table.mrt'; interval-seconds = 1"];
    let router = network.router.peregrine(&config(&tables))?;
    let table = || -> Result<Vec<String>> {
        let lines = routes(&router, View::Accepted)?.into_iter().map(|route| {
            let path = &route.paths[0].attributes;
            let on_link =
                path.next_hop.is_some_and(|hop| hop.to_string().starts_with("fd00::") || hop.to_string() == "10.0.1.1");
            format!("{} {} {on_link}", route.prefix, path.as_path)
        });
        Ok(lines.collect())
    };
    let expected = ["21.0.0.0/8 1 true", "2001:db8::/32 1 true"];
    let list = network.outside.write("list.txt", "20.0.0.0/8\n2001:db8::/32\nA 21.0.0.0/8\nW 20.0.0.0/8\n")?;
    let replay = network.replay(1, 1, &[&list])?;
    assert!(replay.log().starts_with("Sent 3 announcements and 1 withdrawals"), "{}", replay.log());
    wait_eq("the routes", expected, table)?;

    let (dump, copy) = (network.router.dir().join("table.mrt"), network.outside.dir().join("copy.mrt"));
    wait_eq("the routes in the dump", 2, || {
        std::fs::copy(&dump, &copy)?;
        Ok(bgpdump(&copy)?.lines().count())
    })?;
    router.cli("neighbor 10.0.1.1 reset")?;
    assert!(!replay.wait()?.success() && replay.log().to_lowercase().contains("reset"), "{}", replay.log());
    wait_eq("the routes", 0, || Ok(table()?.len()))?;
    wait_eq("the neighbor's state", State::Active, || Ok(router.neighbors()?[0].state))?;
    let _replay = network.replay(1, 1, &[&copy])?;
    wait_eq("the routes", expected, table)
}

#[test]
fn a_table_dump_by_bird_is_read_as_bgpdump_reads_it() -> Result<()> {
    let network = Exchange::new(1)?;
    let bird = network.outside.bird(
        "router id 10.0.1.1;
        protocol static {
            ipv4;
            route 20.0.0.0/8 blackhole { bgp_origin = ORIGIN_IGP; bgp_path.prepend(7); bgp_community.add((7, 1)); };
            route 21.0.0.0/8 blackhole;
        }",
    )?;
    let dump = network.outside.dir().join("bird.mrt");
    wait_eq("BIRD's routes", 2, || bird.count("table master4"))?;
    bird.ctl(&format!("mrt dump table master4 to \"{}\"", dump.display()))?;
    wait_eq("the routes in the dump", 2, || Ok(bgpdump(&dump)?.lines().count()))?;

    let router = network.router.peregrine(&config(&[&neighbor(1, 1, "import = 'all'")]))?;
    let _replay = network.replay(1, 1, &[&dump])?;
    wait_eq("the routes", ["20.0.0.0/8 1 7 [\"7:1\"]", "21.0.0.0/8 1 []"], || {
        let line = |route: Route| {
            let attributes = &route.paths[0].attributes;
            format!("{} {} {:?}", route.prefix, attributes.as_path, attributes.communities)
        };
        Ok(routes(&router, View::Accepted)?.into_iter().map(line).collect::<Vec<_>>())
    })?;

    let list_peers =
        |file| network.outside.command(network.outside.program()).args(["replay", "--list-peers"]).arg(file).output();
    assert!(list_peers(&dump)?.status.success());
    let index = std::fs::read(&dump)?;
    let index = network.outside.write("index.mrt", &index[..12 + usize::from(index[11])])?;
    let empty = list_peers(&index)?;
    assert!(!empty.status.success() && String::from_utf8(empty.stderr)?.contains("no peer has any routes"));
    Ok(())
}
