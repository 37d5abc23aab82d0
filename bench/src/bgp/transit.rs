//! Four full feeds, each through the filter that an edge router has on a transit session.
//!
//! The filter is written three times: for Peregrine, for BIRD, and in Rust to say what the listener must end with.

use anyhow::{Context, Result};
use peregrine_common::{Asn, Prefix};
use peregrine_controlplane::wire::as_path::SegmentKind;
use peregrine_controlplane::wire::attrs::{Attrs, AttrsBuf, code};

use super::daemon::{Daemon, with_import};
use super::feed::{Feed, Feeder, Offer, Table};
use super::listener::for_each_change;
use super::rig::{Configs, Plan};
use super::{Bench, bogons};

const CASE: &str = "4 filtered feeds";
const FEEDS: usize = 4;
/// The first half of the communities that only our own AS may set, and the one that marks a transit route.
const OURS: u32 = 64_500;
const FROM_TRANSIT: u32 = OURS << 16 | 100;
/// Paths of so many hops are rejected.
const TOO_LONG: usize = 40;
/// Added to the table, so that each rule about prefixes rejects some whatever the table is.
const UNWANTED: [&str; 4] = ["192.168.7.0/24", "64.0.0.128/25", "2001:db8:7::/48", "2600:0:0:7::/64"];

pub(super) fn run(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    let mut table = table.clone();
    for prefix in UNWANTED {
        table.add(prefix.parse().map_err(anyhow::Error::msg)?);
    }
    // One set in four has a community to remove, and one in a hundred fits an AS-path pattern.
    let pool = bench.pool.changed(|number, attrs| match number % 200 {
        1 => attrs.prepend(SegmentKind::Sequence, &[Asn(65_000)]),
        2 => attrs.prepend(SegmentKind::Sequence, &[Asn(3); TOO_LONG]),
        other if other % 4 == 0 => attrs.add_community(OURS << 16 | other as u32),
        _ => {}
    });
    let feed = |index| expect_filtering(&table, Feeder::full(&table, &pool, index)?);
    let feeds = (0..FEEDS).map(feed).collect::<Result<Vec<_>>>()?;
    let feeds = Vec::from_iter(&feeds);
    let plan = Plan { configs: Some(with_import(&Plan::relay(FEEDS), policy())), ..Plan::relay(FEEDS) };
    bench.compare(CASE, &[Daemon::Peregrine, Daemon::Bird], &plan, |rig| rig.relay(&table, &feeds))?;
    bench.faster_than_bird(CASE, 5.0);
    bench.smaller_than_bird(CASE, 0.45);
    Ok(())
}

/// The filter. Every feed gets the same local preference, so that all four still compete for each prefix. The
/// feeders' own AS numbers are four-octet private ones, so that range is left out of the reserved ASes.
fn policy() -> Configs {
    let peregrine = format!(
        "[[policy.inbound]]\nmatch.prefix-set = 'bogons'\naction = 'reject'\n\
         [[policy.inbound]]\nmatch.prefix = {:?}\naction = 'reject'\n\
         [[policy.inbound]]\nmatch.as-path = ['[23456 64496-131071]', '.{{{TOO_LONG}}}']\naction = 'reject'\n\
         [[policy.inbound]]\n\
         set = {{ remove-community = '{OURS}:*', add-community = '{OURS}:100', local-pref = 80 }}\naction = 'accept'\n",
        bogons::LENGTHS
    );
    // BIRD tests a set of ASes and a length faster than it matches a path mask.
    let filter = |version| {
        format!(
            "filter inbound{version} {{
                if net ~ BOGONS{version} then reject;
                if bgp_path ~ [23456, 64496..131071] || bgp_path.len >= {TOO_LONG} then reject;
                bgp_community.delete([({OURS}, *)]);
                bgp_community.add(({OURS}, 100));
                bgp_local_pref = 80;
                accept;
            }}\n"
        )
    };
    Configs { peregrine, bird: bogons::for_bird() + &filter(4) + &filter(6) }
}

/// What the filter makes of a route's attributes, if it accepts them.
fn filtered(attrs: Attrs<'_>) -> Option<AttrsBuf> {
    let (path, mut edited) = (attrs.as_path(), AttrsBuf::from(attrs));
    edited.retain_items(code::COMMUNITIES, |&community| u32::from_be_bytes(community) >> 16 != OURS);
    edited.add_community(FROM_TRANSIT);
    let reserved = path.asns().any(|asn| matches!(asn.0, 23_456 | 64_496..=131_071));
    (!reserved && path.hops() < TOO_LONG).then_some(edited)
}

/// Replaces a feed's offers with those that get through the filter.
fn expect_filtering(table: &Table, Feed { messages, .. }: Feed) -> Result<Feed> {
    let mut offers = Vec::new();
    for_each_change(&messages, |attrs, nlri| {
        let Some(offer) = attrs.and_then(filtered).map(|attrs| Offer::of(attrs.view())) else { return Ok(()) };
        for prefix in nlri.iter().map(|nlri| &nlri.prefix).filter(|prefix: &&Prefix| !bogons::contains(prefix)) {
            offers.push((table.place(prefix).context("a feed has a prefix that is not in the table")? as u32, offer));
        }
        Ok(())
    })?;
    Ok(Feed { messages, offers })
}
