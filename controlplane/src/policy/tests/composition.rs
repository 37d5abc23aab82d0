//! Lists, calls, `next` and variables.

use peregrine_common::configuration::Direction;

use super::*;

/// The import policies of neighbours 10.0.0.1, 10.0.0.2 and so on, each given as its AS and its other keys.
fn imports(neighbors: &[(u32, &str)], tables: &str) -> Vec<Arc<Policy>> {
    let mut text = format!("[router]\nasn = 65000\nid = '192.0.2.1'\n{tables}\n");
    for (at, (asn, keys)) in neighbors.iter().enumerate() {
        text += &format!("[[neighbor]]\naddress = '10.0.0.{}'\nasn = {asn}\n{keys}\n", at + 1);
    }
    let config = Arc::new(Config::parse(&text.replace("; ", "\n")).unwrap_or_else(|error| panic!("{error}\n{text}")));
    let compiler = Compiler::new(config.clone());
    let neighbors = config.neighbors.iter();
    neighbors.map(|it| compiler.of_neighbor(it.import.as_ref().unwrap(), it, Asn(0), Direction::Import)).collect()
}

fn accepts(policy: &Policy, prefix: &'static str, path: &[u32], communities: &[&str]) -> bool {
    run(policy, &case(prefix, path, communities)).verdict.accept
}

#[test]
fn variables_stand_for_numbers_and_in_the_names_of_sets() {
    let tables = "[group.g]; variables = { pref = 50, region = 1, origin = 'AS$peer-as' }; import = 'p'
        [prefix-set.as7-in]; prefixes = '10.0.0.0/8+'
        [prefix-set.as70000-in]; prefixes = '11.0.0.0/8+'
        [[policy.p]]; match.community = ['0:$peer-as', '$local-as:0:$peer-as']; action = 'reject'
        [[policy.p]]; match = { prefix-set = 'as$peer-as-in', as-path = '^$peer-as+$', origin-as = '$origin' }
        set = { local-pref = '$pref', prepend-first = '$region', add-community = '$local-as:${region}00' }
        action = 'accept'";
    let policies = imports(&[(7, "group = 'g'"), (70000, "group = 'g'; variables.region = 3")], tables);
    for (policy, asn, [own, other], region) in
        [(&policies[0], 7, ["10.1.0.0/16", "11.1.0.0/16"], 1), (&policies[1], 70000, ["11.1.0.0/16", "10.1.0.0/16"], 3)]
    {
        let outcome = run(policy, &case(own, &[asn], &[]));
        let attrs = outcome.attrs.view();
        assert!(outcome.verdict.accept);
        assert_eq!((attrs.number(code::LOCAL_PREF), attrs.as_path().hops()), (Some(50), 1 + region));
        assert_eq!(community_texts(attrs)[0], [format!("65000:{region}00")]);
        assert!(!accepts(policy, other, &[asn], &[]) && !accepts(policy, own, &[asn, 9], &[]));
        assert!(!accepts(policy, own, &[asn], &[&format!("65000:0:{asn}")]));
        assert_eq!(accepts(policy, own, &[asn], &["0:7"]), asn != 7);
    }
}

#[test]
fn lists_that_come_to_the_same_rules_are_one_policy() {
    let tables = "[[policy.a]]; set.med = '$med'
        [[policy.b]]; match.origin-as = 1; action = 'accept'
        [[policy.called]]; call = ['a', 'b']
        [[policy.flat]]; set.med = 5
        [[policy.flat]]; match.origin-as = 1; action = 'accept'";
    let neighbors = [
        (1, "import = ['a', 'b']; variables = { med = 5, unused = 1 }"),
        (2, "import = ['a', 'b']; variables = { med = 5, unused = 2 }"),
        (3, "import = 'called'; variables.med = 5"),
        (4, "import = 'flat'"),
        (5, "import = ['a', 'b']; variables.med = 6"),
    ];
    let policies = imports(&neighbors, tables);
    assert!(Arc::ptr_eq(&policies[0], &policies[1]));
    assert_eq!(Vec::from_iter(policies.iter().map(|it| *it == policies[0])), [true, true, true, true, false]);
}

#[test]
fn hygiene_rejects_what_the_internet_does_not_route_and_accepts_only_when_it_stands_alone() {
    let neighbors = [
        (3333, "import = 'hygiene'"),
        (3333, "import = ['hygiene', 'hygiene']"),
        (64512, "import = ['hygiene', 'all']; blackhole = true"),
    ];
    let [alone, listed, customer] = &imports(&neighbors, "")[..] else { panic!() };
    let many = Vec::from_iter((0..101).map(|n| format!("1:{n}")));
    let many = Vec::from_iter(many.iter().map(String::as_str));
    for (prefix, path, communities, rule) in [
        ("192.168.0.0/16", &[3333][..], &[][..], 1),
        ("2001:db8::/32", &[3333], &[], 1),
        ("193.0.0.0/21", &[3333, 64512, 1], &[], 2),
        ("0.0.0.0/0", &[3333], &[], 3),
        ("193.0.0.0/25", &[3333], &[], 4),
        ("2a00::/49", &[3333], &["blackhole"], 4),
        ("193.0.0.0/21", &[3333; 101], &[], 5),
        ("193.0.0.0/21", &[3333], &many, 6),
    ] {
        let verdict = run(alone, &case(prefix, path, communities)).verdict;
        assert_eq!(verdict, Verdict { accept: false, rule: Some(rule) }, "{prefix}");
    }
    assert!(accepts(alone, "193.0.0.0/24", &[3333; 100], &many[1..]) && accepts(alone, "2a00::/48", &[3333], &[]));
    assert!(!accepts(listed, "193.0.0.0/24", &[3333], &[]));
    assert!(accepts(customer, "193.0.0.1/32", &[64512, 64512, 1], &["blackhole"]));
    assert!(
        !accepts(customer, "193.0.0.1/32", &[64512], &[]) && !accepts(customer, "193.0.0.0/24", &[64512, 64513], &[])
    );
}

/// A rule of the model: the origin that it matches, its tag, the policies that it calls, and its action.
type ModelRule = (Option<u32>, Option<u32>, Vec<usize>, Option<&'static str>);

/// Runs a policy by recursion, as the manual describes it. `None` if it decides nothing.
fn interpret(policies: &[Vec<ModelRule>], policy: usize, origin: u32, tags: &mut Vec<u32>) -> Option<bool> {
    for (_, tag, calls, action) in policies[policy].iter().filter(|rule| rule.0.is_none_or(|asn| asn == origin)) {
        tags.extend(tag);
        match (calls.iter().find_map(|&callee| interpret(policies, callee, origin, tags)), *action) {
            (Some(verdict), _) => return Some(verdict),
            (None, Some("next")) => return None,
            (None, Some(action)) => return Some(action == "accept"),
            (None, None) => {}
        }
    }
    None
}

#[test]
fn random_lists_calls_and_exits_do_what_a_recursive_interpreter_does() {
    let mut random = fastrand::Rng::with_seed(14);
    for _ in 0..200 {
        let (mut policies, mut text) = (Vec::<Vec<ModelRule>>::new(), String::new());
        for policy in 0..5 {
            let rules = Vec::from_iter((0..random.u32(1..4)).map(|index| {
                let calls = Vec::from_iter((0..random.usize(..3).min(policy)).map(|_| random.usize(..policy)));
                let action =
                    [Some("accept"), Some("reject"), Some("next"), Some("next"), None, None, None][random.usize(..7)];
                let tagged = random.bool() || calls.is_empty() && action.is_none();
                let origin = (random.u8(..4) > 0).then(|| random.u32(1..4));
                (origin, tagged.then_some(100 + 10 * policy as u32 + index), calls, action)
            }));
            for (origin, tag, calls, action) in &rules {
                text += &format!("[[policy.{policy}]]\ncall = {calls:?}\n");
                text.extend(origin.map(|asn| format!("match.origin-as = {asn}\n")));
                text.extend(tag.map(|tag| format!("set.prepend-as = {tag}\n")));
                text.extend(action.map(|action| format!("action = '{action}'\n")));
            }
            policies.push(rules);
        }
        let compiled = &imports(&[(1, "import = ['4', '2', '3']")], &text)[0];
        for origin in 1..4 {
            let mut tags = vec![origin];
            let expected = [4, 2, 3].into_iter().find_map(|policy| interpret(&policies, policy, origin, &mut tags));
            let outcome = run(compiled, &case("10.0.0.0/8", &[origin], &[]));
            let path = Vec::from_iter(outcome.attrs.view().as_path().asns().map(|asn| asn.0));
            tags.reverse();
            assert_eq!((outcome.verdict.accept, path), (expected == Some(true), tags), "AS {origin} in\n{text}");
        }
    }
}
