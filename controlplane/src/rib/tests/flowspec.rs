//! FlowSpec rules: validation, import, the decision, export, limits, restarts, and what the dataplane is sent.

use peregrine_common::AfiSafi;
use peregrine_common::api::flowspec::{Announcement, Path};
use peregrine_common::flowspec::channel::Message;
use peregrine_common::flowspec::{Actions, Flow};
use tokio::sync::Notify;

use super::*;
use crate::wire::batch::Refresh;
use crate::wire::flowspec::{actions, add_actions};

const BOTH: &str = "families = ['ipv4', 'ipv4-flowspec']\nimport = 'all'\nexport = 'all'";
const RULE: &str = "destination 198.51.100.0/25 protocol udp";
const DISCARD: u64 = 0x8006_0000_0000_0000;

fn flow(text: &str) -> Flow {
    text.parse().unwrap()
}

fn acting(mut attrs: AttrsBuf, community: u64) -> AttrsBuf {
    attrs.add_item(code::EXTENDED_COMMUNITIES, community.to_be_bytes());
    attrs
}

fn discarding(text: &str, expire_seconds: Option<u32>) -> Announcement {
    let mut rule = Announcement::default();
    (rule.flow, rule.discard, rule.expire_seconds) = (text.into(), true, expire_seconds);
    rule
}

impl Net {
    fn say_rules(&mut self, n: usize, update: RuleUpdate) {
        self.rib.handle(Event::Rules(self.neighbors[&n].session.id, vec![update], None));
        self.run();
    }

    fn discard(&mut self, n: usize, text: &str, attrs: AttrsBuf) {
        self.say_rules(n, RuleUpdate::Announce(acting(attrs, DISCARD), vec![flow(text)]));
    }

    fn rules(&self) -> Vec<Path> {
        let (mut all, mut cursor) = (Vec::new(), None);
        loop {
            let page;
            (page, cursor) = self.rib.flowspec.list((&self.rib.routes, &self.rib.overrides), None, cursor);
            all.extend(page);
            if cursor.is_none() {
                return all;
            }
        }
    }

    /// Why neighbour `n`'s version of a rule is not in force, or "" if it is.
    fn why(&self, n: usize, text: &str) -> String {
        let is_it =
            |path: &Path| path.rule.flow == flow(text).to_string() && path.origin.from == address(n).to_string();
        self.rules().into_iter().find(is_it).expect("the rule is listed").rule.reason.unwrap_or_default()
    }

    /// The attributes with which neighbour `n` has a rule from us.
    fn has_rule(&self, n: usize, text: &str) -> Option<AttrsBuf> {
        self.neighbors[&n].rules.iter().fold(None, |held, update| match update {
            RuleUpdate::Announce(attrs, flows) if flows.contains(&flow(text)) => Some(attrs.clone()),
            RuleUpdate::Withdraw(flows) if flows.contains(&flow(text)) => held.map(|_| None).expect("it was sent"),
            _ => held,
        })
    }

    /// What the dataplane is sent now, without the commits.
    fn fed(&mut self, feed: &Arc<Notify>) -> Vec<String> {
        self.run();
        let page = self.rib.flowspec.dataplane_page(&self.rib.routes, &self.rib.restart, feed);
        let (mut rest, mut said) = (&page[..], Vec::new());
        while let Some((message, tail)) = Message::split(rest).unwrap() {
            rest = tail;
            said.extend(match message {
                Message::Set(flow, actions) => Some(format!("{flow}: {actions}")),
                Message::Remove(flow) => Some(format!("remove {flow}")),
                Message::Sweep => Some("sweep".into()),
                _ => None,
            });
        }
        said
    }
}

#[test]
fn a_rule_is_valid_only_while_its_sender_has_the_best_route_and_every_more_specific_one() {
    let mut net = Net::new("", &[(1, BOTH), (2, BOTH), (3, BOTH)]);
    net.discard(1, RULE, path(&[1]));
    assert_eq!(net.why(1, RULE), "invalid: no route covers its destination");
    net.announce(1, P, path(&[1, 9]));
    assert_eq!(net.why(1, RULE), "");
    assert_eq!(net.has_rule(3, RULE).unwrap().view().as_path().to_string(), "100 1");
    assert_eq!(net.has_rule(1, RULE), None);

    net.announce(2, P, path(&[2]));
    assert_eq!(net.why(1, RULE), "invalid: the best route to 198.51.100.0/24 has another originator");
    assert_eq!(net.has_rule(3, RULE), None);
    net.withdraw(2, P);
    net.announce(2, "198.51.100.128/26", path(&[2]));
    net.announce(1, "198.51.100.0/26", path(&[1]));
    assert_eq!(net.why(1, RULE), "");
    for inner in ["198.51.100.64/26", "198.51.100.8/29"] {
        net.announce(2, inner, path(&[2]));
    }
    net.withdraw(2, "198.51.100.64/26");
    assert_eq!(net.why(1, RULE), "invalid: the more specific route 198.51.100.8/29 comes from another AS");
    net.down(2, false);
    net.run();
    assert!(net.why(1, RULE).is_empty() && net.has_rule(3, RULE).is_some());

    net.discard(1, "source 10.0.0.0/8", path(&[1]));
    assert_eq!(net.why(1, "source 10.0.0.0/8"), "invalid: it has no destination prefix");
}

#[test]
fn our_own_as_and_a_trusted_detector_need_no_route_and_a_route_servers_clients_cannot_filter_each_other() {
    let (server, trusted) = (format!("{BOTH}\nenforce-first-as = false"), format!("{BOTH}\nvalidate-flowspec = false"));
    let mut net = Net::new("", &[(100, BOTH), (2, &server), (3, &trusted)]);
    net.discard(1, "destination 192.0.2.1", path(&[]));
    net.discard(1, "destination 192.0.2.2", path(&[7]));
    net.discard(3, "ipv4 source-port 11211", path(&[3]));
    assert_eq!([net.why(1, "destination 192.0.2.1"), net.why(3, "ipv4 source-port 11211")], ["", ""]);
    assert!(net.why(1, "destination 192.0.2.2").contains("no route"));

    // A reflector's route and rule must have come from the same router.
    net.announce(1, "192.0.2.0/24", with(path(&[7]), code::ORIGINATOR_ID, 5));
    assert!(net.why(1, "destination 192.0.2.2").contains("another originator"));
    net.discard(1, "destination 192.0.2.2", with(path(&[7]), code::ORIGINATOR_ID, 5));
    assert_eq!(net.why(1, "destination 192.0.2.2"), "");

    net.announce(2, P, path(&[21]));
    net.discard(2, RULE, path(&[22]));
    assert!(net.why(2, RULE).contains("starts with another AS"));
    net.discard(2, RULE, path(&[21]));
    assert_eq!(net.why(2, RULE), "");
}

#[test]
fn another_as_may_redirect_its_traffic_only_into_itself() {
    let mut net = Net::new("", &[(1, BOTH), (2, BOTH)]);
    net.announce(1, P, path(&[1]));
    net.announce(2, "192.0.2.0/24", path(&[2]));
    net.say_rules(1, RuleUpdate::Announce(acting(path(&[1]), 0x010c_c000_0209_0000), vec![flow(RULE)]));
    assert_eq!(net.why(1, RULE), "invalid: it redirects to 192.0.2.9, which is not in its sender's AS");
    net.announce(1, "192.0.2.0/25", path(&[1]));
    assert_eq!(net.why(1, RULE), "");

    let verdict = |net: &mut Net, communities: &[u64]| {
        let attrs = communities.iter().fold(path(&[1]), |attrs, &community| acting(attrs, community));
        net.say_rules(1, RuleUpdate::Announce(attrs, vec![flow(RULE)]));
        net.why(1, RULE)
    };
    assert!(verdict(&mut net, &[0x010c_c000_02c8_0001]).contains("192.0.2.200, which is not"), "a copy");
    assert!(verdict(&mut net, &[0x010c_c000_0209_0000, 0x010c_c000_02c8_0000]).contains("more than one address"));
    // The neighbour's route covers another link's network, which the FIB prefers.
    net.announce(1, "10.0.0.0/16", path(&[1]));
    assert!(verdict(&mut net, &[0x010c_0a00_0209_0000]).contains("10.0.2.9, which is not"));
    assert_eq!(verdict(&mut net, &[0x010c_0a00_6309_0000]), "");
    net.host.links.get_mut(&2).unwrap().addresses.push("10.0.99.1/24".parse::<ipnet::IpNet>().unwrap().into());
    net.rib.host_changed(Arc::new((&net.host).into()));
    net.run();
    assert!(net.why(1, RULE).contains("10.0.99.9, which is not"));
}

#[test]
fn validity_follows_a_changing_table_as_a_fresh_look_at_it_would() {
    let mut net = Net::new("", &[(1, BOTH), (2, BOTH)]);
    // More routes than one turn of a search looks at.
    net.say(1, |batch| batch.announce(path(&[1]).view(), address(1).into(), many(3000)));
    let mut random = fastrand::Rng::with_seed(9117);
    let mut draw = |lengths| {
        let bits = (64 << 24) + (random.u32(..4) << 18) + (random.u32(..4) << 8);
        Prefix::new(std::net::Ipv4Addr::from_bits(bits).into(), random.u8(lengths)).unwrap()
    };
    let destinations = Vec::from_iter((0..12).map(|_| draw(11..26)));
    for (destination, n) in destinations.iter().flat_map(|it| [(it, 1), (it, 2)]) {
        net.discard(n, &format!("destination {destination}"), path(&[n as u32]));
    }
    let (mut changed, mut valid) = (Vec::new(), 0);
    for round in 0..120 {
        let n = 1 + usize::from(round % 3 == 0);
        changed.push((n, draw(10..27)));
        net.announce(n, &changed[round].1.to_string(), path(&[n as u32]));
        round.checked_sub(8).iter().for_each(|&old| net.withdraw(changed[old].0, &changed[old].1.to_string()));

        let table = net.rib.routes.table();
        let best = table
            .everything()
            .iter()
            .filter_map(|id| Some((table[id].prefix, net.rib.routes.best(&table[id])?.0)))
            .collect::<Vec<_>>();
        for listed in net.rules() {
            let destination = flow(&listed.rule.flow).destination().unwrap();
            let is_its = |peer| net.rib.routes.peers()[peer].name == listed.origin.from;
            let covering = best.iter().filter(|(it, _)| it.covers(&destination)).max_by_key(|(it, _)| it.length());
            let expected = covering.is_some_and(|&(_, peer)| is_its(peer))
                && best.iter().all(|&(it, peer)| !destination.covers(&it) || is_its(peer));
            assert_eq!(listed.rule.reason.is_none(), expected, "round {round}: {listed:?}");
            valid += usize::from(expected);
        }
    }
    assert!(valid > 100, "{valid}");
}

#[test]
fn the_best_version_is_enforced_and_one_that_cannot_be_is_passed_on_with_its_reason() {
    let client = format!("{BOTH}\nroute-reflector-client = true");
    let mut net = Net::new(FORWARDS, &[(100, &client), (100, BOTH), (100, BOTH)]);
    let feed = net.rib.flowspec.connect_dataplane();
    net.discard(2, RULE, path(&[]));
    assert_eq!(net.fed(&feed), [format!("{RULE}: discard")]);
    assert_eq!(net.has_rule(1, RULE).unwrap().view().number(code::ORIGINATOR_ID), Some(0x0101_0102));
    assert_eq!(net.has_rule(3, RULE), None, "neither is a client");

    let to_vrf = acting(with(path(&[]), code::LOCAL_PREF, 200), 0x8008_fde8_0000_0001);
    net.say_rules(1, RuleUpdate::Announce(to_vrf, vec![flow(RULE)]));
    assert_eq!(net.fed(&feed), [format!("remove {RULE}")]);
    assert!(net.why(1, RULE).contains("VRF") && net.why(2, RULE).contains("better, by local preference"));
    assert!(net.has_rule(3, RULE).is_some() && net.has_rule(1, RULE).is_none());

    let unknown = Flow::decode(peregrine_common::Family::Ipv4, &[1, 8, 10, 99, 0x81, 1]).unwrap();
    let heard = net.neighbors[&3].rules.len();
    net.say_rules(1, RuleUpdate::Announce(acting(path(&[]), DISCARD), vec![unknown]));
    assert!(net.rules()[0].rule.reason.as_ref().unwrap().contains("unknown type"));
    assert_eq!((net.fed(&feed).len(), net.neighbors[&3].rules.len()), (0, heard));

    (1..=3).for_each(|n| net.down(n, false));
    net.wait(1);
    assert_eq!((net.rules().len(), net.rib.routes.attr_sets().len()), (0, 0));
}

#[test]
fn policies_tell_rules_from_routes_and_a_reload_applies_them_to_stored_rules() {
    let settings = |action: &str, export: &str| {
        let policy = format!(
            "[[policy.p]]\nmatch = {{ source = 'flowspec', prefix = '198.51.100.0/24 le 32' }}\n{action}\n\
             [[policy.p]]\naction = 'accept'\n\
             [[policy.q]]\nunless = {{ source = 'flowspec' }}\naction = 'accept'"
        );
        let families = "families = ['ipv4', 'ipv4-flowspec']";
        let customer = format!("{families}\nrelationship = 'customer'\nimport = 'p'");
        config(&policy, &[(1, &customer), (2, &format!("{families}\nrelationship = 'peer'\nexport = '{export}'"))])
    };
    let mut net = Net::start(settings("action = 'reject'", "all"), None);
    (1..=2).for_each(|n| net.up(n));
    net.announce(1, P, path(&[1]));
    net.say_rules(1, RuleUpdate::Announce(path(&[1]), vec![flow(RULE)]));
    assert_eq!(net.why(1, RULE), "rejected: import policy, rule 1");

    let to_discard = "set = { add-community = '0x8006000000000000' }";
    net.rib.reconfigure(Settings::new(settings(to_discard, "all")));
    net.run();
    let sent = net.has_rule(2, RULE).unwrap();
    assert!(actions(sent.view()).0.discards() && sent.view().get(code::ONLY_TO_CUSTOMER).is_none());
    net.rib.reconfigure(Settings::new(settings(to_discard, "q")));
    net.run();
    assert!(net.has_rule(2, RULE).is_none() && net.has(2, P).is_some());

    let (mut attrs, mut every) = (path(&[1]), Actions::default());
    (every.redirect, every.mark) = (Some(ip("2001:db8::9")), Some(1));
    add_actions(&mut attrs, &every);
    net.rib.reconfigure(Settings::new(settings("set = { remove-community = '*' }", "all")));
    net.say_rules(1, RuleUpdate::Announce(attrs, vec![flow(RULE)]));
    assert_eq!((net.why(1, RULE), &*net.rules()[0].rule.actions), (String::new(), "accept"));
}

#[test]
fn a_reload_of_the_decisions_settings_chooses_among_the_versions_again() {
    let trusted = format!("{BOTH}\nvalidate-flowspec = false");
    let neighbors = [(1, &*trusted), (2, &*trusted)];
    let mut net = Net::new("", &neighbors);
    (1..=2).for_each(|n| net.discard(n, RULE, with(path(&[n as u32]), code::MED, 10 - n as u32)));
    assert_eq!(net.why(1, RULE), "");
    net.rib.reconfigure(Settings::new(config("always-compare-med = true", &neighbors)));
    net.run();
    assert_eq!(net.why(2, RULE), "");
}

#[test]
fn a_refresh_in_any_order_leaves_a_neighbor_no_more_than_its_limit() {
    let mut net = Net::new("", &[(100, &format!("{BOTH}\nmax-flowspec-rules = 3"))]);
    let refresh = |marker| RuleUpdate::Refresh(AfiSafi::Ipv4Flowspec, marker);
    for hosts in [&[1, 2, 3][..], &[3, 2, 1], &[4, 5, 6, 1, 2, 3], &[4, 7, 5, 6]] {
        net.say_rules(1, refresh(Refresh::Begin));
        hosts.iter().for_each(|host| net.discard(1, &format!("destination 192.0.2.{host}"), path(&[])));
        net.say_rules(1, refresh(Refresh::End));
        assert_eq!(net.rules().len(), 3, "after {hosts:?}");
    }
}

#[test]
fn rules_past_a_limit_are_refused_and_asked_for_again_when_there_is_room() {
    let few = format!("{BOTH}\nmax-flowspec-rules = 3");
    let mut net = Net::new("[flowspec]\nmax-rules = 5", &[(100, &few), (100, BOTH)]);
    let flows = Vec::from_iter((1..=4).map(|host| flow(&format!("destination 192.0.2.{host}"))));
    (1..=2).for_each(|n| net.say_rules(n, RuleUpdate::Announce(path(&[]), flows.clone())));
    assert_eq!((net.rules().len(), net.rib.flowspec.stats().refused), (5, 3));
    net.discard(1, "destination 192.0.2.1", path(&[]));
    assert_eq!(net.rules()[0].rule.actions, "discard", "a rule that is kept can still be replaced");

    let asked =
        |net: &Net| net.neighbors[&1].rules.contains(&RuleUpdate::Refresh(AfiSafi::Ipv4Flowspec, Refresh::Request));
    net.wait(10);
    assert!(!asked(&net));
    net.say_rules(1, RuleUpdate::Withdraw(flows[..1].to_vec()));
    net.wait(1);
    assert!(asked(&net));
}

#[test]
fn end_of_rib_and_the_markers_of_a_refresh_enclose_the_rules() {
    let mut net = Net::start(config("", &[(1, BOTH)]), None);
    (0..1500).for_each(|port| net.rib.announce_rule(discarding(&format!("ipv4 port {port}"), None)).unwrap());
    net.rib.announce_rule(discarding("ipv6 port 1", None)).unwrap();
    net.up(1);
    net.say_rules(1, RuleUpdate::Refresh(AfiSafi::Ipv4Flowspec, Refresh::Request));
    let (mut count, mut markers) = (0, Vec::new());
    for update in &net.neighbors[&1].rules {
        match update {
            RuleUpdate::Announce(_, flows) => count += flows.len(),
            marker => markers.push((count, marker.clone())),
        }
    }
    let refresh = |marker| RuleUpdate::Refresh(AfiSafi::Ipv4Flowspec, marker);
    let end_of_rib = RuleUpdate::EndOfRib(AfiSafi::Ipv4Flowspec);
    assert_eq!(markers, [(1500, end_of_rib), (1500, refresh(Refresh::Begin)), (3000, refresh(Refresh::End))]);
}

#[test]
fn a_restarting_neighbors_rules_stay_until_its_end_of_rib_or_its_restart_time() {
    let mut net = Net::start(config("", &[(100, BOTH)]), None);
    net.up_with(1, graceful);
    ["destination 192.0.2.1", "destination 192.0.2.2"].into_iter().for_each(|text| net.discard(1, text, path(&[])));
    let states = |net: &Net| Vec::from_iter(net.rules().iter().map(|path| (path.origin.best, path.rule.stale)));
    net.down(1, true);
    net.wait(20);
    assert_eq!(states(&net), [(true, true); 2]);
    net.up_with(1, graceful);
    net.discard(1, "destination 192.0.2.2", path(&[]));
    net.end_of_rib(1);
    assert_eq!(states(&net), [(true, true), (true, false)]);
    net.say_rules(1, RuleUpdate::EndOfRib(AfiSafi::Ipv4Flowspec));
    assert_eq!(states(&net), [(true, false)]);
    net.down(1, true);
    net.wait(31);
    assert_eq!(states(&net), []);
}

#[test]
fn our_own_rules_outlive_a_restart_until_they_expire_and_the_dataplane_sweeps_only_after_end_of_rib() {
    let mut net = Net::start(config(FORWARDS, &[(1, BOTH)]), None);
    net.up_with(1, graceful);
    net.rib.announce_rule(discarding(RULE, Some(100))).unwrap();
    net.rib.announce_rule(discarding("ipv4 port 19", None)).unwrap();
    let state = serde_json::from_value(serde_json::to_value(net.rib.view().restart_state()).unwrap()).unwrap();

    let mut net = Net::start(config(FORWARDS, &[(1, BOTH)]), Some(state));
    let feed = net.rib.flowspec.connect_dataplane();
    net.up_with(1, graceful);
    net.end_of_rib(1);
    assert!(net.fed(&feed).is_empty() && net.neighbors[&1].rules.is_empty());
    net.say_rules(1, RuleUpdate::EndOfRib(AfiSafi::Ipv4Flowspec));
    assert_eq!(net.fed(&feed), [&format!("{RULE}: discard"), "ipv4 port 19: discard", "sweep"]);
    assert!(net.has_rule(1, RULE).is_some() && net.rules()[0].origin.expire_seconds.is_some_and(|left| left > 50));

    net.wait(101);
    assert_eq!((net.fed(&feed), net.has_rule(1, RULE)), (vec![format!("remove {RULE}")], None));
    assert!(net.rib.withdraw_rule(RULE).unwrap_err().contains("does not announce"));
    net.rib.stop_forwarding();
    assert_eq!(net.fed(&feed), ["remove ipv4 port 19"]);
}

#[test]
fn our_rules_that_end_around_a_restart_leave_the_dataplane_without_waiting_for_a_neighbor() {
    let mut net = Net::start(config(FORWARDS, &[(1, BOTH)]), None);
    net.up_with(1, graceful);
    [RULE, "ipv4 port 19", "ipv4 port 20"]
        .into_iter()
        .for_each(|it| net.rib.announce_rule(discarding(it, None)).unwrap());
    let mut state: RestartState = net.rib.view().restart_state();
    state.overrides.flowspec.values_mut().take(1).for_each(|rule| rule.expires_at_ms = Some(1));

    let mut net = Net::start(config(FORWARDS, &[(1, BOTH)]), Some(state));
    let feed = net.rib.flowspec.connect_dataplane();
    assert_eq!(net.fed(&feed), [format!("remove {RULE}")]);
    net.rib.withdraw_rule("ipv4 port 19").unwrap();
    assert_eq!(net.fed(&feed), ["remove ipv4 port 19"]);
}
