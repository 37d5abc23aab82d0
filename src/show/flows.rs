//! `peregrine show flows`: the largest parts of the traffic, from the dataplane's samples.

use std::fmt::Display;

use anyhow::Result;
use peregrine_common::api::dataplane::{ExtraRequest, Verdict};
use peregrine_common::api::flows::{Flow, Flows, FlowsQuery, Talker};

use crate::output::units::{counted, optional, scaled};
use crate::output::{Format, Output, Table};
use crate::router::Router;
use crate::trace::{endpoint, protocol_name};

/// The first heading of each table, and so of each line that `top` sets in bold.
pub const HEADINGS: [&str; 7] =
    ["Flow ", "Source ", "Destination ", "Source prefix ", "Destination prefix ", "Source AS ", "Destination AS "];

#[derive(clap::Args)]
pub struct Args {
    /// How far back to look
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(FlowsQuery::MAX_SECONDS)))]
    seconds: u32,
    /// How many rows each table has
    #[arg(short = 'n', long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(FlowsQuery::MAX_COUNT)))]
    count: u32,
    /// Rank by packets instead of bytes
    #[arg(long)]
    by_packets: bool,
    /// Show the packets that FlowSpec rules have sampled
    #[arg(long)]
    rules: bool,
}

impl Args {
    pub fn run(self, router: &Router, format: &Format) -> Result<()> {
        let mut query = FlowsQuery::default();
        (query.seconds, query.count) = (self.seconds, self.count);
        (query.by_packets, query.rules) = (self.by_packets, self.rules);
        format.print(&router.one(&ExtraRequest::Flows(query))?, describe)
    }
}

pub fn describe(out: &mut Output, flows: &Flows) -> Result<()> {
    if !flows.sampling {
        return out.line("Sampling is off. Add an [sflow] table to the file and reload. It needs no collector.");
    }
    let (total, seconds) = (flows.total, flows.seconds);
    if total.samples == 0 {
        return out.line(format_args!("No packet was sampled in the last {seconds:.0} s."));
    }
    let [packets, bits] = [total.packets_per_second, total.bits_per_second].map(|rate| scaled(rate as f64));
    let samples = counted(total.samples, "sample", "samples");
    out.line(format_args!("About {packets} packets/s and {bits} bit/s, from {samples} in the last {seconds:.0} s"))?;

    let [flow, source, destination, source_prefix, destination_prefix, source_as, destination_as] = HEADINGS;
    out.line("")?;
    let mut table = Table::new(out, &[flow, ">Pkt/s", ">Bit/s", "Way"]);
    for Talker { key, traffic, .. } in &flows.flows {
        let [packets, bits] = [traffic.packets_per_second, traffic.bits_per_second].map(|rate| scaled(rate as f64));
        table.row([ends(key), packets, bits, way(key)])?;
    }
    table.finish("None of the samples is of an IP packet.")?;
    talkers(out, source, &flows.sources, total.bytes)?;
    talkers(out, destination, &flows.destinations, total.bytes)?;
    talkers(out, source_prefix, &flows.source_prefixes, total.bytes)?;
    talkers(out, destination_prefix, &flows.destination_prefixes, total.bytes)?;
    talkers(out, source_as, &flows.source_asns, total.bytes)?;
    talkers(out, destination_as, &flows.destination_asns, total.bytes)
}

fn talkers(out: &mut Output, heading: &str, talkers: &[Talker<impl Display>], all_bytes: u64) -> Result<()> {
    if talkers.is_empty() {
        return Ok(());
    }
    out.line("")?;
    let mut table = Table::new(out, &[heading, ">Pkt/s", ">Bit/s", ">Of bytes", ">Samples"]);
    for Talker { key, traffic, .. } in talkers {
        let [packets, bits] = [traffic.packets_per_second, traffic.bits_per_second].map(|rate| scaled(rate as f64));
        let share = format!("{:.0}%", 100.0 * traffic.bytes as f64 / all_bytes as f64);
        table.row([key.to_string(), packets, bits, share, traffic.samples.to_string()])?;
    }
    table.finish("")
}

/// Formats a flow as `udp 192.0.2.1:123 > 203.0.113.5:4000`.
fn ends(flow: &Flow) -> String {
    let (source, destination) =
        (endpoint(flow.source, flow.source_port), endpoint(flow.destination, flow.destination_port));
    format!("{} {source} > {destination}", protocol_name(flow.protocol))
}

fn way(flow: &Flow) -> String {
    let end = match flow.verdict {
        Verdict::Drop => format!("drop, {}", optional(flow.reason.as_ref())),
        Verdict::Host => "host".into(),
        Verdict::Forward | Verdict::Hold => flow.out_interface.clone().unwrap_or("forward".into()),
    };
    format!("{} > {end}", flow.interface)
}
