//! Over seeded changes of configuration, a dry run says exactly what the reload then does.

use std::collections::BTreeSet;

use fastrand::Rng;
use peregrine_common::api::controlplane::RouteChange;
use peregrine_common::api::reload::{Reset, ResetKind};

use super::*;
use crate::peering::Forecast;
use crate::rib::Scope;
use crate::rpki::{Change, Vrp};

const ASNS: [u32; 6] = [1, 2, 3, 64_999, 100, 100];
const POLICIES: &str = "[policy]
    half = [{ match.prefix = '64.0.0.0/21+', action = 'reject' }, { action = 'accept' }]
    short = [{ match.origin-as = 8, action = 'reject' }, { set.local-pref = 300, action = 'accept' }]
    valid = [{ match.rpki = 'valid', action = 'accept' }]
    customers = [{ match.relationship = 'customer', action = 'accept' }, { match.source = 'local', action = 'accept' }]
    backup = [{ unless.route-exists = { prefix = '64.0.1.0/24' }, action = 'accept' }]
    moved = [{ set.next-hop = '172.16.0.9', action = 'accept' }]";
/// Each line has the choices for one part of the file, parted by `|`. An empty one leaves the part out.
const TOP: &[&str] = &[
    "|announce = ['64.0.1.0/24']|announce = ['64.0.0.0/22', '65.0.0.0/8']",
    "|always-compare-med = true",
    "||[[aggregate]]; prefix = '64.0.0.0/22'|[[aggregate]]; prefix = '64.0.0.0/22'; summary-only = true",
    "||[[aggregate]]; prefix = '64.0.8.0/21'; summary-only = true|[[aggregate]]; prefix = '64.0.0.0/16'",
    "|[[static]]; prefix = '172.16.0.0/24'; via = ['10.0.5.2']|[[static]]; prefix = '172.16.0.0/24'; via = ['9.9.9.9']",
    "|[redistribute]; static = 'all'|[redistribute]; connected = 'all'; static = 'half'",
    "|[dataplane]; interfaces = ['eth1', 'eth5']",
];
const ANY_NEIGHBOR: &[&str] = &[
    "|import = 'all'|import = 'all'|import = 'half'|import = 'short'|import = 'moved'|import = 'none'",
    "|export = 'all'|export = 'all'|export = 'half'|export = 'valid'|export = 'customers'|export = 'backup'",
    "||||||||max-prefixes = 6|max-prefixes = 9",
    "||||||||max-accepted-prefixes = 3|max-accepted-prefixes = 6",
    "|||default-originate = true",
    "|||allow-own-as = 1",
    "||||||||||||disabled = true",
];
const EXTERNAL: &[&str] = &[
    "||relationship = 'customer'|relationship = 'peer'|relationship = 'provider'|relationship = 'rs-client'",
    "||local-pref = 200",
    "||remove-private-as = true",
];
const INTERNAL: &[&str] = &["|route-reflector-client = true"];

impl Net {
    pub(super) fn dry_run(&mut self, to: &Arc<Settings>, forecasts: Vec<Forecast>) -> (Vec<Reset>, Vec<RouteChange>) {
        let mut preview = self.rib.preview().begin(to.clone(), forecasts, Scope::ResetsAndRoutes);
        while !self.rib.preview().advance(&mut preview) {
            self.run();
        }
        self.run();
        preview.finish()
    }

    /// Ends the sessions that the RIB has closed, and returns their names.
    fn drop_closed(&mut self) -> BTreeSet<String> {
        let closed = self.neighbors.iter().filter(|(_, neighbor)| neighbor.session.outbox.closed().is_some());
        let closed = Vec::from_iter(closed.map(|(&n, _)| n));
        closed.iter().for_each(|&n| self.down(n, false));
        self.run();
        closed.into_iter().map(|n| address(n).to_string()).collect()
    }

    /// The prefixes that are accepted from neighbour `n`, and those that it has been sent.
    fn prefixes(&self, n: usize) -> [BTreeSet<Prefix>; 2] {
        let is_accepted = |path: &api::Path| path.from == address(n).to_string() && path.rejected.is_none();
        let routes = self.list(RouteFilter { view: View::Received, ..RouteFilter::default() }).into_iter();
        let sent = self.neighbors.get(&n).into_iter().flat_map(|neighbor| neighbor.table.keys());
        [
            routes.filter(|route| route.paths.iter().any(is_accepted)).map(|route| route.prefix).collect(),
            sent.map(|nlri| nlri.prefix).collect(),
        ]
    }
}

fn random_config(random: &mut Rng) -> Arc<Config> {
    let mut choose = |parts: &[&str]| {
        let chosen = parts.iter().filter_map(|choices| random.choice(Vec::from_iter(choices.split('|'))));
        Vec::from_iter(chosen).join("\n").replace("; ", "\n")
    };
    let top = format!("{}\n[rpki]\ncaches = ['127.0.0.1:323']\n{POLICIES}", choose(TOP));
    let keys = ASNS.map(|asn| choose(&[ANY_NEIGHBOR, if asn == 100 { INTERNAL } else { EXTERNAL }].concat()));
    config(&top, &Vec::from_iter(ASNS.into_iter().zip(keys.iter().map(String::as_str))))
}

/// Brings up each neighbour that is down and not disabled, with about half of 16 prefixes.
fn revive(net: &mut Net, random: &mut Rng) {
    let config = net.rib.routes.settings().config.clone();
    for (n, asn) in (1..).zip(ASNS).filter(|(n, _)| !config.neighbors[n - 1].disabled) {
        if net.neighbors.contains_key(&n) {
            continue;
        }
        net.up(n);
        for nlri in many(16) {
            let far = [&[][..], &[8], &[9], &[100, 9], &[9, 64_512]][random.usize(..5)];
            let attrs = med(path(&[&[asn][..usize::from(asn != 100)], far].concat()), random.u32(..3));
            let next_hop = if asn == 100 && random.bool() { ip("172.16.0.1") } else { address(n) };
            if random.bool() {
                net.say(n, |batch| batch.announce(attrs.view(), next_hop.into(), [nlri]));
            }
        }
    }
    net.run();
    net.drop_closed();
}

#[test]
fn a_dry_run_predicts_the_limits_and_route_counts_of_seeded_reloads() {
    let seeds = std::env::var("PEREGRINE_SEEDS").map_or(12, |count| count.parse().unwrap());
    let (mut limits, mut changes) = (0, 0);
    for seed in 0..seeds {
        let mut random = Rng::with_seed(seed);
        let mut net = Net::start(random_config(&mut random), None);
        let vrps = many(12).map(|nlri| (Vrp { prefix: nlri.prefix, max_length: 24, asn: Asn(9) }, true));
        net.rib.rpki_changed(Change { vrps: vrps.step_by(2).collect(), aspas: Vec::new(), credit: None });
        for round in 0..20 {
            revive(&mut net, &mut random);
            let settings = Settings::new(random_config(&mut random));
            let all_prefixes = |net: &Net| Vec::from_iter((1..=ASNS.len()).map(|n| net.prefixes(n)));
            let before = all_prefixes(&net);
            let disabled =
                Vec::from_iter(net.neighbors.keys().copied().filter(|n| settings.config.neighbors[n - 1].disabled));
            let forecast = |&n: &usize| Forecast {
                reset: Reset::new(&address(n).to_string(), ResetKind::Disabled, ""),
                successor: None,
            };
            let (resets, predicted) = net.dry_run(&settings, disabled.iter().map(forecast).collect());
            assert_eq!(all_prefixes(&net), before, "seed {seed}, round {round}: the dry run changed something");

            net.rib.reconfigure(settings.clone());
            disabled.into_iter().for_each(|n| net.down(n, false));
            net.run();
            let stopped = net.drop_closed();
            let actual = (1..).zip(before.iter().zip(all_prefixes(&net))).map(|(n, (before, after))| {
                let [gained, lost] = [(&after, before), (before, &after)]
                    .map(|(one, other)| [0, 1].map(|side| one[side].difference(&other[side]).count() as u64));
                RouteChange {
                    neighbor: address(n).to_string(),
                    accepted_gained: gained[0],
                    accepted_lost: lost[0],
                    advertised_gained: gained[1],
                    advertised_lost: lost[1],
                }
            });
            let actual = actual.filter(|it| *it != RouteChange { neighbor: it.neighbor.clone(), ..Default::default() });
            let limited = resets.into_iter().filter(|it| it.kind == ResetKind::PrefixLimit).map(|it| it.neighbor);
            (limits, changes) = (limits + stopped.len(), changes + predicted.len());
            let file = settings.config.text();
            assert_eq!(
                (limited.collect(), predicted),
                (stopped, actual.collect()),
                "seed {seed}, round {round}\n{file}"
            );
        }
    }
    println!("{} reloads: {limits} prefix limits and {changes} route counts predicted", seeds * 20);
    assert!(limits > 0 && changes > 0);
}
