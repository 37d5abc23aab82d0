//! Plays an MRT file into a simulated router, and counts what becomes of its routes.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Error, Result, ensure};
use indicatif::ProgressBar;
use peregrine_bench::feed::{Mrt, Peer};
use peregrine_common::Prefix;
use peregrine_common::api::controlplane::{RouteFilter, View};
use peregrine_controlplane::simulation::{Blueprint, Simulation};
use peregrine_controlplane::wire::attrs::{Attrs, AttrsBuf};
use peregrine_controlplane::wire::batch::{Item, Nlri, UpdateBatch};
use serde::Serialize;

use crate::output::{Format, Table};

/// The RIB frees what withdrawn routes held only between its rounds.
const ROUTES_IN_A_ROUND: usize = 16_384;

#[derive(Serialize)]
pub struct Report {
    import: Vec<Outcome>,
    /// For each neighbour that was asked about, how many prefixes it is sent.
    advertised: BTreeMap<String, u64>,
    warnings: Vec<String>,
}

/// The routes of one neighbour that fared alike.
#[derive(Serialize)]
struct Outcome {
    neighbor: String,
    /// Why, unless they were accepted.
    rejected: Option<String>,
    routes: u64,
    example: Prefix,
}

struct Player {
    simulation: Simulation,
    /// The neighbour that sends everything, if one does.
    from: Option<String>,
    /// The neighbour that each peer of the file is, if the configuration has one.
    neighbors: BTreeMap<Peer, Option<String>>,
    /// Each peer's paths get identifiers of their own, so that one neighbour can send those of several.
    path_ids: BTreeMap<(Peer, u32), u32>,
    played: usize,
    /// Routes of peers that are no neighbours, or of families that their sessions do not carry.
    passed_over: u64,
}

impl Player {
    fn play(&mut self, peer: Peer, batch: &UpdateBatch) {
        let connect = || self.simulation.connect(&peer.address.to_string(), Some(peer.asn), None).ok();
        let name = self.from.clone().or_else(|| self.neighbors.entry(peer).or_insert_with(connect).clone());
        let name = name.unwrap_or_default();
        for item in &batch.items {
            let (attrs, nlri) = match item {
                Item::Announce { attrs, nlri, .. } => (Some(Attrs(&batch.attrs[attrs.clone()])), nlri),
                Item::Withdraw { nlri } => (None, nlri),
                _ => continue,
            };
            let mut attrs = attrs.map(AttrsBuf::from);
            attrs.iter_mut().filter(|_| self.from.is_some()).for_each(|it| self.simulation.pass_through(&name, it));
            for &Nlri { prefix, path_id } in &batch.nlri[nlri.clone()] {
                let nlri = Nlri { prefix, path_id: self.path_id(peer, path_id) };
                match &attrs {
                    Some(_) if !self.simulation.carries(&name, prefix.family()) => self.passed_over += 1,
                    Some(attrs) => self.simulation.announce(&name, nlri, attrs.clone(), None),
                    None => self.simulation.withdraw(&name, nlri),
                }
                self.played += 1;
                if self.played.is_multiple_of(ROUTES_IN_A_ROUND) {
                    self.simulation.settle();
                }
            }
        }
    }

    fn path_id(&mut self, peer: Peer, theirs: u32) -> u32 {
        let next = self.path_ids.len() as u32;
        if self.from.is_none() { theirs } else { *self.path_ids.entry((peer, theirs)).or_insert(next) }
    }
}

pub fn run(
    blueprint: &Blueprint,
    path: &Path,
    from: Option<&str>,
    to: &[String],
    mut warnings: Vec<String>,
) -> Result<Report> {
    let mut simulation = blueprint.start();
    let from = from.map(|name| simulation.connect(name, None, None)).transpose().map_err(Error::msg)?;
    let to: Result<Vec<_>, _> = to.iter().map(|name| simulation.connect(name, None, None)).collect();
    let to = to.map_err(Error::msg)?;
    let (neighbors, path_ids) = Default::default();
    let mut player = Player { simulation, from, neighbors, path_ids, played: 0, passed_over: 0 };
    let mut mrt = Mrt::open(path, &ProgressBar::hidden())?;
    let played = mrt.for_each(|peer, batch| {
        player.play(peer, batch);
        Ok(())
    });
    played.with_context(|| format!("cannot read {}", path.display()))?;
    let Player { mut simulation, from, neighbors, passed_over, .. } = player;
    ensure!(
        from.is_some() || neighbors.values().any(Option::is_some),
        "no peer in {} is a neighbor in the configuration: name one with --from",
        path.display()
    );
    simulation.settle();

    let mut outcomes = BTreeMap::new();
    let senders = Vec::from_iter(neighbors.into_values().flatten().chain(from));
    let received = simulation.for_each_route(RouteFilter { view: View::Received, ..RouteFilter::default() }, |route| {
        for path in route.paths.into_iter().filter(|path| senders.contains(&path.from)) {
            outcomes.entry((path.from, path.rejected)).or_insert((0, route.prefix)).0 += 1;
        }
    });
    received.map_err(Error::msg)?;
    let mut advertised = BTreeMap::new();
    for name in to {
        let filter = RouteFilter { view: View::Advertised, neighbor: Some(name.clone()), ..RouteFilter::default() };
        let mut count = 0;
        simulation.for_each_route(filter, |_| count += 1).map_err(Error::msg)?;
        advertised.insert(name, count);
    }
    warnings.extend(
        (passed_over > 0).then(|| format!("{passed_over} routes are of other peers or families, and were left out")),
    );
    warnings.extend((mrt.malformed > 0).then(|| format!("{} records are malformed, and were left out", mrt.malformed)));
    let outcome = |((neighbor, rejected), (routes, example))| Outcome { neighbor, rejected, routes, example };
    Ok(Report { import: outcomes.into_iter().map(outcome).collect(), advertised, warnings })
}

impl Report {
    pub fn print(&self, format: &Format) -> Result<()> {
        format.print(self, |out, _| {
            self.warnings.iter().try_for_each(|warning| out.hanging("warning: ", warning))?;
            let mut table = Table::new(out, &["From", ">Routes", "Example", "Outcome"]);
            for Outcome { neighbor, rejected, routes, example } in &self.import {
                let outcome = rejected.as_ref().map_or("accepted".into(), |why| format!("rejected: {why}"));
                table.row([neighbor.clone(), routes.to_string(), example.to_string(), outcome])?;
            }
            table.finish("The file has no routes.")?;
            self.advertised
                .iter()
                .try_for_each(|(name, count)| out.line(format_args!("{name} is sent {count} prefixes.")))
        })
    }
}
