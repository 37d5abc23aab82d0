//! The route server, by itself and beside BIRD with an equivalent filter.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use peregrine_bench::feed::Mrt;
use peregrine_bench::lab::{Lab, Node, data, wait_within};
use peregrine_common::configuration::{Config, PrefixSet};
use peregrine_common::{Asn, Prefix};
use peregrine_controlplane::policy::add_community;
use peregrine_controlplane::wire::as_path::SegmentKind;
use peregrine_controlplane::wire::attrs::{Attrs, AttrsBuf, code};

use super::registry::{Object, Registry};
use super::{Client, example, start};

const SERVER: &str = "198.51.100.254";

/// The address and the AS of each client in the example.
fn members() -> Result<Vec<(String, u32)>> {
    let neighbors = Config::load_settings(&example("route-server/peregrine.toml"))?.neighbors;
    Ok(neighbors.iter().map(|it| (it.endpoint.to_string(), it.asn.unwrap_or_default().0)).collect())
}

/// The IRR object of the client at this place in the list.
fn object_of(at: usize, asn: u32) -> String {
    if at < 40 { format!("AS-CLIENT{}", at + 1) } else { format!("AS{asn}") }
}

/// A node for a server, and one that holds the addresses of all its clients.
fn exchange(lab: &Lab, name: &str, members: &[(String, u32)]) -> Result<[Node; 2]> {
    let [server, clients] = lab.nodes([name, &format!("{name}-clients")])?;
    let addresses = String::from_iter(members.iter().map(|(address, _)| format!(" {address}/24")));
    lab.link(&server, &format!("eth0 {SERVER}/24"), &clients, &format!("eth0{addresses}"))?;
    Ok([server, clients])
}

fn connect_all(node: &Node, members: &[(String, u32)]) -> Result<Vec<Client>> {
    members.iter().map(|(address, asn)| Client::connect(node, (address, *asn), SERVER)).collect()
}

/// Registers a prefix of its own for every client.
fn registry(node: &Node, members: &[(String, u32)]) -> Result<Registry> {
    let registry = Registry::start(node)?;
    for (at, &(_, asn)) in members.iter().enumerate() {
        registry.register(&object_of(at, asn), &[asn], &[&format!("20.{at}.0.0/16")]);
    }
    Ok(registry)
}

#[test]
fn the_route_server_filters_by_the_irr_and_obeys_the_control_communities() -> Result<()> {
    let (lab, members) = (crate::lab()?, members()?);
    let [server, outside] = exchange(&lab, "server", &members)?;
    let registry = registry(&server, &members)?;
    registry.register("AS-CLIENT2", &[65002, 65001, 7], &["20.0.1.0/24"]);
    let router = start(&server, "route-server")?;
    router.cli("irr refresh")?;
    let clients = connect_all(&outside, &members)?;
    clients[0].announce("20.1.0.0/16", &[65001], &[])?;
    clients[0].announce("20.0.9.0/24", &[65001, 7], &[])?;
    clients[0].announce("20.0.8.0/25", &[65001], &[])?;
    clients[0].announce("20.0.1.0/24", &[65001], &["0:65003", "64500:0:4200000010", "7:7"])?;
    clients[0].announce(
        "20.0.2.0/24",
        &[65001],
        &["0:64500", "64500:65004", "64500:1:4200000010", "64500:102:65004"],
    )?;
    clients[1].announce("20.0.1.0/24", &[65002, 7], &[])?;

    let (best, second_best) = ("20.0.1.0/24 65001 7:7", "20.0.1.0/24 65002 7");
    for (client, (_, asn)) in clients.iter().zip(&members) {
        match asn {
            65001 | 65003 => client.wait_table(&[second_best])?,
            65004 => client.wait_table(&[best, "20.0.2.0/24 65001 65001 65001"])?,
            4_200_000_010 => client.wait_table(&[second_best, "20.0.2.0/24 65001"])?,
            _ => client.wait_table(&[best])?,
        }
    }
    Ok(())
}

/// The routes of each peer in a RouteViews table, as a client would pass them on. One in eight gets control communities.
fn real_routes(file: &std::path::Path, members: &[(String, u32)]) -> Result<Vec<Vec<(Prefix, AttrsBuf)>>> {
    let (mut feeds, mut places) = (Vec::new(), BTreeMap::new());
    let (mut random, one_in) = (fastrand::Rng::with_seed(2), crate::setting("PEREGRINE_ONE_PREFIX_IN", 16));
    let mut last = (None, 0);
    let read = Mrt::open(file, &ProgressBar::hidden())?.for_each(|peer, batch| {
        let Some(prefix) = batch.nlri.first().map(|nlri| nlri.prefix) else { return Ok(()) };
        last = (Some(prefix), last.1 + u64::from(last.0 != Some(prefix)));
        if !last.1.is_multiple_of(one_in) {
            return Ok(());
        }
        let next = places.len();
        let at = *places.entry(peer).or_insert(next);
        let mut attrs = AttrsBuf::from(Attrs(&batch.attrs));
        attrs.remove(code::LOCAL_PREF);
        attrs.prepend(SegmentKind::Sequence, &[Asn(members[at].1)]);
        for _ in 0..if random.u8(..8) == 0 { 6 } else { 0 } {
            let to = members[random.usize(..members.len())].1;
            let forms = [format!("0:{to}"), format!("64500:{to}"), "0:64500".into(), "64500:0:0".into()];
            let large = [0, 1, 101, 102, 103].map(|function| format!("64500:{function}:{to}"));
            random
                .choice([&forms[..], &large].concat())
                .iter()
                .flat_map(|it| it.parse())
                .for_each(|it| add_community(&it, &mut attrs));
        }
        feeds.resize_with(places.len(), Vec::new);
        feeds[at].push((prefix, attrs));
        Ok(())
    });
    // The file is the start of a larger one.
    ensure!(feeds.len() >= 30, "{} peers: {read:?}", feeds.len());
    Ok(feeds)
}

/// BIRD's file for the same policy, with each client's registered prefixes and origins.
fn bird_config(members: &[(String, u32)], objects: &[Object]) -> Result<String> {
    let bogons = PrefixSet::bogons();
    let bogons = bogons.ranges().iter().filter(|range| range.prefix.address().is_ipv4());
    let bogons = Vec::from_iter(bogons.map(|range| format!("{}+", range.prefix))).join(", ");
    let mut text = format!(
        "router id {SERVER}; ipv4 table sorted4 sorted;
        function hygienic(int peer) {{
            if net ~ [{bogons}] || net.len < 8 || net.len > 24 || bgp_path.len > 100 then return false;
            if delete(bgp_path, peer) ~ [0, 23456, 64496..131071, 4200000000..4294967295] then return false;
            return bgp_community.len + bgp_ext_community.len + bgp_large_community.len <= 100;
        }}
        function announce_to(int peer) {{
            if peer < 65536 then {{ if (0, peer) ~ bgp_community then return false; }}
            if (64500, 0, peer) ~ bgp_large_community then return false;
            if peer < 65536 then {{ if (64500, peer) ~ bgp_community then return true; }}
            if (64500, 1, peer) ~ bgp_large_community then return true;
            return !((0, 64500) ~ bgp_community || (64500, 0, 0) ~ bgp_large_community);
        }}
        function to_client(int peer) {{
            if !announce_to(peer) then return false;
            if bgp_large_community ~ [(64500, 101..103, *)] then {{
                if (64500, 103, peer) ~ bgp_large_community then {{ again(); again(); again(); }}
                else if (64500, 102, peer) ~ bgp_large_community then {{ again(); again(); }}
                else if (64500, 101, peer) ~ bgp_large_community then again();
            }}
            bgp_community.delete([(0, *), (64500, *)]);
            bgp_large_community.delete([(64500, *, *)]);
            return true;
        }}\n"
    )
    .replace("function to_client", "function again() { bgp_path.prepend(bgp_path.first); }\nfunction to_client");
    for ((address, asn), object) in members.iter().zip(objects) {
        let range = |prefix: Prefix| format!("{prefix}{{{},{}}}", prefix.length(), prefix.length().max(24));
        let prefixes = Vec::from_iter(object.prefixes.iter().flat_map(|it| it.parse()).map(range)).join(", ");
        writeln!(
            text,
            "protocol bgp {{ local as 64500; neighbor {address} as {asn}; rs client; passive; local role rs_server;
                ipv4 {{ table sorted4; secondary; import keep filtered; export where to_client({asn});
                    import where hygienic({asn}) && net ~ [{prefixes}] && bgp_path.last ~ {:?}; }}; }}",
            object.asns
        )?;
    }
    Ok(text)
}

/// Each attribute's type and value, with every community as an attribute of its own.
type Attributes = BTreeSet<(u8, Vec<u8>)>;

/// A client's table, with each route's next hop and every attribute. The order of communities means nothing.
fn contents(client: &Client) -> BTreeMap<Prefix, (IpAddr, Attributes)> {
    let attributes = |attrs: Attrs<'_>| {
        let items = attrs.iter().flat_map(|attribute| {
            let width = match attribute.code {
                code::COMMUNITIES => 4,
                code::EXTENDED_COMMUNITIES => 8,
                code::LARGE_COMMUNITIES => 12,
                _ => return vec![(attribute.code, attribute.value.to_vec())],
            };
            attribute.value.chunks(width).map(|item| (attribute.code, item.to_vec())).collect()
        });
        items.collect()
    };
    client
        .table
        .lock()
        .unwrap()
        .iter()
        .map(|(prefix, (attrs, hop))| (*prefix, (*hop, attributes(attrs.view()))))
        .collect()
}

#[test]
fn the_route_server_and_bird_give_every_client_the_same_table_of_real_routes() -> Result<()> {
    let Some(file) = data("mrt/routeviews-rib.20140523.0600-head.mrt.gz") else { return Ok(()) };
    let (lab, members) = (crate::lab()?, members()?);
    let feeds = real_routes(&file, &members)?;
    let ([ours, our_side], [theirs, their_side]) =
        (exchange(&lab, "server", &members)?, exchange(&lab, "bird", &members)?);

    // Each client has registered most of the prefixes and origins that it announces.
    let (registry, mut random) = (Registry::start(&ours)?, fastrand::Rng::with_seed(3));
    let objects = Vec::from_iter(members.iter().enumerate().map(|(at, &(_, asn))| {
        let routes = feeds.get(at).into_iter().flatten();
        let origins = BTreeSet::from_iter(routes.clone().filter_map(|(_, attrs)| attrs.view().as_path().origin()));
        let asns = origins.into_iter().map(|origin| origin.0).filter(|_| random.u8(..10) > 0).chain([asn]).collect();
        let prefixes = routes.filter(|_| random.u8(..10) > 0).map(|(prefix, _)| prefix.to_string());
        let object = Object { asns, prefixes: prefixes.chain([format!("20.{at}.0.0/16")]).collect(), fault: None };
        registry.set(&object_of(at, asn), object.clone());
        object
    }));
    let router = start(&ours, "route-server")?;
    router.cli("irr refresh")?;
    let bird = theirs.bird(&bird_config(&members, &objects)?)?;
    let (of_ours, of_bird) = (connect_all(&our_side, &members)?, connect_all(&their_side, &members)?);
    for clients in [&of_ours, &of_bird] {
        clients.iter().zip(&feeds).try_for_each(|(client, routes)| client.send(routes))?;
    }

    let (sent, limit) = (feeds.iter().map(Vec::len).sum::<usize>(), Duration::from_secs(600));
    let accepted = wait_within(limit, "both servers to take every route", || {
        let (summary, accepted) = (router.summary()?, bird.count("table sorted4")?);
        let all_in = summary.paths == sent as u64 && accepted + bird.count("table sorted4 filtered")? == sent;
        Ok((all_in && summary.converged).then_some(accepted))
    })?;
    let neighbors = router.neighbors()?;
    assert_eq!(neighbors.iter().map(|neighbor| neighbor.routes.accepted).sum::<u64>(), accepted as u64);
    let mut sizes = Vec::new();
    for (ours, birds) in of_ours.iter().zip(&of_bird) {
        let advertised =
            neighbors.iter().find(|it| it.address == Some(ours.address)).map(|it| it.routes.advertised as usize);
        sizes.push(wait_within(limit / 10, &format!("the tables of {} to agree", ours.address), || {
            let (ours, birds) = (contents(ours), contents(birds));
            let differs = ours.keys().chain(birds.keys()).find(|prefix| ours.get(prefix) != birds.get(prefix));
            ensure!(differs.is_none(), "{:?}", differs.map(|prefix| (prefix, ours.get(prefix), birds.get(prefix))));
            Ok((Some(ours.len()) == advertised).then_some(ours.len()))
        })?);
    }
    let (least, most) = (sizes.iter().min().copied().unwrap_or(0), sizes.iter().max().copied().unwrap_or(0));
    println!(
        "{} peers sent {sent} routes, of which {accepted} were accepted; clients have {least} to {most}",
        feeds.len()
    );
    assert!(accepted > sent / 2 && accepted < sent * 9 / 10 && least > 100, "the comparison proves too little");
    Ok(())
}
