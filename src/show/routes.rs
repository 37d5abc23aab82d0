//! BGP paths: a table of many prefixes, or everything about one.

use anyhow::Result;
use peregrine_common::Family;
use peregrine_common::api::controlplane::{
    Attributes, Path, PathDetails, Request, RouteDetails, RouteFilter, Scope, View,
};

use super::{Rows, list};
use crate::output::units::{counted, duration, flags, joined, optional};
use crate::output::{Format, Output, Table};
use crate::router::{Destination, File, Router};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("view"))]
pub struct Args {
    /// A prefix, or an address to find the longest match for
    #[arg(value_name = "ADDRESS-OR-PREFIX")]
    destination: Option<Destination>,
    /// Also the more specific prefixes
    #[arg(long, requires = "destination")]
    longer: bool,
    /// Only from this neighbor; with --advertised, to it
    #[arg(long, value_name = "ADDRESS", value_parser = crate::act::neighbor_name)]
    neighbor: Option<String>,
    /// Only AS paths that match, as in policies
    #[arg(long, value_name = "PATTERN")]
    as_path: Option<String>,
    /// Only paths with this community
    #[arg(long)]
    community: Option<String>,
    /// Only IPv4
    #[arg(short = '4', long, conflicts_with = "ipv6")]
    ipv4: bool,
    /// Only IPv6
    #[arg(short = '6', long)]
    ipv6: bool,
    /// Only the best path of each prefix
    #[arg(long)]
    best: bool,
    /// Every path as it came, before import
    #[arg(long, group = "view")]
    received: bool,
    /// The paths that import refused, and why
    #[arg(long, group = "view")]
    rejected: bool,
    /// The paths as they are sent to --neighbor
    #[arg(long, group = "view", requires = "neighbor")]
    advertised: bool,
    /// Every attribute of each path
    #[arg(long)]
    detail: bool,
}

impl Args {
    pub fn run(self, router: &Router, format: &Format) -> Result<()> {
        let scope = match self.destination {
            Some(_) if self.longer => Scope::OrLonger,
            Some(Destination { is_address: true, .. }) => Scope::LongestMatch,
            _ => Scope::Exact,
        };
        let views =
            [(self.received, View::Received), (self.rejected, View::Rejected), (self.advertised, View::Advertised)];
        let filter = RouteFilter {
            prefix: self.destination.map(|destination| destination.prefix),
            scope,
            view: views.into_iter().find_map(|(chosen, view)| chosen.then_some(view)).unwrap_or_default(),
            neighbor: self.neighbor,
            as_path: self.as_path,
            community: self.community,
            family: self.ipv4.then_some(Family::Ipv4).or(self.ipv6.then_some(Family::Ipv6)),
            best: self.best,
        };
        let none = match self.destination {
            Some(destination) => format!("There is no route for {destination}."),
            None => "There are no routes.".into(),
        };
        let print = if self.detail || self.destination.is_some() && !self.longer { details } else { table };
        list(router, format, Request::ShowRoutes(filter), |out, routes| print(out, routes, &none))
    }
}

fn table(out: &mut Output, routes: Rows<RouteDetails>, none: &str) -> Result<()> {
    let mut table = Table::new(out, &["  Prefix", "Next hop", ">Pref", ">MED", ">Age", "AS path"]);
    for route in routes {
        let route = route?;
        for PathDetails { path, age_seconds, unreachable, .. } in route.paths {
            let mark = match path {
                Path { rejected: Some(_), .. } => 'x',
                Path { best: true, .. } => '*',
                Path { multipath: true, .. } => '=',
                _ if unreachable.is_some() => '!',
                _ => ' ',
            };
            let unreachable = optional(unreachable.map(|why| format!("unusable: {why}")));
            let remarks = flags([
                (!unreachable.is_empty(), &unreachable),
                (path.stale, "stale"),
                (path.hijack, "flagged as a hijack"),
            ]);
            let attributes = path.attributes;
            table.row([
                format!("{mark} {}", route.prefix),
                attributes.next_hop.map_or(path.from, |address| address.to_string()),
                optional(attributes.local_pref),
                optional(attributes.med),
                optional(age_seconds.map(duration)),
                attributes.as_path,
            ])?;
            match path.rejected {
                Some(reason) => table.note(format!("rejected: {reason}")),
                None if !remarks.is_empty() => table.note(remarks),
                None => {}
            }
        }
    }
    table.finish(none)
}

fn details(out: &mut Output, routes: Rows<RouteDetails>, none: &str) -> Result<()> {
    let mut any = false;
    for route in routes {
        let route = route?;
        if std::mem::replace(&mut any, true) {
            out.line("")?;
        }
        out.line(format_args!("{} has {}", route.prefix, counted(route.paths.len(), "path", "paths")))?;
        for details in &route.paths {
            describe_path(out, &details.path)?;
            out.field("Unusable", optional(details.unreachable.as_ref()))?;
            out.field("Age", optional(details.age_seconds.map(duration)))?;
        }
    }
    if any { Ok(()) } else { out.line(none) }
}

/// Prints a path: a heading that says whether it won, lost or was rejected, and then its attributes.
pub fn describe_path(out: &mut Output, path: &Path) -> Result<()> {
    let fate = match path {
        Path { rejected: Some(reason), .. } => format!(": rejected: {reason}"),
        Path { best: true, .. } => ": best".into(),
        Path { multipath: true, .. } => ": shares the traffic with the best".into(),
        Path { lost_at: Some(step), .. } => format!(": lost at {step}"),
        _ => String::new(),
    };
    let id = optional(path.path_id.map(|id| format!(", path id {id}")));
    out.line("")?;
    out.hanging("From ", format_args!("{}{id}{fate}", path.from))?;
    describe_attributes(&path.attributes).into_iter().try_for_each(|(label, value)| out.field(label, value))?;
    out.field("RPKI", optional(path.rpki.as_ref()))?;
    out.field("ASPA", optional(path.aspa.as_ref()))?;
    out.field("Flags", flags([(path.stale, "stale"), (path.hijack, "hijack")]))
}

/// Every attribute's label and value, which is empty where the path lacks it.
pub fn describe_attributes(attributes: &Attributes) -> [(&'static str, String); 12] {
    let communities = [&attributes.communities, &attributes.extended_communities, &attributes.large_communities];
    [
        ("AS path", attributes.as_path.clone()),
        ("Next hop", joined(attributes.next_hop.iter().chain(&attributes.link_local_next_hop), " ")),
        ("Local pref", optional(attributes.local_pref)),
        ("MED", optional(attributes.med)),
        ("Origin", attributes.origin.clone()),
        ("Communities", joined(communities.into_iter().flatten(), " ")),
        ("Aggregator", optional(attributes.aggregator.as_ref())),
        ("Aggregate", flags([(attributes.atomic_aggregate, "atomic")])),
        ("Originator", optional(attributes.originator_id)),
        ("Cluster list", joined(&attributes.cluster_list, " ")),
        ("OTC", optional(attributes.only_to_customer)),
        ("Unknown types", joined(&attributes.unknown, " ")),
    ]
}

#[derive(clap::Args)]
pub struct WatchArgs {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

impl WatchArgs {
    pub fn run(self) -> Result<()> {
        let mut routes = self.file.router()?.follow::<RouteDetails, _>(&Request::Watch)?;
        Output::with(|out| {
            while let Some(route) = routes.next().transpose()? {
                match route.paths.first().map(|details| &details.path) {
                    _ if self.format.json => out.json(&route)?,
                    Some(Path { from, attributes: Attributes { as_path, .. }, .. }) => {
                        out.hanging("+ ", format_args!("{} from {from}  {as_path}", route.prefix))?;
                    }
                    None => out.hanging("- ", route.prefix)?,
                }
                if routes.is_drained() {
                    out.flush()?;
                }
            }
            Ok(())
        })
    }
}
