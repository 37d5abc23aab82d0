//! Each interface: its driver, XDP mode, queues, offloads and MTU.

use std::process::Command;

use anyhow::Result;
use peregrine_common::api::dataplane::{self, Request};
use peregrine_common::configuration::{Dataplane, XdpMode};
use peregrine_common::host::{Host, Link};
use peregrine_common::text;
use peregrine_dataplane::device::{self, XdpFeatures};
use serde_json::Value;

use super::{Findings, quoted};
use crate::output::units::{counted, optional};
use crate::router::Router;

/// Above about this, a frame does not fit in one page, and the driver must support XDP over several.
const ONE_BUFFER_MTU: u32 = 3498;
const JUMBO_MTU: u32 = 9000;

pub fn examine(config: &Dataplane, host: &Host, router: &Router, findings: &mut Findings) {
    let selection = peregrine_dataplane::select_ports(host, config);
    let features = device::xdp_features().unwrap_or_default();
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
        let Some(interface) = selection.interfaces.get(&link.index) else {
            refused(link, &optional(selection.refused.get(name)), findings);
            continue;
        };
        let details = details(name).unwrap_or_default();
        let carries_sub_interfaces =
            selection.interfaces.values().any(|other| !other.is_port() && other.port_index() == link.index);
        state(link, &details, carries_sub_interfaces, findings);
        if let Some(tag) = interface.vlan_id() {
            findings.ok(format!("it is VLAN {tag} of its port"));
            continue;
        }
        xdp(config, link, features.get(&link.index).copied().unwrap_or_default(), &details, findings);
        queues(config, link, findings);
        offloads(link, findings);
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
    Ok(serde_json::from_str::<[Value; 1]>(&ask("ip", &["-json", "link", "show", "dev", name])?).map(|[link]| link)?)
}

fn set(link: &Link, setting: &str) -> String {
    format!("ip link set dev {} {setting}", quoted(&link.name))
}

fn refused(link: &Link, why: &str, findings: &mut Findings) {
    let finding = findings.problem(why);
    if link.master.is_some() {
        finding.fix(set(link, "nomaster"));
    } else if link.mtu > JUMBO_MTU && link.mac.is_some() {
        finding.fix(set(link, &format!("mtu {JUMBO_MTU}")));
    }
}

fn state(link: &Link, details: &Value, carries_sub_interfaces: bool, findings: &mut Findings) {
    if link.up {
        findings.ok(format!("it is up, with MTU {}", link.mtu));
    } else if details["flags"].as_array().is_some_and(|flags| flags.contains(&"UP".into())) {
        findings.warning("it has no carrier: check the cable and the far end");
    } else {
        findings.problem("it is set down").fix(set(link, "up"));
    }
    if link.addresses.is_empty() && !carries_sub_interfaces {
        findings.warning("it has no address").fix(format!("ip address add ADDRESS/LENGTH dev {}", quoted(&link.name)));
    }
}

fn xdp(config: &Dataplane, link: &Link, features: XdpFeatures, details: &Value, findings: &mut Findings) {
    let driver = device::driver(&link.name).unwrap_or_else(|_| "unknown".into());
    match (features.native, config.xdp_mode) {
        (true, XdpMode::Generic) => {
            _ = findings
                .warning(format!("driver {driver} has native XDP, but `xdp-mode` asks for generic, which is slow"))
        }
        (true, _) => {
            let copying = if features.zero_copy { "and" } else { "but no" };
            findings.ok(format!("driver {driver} has native XDP, {copying} zero-copy"));
        }
        (false, XdpMode::Native) => {
            _ = findings.problem(format!("driver {driver} has no native XDP: take `xdp-mode` out of the file"))
        }
        (false, _) => _ = findings.warning(format!("driver {driver} has no native XDP, and generic mode is slow")),
    }
    if let Some(program) = details.get("xdp")
        && program["prog"]["name"].as_str().is_some_and(|name| name != "peregrine")
    {
        let mode = if program["mode"] == 2 { "xdpgeneric" } else { "xdp" };
        findings
            .problem(format!("another XDP program, {}, is attached", program["prog"]["name"]))
            .fix(set(link, &format!("{mode} off")));
    }
    // Other drivers learn to take redirects when our program is attached.
    if driver == "veth" && !features.takes_redirects {
        findings
            .warning("XDP cannot send out of it, so nothing leaves by it while the dataplane restarts; at its far end:")
            .fix("ethtool -K PEER gro on");
    }
    if link.mtu > ONE_BUFFER_MTU && features.native && !features.multi_buffer {
        findings
            .warning(format!("driver {driver} may refuse XDP at MTU {}, as it lacks multi-buffer support", link.mtu))
            .fix(set(link, "mtu 1500"));
    }
}

fn queues(config: &Dataplane, link: &Link, findings: &mut Findings) {
    let Ok(queues) = device::queues(&link.name) else { return };
    let workers = config.cpus.len().max(1);
    let message = format!(
        "{} for {}",
        counted(queues.rx.min(queues.tx), "queue pair", "queue pairs"),
        counted(workers, "worker", "workers")
    );
    if queues.rx.min(queues.tx) as usize >= workers {
        return findings.ok(message);
    }
    let channels = if link.kind.as_deref() == Some("veth") {
        format!("rx {workers} tx {workers}")
    } else {
        format!("combined {workers}")
    };
    findings
        .warning(format!("{message}, so some are not started"))
        .fix(format!("ethtool -L {} {channels}", quoted(&link.name)));
}

fn offloads(link: &Link, findings: &mut Findings) {
    let before = findings.all.len();
    for offload in device::vlan_stripping(&link.name).unwrap_or_default().iter().filter(|offload| offload.fixed) {
        findings.problem(format!("{} hides VLAN tags from XDP, and the driver cannot turn it off", offload.name));
    }
    let settings = ask("ethtool", &["-k", &link.name]).unwrap_or_default();
    for (shown, name) in [("large-receive-offload", "lro"), ("rx-gro-hw", "rx-gro-hw")] {
        if settings.contains(&format!("{shown}: on")) {
            findings
                .warning(format!("{shown} merges packets, and many drivers refuse XDP while it is on"))
                .fix(format!("ethtool -K {} {name} off", quoted(&link.name)));
        }
    }
    if findings.all.len() == before && !settings.is_empty() {
        findings.ok("no offload is in the way");
    }
}
