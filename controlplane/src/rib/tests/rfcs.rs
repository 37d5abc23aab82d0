//! Single sentences of the RFCs that the other tests do not reach.

use peregrine_common::Family;

use super::*;
use crate::rpki::{Change, Vrp};
use crate::wire::as_path::SegmentKind;
use crate::wire::attrs::community;
use crate::wire::batch::Refresh;

fn tagged(mut attrs: AttrsBuf, community: u32) -> AttrsBuf {
    attrs.add_community(community);
    attrs
}

#[test]
fn rfc_9774_an_as_set_is_rejected_only_on_request() {
    let mut net = Net::new("", &[(1, OPEN), (2, "import = 'all'\nreject-as-sets = true")]);
    for n in [1, 2] {
        let mut attrs = path(&[]);
        attrs.prepend(SegmentKind::Set, &[Asn(8), Asn(9)]);
        attrs.prepend(SegmentKind::Sequence, &[Asn(n as u32)]);
        net.announce(n, P, attrs);
    }
    let verdicts = Vec::from_iter(net.paths(P).into_iter().map(|path| path.rejected));
    assert_eq!(verdicts, [None, Some("the path has an AS_SET (RFC 9774)".into())]);
}

#[test]
fn rfc_8097_an_external_neighbors_validation_state_is_dropped() {
    let mut attrs = path(&[1]);
    attrs.set(code::EXTENDED_COMMUNITIES, [[0, 2, 0, 1, 0, 0, 0, 1], [0x43, 0, 0, 0, 0, 0, 0, 2]].as_flattened());
    for (asn, keys, left) in [(1, "", 1), (1, "accept-validation-state = true", 2), (100, "", 2)] {
        let mut net = Net::new("", &[(asn, &format!("{OPEN}\n{keys}")), (100, "route-reflector-client = true")]);
        net.announce(1, P, attrs.clone());
        assert_eq!(net.has(2, P).unwrap().extended_communities.len(), left, "AS {asn} {keys}");
    }
}

#[test]
fn rfc_8893_export_validates_the_origin_that_the_neighbor_will_see() {
    let top = "[rpki]\ncaches = ['127.0.0.1:323']\n[policy]\nvalid = [{ match.rpki = 'valid', action = 'accept' }]
        any = [{ match.rpki = 'invalid', action = 'accept' }, { action = 'accept' }]";
    let stripping = "export = 'valid'\nremove-private-as = true";
    let mut net = Net::new(top, &[(64_512, "import = 'any'"), (2, stripping), (3, "export = 'valid'")]);
    net.announce(1, P, path(&[64_512]));
    // The origin as received stays invalid throughout.
    for (asn, sent) in [(9, false), (100, true)] {
        let vrps = vec![(Vrp { prefix: prefix(P), max_length: 24, asn: Asn(asn) }, true)];
        net.rib.rpki_changed(Change { vrps, aspas: Vec::new(), credit: None });
        net.run();
        assert_eq!((net.has(2, P).is_some(), net.has(3, P).is_some()), (sent, false), "with a ROA for AS {asn}");
    }
}

#[test]
fn rfc_9494_policy_cannot_take_llgr_stale_off_a_route() {
    let top = "[policy]\nscrub = [{ set.remove-community = ['*:*'], action = 'accept' }]";
    let mut net = Net::start(config(top, &[(1, "import = 'scrub'"), (2, "export = 'scrub'"), (3, OPEN)]), None);
    (1..=3).for_each(|n| net.up_with(n, |session| session.takes_long_lived_stale = n == 2));
    net.announce(1, P, tagged(tagged(path(&[1]), 7), community::LLGR_STALE));
    assert_eq!(net.has(2, P).unwrap().communities, ["llgr-stale"]);
    assert!(net.has(3, P).is_none());
}

#[test]
fn rfc_9494_policy_can_keep_a_route_from_becoming_long_lived() {
    let top = "[policy]\nbrief = [{ set.add-community = ['no-llgr'], action = 'accept' }]";
    for (import, kept) in [("all", true), ("brief", false)] {
        let keys = format!("import = '{import}'\nlong-lived-stale-seconds = 300");
        let mut net = Net::start(config(top, &[(1, &keys)]), None);
        net.up_with(1, |session| {
            graceful(session);
            session.restart.as_mut().unwrap().long_lived[Family::Ipv4] = Some((300, true));
        });
        net.announce(1, P, path(&[1]));
        net.down(1, true);
        net.wait(31);
        assert_eq!(net.best(P).is_some(), kept, "{import}");
    }
}

#[test]
fn rfc_8538_restarting_again_does_not_renew_the_stale_timer() {
    let slow = |session: &mut Session| {
        graceful(session);
        session.restart = session.restart.map(|it| Restart { notification: true, restart_seconds: 4095, ..it });
    };
    let mut net = Net::start(config("", &[(1, "import = 'all'\nmax-stale-seconds = 100")]), None);
    net.up_with(1, slow);
    net.announce(1, P, path(&[1]));
    for _ in 0..3 {
        net.down(1, true);
        net.wait(33);
        net.up_with(1, slow);
    }
    assert!(net.best(P).is_some());
    net.wait(2);
    assert!(net.best(P).is_none());
}

#[test]
fn rfc_7313_a_refresh_before_a_restartable_neighbors_end_of_rib_is_ignored() {
    let mut net = Net::start(config("", &[(1, OPEN)]), None);
    net.up_with(1, graceful);
    net.announce(1, P, path(&[1]));
    for kept in [true, false] {
        net.say(1, |batch| {
            batch.items.extend([Refresh::Begin, Refresh::End].map(|it| Item::Refresh(Family::Ipv4, it)))
        });
        net.end_of_rib(1);
        assert_eq!(net.best(P).is_some(), kept);
    }
}
