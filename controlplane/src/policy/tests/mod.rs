mod composition;

use peregrine_common::Family;
use peregrine_common::configuration::{Config, PolicyName, PrefixRange, PrefixSet};

use super::prefix_set::PrefixMatcher;
use super::*;
use crate::wire::as_path::{SegmentKind, write_segments};
use crate::wire::attrs::{Origin, code};

/// The policy `p` with these rules. `sets` may define prefix sets.
fn policy_with(rules: &[&str], sets: &str) -> Arc<Policy> {
    let rules: String = rules.iter().map(|rule| format!("[[policy.p]]\n{}\n", rule.replace("; ", "\n"))).collect();
    let config = Config::parse(&format!("[router]\nasn = 65000\nid = '192.0.2.1'\n{rules}{sets}")).unwrap();
    Compiler::new(Arc::new(config)).get(&PolicyName::Named("p".into()))
}

fn policy(rules: &[&str]) -> Arc<Policy> {
    policy_with(rules, "")
}

#[derive(Clone)]
struct Case {
    prefix: &'static str,
    attrs: AttrsBuf,
    validity: Validity,
    aspa: AspaState,
}

struct Outcome {
    verdict: Verdict,
    attrs: AttrsBuf,
    next_hop: String,
    changes: Changes,
    trace: Vec<String>,
}

fn case(prefix: &'static str, path: &[u32], communities: &[&str]) -> Case {
    let mut attrs = AttrsBuf::new(Origin::Igp, &path.iter().copied().map(Asn).collect::<Vec<_>>());
    communities.iter().for_each(|text| add_community(&text.parse().unwrap(), &mut attrs));
    Case { prefix, attrs, validity: Validity::NotFound, aspa: AspaState::Unknown }
}

fn run(policy: &Policy, case: &Case) -> Outcome {
    let (mut edited, mut trace) = (AttrsBuf::default(), Vec::new());
    let mut route = Route {
        prefix: case.prefix.parse().unwrap(),
        attrs: case.attrs.view(),
        next_hop: std::net::IpAddr::from([192, 0, 2, 9]).into(),
        validity: case.validity,
        aspa: case.aspa,
        own_asn: Asn(65000),
        edited: &mut edited,
        changes: Changes::default(),
    };
    let verdict = policy.evaluate(&mut route, Some(&mut trace));
    let next_hop = route.next_hop.address.to_string();
    Outcome { verdict, attrs: route.current().into(), next_hop, changes: route.changes, trace }
}

#[test]
fn each_condition_tells_two_routes_apart() {
    let route = case("10.1.0.0/16", &[1, 2, 3], &["1:2", "1:2:3"]);
    let sets = "[prefix-set]\nother.prefixes = '11.0.0.0/8+'\n[as-set]\nfew.asns = '3-5'\nmiddle.asns = 2";
    for (fitting, other) in [
        ("prefix = '10.0.0.0/8 le 16'", "prefix = ['10.0.0.0/8 le 15', '10.1.0.0/17', '10.0.0.0/8 ge 17']"),
        ("prefix-set = ['other', 'bogons']", "prefix-set = 'other'"),
        ("as-path = ['^9', '^1 .* 3$']", "as-path = '2$'"),
        ("origin-as = [9, 'AS3', 1]", "origin-as = 2"),
        ("community = '1:*:3'", "community = ['2:*', 'no-export']"),
        ("next-hop = '192.0.2.0/24'", "next-hop = ['192.0.2.8', '::/0']"),
        ("rpki = ['valid', 'not-found']", "rpki = 'invalid'"),
        ("aspa = 'unknown'", "aspa = 'valid'"),
        ("origin-as = 3, community = '1:2'", "origin-as = 3, community = '1:3'"),
        ("origin-as = 3", "origin-as = []"),
        ("origin-as-set = ['bogons', 'few']", "origin-as-set = 'middle'"),
        ("path-as-set = 'middle'", "path-as-set = 'bogons'"),
        ("as-path-length = 3", "as-path-length = ['0-2', '4-']"),
        ("all-communities = ['1:2', '1:*:3']", "all-communities = ['1:2', '1:3']"),
        ("all-communities = '1:2'", "all-communities = []"),
        ("community-count = 2", "community-count = '3-'"),
        ("med = 0", "med = '1-'"),
        ("local-pref = '100-199'", "local-pref = 99"),
    ] {
        for (key, conditions, accept) in
            [("match", fitting, true), ("match", other, false), ("unless", fitting, false), ("unless", other, true)]
        {
            let rule = format!("{key} = {{ {conditions} }}; action = 'accept'");
            let policy = policy_with(&[&rule], sets);
            assert_eq!(run(&policy, &route).verdict.accept, accept, "{rule}");
        }
    }
}

#[test]
fn later_rules_see_earlier_edits_and_the_first_action_decides() {
    let policy = policy(&[
        "set = { remove-community = '65000:*', add-community = ['65000:1', 'rt:1:2'], local-pref = 200 }",
        "match = { community = '65000:9' }; action = 'reject'",
        "match = { community = '65000:1' }; set = { med = 5, prepend = 2, prepend-first = 1 }; action = 'accept'",
        "action = 'reject'",
    ]);
    let outcome = run(&policy, &case("10.0.0.0/8", &[1, 2], &["65000:9", "1:1"]));
    let attrs = outcome.attrs.view();
    assert_eq!(outcome.verdict, Verdict { accept: true, rule: Some(3) });
    assert_eq!(community_texts(attrs), [vec!["1:1", "65000:1"], vec!["rt:1:2"], vec![]]);
    assert_eq!(attrs.as_path().to_string(), "65000 65000 1 1 2");
    assert_eq!((attrs.number(code::LOCAL_PREF), attrs.number(code::MED)), (Some(200), Some(5)));
    assert_eq!(outcome.changes, Changes { attrs: true, med: true, ..Changes::default() });
    assert_eq!(outcome.trace[1..], ["rule 3: set med 5, prepend 3, accept"]);
}

#[test]
fn a_route_that_no_action_takes_is_rejected() {
    let outcome = run(&policy(&["set = { med = 1 }"]), &case("10.0.0.0/8", &[], &[]));
    assert_eq!(outcome.verdict, Verdict { accept: false, rule: None });
}

#[test]
fn a_next_hop_is_set_only_on_routes_of_its_family() {
    let policy = policy(&["set = { next-hop = '2001:db8::1' }; action = 'accept'"]);
    assert!(policy.reads_prefix());
    assert_eq!(run(&policy, &case("2001:db8::/32", &[1], &[])).next_hop, "2001:db8::1");
    assert_eq!(run(&policy, &case("10.0.0.0/8", &[1], &[])).changes, Changes::default());
}

#[test]
fn prepends_go_behind_confederation_segments_and_a_set_is_one_hop() {
    let mut path = Vec::new();
    write_segments(SegmentKind::ConfedSequence, [Asn(9)], &mut path);
    write_segments(SegmentKind::Set, [Asn(3), Asn(4)], &mut path);
    let mut route = case("10.0.0.0/8", &[], &[]);
    route.attrs.set(code::AS_PATH, &path);
    let outcome = run(&policy(&["match = { as-path = '^9 4$' }; set = { prepend-as = 7 }; action = 'accept'"]), &route);
    assert_eq!(outcome.attrs.view().as_path().to_string(), "(9) 7 {3 4}");
}

#[test]
fn an_invalid_route_is_kept_only_by_a_rule_that_names_each_invalid_state() {
    let rpki = Case { validity: Validity::Invalid, ..case("10.0.0.0/8", &[1], &[]) };
    let both = Case { aspa: AspaState::Invalid, ..rpki.clone() };
    let keeps = |rules: &[&str], route: &Case| run(&policy(rules), route).changes.keep_invalid;
    let lower = "match = { rpki = 'invalid' }; set = { local-pref = 10 }";
    assert!(!keeps(&["action = 'accept'"], &rpki));
    assert!(!keeps(&["match = { aspa = 'unknown' }; action = 'accept'"], &rpki));
    assert!(!keeps(&["unless = { rpki = 'valid' }; action = 'accept'"], &rpki));
    assert!(keeps(&[lower, "action = 'accept'"], &rpki));
    assert!(!keeps(&[lower, "action = 'accept'"], &both));
    assert!(keeps(&[lower, "match = { aspa = 'invalid' }; action = 'accept'"], &both));
}

#[test]
fn policies_are_equal_when_their_sets_hold_the_same() {
    let with = |name: &str, prefixes: &str| {
        let rule = format!("match = {{ prefix-set = '{name}' }}; action = 'accept'");
        policy_with(&[&rule], &format!("[prefix-set.{name}]\nprefixes = [{prefixes}]"))
    };
    assert_eq!(with("a", "'10.0.0.0/8', '::/0'"), with("b", "'::/0', '10.0.0.0/8'"));
    assert_ne!(with("a", "'10.0.0.0/8'"), with("a", "'10.0.0.0/8 le 9'"));
}

#[test]
fn a_policy_knows_what_it_reads() {
    let reads = |rule: &str| {
        let policy = policy(&[rule]);
        (policy.reads_prefix(), policy.reads_validation(), policy.accepts_all())
    };
    assert_eq!(reads("action = 'accept'"), (false, false, true));
    assert_eq!(reads("set = { next-hop = 'self' }; action = 'accept'"), (false, false, false));
    assert_eq!(reads("unless = { prefix-set = 'bogons' }; action = 'accept'"), (true, false, false));
    assert_eq!(reads("match = { aspa = 'valid' }; action = 'accept'"), (false, true, false));
}

#[test]
fn a_random_set_matches_what_a_scan_of_its_ranges_does() {
    let mut random = fastrand::Rng::with_seed(4);
    let prefix = |random: &mut fastrand::Rng, lengths| {
        let bits = random.u128(..) & 0xc3c3_c3c3 << 96;
        Prefix::from_bits(Family::ALL[random.usize(..2)], bits, random.u8(lengths)).unwrap()
    };
    let ranges: Vec<_> = (0..400)
        .map(|_| {
            let prefix = prefix(&mut random, 6..=28);
            let shortest = prefix.length() + random.u8(0..3);
            PrefixRange { prefix, shortest, longest: shortest + random.u8(0..3) }
        })
        .collect();
    let set = PrefixMatcher::new(&PrefixSet::of(ranges.iter().copied()));
    for _ in 0..5000 {
        let prefix = prefix(&mut random, 0..=32);
        let fits = |r: &PrefixRange| r.prefix.covers(&prefix) && (r.shortest..=r.longest).contains(&prefix.length());
        assert_eq!(set.matches(&prefix), ranges.iter().any(fits), "{prefix}");
    }
}
