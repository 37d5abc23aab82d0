//! All who take part in a run, each in a rig for the plain cases and in another for the edge cases.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use peregrine_common::Prefix;

use super::case::Case;
use super::contender::{Contender, Entry};
use super::cores::Cores;
use super::rig::Measurement;
use super::router::Router;
use super::workload::Workload;
use crate::lab::Lab;

/// A contender, and the build of Peregrine that it runs: 0 for this one, and from 1 those to compare with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Runner {
    pub contender: Contender,
    build: usize,
}

impl Runner {
    pub fn name(self) -> String {
        let name = self.contender.name();
        if self.build == 0 { name.into() } else { format!("{name} #{}", self.build + 1) }
    }

    pub fn is_this_build_of_peregrine(self) -> bool {
        self.build == 0 && self.contender.is_peregrine()
    }

    /// The rig in which it runs a case.
    fn place(self, case: Case) -> Place {
        Place { host: Runner { contender: self.contender.host(), ..self }, edge: case.is_edge() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    host: Runner,
    edge: bool,
}

pub(super) struct Field {
    entries: Vec<(Place, Entry)>,
    /// That of the plain cases and that of the edge cases, where a case needs it.
    workloads: Vec<Workload>,
    /// One for each build.
    labs: Vec<Lab>,
}

impl Field {
    pub fn new(other_builds: &[PathBuf]) -> Result<Field> {
        let lab =
            |path: &PathBuf| Lab::new(path.canonicalize().with_context(|| format!("cannot find {}", path.display()))?);
        let labs = [Lab::of_this_program()].into_iter().chain(other_builds.iter().map(lab)).collect::<Result<_>>()?;
        Ok(Field { entries: Vec::new(), workloads: Vec::new(), labs })
    }

    /// Makes the workloads for `cases`, and removes the cases for which the table has no addresses.
    pub fn plan_traffic(&mut self, table: &[Prefix], cases: &mut Vec<Case>) {
        self.workloads.extend(cases.iter().any(|case| !case.is_edge()).then(|| Workload::new(table)));
        self.workloads.extend(cases.iter().any(|case| case.is_edge()).then(|| Workload::at_the_edge(table)));
        cases.retain(|&case| self.workload(case).has_traffic(case.window().family));
    }

    /// The workload of a case that was planned.
    pub fn workload(&self, case: Case) -> &Workload {
        workload(&self.workloads, case.is_edge())
    }

    /// Each contender, and after each of Peregrine's engines the same engine of the other builds.
    pub fn runners(&self, contenders: &[Contender]) -> Vec<Runner> {
        let builds = |contender: Contender| if contender.is_peregrine() { self.labs.len() } else { 1 };
        contenders
            .iter()
            .flat_map(|&contender| (0..builds(contender)).map(move |build| Runner { contender, build }))
            .collect()
    }

    pub fn set_up(&mut self, runners: &[Runner], cases: &[Case], cores: Cores, settings: &[String]) -> Result<()> {
        let mut places = Vec::new();
        for (runner, &case) in runners.iter().flat_map(|runner| cases.iter().map(move |case| (runner, case))) {
            if runner.contender.takes_part_in(case) && !places.contains(&runner.place(case)) {
                places.push(runner.place(case));
            }
        }
        let build = |place @ Place { host, edge }: Place| {
            let entry =
                Entry::new(&self.labs[host.build], host.contender, workload(&self.workloads, edge), cores, settings);
            Ok((place, entry.with_context(|| format!("cannot set up {}", host.name()))?))
        };
        self.entries = thread::scope(|scope| {
            let builders: Vec<_> = places.iter().map(|&place| scope.spawn(move || build(place))).collect();
            builders.into_iter().map(|builder| builder.join().ok().context("the set-up failed")?).collect::<Result<_>>()
        })?;
        Ok(())
    }

    /// See [`Entry::measure`].
    pub fn measure(&mut self, runner: Runner, case: Case, duration: Duration) -> Result<(Measurement, Option<f64>)> {
        let (_, entry) = self.entries.iter_mut().find(|(place, _)| *place == runner.place(case)).context("no rig")?;
        entry.measure(runner.contender, workload(&self.workloads, case.is_edge()), case, duration)
    }

    pub fn any_router(&self) -> Option<&Router> {
        self.entries.iter().find_map(|(_, entry)| entry.router.as_ref())
    }
}

fn workload(workloads: &[Workload], edge: bool) -> &Workload {
    workloads.iter().find(|workload| workload.is_edge() == edge).expect("every case's traffic is planned")
}
