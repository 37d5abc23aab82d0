//! Files of `[[test]]` tables: a route, and what should become of it.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Error, Result, bail, ensure};
use peregrine_common::api::controlplane::{Attributes, RouteFilter, View};
use peregrine_common::configuration::{Community, CommunityPattern, List, Validity, decode_file};
use peregrine_common::{Asn, Prefix};
use peregrine_controlplane::policy::add_community;
use peregrine_controlplane::simulation::{Blueprint, Simulation};
use peregrine_controlplane::wire::attrs::{AttrsBuf, Origin, code};
use serde::{Deserialize, Serialize};

use crate::output::Format;
use crate::output::units::counted;

/// More than any message holds.
const MAX_ITEMS: usize = 4096;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tests {
    test: Vec<Test>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Test {
    name: Option<String>,
    /// Routes that the router has before `route` comes.
    #[serde(default)]
    given: Vec<Route>,
    route: Route,
    /// The neighbour whose table is looked at. Without it, the test is of import.
    to: Option<String>,
    /// That neighbour's AS, where the configuration leaves it open.
    to_as: Option<Asn>,
    expect: Verdict,
    #[serde(default)]
    result: Expected,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Route {
    /// A neighbour, or a kind of route of our own as `show routes` names it.
    from: String,
    from_as: Option<Asn>,
    interface: Option<String>,
    prefix: Prefix,
    /// The default is the neighbour's AS alone.
    as_path: Option<List<Path>>,
    #[serde(default)]
    community: List<Community>,
    med: Option<u32>,
    local_pref: Option<u32>,
    next_hop: Option<IpAddr>,
    #[serde(default)]
    rpki: List<Validity>,
}

/// AS numbers parted by spaces.
struct Path(Vec<Asn>);

impl std::str::FromStr for Path {
    type Err = String;

    fn from_str(text: &str) -> Result<Path, String> {
        text.split_whitespace().map(str::parse).collect::<Result<_, _>>().map(Path)
    }
}

fn joined(parts: &[Path]) -> Vec<Asn> {
    parts.iter().flat_map(|part| part.0.iter().copied()).collect()
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Verdict {
    Accept,
    Reject,
}

/// What an accepted route must look like. A key that is left out is not checked.
#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
struct Expected {
    as_path: Option<List<Path>>,
    /// It has each of these.
    community: List<Community>,
    /// It has none that fits any of these.
    no_community: List<CommunityPattern>,
    med: Option<u32>,
    local_pref: Option<u32>,
    next_hop: Option<IpAddr>,
    blackhole: Option<bool>,
}

#[derive(Serialize)]
pub struct Report {
    passed: usize,
    failed: Vec<Failure>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Failure {
    test: String,
    /// How the outcome differs from what was expected.
    differences: Vec<String>,
    /// The import rules that the route met.
    import: Vec<String>,
}

impl Route {
    /// Gives the router the route, and returns the name of its source.
    fn send(&self, simulation: &mut Simulation) -> Result<String> {
        let path = self.as_path.as_deref().map(joined).unwrap_or_default();
        ensure!(path.len() + self.community.len() <= MAX_ITEMS, "the route is longer than any message");
        let mut attrs = AttrsBuf::new(Origin::Igp, &path);
        self.community.iter().for_each(|community| add_community(community, &mut attrs));
        self.med.into_iter().for_each(|med| attrs.set_number(code::MED, med));
        self.local_pref.into_iter().for_each(|value| attrs.set_number(code::LOCAL_PREF, value));
        let (prefix, interface) = (self.prefix, self.interface.as_deref());
        match self.from.as_str() {
            "announced" => simulation.originate(prefix, attrs, self.next_hop),
            "connected" => simulation.add_connected(prefix, interface.unwrap_or_default()),
            "kernel" => simulation.add_kernel_route(prefix, interface.unwrap_or_default()),
            // The configuration has these itself.
            "static" | "aggregate" => {}
            name => {
                let name = simulation.connect(name, self.from_as, interface).map_err(Error::msg)?;
                ensure!(simulation.carries(&name, prefix.family()), "the `families` of {name} do not carry {prefix}");
                if self.as_path.is_none() {
                    simulation.pass_through(&name, &mut attrs);
                }
                let origin = attrs.view().as_path().origin().unwrap_or_default();
                self.rpki.iter().for_each(|&validity| simulation.set_validity(prefix, origin, validity));
                simulation.announce(&name, prefix.into(), attrs, self.next_hop);
                return Ok(name);
            }
        }
        Ok(self.from.clone())
    }
}

impl Expected {
    fn differences(&self, found: &Attributes, blackholed: bool) -> Vec<String> {
        fn compare<T: PartialEq + ToString>(key: &str, expected: Option<T>, found: Option<T>) -> Option<String> {
            let expected = expected.filter(|expected| Some(expected) != found.as_ref())?.to_string();
            Some(format!("{key} is {}, not {expected}", found.map_or("missing".into(), |it| it.to_string())))
        }
        let path =
            self.as_path.as_deref().map(|parts| format!("\"{}\"", crate::output::units::joined(joined(parts), " ")));
        let texts = found.communities.iter().chain(&found.extended_communities).chain(&found.large_communities);
        let held: Vec<Community> = texts.filter_map(|text| text.parse().ok()).collect();
        let missing = self.community.iter().filter(|wanted| !held.contains(wanted));
        let unwanted = held.iter().filter(|&&it| self.no_community.iter().any(|pattern| pattern.matches(it)));
        let plain = [
            compare("as-path", path, Some(format!("\"{}\"", found.as_path))),
            compare("med", self.med, found.med),
            compare("local-pref", self.local_pref, found.local_pref),
            compare("next-hop", self.next_hop, found.next_hop),
            compare("blackhole", self.blackhole, Some(blackholed)),
        ];
        (plain.into_iter().flatten())
            .chain(missing.map(|community| format!("it lacks the community {community}")))
            .chain(unwanted.map(|community| format!("it has the community {community}")))
            .collect()
    }
}

impl Test {
    /// How the outcome differs from what is expected, and the import rules that the route met.
    fn run(&self, blueprint: &Blueprint) -> Result<(Vec<String>, Vec<String>)> {
        let (mut simulation, prefix) = (blueprint.start(), self.route.prefix);
        for route in &self.given {
            route.send(&mut simulation)?;
            simulation.settle();
        }
        let from = self.route.send(&mut simulation)?;
        let to = self.to.as_ref().map(|to| simulation.connect(to, self.to_as, None)).transpose().map_err(Error::msg)?;
        simulation.settle();

        let explanation = simulation.explain(prefix);
        let path = explanation.iter().flat_map(|it| &it.paths).find(|it| it.path.from == from);
        let outcome = match (path.map(|it| &it.path), to) {
            (None, _) => Err(format!("no {from} route to it enters BGP")),
            (Some(path), _) if path.rejected.is_some() => Err(path.rejected.clone().unwrap_or_default()),
            (Some(path), None) => Ok(path.attributes.clone()),
            (Some(_), Some(to)) => {
                let withheld = explanation.as_ref().and_then(|it| it.withheld_from.get(&to)).cloned();
                let filter = RouteFilter {
                    prefix: Some(prefix),
                    view: View::Advertised,
                    neighbor: Some(to),
                    ..Default::default()
                };
                let mut sent = Vec::new();
                simulation.for_each_route(filter, |route| sent.extend(route.paths)).map_err(Error::msg)?;
                let ours = sent.into_iter().find(|path| path.from == from).map(|path| path.attributes);
                ours.ok_or_else(|| withheld.unwrap_or("another path is sent in its place".into()))
            }
        };
        let differences = match (self.expect, outcome) {
            (Verdict::Accept, Ok(found)) => self.result.differences(&found, simulation.is_blackholed(prefix)),
            (Verdict::Accept, Err(why)) => vec![format!("it is rejected: {why}")],
            (Verdict::Reject, Ok(_)) => vec!["it is accepted".into()],
            (Verdict::Reject, Err(_)) => Vec::new(),
        };
        Ok((differences, path.map(|it| it.import.clone()).unwrap_or_default()))
    }
}

pub fn run(blueprint: &Blueprint, files: &[PathBuf], warnings: Vec<String>) -> Result<Report> {
    let mut report = Report { passed: 0, failed: Vec::new(), warnings };
    for file in files {
        let tests = decode_file::<Tests>(file)?.test;
        ensure!(!tests.is_empty(), "{} has no [[test]]", file.display());
        for (index, test) in tests.iter().enumerate() {
            let about = test.name.clone().unwrap_or_else(|| format!("{} from {}", test.route.prefix, test.route.from));
            let name = format!("{}, test {} ({about})", file.display(), index + 1);
            match test.run(blueprint).with_context(|| format!("in {name}"))? {
                (differences, _) if differences.is_empty() => report.passed += 1,
                (differences, import) => report.failed.push(Failure { test: name, differences, import }),
            }
        }
    }
    Ok(report)
}

impl Report {
    /// Prints the report, and fails if a test did.
    pub fn print(&self, format: &Format) -> Result<()> {
        format.print(self, |out, _| {
            self.warnings.iter().try_for_each(|warning| out.hanging("warning: ", warning))?;
            for failure in &self.failed {
                out.hanging("FAILED ", &failure.test)?;
                for (mut label, lines) in [("Found", &failure.differences), ("Import", &failure.import)] {
                    lines.iter().try_for_each(|line| out.field(std::mem::take(&mut label), line))?;
                }
            }
            out.line(format_args!("{} passed.", counted(self.passed, "test", "tests")))
        })?;
        if !self.failed.is_empty() {
            bail!("{} failed", counted(self.failed.len(), "test", "tests"));
        }
        Ok(())
    }
}
