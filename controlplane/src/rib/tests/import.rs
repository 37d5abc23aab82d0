//! The short cuts of import and export: one set for a route's two forms, batches that are prepared ahead, and one run
//! of a policy for many prefixes.

use fastrand::Rng;

use super::*;
use crate::rib::Backlog;
use crate::rib::inbound::Batch;

const EDITS: &str = "[[policy.p]]\naction = 'accept'\n\
    set = { remove-community = '100:*', add-community = '100:9', local-pref = 80, prepend = 1, next-hop = '10.0.1.9' }";

fn tagged(communities: &[u32]) -> AttrsBuf {
    let mut attrs = med(path(&[1, 7]), 5);
    communities.iter().for_each(|&community| attrs.add_community(community));
    attrs
}

fn importing(policy: &str) -> Arc<Config> {
    config(EDITS, &[(1, &format!("import = '{policy}'")), (2, "export = 'all'")])
}

fn started(config: Arc<Config>) -> Net {
    let (count, mut net) = (config.neighbors.len(), Net::start(config, None));
    (1..=count).for_each(|n| net.up(n));
    net
}

#[test]
fn an_edited_route_takes_one_attribute_set_and_still_has_its_received_form() {
    let (mut net, attrs) = (started(importing("p")), tagged(&[1, 100 << 16 | 5, 2]));
    net.announce(1, P, attrs.clone());
    assert_eq!(net.rib.routes.attr_sets().len(), 1);
    assert_eq!(net.paths(P)[0].attributes, describe::attributes(attrs.view(), address(1).into()));
    assert_eq!(net.has(2, P).unwrap().communities, ["0:1", "0:2", "100:9"]);

    net.wait(10);
    net.rib.reconfigure(Settings::new(importing("all")));
    net.run();
    assert_eq!(net.has(2, P).unwrap().communities, ["0:1", "100:5", "0:2"]);
    assert_eq!(net.has(2, P).unwrap().as_path, "100 1 7");
    assert_eq!(net.details(P)[0].age_seconds, Some(10), "a new policy does not make the route new");
    assert_eq!((net.rib.routes.attr_sets().len(), net.rib.routes.next_hops().len()), (1, 1));
}

#[test]
fn a_change_in_what_import_removes_is_not_passed_on() {
    let mut net = started(importing("p"));
    for value in 1..4 {
        net.announce(1, P, tagged(&[1, 100 << 16 | value]));
        assert_eq!(net.paths(P)[0].attributes.communities, ["0:1".to_owned(), format!("100:{value}")]);
        assert_eq!((net.neighbors[&2].heard, net.rib.routes.attr_sets().len()), (1, 1));
    }
    net.announce(1, P, tagged(&[2]));
    assert_eq!(net.neighbors[&2].heard, 2);
}

#[test]
fn a_batch_that_was_prepared_before_a_reload_gets_the_new_policy() {
    for (before, after, accepted) in [("all", "none", false), ("none", "all", true)] {
        let (mut net, mut updates) = (started(importing(before)), UpdateBatch::default());
        updates.announce(path(&[1]).view(), address(1).into(), [prefix(P).into()]);
        let (batch, session) = (Batch::new(updates), net.neighbors[&1].session.id);
        batch.prepare_ahead(net.rib.inbound.import(net.rib.sessions[&session]));
        net.rib.reconfigure(Settings::new(importing(after)));
        net.run();
        net.rib.postpone(Backlog::Updates(session, batch, None));
        net.run();
        assert_eq!(net.has(2, P).is_some(), accepted, "from {before} to {after}");
    }
}

/// A policy whose rules ask about the prefix, the attributes and the RPKI in any order, and edit as they go.
fn random_policy(random: &mut Rng, name: &str) -> String {
    let conditions = [
        "prefix = '64.0.0.0/22 le 24'",
        "prefix = ['64.0.2.0/23 le 24', '64.0.9.0/24', '2001::/16+']",
        "prefix = '0.0.0.0/0 ge 24'",
        "community = '100:1'",
        "origin-as = 21",
        "rpki = 'valid'",
        "rpki = 'invalid'",
    ];
    let edits = ["add-community = '100:1'", "remove-community = '100:1'", "med = 4", "next-hop = '10.0.1.9'"];
    let rule = |random: &mut Rng| {
        let [when, unless] = [(); 2].map(|()| conditions[random.usize(..conditions.len())]);
        let unless = if random.u8(..3) == 0 { format!("unless.{unless}") } else { String::new() };
        let (edit, action) = (edits[random.usize(..4)], ["next", "next", "next", "accept"][random.usize(..4)]);
        let end =
            if random.u8(..6) == 0 { "action = 'reject'".into() } else { format!("set.{edit}\naction = '{action}'") };
        format!("[[policy.{name}]]\nmatch.{when}\n{unless}\n{end}\n")
    };
    String::from_iter((0..5).map(|_| rule(random))) + &format!("[[policy.{name}]]\naction = 'accept'\n")
}

#[test]
fn prefixes_that_come_and_go_in_one_update_fare_as_they_do_alone() {
    let mut random = Rng::with_seed(4);
    let mut nlri = Vec::from_iter(many(12).chain(["127.0.0.0/8", "64.0.0.0/22"].map(|text| prefix(text).into())));
    for round in 0..40 {
        let policies = random_policy(&mut random, "i") + &random_policy(&mut random, "e");
        let [mut together, mut alone] =
            [(); 2].map(|()| started(config(&policies, &[(1, "import = 'i'"), (2, "export = 'e'")])));
        for (roa, origin) in [("64.0.1.0/24", 21), ("64.0.2.0/24", 22), ("64.0.8.0/24", 21)] {
            [&mut together, &mut alone].into_iter().for_each(|net| net.roa(roa, origin));
        }
        for origin in [21, 22] {
            let attrs = path(&[1, origin]);
            random.shuffle(&mut nlri);
            together.say(1, |batch| batch.announce(attrs.view(), address(1).into(), nlri.clone()));
            together.run();
            nlri.iter().for_each(|one| alone.announce(1, &one.prefix.to_string(), attrs.clone()));

            let state = |net: &Net| {
                let lists = [View::Received, View::Accepted].map(|view| RouteFilter { view, ..RouteFilter::default() });
                format!("{:#?}", (lists.map(|filter| net.list(filter)), &net.neighbors[&2].table))
            };
            assert_eq!(state(&together), state(&alone), "round {round}:\n{policies}");
            // Running import again uses nothing that was prepared.
            alone.rib.routes.schedule_all(crate::rib::table::Task::Reimport(None));
            alone.run();
            assert_eq!(state(&together), state(&alone), "round {round}, imported again:\n{policies}");
        }
    }
}
