//! One list of rules, written for Peregrine and for nftables.

use super::rules::Rule;

/// A list with fewer rules than this is quicker as plain rules than as a map.
const SMALLEST_MAP: usize = 4;

/// Every fourth rule drops, and the others accept.
pub(super) fn drops(number: usize) -> bool {
    number % 4 == 3
}

fn action(number: usize) -> &'static str {
    if drops(number) { "drop" } else { "accept" }
}

/// The tables that make UDP rules the `filter-in` of an interface.
pub(super) fn peregrine(rules: &[Rule], interface: &str) -> String {
    let table = |(number, rule): (usize, &Rule)| {
        let ports = ["source", "destination"].into_iter().enumerate().filter_map(|(side, name)| {
            rule.port_range(side).map(|[first, last]| format!(", {name}-port = '{first}-{last}'"))
        });
        let (source, destination, ports) = (rule.prefix(0), rule.prefix(1), ports.collect::<String>());
        let conditions = format!("source = '{source}', destination = '{destination}', protocol = 'udp'{ports}");
        format!("[[filter.bench]]\nmatch = {{ {conditions} }}\naction = '{}'\n", action(number))
    };
    format!("\n[dataplane.interface.{interface}]\nfilter-in = 'bench'\n")
        + &rules.iter().enumerate().map(table).collect::<String>()
}

/// A table for `nft -f` that gives UDP packets the same verdicts at an interface's ingress hook, and how many lookups
/// its chain has.
///
/// The rules go into verdict maps whose keys are concatenations of intervals. The elements of one map cannot overlap, so
/// each rule goes into the first map that has room for it after those of the earlier rules that contradict it. Rules that
/// an earlier one hides are left out.
pub(super) fn nftables(rules: &[Rule], interface: &str) -> (String, usize) {
    let ranges: Vec<_> = rules.iter().map(Rule::ranges).collect();
    let mut maps: Vec<Vec<usize>> = Vec::new();
    for (number, own) in ranges.iter().enumerate() {
        let overlaps = |other: &&usize| ranges[**other].iter().zip(own).all(|(a, b)| a[0] <= b[1] && b[0] <= a[1]);
        let hides = |&other: &usize| ranges[other].iter().zip(own).all(|(a, b)| a[0] <= b[0] && b[1] <= a[1]);
        let rivals: Vec<Vec<usize>> = maps.iter().map(|map| map.iter().filter(overlaps).copied().collect()).collect();
        if rivals.iter().flatten().any(hides) {
            continue;
        }
        let earliest =
            rivals.iter().rposition(|map| map.iter().any(|&other| drops(other) != drops(number))).unwrap_or(0);
        match (earliest..maps.len()).find(|&map| rivals[map].is_empty()) {
            Some(map) => maps[map].push(number),
            None => maps.push(vec![number]),
        }
    }

    let values = |number: usize| {
        let ports = rules[number]
            .ports
            .map(|[first, last]| if first == last { first.to_string() } else { format!("{first}-{last}") });
        [rules[number].prefix(0).to_string(), rules[number].prefix(1).to_string(), ports[0].clone(), ports[1].clone()]
    };
    let (key, mut declarations, mut chain) = ("ip saddr . ip daddr . udp sport . udp dport", String::new(), Vec::new());
    for (name, map) in maps.iter().enumerate() {
        if map.len() < SMALLEST_MAP {
            chain.extend(map.iter().map(|&number| {
                let [source, destination, from, to] = values(number);
                format!(
                    "ip saddr {source} ip daddr {destination} udp sport {from} udp dport {to} counter {}",
                    action(number)
                )
            }));
            continue;
        }
        let elements = Vec::from_iter(map.iter().map(|&it| format!("{} : {}", values(it).join(" . "), action(it))));
        let kind = "type ipv4_addr . ipv4_addr . inet_service . inet_service : verdict; flags interval; counter";
        declarations += &format!("map m{name} {{ {kind}; elements = {{ {} }}; }}\n", elements.join(",\n"));
        chain.push(format!("{key} vmap @m{name}"));
    }
    let hook = format!("type filter hook ingress device {interface} priority 0;");
    (format!("table netdev bench {{\n{declarations}chain rules {{ {hook}\n{}\n}}\n}}\n", chain.join("\n")), chain.len())
}
