//! The route server's policy, for Peregrine and for BIRD.
//!
//! Peregrine's is that of `deploy/examples/route-server`. BIRD's has the shape that route-server generators give it: one
//! sorted table for each family, and `secondary` on each channel, so that a client gets the best route that it may have.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use anyhow::Result;
use peregrine_common::Family;

use super::exchange::{Exchange, Registered, SERVER, client_asn};
use crate::bgp::bogons;
use crate::bgp::rig::{Configs, Neighbor, ROUTER};

const PEREGRINE: &str = r#"
[group.client]
relationship = "rs-client"
passive = true
families = ["ipv4", "ipv6"]
import = ["hygiene", "registered"]
export = ["control", "prepend", "clean"]

[policy]
registered = [{ match = { prefix-set = "irr:AS$peer-as", origin-as-set = "irr:AS$peer-as" }, action = "accept" }]
prepend = [
    { match.community = "$local-as:103:$peer-as", set.prepend-first = 3, action = "next" },
    { match.community = "$local-as:102:$peer-as", set.prepend-first = 2, action = "next" },
    { match.community = "$local-as:101:$peer-as", set.prepend-first = 1 },
]
clean = [{ set.remove-community = ["0:*", "$local-as:*", "$local-as:*:*"], action = "accept" }]

[[policy.control]]
match.community = ["0:$peer-as", "$local-as:0:$peer-as"]
action = "reject"

[[policy.control]]
match.community = ["0:$local-as", "$local-as:0:0"]
unless.community = ["$local-as:$peer-as", "$local-as:1:$peer-as"]
action = "reject"
"#;

const BIRD: &str = "
ipv4 table master4 sorted;
ipv6 table master6 sorted;

function hygienic() {
    return bgp_path !~ [0, 23456, 64496..131071, 4200000000..4294967295] && bgp_path.len <= 100
        && bgp_community.len + bgp_ext_community.len + bgp_large_community.len <= 100;
}

function announce(int peer_as) {
    if (0, peer_as) ~ bgp_community || (RS, 0, peer_as) ~ bgp_large_community then return false;
    if (0, RS) ~ bgp_community || (RS, 0, 0) ~ bgp_large_community then {
        if (RS, peer_as) !~ bgp_community && (RS, 1, peer_as) !~ bgp_large_community then return false;
    }
    if (RS, 103, peer_as) ~ bgp_large_community then {
        bgp_path.prepend(bgp_path.first); bgp_path.prepend(bgp_path.first); bgp_path.prepend(bgp_path.first);
    } else if (RS, 102, peer_as) ~ bgp_large_community then {
        bgp_path.prepend(bgp_path.first); bgp_path.prepend(bgp_path.first);
    } else if (RS, 101, peer_as) ~ bgp_large_community then {
        bgp_path.prepend(bgp_path.first);
    }
    bgp_community.delete([(0, *), (RS, *)]);
    bgp_large_community.delete([(RS, *, *)]);
    return true;
}

template bgp ixp { local as RS; local role rs_server; rs client; passive; enforce first as; }
";

/// Writes the clients' IRR lists into `irr`, as `peregrine irr refresh` would, and returns both configurations.
pub(super) fn write(exchange: &Exchange, irr: &Path) -> Result<Configs> {
    let mut peregrine = format!("[router]\nasn = {SERVER}\nid = '{ROUTER}'\n[irr]\ndirectory = {irr:?}\n{PEREGRINE}");
    let mut bird = format!("router id {ROUTER};\ndefine RS = {SERVER};\n{}{BIRD}", bogons::for_bird());
    for (client, Registered { prefixes, origins }) in exchange.registered.iter().enumerate() {
        let (asn, address) = (client_asn(client), Neighbor(client).address(Family::Ipv4));
        let mut origins = Vec::from_iter(origins.iter().chain([&asn]).map(ToString::to_string));
        origins.sort_unstable();
        origins.dedup();
        let listed = String::from_iter(prefixes.iter().map(|prefix| format!("{prefix}\n")));
        fs::write(irr.join(format!("AS{asn}.prefixes")), format!("# AS{asn}\n{listed}"))?;
        fs::write(irr.join(format!("AS{asn}.asns")), origins.join("\n") + "\n")?;
        writeln!(peregrine, "[[neighbor]]\naddress = '{address}'\nasn = {asn}\ngroup = 'client'")?;

        writeln!(bird, "define AS{asn} = [{}];", origins.join(", "))?;
        writeln!(bird, "protocol bgp from ixp {{ neighbor {address} as {asn};")?;
        for (family, version) in [(Family::Ipv4, 4), (Family::Ipv6, 6)] {
            let listed = prefixes.iter().filter(|prefix| prefix.family() == family).map(ToString::to_string);
            let import = match Vec::from_iter(listed).join(", ") {
                none if none.is_empty() => "none".into(),
                listed => {
                    format!("where net !~ BOGONS{version} && hygienic() && bgp_path.last ~ AS{asn} && net ~ [{listed}]")
                }
            };
            writeln!(bird, "{family} {{ secondary; import {import}; export where announce({asn}); }};")?;
        }
        writeln!(bird, "}}")?;
    }
    Ok(Configs { peregrine, bird })
}
