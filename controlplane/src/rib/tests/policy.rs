//! What policies know of where a route came from, and what they and the neighbour's keys do to the table.

use super::*;
use crate::link::Close;

const Q: &str = "203.0.113.0/24";

/// `; ` parts lines.
fn net(top: &str, neighbors: &[(u32, &str)]) -> Net {
    let keys = Vec::from_iter(neighbors.iter().map(|(asn, keys)| (*asn, keys.replace("; ", "\n"))));
    Net::new(&top.replace("; ", "\n"), &Vec::from_iter(keys.iter().map(|(asn, keys)| (*asn, keys.as_str()))))
}

fn reload(net: &mut Net, top: &str, neighbors: &[(u32, &str)]) {
    net.rib.reconfigure(self::net(top, neighbors).rib.routes.settings().clone());
    net.run();
}

#[test]
fn export_tells_routes_apart_by_where_they_came_from() {
    let own = "192.0.2.0/24";
    for (condition, expected) in [
        ("neighbor = '10.0.1.2'", &[P][..]),
        ("neighbor = '10.0.0.0/16'", &[P, Q]),
        ("neighbor-as = 100", &[Q]),
        ("relationship = ['customer', 'peer']", &[P]),
        ("source = 'ibgp'", &[Q]),
        ("source = 'local'", &["10.0.5.0/24", own]),
        ("source = ['ebgp', 'announced']", &[own, P]),
        ("interface = ['eth2', 'e*5']", &["10.0.5.0/24", Q]),
        ("med = 7", &[P]),
        ("local-pref = '101-'", &[Q]),
    ] {
        let top = format!(
            "announce = ['{own}']; [redistribute]; connected = 'lan'; [[policy.lan]]; action = 'accept'
            match = {{ interface = 'eth5', prefix = '0.0.0.0/0+' }}; [[policy.p]]; match.{condition}; action = 'accept'"
        );
        let mut net = net(&top, &[(1, "relationship = 'customer'"), (100, "local-pref = 150"), (3, "export = 'p'")]);
        net.announce(1, P, med(path(&[1]), 7));
        net.announce(2, Q, with(path(&[2]), code::LOCAL_PREF, 50));
        let sent = Vec::from_iter(net.neighbors[&3].table.keys().map(|nlri| nlri.prefix.to_string()));
        assert_eq!(sent, expected, "{condition}");
    }
}

#[test]
fn a_kernel_route_that_moves_to_another_link_is_judged_again() {
    let top = "[redistribute]; kernel = 'all'; [[policy.p]]; match.interface = 'eth2'; action = 'accept'";
    let mut net = net(top, &[(1, "export = 'p'")]);
    for (link, sent) in [(2, true), (3, false), (2, true)] {
        net.kernel_route(P, link, 10);
        net.run();
        assert_eq!(net.has(1, P).is_some(), sent, "on eth{link}");
    }
}

#[test]
fn explain_follows_a_route_through_lists_and_calls() {
    let top = "[[policy.first]]; match.origin-as = 9; call = 'drop'
        [[policy.first]]; call = 'tag'; action = 'next'
        [[policy.tag]]; set.add-community = '100:$peer-as'
        [[policy.tag]]; set.med = 5
        [[policy.drop]]; action = 'reject'
        [[policy.out]]; match.community = '100:1'; call = 'drop'";
    let mut net = net(top, &[(1, "import = ['first', 'all']"), (2, "export = ['out', 'all']")]);
    net.announce(1, P, path(&[1]));
    net.announce(1, Q, path(&[1, 9]));
    let explained = net.rib.view().explain(&prefix(P)).remove(0);
    let expected = [
        "first, rule 2: call tag",
        "tag, rule 1: add community 100:1",
        "tag, rule 2: set med 5",
        "first, rule 2: next",
        "all: accept",
    ];
    assert_eq!(explained.paths[0].import, expected);
    assert_eq!(explained.withheld_from["10.0.2.2"], "export policy (out, rule 1: call drop; drop, rule 1: reject)");
    assert_eq!(net.paths(Q)[0].rejected.as_deref(), Some("import policy drop, rule 1"));
}

#[test]
fn neighbors_share_updates_where_their_policies_come_to_the_same() {
    let top = "[[policy.tag]]; set.add-community = '100:$region'; [[policy.whole]]; call = ['tag', 'all']";
    let neighbors = [
        (1, "export = ['tag', 'all']; variables = { region = 1, rack = 1 }"),
        (2, "export = 'whole'; variables = { region = 1, rack = 2 }"),
        (3, "export = 'whole'; variables.region = 2"),
    ];
    let mut net = Net::start(net(top, &neighbors).rib.routes.settings().config.clone(), None);
    for n in 1..=3 {
        net.up_with(n, |session| (session.interface, session.local) = (Some(1), (ip("10.0.1.1"), 179).into()));
    }
    let groups = Vec::from_iter(net.rib.outbound.members().map(|(export, _)| std::ptr::from_ref(export)));
    assert!(groups[0] == groups[1] && groups[1] != groups[2]);
}

#[test]
fn explain_names_a_neighbors_own_policies_after_they_are_renamed() {
    let top = |name| format!("announce = ['{P}']; [[policy.{name}]]; match.source = 'local'; action = 'reject'");
    let mut net = net(&top("old"), &[(1, "export = ['old', 'all']")]);
    reload(&mut net, &top("new"), &[(1, "export = ['new', 'all']")]);
    assert_eq!(net.rib.view().explain(&prefix(P))[0].withheld_from["10.0.1.2"], "export policy (new, rule 1: reject)");
}

#[test]
fn a_blackhole_set_by_policy_may_be_longer_than_its_roa_and_goes_only_where_a_rule_names_it() {
    let top = "[[policy.p]]; match.community = '100:666'; set.blackhole = true
        [[policy.up]]; match.community = 'blackhole'; action = 'accept'";
    let mut net = net(top, &[(1, "import = ['p', 'all']"), (2, OPEN), (3, "export = 'up'")]);
    let vrp = crate::rpki::Vrp { prefix: prefix(P), max_length: 24, asn: Asn(1) };
    net.rib.rpki_changed(crate::rpki::Change { vrps: vec![(vrp, true)], ..Default::default() });
    let host = "198.51.100.7/32";
    for (asns, community, rejected) in
        [([1, 1], 1, Some("RPKI invalid")), ([1, 9], 666, Some("RPKI invalid")), ([1, 1], 666, None)]
    {
        net.announce(1, host, with(path(&asns), code::COMMUNITIES, 100 << 16 | community));
        assert_eq!(net.paths(host)[0].rejected.as_deref(), rejected, "{asns:?} with 100:{community}");
    }
    assert!(net.has(2, host).is_none());
    assert_eq!(net.has(3, host).unwrap().communities, ["100:666", "blackhole", "no-export"]);
}

#[test]
fn a_policy_can_have_the_fib_drop_a_route() {
    let top = format!("{FORWARDS}; [[policy.p]]; match.origin-as = 666; set.blackhole = true");
    let mut net = net(&top, &[(1, "import = ['p', 'all']")]);
    net.announce(1, P, path(&[1, 666]));
    net.announce(1, Q, path(&[1]));
    assert_eq!(net.dataplane.routes[&prefix(P)].0, Target::Blackhole);
    assert_eq!(net.gateways(Q), [address(1)]);
    reload(&mut net, FORWARDS, &[(1, "import = 'all'")]);
    assert_eq!(net.gateways(P), [address(1)]);
}

#[test]
fn as_override_lets_two_sites_of_one_as_hear_each_other() {
    let site = "import = 'all'; export = 'all'; as-override = true; remove-private-as = true";
    let mut net = net("", &[(64512, site), (64512, site), (64512, OPEN)]);
    net.announce(1, P, path(&[64512, 64512, 7]));
    assert_eq!(net.has(2, P).unwrap().as_path, "100 100 100 7");
    assert_eq!(net.has(3, P).unwrap().as_path, "100 64512 64512 7");
}

#[test]
fn a_prefix_is_advertised_only_while_another_route_is_missing() {
    let top = format!(
        "announce = ['{Q}']; [[policy.backup]]; match.source = 'announced'; action = 'accept'
        unless.route-exists = {{ prefix = '{P}', neighbor = '10.0.1.2', as-path = '^1$' }}"
    );
    let mut net = net(&top, &[(1, OPEN), (2, "import = 'all'; export = 'backup'; local-pref = 200")]);
    net.announce(2, P, path(&[2]));
    assert!(net.has(2, Q).is_some());
    net.announce(1, P, path(&[1]));
    assert!(net.has(2, Q).is_none(), "a path that is not the best counts");
    net.announce(1, P, path(&[1, 1]));
    assert!(net.has(2, Q).is_some());
    net.announce(1, P, path(&[1]));
    net.down(2, false);
    net.up(2);
    net.run();
    assert_eq!(net.neighbors[&2].heard, 0, "a new session never hears of it");
    net.down(1, false);
    net.run();
    assert!(net.has(2, Q).is_some());
}

#[test]
fn max_accepted_prefixes_counts_what_policy_lets_in_and_waits_for_a_changed_policy() {
    let top = "[[policy.p]]; match.prefix = '64.0.0.0/23 le 24'; action = 'accept'";
    let closed = |net: &Net| net.neighbors[&1].session.outbox.closed();
    let start = |keys| {
        let mut net = net(top, &[(1, keys)]);
        net.say(1, |batch| batch.announce(path(&[1]).view(), address(1).into(), many(20_000)));
        net.run();
        assert_eq!(closed(&net), None);
        net
    };
    let limit = Some(Close::PrefixLimit { family: peregrine_common::Family::Ipv4, limit: 2 });
    let strict = "import = 'p'; max-accepted-prefixes = 2";

    let mut net = start("import = 'all'");
    reload(&mut net, top, &[(1, strict)]);
    net.announce(1, "64.0.0.0/24", path(&[1, 1]));
    assert_eq!(closed(&net), None);
    net.announce(1, "64.0.0.0/23", path(&[1]));
    assert_eq!((closed(&net), net.best("64.0.0.0/24")), (limit, None));

    for (before, after) in
        [(strict, "import = 'all'; max-accepted-prefixes = 2"), (OPEN, "import = 'all'; max-accepted-prefixes = 2")]
    {
        let mut net = start(before);
        reload(&mut net, top, &[(1, after)]);
        assert_eq!(closed(&net), limit, "{before}");
    }
}
