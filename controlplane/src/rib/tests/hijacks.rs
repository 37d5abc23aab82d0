//! Hijack detection, in virtual time.

use super::*;

const INNER: &str = "198.51.100.128/25";

/// AS 7 has owned the prefix for an hour.
fn owned(settings: &str) -> Net {
    let mut net =
        Net::new(&format!("announce = ['203.0.113.0/24']\n[hijack]\n{settings}"), &[(7, OPEN), (8, OPEN), (9, OPEN)]);
    net.announce(1, P, path(&[7, 7, 7]));
    net.wait(3600);
    net
}

fn kinds(net: &Net) -> Vec<String> {
    net.rib.view().list_hijacks(&mut None).into_iter().map(|hijack| hijack.kind).collect()
}

#[test]
fn each_kind_is_flagged_and_cleared_with_its_route() {
    for (text, asns, kind) in [
        (P, &[8][..], Some("new-origin")),
        (P, &[8, 7], None),
        (INNER, &[8], Some("more-specific")),
        (INNER, &[8, 7, 5], None),
        ("203.0.113.128/25", &[8], Some("own-space")),
        ("192.0.2.0/24", &[8], None),
    ] {
        let mut net = owned("");
        net.announce(2, text, path(asns));
        assert_eq!(kinds(&net), Vec::from_iter(kind), "{text} {asns:?}");
        assert_eq!(net.best(text), Some(address(2)), "the default only alerts");
        net.withdraw(2, text);
        assert!(kinds(&net).is_empty());
    }
}

#[test]
fn reject_and_deprefer_keep_the_owner_until_the_operator_accepts_the_newcomer() {
    for action in ["reject", "deprefer"] {
        let mut net = owned(&format!("action = '{action}'"));
        net.announce(2, P, path(&[8]));
        net.wait(7200);
        assert_eq!(net.has(3, P).unwrap().as_path, "100 7 7 7");
        net.rib.accept_hijack(prefix(P), Asn(8)).unwrap();
        net.run();
        assert_eq!(net.has(3, P).unwrap().as_path, "100 8");
        assert!(kinds(&net).is_empty());
    }
}

#[test]
fn a_configured_pair_or_a_roa_clears_the_flag() {
    let mut net = owned(&format!("allow = [{{ prefix = '{P}', origin = 8 }}]"));
    net.announce(2, INNER, path(&[8]));
    assert!(kinds(&net).is_empty());
    net.announce(3, P, path(&[9]));
    assert_eq!(kinds(&net), ["new-origin"]);
    let vrps = vec![(crate::rpki::Vrp { prefix: prefix(P), max_length: 24, asn: Asn(9) }, true)];
    net.rib.rpki_changed(crate::rpki::Change { vrps, aspas: Vec::new(), credit: None });
    net.run();
    assert!(kinds(&net).is_empty());
}

#[test]
fn a_newcomer_that_outlasts_the_owners_absence_becomes_the_owner() {
    let mut net = owned("action = 'reject'");
    net.withdraw(1, P);
    net.wait(10);
    net.announce(2, P, path(&[8]));
    net.wait(3500);
    assert_eq!(net.best(P), None);
    net.wait(101);
    assert_eq!(net.best(P), Some(address(2)));
    net.announce(1, P, path(&[7]));
    assert_eq!(kinds(&net), ["new-origin"]);
}

#[test]
fn an_absent_owner_is_forgotten_in_the_end() {
    let mut net = owned("");
    net.withdraw(1, P);
    net.wait(86_000);
    assert!(net.rib.routes.table().find(&prefix(P)).is_some());
    net.wait(401);
    net.wait(1);
    assert!(net.rib.routes.table().find(&prefix(P)).is_none());
}

#[test]
fn every_origin_of_a_prefix_that_has_several_is_remembered_as_its_owner() {
    for leaving in [[1, 2], [2, 1]] {
        let mut net = Net::new("", &[(7, OPEN), (8, OPEN), (9, OPEN)]);
        [(1, 7), (2, 8)].into_iter().for_each(|(n, asn)| net.announce(n, P, path(&[asn])));
        net.wait(3600);
        for n in leaving {
            net.withdraw(n, P);
            net.announce(3, P, path(&[9]));
            assert_eq!(kinds(&net), ["new-origin"]);
            net.withdraw(3, P);
        }
        [(1, 7), (2, 8)].into_iter().for_each(|(n, asn)| net.announce(n, P, path(&[asn])));
        assert!(kinds(&net).is_empty());
    }
}

#[test]
fn an_origin_that_leaves_before_the_learning_time_has_no_claim() {
    let mut net = owned("");
    net.announce(2, "192.0.2.0/24", path(&[8]));
    net.wait(3000);
    net.withdraw(2, "192.0.2.0/24");
    net.wait(3000);
    net.announce(3, "192.0.2.0/24", path(&[9]));
    assert!(kinds(&net).is_empty());
}

#[test]
fn an_outsiders_empty_path_does_not_pass_for_our_own() {
    let mut net = Net::new(&format!("announce = ['{P}']"), &[(7, "relationship = 'rs'"), (100, "")]);
    net.announce(2, INNER, path(&[]));
    assert!(kinds(&net).is_empty());
    net.announce(1, INNER, path(&[]));
    assert_eq!(kinds(&net), ["own-space"]);
}

#[test]
fn an_aggregate_and_what_our_other_routers_originate_are_our_own_space() {
    let statics = format!("[[static]]\nprefix = '{P}'\ntype = 'blackhole'\n[redistribute]\nstatic = 'all'");
    for top in [&format!("[[aggregate]]\nprefix = '{P}'"), &statics, ""] {
        let mut net = Net::new(top, &[(7, OPEN), (100, ""), (8, "relationship = 'customer'")]);
        net.announce(1, INNER, path(&[7]));
        if top.is_empty() {
            net.announce(2, "0.0.0.0/0", path(&[]));
            assert!(kinds(&net).is_empty());
            net.announce(2, P, path(&[]));
        }
        net.announce(3, "198.51.100.0/25", path(&[8]));
        assert_eq!(kinds(&net), ["own-space"], "{top}");

        net.withdraw(2, P);
        net.rib.reconfigure(Settings::new(config("", &[(7, OPEN)])));
        net.run();
        assert!(kinds(&net).is_empty(), "{top}");
    }
}

#[test]
fn a_more_specific_is_released_with_the_prefix_that_covers_it() {
    for by_the_operator in [false, true] {
        let mut net = owned("action = 'reject'");
        net.withdraw(1, P);
        [P, INNER].into_iter().for_each(|text| net.announce(2, text, path(&[8])));
        assert_eq!(kinds(&net), ["new-origin", "more-specific"]);
        if by_the_operator {
            net.rib.accept_hijack(prefix(P), Asn(8)).unwrap();
            net.run();
        }
        net.wait(if by_the_operator { 1 } else { 3601 });
        assert_eq!((net.best(P), net.best(INNER)), (Some(address(2)), Some(address(2))));
    }
}

#[test]
fn our_second_site_behind_allow_own_as_is_no_hijacker() {
    let mut net = Net::new(&format!("announce = ['{P}']"), &[(7, &format!("{OPEN}\nallow-own-as = 1"))]);
    net.announce(1, INNER, path(&[7, 100]));
    assert!(net.best(INNER).is_some() && kinds(&net).is_empty());
    net.announce(1, INNER, path(&[7, 100, 9]));
    assert_eq!(kinds(&net), ["own-space"]);
}
