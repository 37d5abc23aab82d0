use super::*;
use crate::linux::Host;
use crate::packet_match::Packet;

const HEAD: &str = "router = { asn = 1, id = '10.0.0.1' }\n\
    dataplane = { interfaces = ['eth0'], interface.eth0.filter-in = 'edge' }\n";

fn file(rules: &str, rest: &str) -> Result<Config, String> {
    Config::parse(&format!("{HEAD}filter.edge = [{rules}]\n{rest}")).map_err(|error| error.to_string())
}

#[test]
fn each_way_to_write_a_condition_matches_what_it_says() {
    let packet = |family, change: &dyn Fn(&mut Packet)| {
        let addresses = if family == Family::Ipv4 { ["10.1.1.1", "192.0.2.1"] } else { ["fd00::1", "2001:db8::1"] };
        let mut packet = Packet::new(addresses[0].parse().unwrap(), addresses[1].parse().unwrap(), 6);
        change(&mut packet);
        packet
    };
    let tcp = |flags| packet(Family::Ipv4, &|it| (it.ports, it.tcp_flags) = (Some((1500, 22)), Some(flags)));
    let icmp6 = |kind| packet(Family::Ipv6, &|it| (it.protocol, it.icmp) = (58, Some((kind, 0))));
    let fragment = |bits| packet(Family::Ipv4, &|it| it.fragment = bits);
    for (conditions, matched, missed) in [
        ("tcp-flags = 'SYN, !ack'", tcp(0x42), tcp(0x12)),
        ("tcp-flags = ['fin', 'rst']", tcp(0x04), tcp(0x10)),
        ("tcp-flags = 'established'", tcp(0x10), tcp(0x02)),
        ("port = ['1024-2048', 80], protocol = 'TCP'", tcp(0), fragment(1)),
        ("icmp-type = 'echo-request'", icmp6(128), icmp6(8)),
        ("fragment = true", fragment(2), fragment(4)),
        ("fragment = ['later', 'dont-fragment']", fragment(3), fragment(2)),
        ("source = ['10.1.1.1', 'fe80::/10'], dscp = 'cs0'", tcp(0), icmp6(1)),
        ("destination-set = 'ours'", icmp6(1), tcp(0)),
        ("source-set = 'bogons', length = '0-64'", tcp(0), packet(Family::Ipv4, &|it| it.length = 65)),
    ] {
        let sets = "prefix-set.ours.prefixes = '2001:db8::/32 le 48'";
        let config = file(&format!("{{ match = {{ {conditions} }}, action = 'drop' }}"), sets).unwrap();
        let matches = |it: &Packet| config.filters["edge"][0].matching(it.family(), &config.filter_sets()).matches(it);
        assert!(matches(&matched) && !matches(&missed), "{conditions}");
    }
}

#[test]
fn a_bad_rule_is_refused_with_its_cause() {
    for (rule, cause) in [
        ("{ match = { port = 65536 }, action = 'drop' }", "is not a port"),
        ("{ match = { port = '90-80' }, action = 'drop' }", "must rise"),
        ("{ match = { port = [] }, action = 'drop' }", "empty list"),
        ("{ match = { protocol = 'tpc' }, action = 'drop' }", "or one of icmp"),
        ("{ match = { tcp-flags = 'syn,!syn' }, action = 'drop' }", "both with and without"),
        ("{ match = { fragment = 'second' }, action = 'drop' }", "not one of true"),
        ("{ match = { source = '10.0.0.1/8' }, action = 'drop' }", "host bits"),
        ("{ match = { source-set = 'missing' }, action = 'drop' }", "unknown prefix set"),
        ("{ match = { port = 1 } }", "action"),
        ("{ action = 'limit' }", "needs `limit-pps` or `limit-mbps`"),
        ("{ action = 'limit', limit-pps = 0 }", "`limit-pps` must be from"),
        ("{ action = 'limit', limit-mbps = nan }", "`limit-mbps` must be from"),
        ("{ action = 'drop', limit-pps = 5 }", "needs action = \"limit\""),
        ("{ name = 'a', action = 'drop' }, { name = 'a', action = 'drop' }", "an earlier rule is named"),
    ] {
        let error = file(rule, "").expect_err(rule);
        assert!(error.contains(cause), "{rule}: {error}");
    }
    let error = Config::parse(&format!("{HEAD}filter.egde = []")).unwrap_err().to_string();
    assert!(error.contains("unknown filter \"edge\"") && error.contains("egde"), "{error}");
}

#[test]
fn rules_that_decide_no_packet_and_filters_that_nothing_uses_are_warned_of() {
    let rules = "{ match = { source = '10.0.0.0/8', port = '1-1023' }, action = 'drop' },\
        { match = { source = '10.1.0.0/16', protocol = 'tcp', destination-port = 22 }, action = 'accept' },\
        { match = { source = '10.1.0.0/16', protocol = 'tcp' }, action = 'accept' },\
        { match = { protocol = 'icmp', port = 7 }, action = 'drop' },\
        { match = { source = '10.0.0.0/8', destination = '::/0' }, action = 'drop' },\
        { action = 'drop' }, { match = { dscp = 1 }, action = 'accept' }";
    let warnings = file(rules, "filter.spare = []").unwrap().warnings();
    let expected = [
        "\"spare\" is not used",
        "rule 2 is never reached: rule 1 ",
        "rule 4 matches no",
        "rule 5 matches no",
        "rule 7 is never reached: rule 6 ",
    ];
    assert!(warnings.len() == 5 && warnings.iter().zip(expected).all(|(it, part)| it.contains(part)), "{warnings:#?}");
}

#[test]
fn a_filter_that_would_cut_a_session_is_warned_of() {
    let cut = |accepted: &str| {
        let neighbor = "neighbor = [{ address = 'fd00::2', asn = 1, bfd = true }]";
        let config = file(&format!("{accepted} {{ action = 'drop' }}"), neighbor).unwrap();
        let what = |warning: &String| Some(warning.split_once(" drops ")?.1.split_once(" from ")?.0.to_owned());
        config.warnings_on(&Host::default()).iter().filter_map(what).collect::<Vec<_>>()
    };
    let accept = |conditions| format!("{{ match = {{ {conditions} }}, action = 'accept' }},");
    assert_eq!(cut(""), ["BGP", "the replies to our BGP", "BFD", "neighbor discovery"]);
    assert_eq!(cut(&accept("destination-port = [179, 3784]")), ["the replies to our BGP", "neighbor discovery"]);
    assert_eq!(cut(&(accept("source = 'fd00::3'") + &accept("port = 179"))), ["BFD"]);
    assert_eq!(cut(&accept("source = 'fd00::/64'")), [""; 0]);
}
