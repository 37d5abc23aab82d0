//! The dataplane's tables.

use anyhow::Result;
use peregrine_common::api::dataplane::{Action, FibEntry, Interface, Neighbor, NextHop, Request};
use peregrine_common::configuration::ReversePath;

use super::Rows;
use crate::output::units::{counted, duration, flags, joined, keyword, optional, scaled};
use crate::output::{Output, Table};
use crate::router::{Destination, Router};

pub fn lookup(router: &Router, destination: Destination) -> Result<FibEntry> {
    router.one(&Request::Lookup { address: destination.prefix.address() })
}

/// Formats a next hop as `192.0.2.2 on eth1`, with its weight if the weights in `all` differ.
fn way(hop: &NextHop, all: &[NextHop]) -> String {
    let unequal = all.iter().any(|other| other.weight != hop.weight);
    let weight = optional(unequal.then(|| format!(" weight {}", hop.weight)));
    format!("{} on {}{weight}", hop.address.map_or("directly".into(), |address| address.to_string()), hop.interface)
}

fn remarks(entry: &FibEntry) -> String {
    flags([(entry.on_backup, "on its backup"), (entry.stale, "stale")])
}

pub fn describe_fib_entry(out: &mut Output, destination: Destination, entry: &FibEntry) -> Result<()> {
    let Some(prefix) = entry.prefix else { return out.line(format_args!("The FIB has no route for {destination}.")) };
    out.line(format_args!("The FIB matches {} with {prefix}", destination.prefix.address()))?;
    out.field("Source", optional(entry.source))?;
    let action = match entry.action {
        Action::Forward => "forward",
        Action::Local => "pass to the host, whose address it is",
        Action::Kernel => "pass to the kernel, as the route does not leave by a port",
        Action::Blackhole => "drop in silence",
        Action::Unreachable | Action::NoRoute => "drop, and answer that it is unreachable",
        Action::LinkDown => "drop, as every next hop's link is down",
    };
    out.field("Action", action)?;
    for (label, hops) in [("Next hop", &entry.next_hops), ("Backup", &entry.backup)] {
        for hop in hops {
            let unresolved = if entry.action == Action::Forward { ", not resolved yet" } else { "" };
            let mac = hop.mac.as_ref().map_or(unresolved.into(), |mac| format!(", MAC {mac}"));
            out.field(label, way(hop, hops) + &mac)?;
        }
    }
    out.field("State", remarks(entry))
}

pub fn fib(out: &mut Output, entries: Rows<FibEntry>) -> Result<()> {
    let mut table = Table::new(out, &["Prefix", "Source", "Next hops"]);
    for entry in entries {
        let entry = entry?;
        let action = (entry.action != Action::Forward).then(|| entry.action.to_string());
        let ways = entry.next_hops.iter().map(|hop| way(hop, &entry.next_hops));
        let remarks = Some(remarks(&entry)).filter(|remarks| !remarks.is_empty());
        table.row([
            optional(entry.prefix),
            optional(entry.source),
            joined(action.into_iter().chain(ways).chain(remarks), ", "),
        ])?;
    }
    table.finish("The FIB has no such routes.")
}

pub fn arp(out: &mut Output, neighbors: Rows<Neighbor>) -> Result<()> {
    let mut table = Table::new(out, &["Address", "Interface", "MAC", "State", ">For", ""]);
    for neighbor in neighbors {
        let neighbor = neighbor?;
        let held = format!("{} held", neighbor.held_packets);
        table.row([
            neighbor.address.to_string(),
            neighbor.interface,
            optional(neighbor.mac),
            neighbor.state.to_string(),
            duration(neighbor.age_seconds),
            flags([(neighbor.gateway, "gateway"), (neighbor.held_packets > 0, &held)]),
        ])?;
    }
    table.finish("The neighbor cache is empty.")
}

pub fn interfaces(out: &mut Output, interfaces: Rows<Interface>) -> Result<()> {
    for (number, interface) in interfaces.enumerate() {
        if number > 0 {
            out.line("")?;
        }
        describe_interface(out, &interface?)?;
    }
    Ok(())
}

fn describe_interface(out: &mut Output, interface: &Interface) -> Result<()> {
    let Interface { name, mtu, counters, .. } = interface;
    if interface.index.is_none() {
        return out.line(format_args!("{name} does not exist"));
    }
    let mac = optional(interface.mac.as_ref().map(|mac| format!(", MAC {mac}")));
    out.line(format_args!("{name} is {}, MTU {mtu}{mac}", if interface.up { "up" } else { "down" }))?;
    out.field("Problem", optional(interface.problem.as_ref()))?;
    out.field("Addresses", interface.addresses.join(" "))?;
    out.field("Reverse path", keyword(Some(interface.reverse_path).filter(|check| *check != ReversePath::Off)))?;
    if let Some((parent, tag)) = interface.parent.as_ref().zip(interface.vlan) {
        return out.field("VLAN", format_args!("{tag} on {parent}, which counts its traffic"));
    }
    let queues = counted(interface.queues.len(), "queue", "queues");
    let sender = if interface.takes_redirects { "" } else { ", takes no redirects so a worker sends" };
    out.field("XDP", interface.xdp_mode.map_or("not attached".into(), |mode| format!("{mode}, {queues}{sender}")))?;
    let traffic = |packets, bytes| format!("{}, {} bytes", counted(packets, "packet", "packets"), scaled(bytes as f64));
    out.field("Received", traffic(counters.rx_packets, counters.rx_bytes))?;
    out.field(
        "  forwarded",
        format_args!("{} ({} by the XDP program)", counters.forwarded, counters.forwarded_in_xdp),
    )?;
    out.field("  for the host", counters.to_host)?;
    out.field("  dropped", joined(counters.drops.iter().map(|(reason, count)| format!("{count} {reason}")), ", "))?;
    out.field("Sent", traffic(counters.tx_packets, counters.tx_bytes))?;
    for queue in &interface.queues {
        let errors =
            queue.errors.iter().filter(|(_, count)| **count > 0).map(|(kind, count)| format!("{count} {kind}"));
        out.field(&format!("Queue {} errors", queue.queue), joined(errors, ", "))?;
    }
    Ok(())
}
