//! Over seeded changes of configuration, `reload --dry-run` predicts the resets and route counts of `reload`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use fastrand::Rng;
use peregrine_bench::lab::{Peregrine, wait_eq, wait_for, wait_until};
use peregrine_common::Prefix;
use peregrine_common::api::controlplane::{Request, Route, RouteChange, RouteFilter, State, View};
use peregrine_common::api::reload::{FullReload, ResetKind};
use peregrine_controlplane::wire::notification::{Notification, reason};

use super::script::{Script, nlri, open, path};
use super::star::*;

const NEIGHBORS: usize = 6;
const PREFIXES: [&str; 6] = ["64.0.0.0/24", "64.0.1.0/24", "64.0.2.0/24", "64.0.3.0/24", "3fff:1::/32", "3fff:2::/32"];
const POLICY: &str = "[policy]\nsome = [{ match.prefix = ['64.0.0.0/23+', '3fff:1::/32'], action = 'accept' }]";
/// The choices for each part of a neighbour's table, parted by `|`. The last is for its presence.
const CHOICES: [&str; 9] = [
    "|import = 'some'|import = 'none'",
    "|export = 'some'|default-originate = true",
    "|max-prefixes = 2|max-prefixes = 4",
    "||max-accepted-prefixes = 1",
    "|hold-seconds = 60|description = 'new'",
    "|families = ['ipv4']|families = ['ipv6']",
    "|relationship = 'customer'|relationship = 'peer'",
    "|||require-role = true",
    "|||disabled = true|absent",
];
/// What an absent neighbour may fall under.
const RANGES: [&str; 3] =
    ["", "[[neighbor]]\nrange = '10.0.0.0/22'\ngroup = 'open'", "[[neighbor]]\nrange = '10.0.0.0/16'\ngroup = 'open'"];

fn name(n: usize) -> String {
    format!("10.0.{n}.2")
}

#[derive(Default)]
struct File {
    neighbors: [[&'static str; CHOICES.len()]; NEIGHBORS],
    range: &'static str,
}

impl File {
    fn change(&mut self, random: &mut Rng) {
        for _ in 0..8 {
            let (n, part) = (random.usize(..NEIGHBORS), random.usize(..CHOICES.len()));
            self.neighbors[n][part] = random.choice(Vec::from_iter(CHOICES[part].split('|'))).unwrap();
        }
        if random.u8(..3) == 0 {
            self.range = RANGES[random.usize(..RANGES.len())];
        }
        // `check` wants a relationship for a required role.
        self.neighbors.iter_mut().filter(|parts| parts[6].is_empty()).for_each(|parts| parts[7] = "");
    }

    fn text(&self) -> String {
        let listed = (1..).zip(&self.neighbors).filter(|(_, parts)| !parts.contains(&"absent"));
        let tables = listed.map(|(n, parts)| neighbor(n, n as u32, &format!("passive = true;{}", parts.join(";"))));
        config("", &[POLICY, self.range, &Vec::from_iter(tables).join("\n")])
    }
}

struct Network {
    star: Star,
    router: Peregrine,
    /// The neighbours that are up, each with the prefixes that it has sent.
    up: BTreeMap<usize, (Script, Vec<&'static str>)>,
}

impl Network {
    /// Has a neighbour send those of `prefixes` that its session carries. It is forgotten if a limit stops it.
    fn load(&mut self, n: usize, script: Script, mut prefixes: Vec<&'static str>) -> Result<()> {
        prefixes.retain(|prefix| script.agreement.families[nlri(prefix).prefix.family()]);
        // The router may have closed the connection before the last route.
        let _ = script.offer(&prefixes, &path([n as u32]));
        let stopped = wait_for("the routes to be taken in", || {
            let now = shown(&self.router, n)?;
            let loaded = now.state == State::Established && now.routes.received == prefixes.len() as u64;
            Ok((loaded || now.stopped).then_some(now.stopped))
        })?;
        self.up.extend((!stopped).then_some((n, (script, prefixes))));
        Ok(())
    }

    /// Starts the neighbours that are down, even disabled ones, and lets each try once to connect.
    fn revive(&mut self, random: &mut Rng) -> Result<()> {
        for n in Vec::from_iter((1..=NEIGHBORS).filter(|n| !self.up.contains_key(n))) {
            // It fails for a neighbour that the file does not list.
            let _ = self.router.cli(&format!("neighbor {} start", name(n)));
            if let Ok(script) = self.star.connect(n).and_then(|stream| Script::over(stream, n, &open(n, n as u32))) {
                self.load(n, script, PREFIXES.into_iter().filter(|_| random.u8(..4) > 0).collect())?;
            }
        }
        Ok(())
    }

    /// For each neighbour, the prefixes that are accepted from it and those that it has heard.
    fn prefixes(&self) -> Result<Vec<[BTreeSet<Prefix>; 2]>> {
        wait_until("the router to converge", || Ok(self.router.summary()?.converged))?;
        let routes: Vec<Route> = self.router.ask(&Request::ShowRoutes(RouteFilter::default()))?;
        let of_neighbor = |n| {
            let accepted = routes.iter().filter(|route| route.paths.iter().any(|path| path.from == name(n)));
            let heard = wait_for("what was sent to arrive", || {
                let Some((script, _)) = self.up.get(&n) else { return Ok(Some(BTreeSet::new())) };
                let filter = RouteFilter { neighbor: Some(name(n)), view: View::Advertised, ..RouteFilter::default() };
                let sent =
                    self.router.ask::<Route>(&Request::ShowRoutes(filter))?.into_iter().map(|route| route.prefix);
                let heard = BTreeSet::from_iter(script.heard().routes.into_keys().map(|nlri| nlri.prefix));
                Ok((heard == sent.collect()).then_some(heard))
            })?;
            Ok([accepted.map(|route| route.prefix).collect(), heard])
        };
        (1..=NEIGHBORS).map(of_neighbor).collect()
    }

    /// Checks that a session ends as predicted, and brings it back if that was predicted too.
    fn follow_reset(&mut self, n: usize, kind: ResetKind) -> Result<()> {
        let (script, prefixes) = self.up.remove(&n).unwrap();
        let cease = match kind {
            ResetKind::PrefixLimit => reason::PREFIX_LIMIT,
            ResetKind::Disabled => reason::ADMINISTRATIVE_SHUTDOWN,
            ResetKind::Removed => reason::DECONFIGURED,
            _ => reason::CONFIGURATION_CHANGE,
        };
        let last = wait_for("a NOTIFICATION", || Ok(script.ensure_up().is_err().then(|| script.heard().log.pop())))?;
        let is = |reason| last.as_ref().is_some_and(|last| last.starts_with(&Notification::from(reason).to_string()));
        // A session that its settings reset too meets a new limit on its return.
        let limited_later = kind == ResetKind::PrefixLimit && is(reason::CONFIGURATION_CHANGE);
        ensure!(is(cease) || limited_later, "{kind:?} was predicted: {last:?}");
        if kind == ResetKind::Hard || limited_later {
            let script = self.star.script(n, &open(n, n as u32))?;
            self.load(n, script, prefixes)?;
            ensure!(self.up.contains_key(&n) != limited_later, "{kind:?} was predicted for neighbor {n}");
        }
        if kind == ResetKind::PrefixLimit {
            wait_eq("the neighbor to be stopped", true, || Ok(shown(&self.router, n)?.stopped))?;
        }
        Ok(())
    }
}

#[test]
fn a_dry_run_predicts_exactly_what_seeded_reloads_do() -> Result<()> {
    let rounds = std::env::var("PEREGRINE_SEEDS").map_or(20, |count| count.parse().unwrap());
    let (star, mut file, mut random) = (Star::new(NEIGHBORS)?, File::default(), Rng::with_seed(1));
    let router = star.hub.peregrine(&file.text())?;
    let (mut network, mut kinds) = (Network { star, router, up: BTreeMap::new() }, BTreeMap::<String, u32>::new());
    for round in 0..rounds {
        network.revive(&mut random)?;
        let before = network.prefixes()?;
        file.change(&mut random);
        network.router.write_config(&file.text())?;
        let predicted: FullReload = serde_json::from_value(network.router.json("reload --dry-run")?)?;
        let applied: FullReload = serde_json::from_value(network.router.json("reload")?)?;
        assert_eq!(applied.reset_causes, predicted.reset_causes);
        for reset in &predicted.reset_causes {
            *kinds.entry(format!("{:?}", reset.kind)).or_default() += 1;
            network.follow_reset((1..).find(|&n| name(n) == reset.neighbor).unwrap(), reset.kind)?;
        }

        let after = network.prefixes()?;
        network.up.values().try_for_each(|(script, _)| script.ensure_up())?;
        let actual = (1..).zip(before.iter().zip(&after)).filter(|(_, (was, is))| was != is).map(|(n, (was, is))| {
            let only = |one: &BTreeSet<Prefix>, other| one.difference(other).count() as u64;
            RouteChange {
                neighbor: name(n),
                accepted_gained: only(&is[0], &was[0]),
                accepted_lost: only(&was[0], &is[0]),
                advertised_gained: only(&is[1], &was[1]),
                advertised_lost: only(&was[1], &is[1]),
            }
        });
        assert_eq!(predicted.reload.routes, Vec::from_iter(actual), "round {round}\n{}", file.text());
    }
    println!("{rounds} reloads, with these resets: {kinds:?}");
    ensure!(kinds.len() >= 4, "too few kinds of reset were tried");
    Ok(())
}
