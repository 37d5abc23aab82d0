//! `peregrine trace`: prints live packets with the dataplane's verdicts.

mod pcap;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use peregrine_common::api::dataplane::{Request, TraceDetails, TraceFilter, Verdict};

use crate::output::units::{counted, optional};
use crate::output::{Format, Output};
use crate::router::{Destination, File};

const PROTOCOLS: [(&str, u8); 7] =
    [("icmp", 1), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("icmp6", 58), ("sctp", 132)];

#[derive(clap::Args)]
pub struct Args {
    /// Only packets from or to this address or prefix
    #[arg(value_name = "ADDRESS-OR-PREFIX")]
    host: Option<Destination>,
    /// Only packets from this address or prefix
    #[arg(long, value_name = "ADDRESS")]
    source: Option<Destination>,
    /// Only packets to this address or prefix
    #[arg(long, value_name = "ADDRESS")]
    destination: Option<Destination>,
    /// Only tcp, udp, icmp, icmp6, or a number
    #[arg(long, value_parser = protocol)]
    protocol: Option<u8>,
    /// Only packets from or to this port
    #[arg(long)]
    port: Option<u16>,
    /// Only packets that arrived on this interface
    #[arg(short, long, value_name = "NAME")]
    interface: Option<String>,
    /// Only packets with this verdict
    #[arg(long, ignore_case = true, value_parser = verdicts())]
    verdict: Option<Verdict>,
    /// Stop after this many packets
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<usize>,
    /// Also write the packets to a pcap file
    #[arg(short = 'w', long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

pub fn protocol(text: &str) -> Result<u8, &'static str> {
    let named = PROTOCOLS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, number)| *number);
    named.or(text.parse().ok()).ok_or("give tcp, udp, icmp, icmp6, gre, esp, sctp or a number up to 255")
}

pub fn protocol_name(number: u8) -> String {
    let named = PROTOCOLS.iter().find(|(_, known)| *known == number);
    named.map_or_else(|| format!("protocol {number}"), |(name, _)| name.to_string())
}

/// Formats an address with its port, if it has one.
pub fn endpoint(address: IpAddr, port: Option<u16>) -> String {
    port.map_or_else(|| address.to_string(), |port| SocketAddr::new(address, port).to_string())
}

fn verdicts() -> impl TypedValueParser<Value = Verdict> {
    PossibleValuesParser::new(Verdict::ALL.iter().map(|verdict| verdict.name()))
        .try_map(|name| serde_json::from_value(name.to_lowercase().into()))
}

impl Args {
    pub fn run(self) -> Result<()> {
        let [host, source, destination] = [self.host, self.source, self.destination].map(|end| Some(end?.prefix));
        let Args { protocol, port, interface, verdict, .. } = self;
        let filter = TraceFilter { host, source, destination, protocol, port, interface, verdict };
        let packets = self.file.router()?.follow::<TraceDetails, _>(&Request::Trace(filter))?;
        let create =
            |path: PathBuf| pcap::Writer::create(&path).with_context(|| format!("cannot write {}", path.display()));
        let mut pcap = self.pcap.map(create).transpose()?;
        Output::with(|out| {
            for packet in packets.take(self.count.unwrap_or(usize::MAX)) {
                let packet = packet?;
                if let Some(pcap) = &mut pcap {
                    pcap.write(&packet.packet).context("cannot write the pcap file")?;
                }
                if self.format.json {
                    out.json(&packet)?
                } else {
                    describe(out, &packet)?
                }
                // Flush now, because a trace usually ends with Ctrl-C.
                out.flush()?;
            }
            Ok(())
        })
    }
}

fn describe(out: &mut Output, TraceDetails { packet, rule, .. }: &TraceDetails) -> Result<()> {
    if packet.missed > 0 {
        out.line(format_args!("({} too fast to trace)", counted(packet.missed, "packet came", "packets came")))?;
    }
    let (seconds, microseconds) = (packet.time_microseconds / 1_000_000, packet.time_microseconds % 1_000_000);
    let time = format!("{:02}:{:02}:{:02}.{microseconds:06} ", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    let protocol = optional(packet.protocol.map(protocol_name));
    let flow = match packet.source.zip(packet.destination) {
        Some((from, to)) => {
            format!("{protocol} {} > {}", endpoint(from, packet.source_port), endpoint(to, packet.destination_port))
        }
        None => "not IP".into(),
    };
    let fate = [
        Some(packet.verdict.to_string()),
        packet.reason.as_ref().map(|reason| format!(" {reason}")),
        rule.as_ref().map(|rule| format!(" by {rule}")),
        packet.next_hop.map(|address| format!(" to {address}")),
        packet.out_interface.as_ref().map(|name| format!(" on {name}")),
        packet.route.map(|prefix| format!(", route {prefix}")),
    ];
    let fate: String = fate.into_iter().flatten().collect();
    out.hanging(&time, format_args!("{} {flow} {} bytes: {fate} ({})", packet.interface, packet.length, packet.engine))
}
