//! One word of policy for each neighbour: tables, leaks and roles.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use peregrine_bench::demo::internet::{self, ASNS, LEARN_SECONDS, LINKS};
use peregrine_bench::lab::{Peregrine, Plane, pause, wait_eq, wait_until};
use peregrine_common::api::controlplane::{Hijack, Request, View};
use peregrine_common::configuration::{Engine, Relationship};

use crate::exchange::{ASN, Exchange, config, neighbor, routes, wait_verdict};

/// The paths that an AS has learned: local preference, the path with its origin last, and whether it is the best.
type Table = BTreeSet<(u32, Vec<u32>, bool)>;

/// Works out the tables from the rules alone, by passing routes on until nothing changes.
fn expected_tables() -> BTreeMap<u32, Table> {
    // For each AS and neighbour, the local preference of that neighbour's routes.
    let preferences: BTreeMap<(u32, u32), u32> = (LINKS.iter())
        .flat_map(|&(a, b, kind)| match kind {
            Relationship::Peer => [((a, b), 90), ((b, a), 90)],
            _ => [((a, b), 100), ((b, a), 80)],
        })
        .collect();
    let mut tables: BTreeMap<u32, Table> = ASNS.map(|asn| (asn, Table::new())).into();
    for _ in 0..2 * ASNS.len() {
        for own in ASNS {
            let mut heard = Vec::new();
            for (&(_, from), &preference) in preferences.range((own, 0)..(own + 1, 0)) {
                let we_are_its_customer = preference == 80;
                let best = tables[&from].iter().filter(|route| route.2 && (we_are_its_customer || route.0 == 100));
                let paths = best.map(|route| route.1.clone()).chain([Vec::new()]).filter(|path| !path.contains(&own));
                heard.extend(paths.map(|path| (preference, [vec![from], path].concat())));
            }
            // Identifiers rise with the AS numbers.
            heard.sort_by_key(|(preference, path)| (std::cmp::Reverse(*preference), path.len(), path[0]));
            let mut origins = BTreeSet::new();
            let table = heard
                .into_iter()
                .map(|(preference, path)| (preference, path.clone(), origins.insert(path[path.len() - 1])));
            tables.insert(own, table.collect());
        }
    }
    tables
}

fn table(router: &Peregrine) -> Result<Table> {
    let paths = routes(router, View::Accepted)?.into_iter().flat_map(|route| route.paths);
    let learned = paths.filter(|path| path.from != "announced").map(|path| {
        let asns = path.attributes.as_path.split(' ').map(|asn| asn.parse().unwrap()).collect();
        (path.attributes.local_pref.unwrap_or(0), asns, path.best)
    });
    Ok(learned.collect())
}

#[test]
fn six_ases_route_by_their_relationships_and_shrug_off_a_hijack() -> Result<()> {
    let network = internet::start(&crate::lab()?, Engine::Auto)?;
    let (router, host) = (|asn: usize| &network.routers[asn - 1], |asn: usize| &network.hosts[asn - 1]);
    let settled = || {
        expected_tables().into_iter().try_for_each(|(asn, expected)| {
            wait_eq(&format!("the table of AS {asn}"), expected, || table(router(asn as usize)))
        })
    };
    settled()?;
    for (_, path, _) in expected_tables().values().flatten() {
        assert!(!path[..path.len() - 1].contains(&5), "the stub carries transit in {path:?}");
    }

    // AS 5 reaches AS 1 through its provider 3, until it is told to prefer 4.
    let sent_by = |port: &str| -> Result<u64> {
        let before = router(5).port(port)?.counters.tx_packets;
        assert_eq!(host(5).ping("10.1.0.2", 5)?.received(), 5);
        Ok(router(5).port(port)?.counters.tx_packets - before)
    };
    host(5).wait_ping("10.1.0.2")?;
    assert!(sent_by("to-as3")? >= 5 && sent_by("to-as4")? < 5);
    router(5).cli(&format!("neighbor {} prefer 200", internet::address(4, 5)))?;
    router(5).wait_fib("10.1.0.2", &internet::address(4, 5))?;
    assert!(sent_by("to-as4")? >= 5 && sent_by("to-as3")? < 5);
    router(5).cli(&format!("neighbor {} prefer none", internet::address(4, 5)))?;
    settled()?;

    // Ownership takes time, and nothing shows it but a hijack. Unchecked, AS 2 would take its customer's short path.
    pause(std::time::Duration::from_secs(LEARN_SECONDS + 1))?;
    router(6).cli("announce 10.5.0.0/16")?;
    router(6).cli("announce 10.5.0.0/24")?;
    for asn in [2, 4] {
        let from = internet::address(6, asn as u32);
        router(asn).wait_log(
            Plane::Control,
            &format!("10.5.0.0/16 is hijacked: AS6 originates it, by neighbor {from}, but AS5"),
        )?;
        wait_eq(
            "the hijacks",
            ["new-origin", "more-specific"].map(String::from).into_iter().collect::<BTreeSet<_>>(),
            || {
                Ok(router(asn)
                    .ask::<Hijack>(&Request::ShowHijacks)?
                    .into_iter()
                    .map(|hijack| hijack.kind)
                    .collect::<BTreeSet<_>>())
            },
        )?;
    }
    for asn in 1..=4 {
        assert_eq!(table(router(asn))?, expected_tables()[&(asn as u32)]);
        assert_eq!(host(asn).ping("10.5.0.2", 3)?.received(), 3);
    }
    Ok(())
}

#[test]
fn a_policy_that_accepts_everything_still_cannot_leak() -> Result<()> {
    let network = Exchange::new(2)?;
    let open = "import = 'any'; export = 'any'";
    let router = network.router.peregrine(&config(&[
        &neighbor(1, 1, &format!("relationship = 'provider'; {open}")),
        &neighbor(2, 2, &format!("relationship = 'customer'; {open}")),
        &format!("[[neighbor]]; address = '10.0.0.2'; asn = 3; passive = true; relationship = 'peer'; {open}"),
        "[[policy.any]]; set = { local-pref = 100, remove-community = '*' }; action = 'accept'",
    ]))?;
    let bird = network.outside.bird(&bird_with_role(""))?;
    let (provider, customer) = (network.speaker(1, 1)?, network.speaker(2, 2)?);
    provider.announce("21.0.0.0/8", &[1])?;
    wait_verdict(&router, "21.0.0.0/8 from 1", "accepted")?;
    customer.announce("22.0.0.0/8", &[2])?;
    bird.wait_route("22.0.0.0/8")?;
    assert_eq!(bird.count("protocol peregrine")?, 1);
    Ok(())
}

/// BIRD as AS 3, with one ordinary route and one that it marks Only-To-Customer in another AS's name.
fn bird_with_role(role: &str) -> String {
    format!(
        "router id 10.0.0.2;
         protocol static {{ ipv4; route 31.0.0.0/8 blackhole; route 32.0.0.0/8 blackhole {{ bgp_otc = 99; }}; }}
         protocol bgp peregrine {{ local 10.0.0.2 as 3; neighbor 10.0.0.1 as {ASN}; connect delay time 0; connect retry time 1;
             error wait time 1, 1; {role} ipv4 {{ import all; export where source = RTS_STATIC; }}; }}"
    )
}

#[test]
fn roles_agree_with_birds_and_a_mismatch_or_a_missing_one_refuses_the_session() -> Result<()> {
    let start = |settings: &str, role: &str| -> Result<_> {
        let network = Exchange::new(0)?;
        let neighbor = format!(
            "announce = ['20.0.0.0/8']; [[neighbor]]; address = '10.0.0.2'; asn = 3; passive = true; {settings}"
        );
        Ok((network.router.peregrine(&config(&[&neighbor]))?, network.outside.bird(&bird_with_role(role))?))
    };
    // What BIRD is to us, its own word for that, and whether it gets our route marked.
    for (relationship, role, marked) in [
        ("customer", "customer", true),
        ("peer", "peer", true),
        ("provider", "provider", false),
        ("rs", "rs_server", false),
        ("rs-client", "rs_client", true),
    ] {
        let settings = format!("relationship = '{relationship}'; require-role = true");
        let (router, bird) = start(&settings, &format!("local role {role}; require roles;"))?;
        assert_eq!(bird.wait_route("20.0.0.0/8")?.bgp("otc"), marked.then_some("4200000000"), "{relationship}");
        wait_verdict(&router, "31.0.0.0/8 from 3", "accepted")?;
    }

    // Without a role BIRD neither marks nor holds back anything, so the mark is ours and its leak reaches us.
    let (router, bird) = start("relationship = 'customer'", "")?;
    assert_eq!(bird.wait_route("20.0.0.0/8")?.bgp("otc"), Some("4200000000"));
    wait_verdict(&router, "32.0.0.0/8 from 3", "leak")?;

    for (settings, role) in
        [("relationship = 'customer'", "local role peer;"), ("relationship = 'peer'; require-role = true", "")]
    {
        let (router, bird) = start(settings, role)?;
        wait_until("BIRD to see a mismatch", || Ok(bird.process.log().to_lowercase().contains("role mismatch")))?;
        assert_eq!(router.neighbors()?[0].established_count, 0);
    }
    Ok(())
}
