//! What is said about policies that are wrong, or probably not what was meant.

use super::*;
use crate::linux::{Host, Link};

/// A file whose fourth line is the first of `tables`, and whose neighbour has `keys`. `; ` parts lines.
fn file(tables: &str, keys: &str) -> String {
    format!("{ROUTER}{tables}\n{NEIGHBOR}relationship = 'peer'\n{keys}").replace("; ", "\n")
}

#[test]
fn a_fault_in_a_policy_is_named_at_its_line_and_for_its_neighbor() {
    for (rules, line, expected) in [
        ("call = 'q'", 5, "unknown policy \"q\""),
        ("call = 'p'", 5, "cycle: p calls p"),
        ("action = 'next'; [[policy.a]]; call = 'b'; [[policy.b]]; call = 'a'", 9, "cycle: a calls b calls a"),
        ("call = '$self'", 5, "cycle: p calls p"),
        ("action = 'accept'; set.med = '$cost'", 6, "neighbor 192.0.2.2: the variable $cost has no value"),
        ("set.med = 1; set.add-community = ['1:1', '1:$big']", 6, "neighbor 192.0.2.2: 70000 is too large"),
        ("action = 'accept'; match.community = '1:$big'", 6, "70000 is too large"),
        ("set.med = '$self'", 5, "`med` must be a whole number"),
        ("set.med = '$big'; set.mde = '$big'", 6, "did you mean `med`?"),
        ("action = 'accept'; match.prefix-set = 'as$peer-as'", 6, "unknown prefix set \"as64500\""),
        ("action = 'accept'; match.origin-as-set = 'irr:../x'", 6, "not an IRR object"),
        ("action = 'accept'; match.path-as-set = 'bogon'", 6, "did you mean `bogons`?"),
        ("action = 'accept'; match.neighbor = 'eth9'", 6, "unknown neighbor \"eth9\""),
        ("action = 'accept'; match.source = 'ospf'", 6, "not one of ebgp, ibgp"),
        ("action = 'accept'; match.route-exists.prefix = '0.0.0.0/0'", 6, "export policy only"),
        ("action = 'accept'; match.route-exists.prefix = '0.0.0.0/0+'", 4, "no `ge` or `le`"),
    ] {
        let text = file(&format!("[[policy.p]]; {rules}"), "import = 'p'; variables = { big = 70000, self = 'p' }");
        let error = error_of(&text).to_string();
        assert!(error.starts_with(&format!("configuration:{line}:")) && error.contains(expected), "{text}\n{error}");
    }
    for (tables, keys, expected) in [
        ("", "import = []", "1 to 256 policies"),
        ("", "export = ['all', 'hygene']", "did you mean `hygiene`?"),
        ("", "variables.peer-as = 1", "$peer-as is built in"),
        ("", "variables.x = [1]", "$x must be a whole number"),
        ("[redistribute]; static = 'p'; [[policy.p]]; set.med = '$peer-as'", "", "$peer-as has no value"),
    ] {
        let error = error_of(&file(tables, keys)).to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn calls_that_multiply_or_go_too_deep_are_refused() {
    for (levels, width, expected) in [(30, 2, "more than 50000 rules"), (5000, 1, "more than 32 deep")] {
        let level = |n| format!("[[policy.p{n}]]\ncall = {:?}\n", vec![format!("p{}", n + 1); width]);
        let tables = String::from_iter((0..levels).map(level)) + &format!("[[policy.p{levels}]]\nset.med = 1");
        let error = error_of(&file(&tables, "import = 'p0'")).to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_short_file_that_would_take_gigabytes_is_refused() {
    let patterns = format!("[[policy.p]]; action = 'accept'; match.as-path = [{}]", "'.{128}',".repeat(16_000));
    let members = "[[neighbor]]\ngroup = 'g'\n".repeat(200);
    let inherited = format!("[group.g]; description = '{}'; {members}", "x".repeat(1 << 20));
    let misspelt = format!("{} = 1", "x".repeat(1 << 20));
    for (tables, expected) in
        [(patterns, "2000000 terms"), (inherited, "inherit more than 128 MiB"), (misspelt, "unknown key")]
    {
        let error = Config::parse(&file(&tables, "")).map(drop).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_policy_that_is_probably_not_what_was_meant_is_warned_of() {
    let accept = "[[policy.p]]; action = 'accept'";
    for (tables, keys, expected) in [
        (accept, "import = ['hygiene', 'p']; export = 'none'", &[][..]),
        ("[[policy.p]]; call = 'q'; [[policy.q]]; match.med = '$peer-as'; action = 'accept'", "import = 'p'", &[]),
        ("[[policy.p]]; set.med = 1", "import = ['p', 'all']", &[]),
        ("[[policy.p]]; match.med = 1; action = 'reject'", "import = 'p'", &["\"p\" never accepts"]),
        (&format!("{accept}; {accept}"), "import = 'p'", &["\"p\", rule 2 is never reached"]),
        (
            &format!("[[policy.p]]; call = 'none'; {accept}"),
            "import = 'p'",
            &["never accepts", "rule 2 is never reached"],
        ),
        (accept, "import = ['p', 'hygiene']", &["the rest never run"]),
        (accept, "", &["\"p\" is not used"]),
        (&format!("{accept}; set.blackhole = true"), "export = 'p'", &["no effect as `export`"]),
        (&format!("{accept}; match.rpki = 'valid'"), "import = 'p'", &["has no [rpki]"]),
        (
            &format!("{accept}; match.prefix-set = 'irr:AS$peer-as'; [irr]; directory = 'nowhere'"),
            "import = 'p'",
            &["AS64500 have not been fetched"],
        ),
        ("[rpki]; file = 'no/such/file'", "", &["RPKI file no/such/file"]),
    ] {
        let warnings = Config::parse(&file(tables, keys)).unwrap().warnings();
        let all_there = expected.iter().all(|text| warnings.iter().any(|warning| warning.contains(text)));
        assert!(all_there && warnings.len() == expected.len(), "{tables}, {keys}: {warnings:#?}");
    }
}

#[test]
fn an_announced_prefix_that_nothing_routes_is_warned_of() {
    let warnings = |tables: &str, network: &str| {
        let link = Link { addresses: vec![network.parse::<ipnet::IpNet>().unwrap().into()], ..Link::default() };
        let host = Host { links: [(1, link)].into(), ..Host::default() };
        let text = file(&format!("announce = ['203.0.113.0/24']; [dataplane]; interfaces = ['eth1']; {tables}"), "");
        Config::parse(&text).unwrap().warnings_on(&host).concat()
    };
    let default_route = "[[static]]; prefix = '0.0.0.0/0'; via = '192.0.2.2'";
    assert!(
        warnings(default_route, "203.0.113.1/25").contains("203.0.113.0/24 is in `announce` and no route covers it")
    );
    assert_eq!(warnings("", "203.0.113.1/24"), "");
    assert_eq!(warnings("[[static]]; prefix = '203.0.113.0/24'; type = 'unreachable'", "10.0.0.1/8"), "");
}
