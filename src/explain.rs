//! `peregrine explain`: one answer from both processes, in the order that a route travels.

use std::collections::BTreeMap;

use anyhow::Result;
use peregrine_common::api::controlplane::{ExplainedPath, Explanation, Request};
use peregrine_common::api::dataplane::{self, FibEntry, RouteSource};
use peregrine_common::api::filters::{FilterExplanation, Traffic};
use peregrine_common::api::protection::ClassStatus;
use serde::Serialize;

use crate::output::units::counted;
use crate::output::{Format, Output};
use crate::router::{Destination, File, if_running};
use crate::show;

#[derive(clap::Args)]
pub struct Args {
    /// Where the traffic is going
    #[arg(value_name = "ADDRESS-OR-PREFIX")]
    destination: Destination,
    /// For filters: where the traffic comes from
    #[arg(long, value_name = "ADDRESS")]
    source: Option<Destination>,
    /// For filters: tcp, udp, icmp, icmp6, or a number
    #[arg(long, value_parser = crate::trace::protocol)]
    protocol: Option<u8>,
    /// For filters: the traffic's source port
    #[arg(long, value_name = "PORT")]
    source_port: Option<u16>,
    /// For filters: the traffic's destination port
    #[arg(long, value_name = "PORT")]
    destination_port: Option<u16>,
    /// For filters: where the traffic arrives
    #[arg(short, long, value_name = "NAME")]
    interface: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

/// The answers of the two processes. Each is `None` if its process is not running.
#[derive(Serialize)]
struct Answer {
    routes: Option<Vec<Explanation>>,
    fib: Option<FibEntry>,
    /// The FlowSpec rules that can match some of the traffic.
    flowspec: Vec<show::flowspec::Row>,
    /// The class of self-protection that the traffic is in, if any.
    protection: Option<ClassStatus>,
    /// What each filter that the traffic may pass does with it.
    filters: Vec<FilterExplanation>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let router = self.file.router()?;
        let routes = if_running(router.all(&Request::Explain { prefix: self.destination.prefix }))?;
        let fib = if_running(show::lookup(&router, self.destination))?;
        router.require(routes.is_some() || fib.is_some())?;
        let flowspec = show::flowspec::rows(&router, Some(self.destination.prefix))?;
        let protection = fib.as_ref().and_then(|entry| show::protection::class_of(&router, entry));
        let mut traffic = Traffic::to(self.destination.prefix);
        (traffic.source, traffic.protocol) = (self.source.map(|source| source.prefix), self.protocol);
        (traffic.source_port, traffic.destination_port) = (self.source_port, self.destination_port);
        traffic.interface = self.interface;
        let asks_of_filters = traffic != Traffic::to(self.destination.prefix);
        let filters = match if_running(router.all(&dataplane::ExtraRequest::ExplainFilters { traffic })) {
            Err(error) if asks_of_filters => return Err(error),
            // A dataplane that is too old to know the request has no filters.
            answer => answer.ok().flatten().unwrap_or_default(),
        };
        self.format.print(&Answer { routes, fib, flowspec, protection, filters }, |out, answer| {
            describe(out, self.destination, answer)?;
            show::describe_filters(out, &answer.filters)?;
            if answer.flowspec.is_empty() {
                return Ok(());
            }
            out.line("")?;
            out.line("FlowSpec rules that can match this traffic, in order:")?;
            show::flowspec::table(out, &answer.flowspec)
        })
    }
}

fn describe(out: &mut Output, destination: Destination, answer: &Answer) -> Result<()> {
    match answer.routes.as_deref() {
        None => out.line("The control plane is not running.")?,
        Some([]) => out.line(format_args!("No BGP or static route covers {destination}."))?,
        Some(routes) => {
            for (number, route) in routes.iter().enumerate() {
                if number > 0 {
                    out.line("")?;
                }
                describe_route(out, route)?;
            }
        }
    }
    out.line("")?;
    let Some(entry) = &answer.fib else { return out.line("The dataplane is not running.") };
    show::describe_fib_entry(out, destination, entry)?;
    answer.protection.iter().try_for_each(|class| show::protection::describe(out, class))?;
    let offered = answer.routes.iter().flatten().any(|route| route.forwarding.is_some());
    if offered && matches!(entry.source, Some(RouteSource::Local | RouteSource::Connected | RouteSource::Kernel)) {
        out.field("Note", "the host's own route is used in place of the one above")?;
    }
    Ok(())
}

fn describe_route(out: &mut Output, route: &Explanation) -> Result<()> {
    let unusable = if route.paths.iter().any(|path| path.path.best) { "" } else { ", and no winner" };
    out.line(format_args!("{} has {}{unusable}", route.prefix, counted(route.paths.len(), "path", "paths")))?;
    route.paths.iter().try_for_each(|path| describe_path(out, path))?;
    if route.resolution.is_empty() && route.forwarding.is_none() && !unusable.is_empty() {
        return Ok(());
    }
    out.line("")?;
    out.line("Outcome")?;
    steps(out, "Resolution", &route.resolution)?;
    out.field("For the FIB", route.forwarding.as_deref().unwrap_or("nothing"))?;
    out.field(
        "Advertised to",
        if route.advertised_to.is_empty() { "nobody".into() } else { route.advertised_to.join(" ") },
    )?;
    let mut by_reason = BTreeMap::<_, Vec<&str>>::new();
    for (neighbor, reason) in &route.withheld_from {
        by_reason.entry(reason).or_default().push(neighbor);
    }
    let withheld: Vec<_> = by_reason.iter().map(|(reason, names)| format!("{}: {reason}", names.join(" "))).collect();
    steps(out, "Withheld from", &withheld)
}

fn describe_path(out: &mut Output, ExplainedPath { path, received, import }: &ExplainedPath) -> Result<()> {
    show::describe_path(out, path)?;
    steps(out, "Import", import)?;
    let Some(received) = received else { return Ok(()) };
    let pairs = show::describe_attributes(received).into_iter().zip(show::describe_attributes(&path.attributes));
    let changed = pairs.filter(|(before, after)| before != after).map(|((label, before), _)| {
        if before.is_empty() { format!("{label}: none") } else { format!("{label}: {before}") }
    });
    steps(out, "As received", &changed.collect::<Vec<_>>())
}

/// Prints one step on each line, with the label on the first line.
fn steps(out: &mut Output, mut label: &str, steps: &[String]) -> Result<()> {
    steps.iter().try_for_each(|step| out.field(std::mem::take(&mut label), step))
}
