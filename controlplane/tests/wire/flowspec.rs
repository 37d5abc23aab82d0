//! FlowSpec rules in UPDATEs.

use peregrine_common::AfiSafi;
use peregrine_common::configuration::PeerKind;
use peregrine_common::flowspec::Flow;
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::attrs::{AttrsBuf, Origin};
use peregrine_controlplane::wire::decode::Treatment;
use peregrine_controlplane::wire::flowspec::{self, RuleUpdate};
use peregrine_controlplane::wire::frame;

use super::flowspec_invariants::{check, decode};
use super::{hex, update};

const MANDATORY: &str = "40010100 400200";
const SMTP: &str = "0b 0118c00002 038106 048119";

fn flow(text: &str) -> Flow {
    text.parse().unwrap()
}

/// An UPDATE whose MP_REACH has `nlri` of IPv4 FlowSpec after `next_hop`.
fn reach(next_hop: &str, nlri: &str, attributes: &str) -> Vec<u8> {
    let length = 5 + hex(next_hop).len() + hex(nlri).len();
    update("", &format!("800e{length:02x} 000185 {:02x} {next_hop} 00 {nlri} {attributes}", hex(next_hop).len()), "")
}

#[test]
fn a_rule_is_sent_with_no_next_hop_and_read_back() {
    let (rule, attrs) = (flow("destination 192.0.2.0/24 protocol tcp port 25"), AttrsBuf::new(Origin::Igp, &[]));
    let mut sent = Vec::new();
    flowspec::announce(&mut sent, &Format::default(), attrs.view(), std::slice::from_ref(&rule));
    assert_eq!(sent[frame::HEADER..], reach("", SMTP, MANDATORY));
    assert_eq!(decode(&sent[frame::HEADER..]), (vec![RuleUpdate::Announce(attrs, vec![rule.clone()])], Ok(None)));

    sent.clear();
    flowspec::withdraw(&mut sent, &Format::default(), std::slice::from_ref(&rule));
    assert_eq!(decode(&sent[frame::HEADER..]), (vec![RuleUpdate::Withdraw(vec![rule])], Ok(None)));
    assert_eq!(decode(&update("", "800f03 000285", "")).0, [RuleUpdate::EndOfRib(AfiSafi::Ipv6Flowspec)]);
}

#[test]
fn rules_on_either_side_of_the_two_octet_length_are_packed_and_one_that_cannot_fit_is_left_out() {
    // Each port takes two bytes, and the destination an odd or an even number.
    let of_size = |size: usize| {
        let destination = if size.is_multiple_of(2) { "10.0.0.0/8" } else { "10.0.0.0/16" };
        flow(&format!("destination {destination} port {}1", "1,".repeat((size - 6) / 2)))
    };
    let flows = [239, 240, 241, 4095, 3000, 3001].map(of_size);
    assert_eq!(flows.each_ref().map(|flow| flow.bytes().len()), [239, 240, 241, 4095, 3000, 3001]);
    let mut sent = Vec::new();
    let outcome = flowspec::announce(&mut sent, &Format::default(), AttrsBuf::new(Origin::Igp, &[]).view(), &flows);
    assert_eq!(outcome, (2, vec![flows[3].clone()]));
    assert_eq!(frame::frames(&sent).map(|frame| check(frame.body())).sum::<usize>(), 5);
}

#[test]
fn a_malformed_rule_or_attribute_withdraws_the_rules_and_only_a_broken_length_ends_the_session() {
    let withdrawn = vec![RuleUpdate::Withdraw(vec![flow("destination 192.0.2.0/24 protocol tcp port 25")])];
    for body in [
        reach("", &format!("06 048119 038106 {SMTP}"), MANDATORY),
        reach("", &format!("{SMTP} 00"), MANDATORY),
        reach("", SMTP, &format!("{MANDATORY} c01007 80060000000000")),
        reach("", SMTP, "400200"),
    ] {
        let (updates, outcome) = decode(&body);
        assert_eq!((&updates, outcome.unwrap().unwrap().treatment), (&withdrawn, Treatment::Withdraw));
    }
    for nlri in ["0c 0118c00002", "f0"] {
        assert_eq!(decode(&reach("", &format!("{SMTP} {nlri}"), MANDATORY)).1.unwrap_err().reason, (3, 9));
    }
    let (batch, fault) = super::decode(&reach("", SMTP, MANDATORY), Format::default(), PeerKind::Internal).unwrap();
    assert_eq!((batch.items.len(), fault.unwrap().treatment), (0, Treatment::Ignore), "it was not negotiated");
}

#[test]
fn a_next_hop_is_ignored_unless_the_older_redirect_names_it() {
    let actions = |communities: &str| match &decode(&reach("c0000209", SMTP, &format!("{MANDATORY} {communities}"))).0[..]
    {
        [RuleUpdate::Announce(attrs, _)] => flowspec::actions(attrs.view()),
        other => panic!("{other:?}"),
    };
    assert_eq!(actions(""), Default::default());
    assert_eq!(actions("c01008 0800000000000000"), actions("c01008 010cc00002090000"));
    assert_eq!(actions("c01008 0800000000000000").0.to_string(), "redirect 192.0.2.9");
    assert!(actions("c01008 0800000000000001").1.unwrap().contains("copy"));
}

#[test]
fn damaged_rules_never_break_the_codec() {
    let samples = [
        "destination 192.0.2.0/23 source 10.0.0.0/8 protocol tcp,udp port 1-1000&!=22,8080 tcp-flags syn&!ack|rst dscp 46",
        "destination 2001:db8::/32 source ::1:0/65-112 icmp-type >127 length <=1280 fragment !is-fragment flow-label 7",
    ];
    let mut attrs = AttrsBuf::new(Origin::Igp, &[]);
    attrs.set(16, &hex("80060000447a0000 8007000000000003 8009000000000001 010cc00002090000"));
    let mut seeds = Vec::from_iter(samples.map(|text| text.as_bytes().to_vec()));
    for rule in samples.map(flow) {
        let mut sent = Vec::new();
        flowspec::announce(&mut sent, &Format::default(), attrs.view(), &[rule.clone(), rule.clone()]);
        seeds.extend([rule.bytes().to_vec(), sent[frame::HEADER..].to_vec()]);
    }
    let (mut random, mut announced) = (fastrand::Rng::with_seed(8955), 0);
    for round in 0..12_000 {
        let mut bytes = seeds[round % seeds.len()].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..8) {
                0 => bytes.truncate(at + 1),
                1..4 => bytes[at] = random.u8(..),
                _ => bytes[at] ^= 1 << random.u8(..8),
            }
        }
        announced += check(&bytes);
    }
    assert!(announced > 1000, "only {announced} damaged rules got as far as being announced");
}
