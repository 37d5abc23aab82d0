//! Each interface: its driver, XDP mode, queues, offloads and MTU.

use std::fs;
use std::process::Command;

use anyhow::Result;
use peregrine_common::api::dataplane::{self, Request};
use peregrine_common::configuration::{Dataplane, XdpMode};
use peregrine_common::linux::{Host, Link};
use peregrine_common::problems::{Problem, Severity};
use peregrine_common::text;
use peregrine_dataplane::device::{self, Profile, Reset};
use peregrine_dataplane::fib::{InterfaceKind, NetInterface};
use serde_json::Value;

use super::{Findings, quoted};
use crate::output::units::{counted, optional};
use crate::router::Router;

const JUMBO_MTU: u32 = 9000;

pub fn examine(config: &Dataplane, host: &Host, router: &Router, findings: &mut Findings) {
    let selection = peregrine_dataplane::select_ports(host, config);
    let last_interrupt_cpu = last_interrupt_cpu(selection.interfaces.values().filter(|interface| interface.is_port()));
    let running: Vec<dataplane::Interface> = router.all(&Request::Interfaces).unwrap_or_default();
    let parents = selection.interfaces.values().filter(|interface| !interface.routed).map(|port| &port.name);
    for name in config.interfaces.iter().chain(parents) {
        findings.about(&format!("Interface {name}"));
        let Some(link) = host.link_named(name) else {
            let meant = text::closest(name, host.links.values().map(|link| link.name.as_str()));
            let meant = optional(meant.map(|meant| format!(" (is it {meant}?)")));
            findings.problem(format!("it does not exist{meant}; to list those that do:")).fix("ip -brief link");
            continue;
        };
        let Some(interface) = selection.interfaces.get(&link.index).filter(|_| !selection.refused.contains_key(name))
        else {
            match selection.refused.get(name) {
                Some(why) => refused(link, host, why, findings),
                None => findings.ok("it is a macvlan that is down or is a VRRP backup's, so it forwards nothing"),
            }
            continue;
        };
        let details = details(name).unwrap_or_default();
        let carries_others =
            link.master.is_some() || selection.interfaces.values().any(|other| other.lower_index() == Some(link.index));
        state(link, &details, carries_others, findings);
        if !interface.is_port() {
            findings.ok(match interface.kind {
                InterfaceKind::Vlan { id, .. } => format!("it is VLAN {id} of its port"),
                InterfaceKind::Bond => {
                    format!("it is a bond that sends by {}", counted(interface.bond_members.len(), "member", "members"))
                }
                _ => "it is a macvlan on another interface".into(),
            });
            continue;
        }
        match Profile::read(link, selection.with_vlans.contains(&link.index)) {
            Ok(profile) => {
                xdp(config, &profile, last_interrupt_cpu, findings);
                queues(config, &profile, findings);
            }
            Err(error) => _ = findings.problem(format!("cannot examine its driver: {error}")),
        }
        other_program(link, &details, findings);
        merging_below(link, host, &details, findings);
        if let Some(problem) = running.iter().find(|port| port.name == *name).and_then(|port| port.problem.as_ref()) {
            findings.problem(format!("the running dataplane cannot use it: {problem}"));
        }
    }
}

fn ask(program: &str, arguments: &[&str]) -> Result<String> {
    // An ordinary user's PATH lacks the directory of the network tools.
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    Ok(String::from_utf8(Command::new(program).args(arguments).env("PATH", path).output()?.stdout)?)
}

/// What `ip` knows of a link and the host's view leaves out.
fn details(name: &str) -> Result<Value> {
    Ok(serde_json::from_str::<[Value; 1]>(&ask("ip", &["-json", "-details", "link", "show", "dev", name])?)
        .map(|[link]| link)?)
}

fn set(link: &Link, setting: &str) -> String {
    format!("ip link set dev {} {setting}", quoted(&link.name))
}

fn refused(link: &Link, host: &Host, why: &str, findings: &mut Findings) {
    let master = link.master.and_then(|master| host.links.get(&master));
    // To leave a bond would take the link away from the switch's aggregate too.
    if master.is_some_and(|master| matches!(master.kind.as_deref(), Some("bond" | "team"))) {
        findings.problem(format!("{why}, so list the bond in `interfaces` instead"));
        return;
    }
    let finding = findings.problem(why);
    if link.master.is_some() {
        finding.fix(set(link, "nomaster"));
    } else if link.mtu > JUMBO_MTU && link.mac.is_some() {
        finding.fix(set(link, &format!("mtu {JUMBO_MTU}")));
    }
}

fn state(link: &Link, details: &Value, carries_others: bool, findings: &mut Findings) {
    if link.up {
        findings.ok(format!("it is up, with MTU {}", link.mtu));
    } else if details["flags"].as_array().is_some_and(|flags| flags.contains(&"UP".into())) {
        findings.warning("it has no carrier: check the cable and the far end");
    } else {
        findings.problem("it is set down").fix(set(link, "up"));
    }
    if link.addresses.is_empty() && !carries_others {
        findings.warning("it has no address").fix(format!("ip address add ADDRESS/LENGTH dev {}", quoted(&link.name)));
    }
}

fn add(findings: &mut Findings, problem: Problem) {
    let finding = if problem.severity == Severity::Warning {
        findings.warning(problem.message)
    } else {
        findings.problem(problem.message)
    };
    problem.fix.into_iter().for_each(|fix| finding.fix(fix));
}

fn xdp(config: &Dataplane, profile: &Profile, last_interrupt_cpu: u32, findings: &mut Findings) {
    let (driver, features) = (profile.driver(), profile.features());
    match (profile.refusal(config.xdp_mode), profile.fallback()) {
        (Some(refusal), _) => add(findings, refusal),
        // A running dataplane reports the same, and it is shown once.
        (None, Some(fallback)) => findings.report(fallback),
        (None, None) if config.xdp_mode == XdpMode::Generic => {
            findings.warning(format!("driver {driver} has native XDP, but `xdp-mode` asks for generic, which is slow"));
        }
        (None, None) => {
            let copying = if features.zero_copy { "and" } else { "but no" };
            findings.ok(format!("driver {driver} has native XDP, {copying} zero-copy"));
            profile.native_warnings(last_interrupt_cpu).into_iter().for_each(|warning| add(findings, warning));
        }
    }
    profile.hidden_tags().into_iter().for_each(|warning| add(findings, warning));
    if profile.quirks().reset != Reset::Never {
        findings.ok("a cold start and a stop take its link down for a moment, and a restart does not");
    }
    // Other drivers learn to take redirects when our program is attached.
    if driver == "veth" && !features.takes_redirects {
        findings
            .warning("XDP cannot send out of it, so nothing leaves by it while the dataplane restarts; at its far end:")
            .fix("ethtool -K PEER gro on");
    }
}

fn other_program(link: &Link, details: &Value, findings: &mut Findings) {
    if let Some(program) = details.get("xdp")
        && program["prog"]["name"].as_str().is_some_and(|name| !matches!(name, "peregrine" | "peregrine_relay"))
    {
        let mode = if program["mode"] == 2 { "xdpgeneric" } else { "xdp" };
        findings
            .problem(format!("another XDP program, {}, is attached", program["prog"]["name"]))
            .fix(set(link, &format!("{mode} off")));
    }
}

fn queues(config: &Dataplane, profile: &Profile, findings: &mut Findings) {
    let (pairs, workers) = (profile.queue_pairs(), config.cpus.len().max(1) as u32);
    let message =
        format!("{} for {}", counted(pairs, "queue pair", "queue pairs"), counted(workers, "worker", "workers"));
    if pairs >= workers {
        return findings.ok(message);
    }
    match profile.set_queues(workers) {
        Some(command) => findings.warning(format!("{message}, so some are not started")).fix(command),
        None => _ = findings.warning(format!("{message}, and it cannot have so many; list fewer `cpus`")),
    }
}

/// Warns of each device under a bridge, VXLAN or macvlan that merges TCP segments before the XDP program sees them.
fn merging_below(link: &Link, host: &Host, details: &Value, findings: &mut Findings) {
    // `link` names a veth's peer too, which is not below it.
    let carriers = [&details["linkinfo"]["info_data"]["link"], &details["link"]];
    let is_below = |other: &&Link| {
        other.master == Some(link.index)
            || (link.kind.as_deref() != Some("veth") && carriers.iter().any(|name| **name == other.name))
    };
    for lower in host.links.values().filter(is_below).filter(|lower| device::has_gro(&lower.name).unwrap_or(false)) {
        let why = format!(
            "GRO on {} below it merges TCP segments, which a worker must then cut up again, slowly",
            lower.name
        );
        findings.warning(why).fix(format!("ethtool -K {} gro off", quoted(&lower.name)));
    }
}

/// The highest CPU that handles an interrupt of any of the ports. If that cannot be told, it is the highest of all.
fn last_interrupt_cpu<'a>(ports: impl Iterator<Item = &'a NetInterface>) -> u32 {
    let last_in = |list: &str| fs::read_to_string(list).ok()?.trim().rsplit([',', '-']).next()?.parse::<u32>().ok();
    let of_port = |port: &NetInterface| {
        let interrupts = fs::read_dir(format!("/sys/class/net/{}/device/msi_irqs", port.name)).ok()?.flatten();
        interrupts
            .filter_map(|irq| last_in(&format!("/proc/irq/{}/effective_affinity_list", irq.file_name().display())))
            .max()
    };
    let last_online = last_in("/sys/devices/system/cpu/online").unwrap_or(0);
    ports.map(|port| of_port(port).unwrap_or(last_online)).max().unwrap_or(0)
}
