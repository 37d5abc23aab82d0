//! Whether the sessions in the file have what they need from the host.

use std::fs;
use std::path::Path;

use peregrine_common::configuration::{Config, Endpoint, Neighbor, PeerKind};
use peregrine_common::linux::Host;
use peregrine_common::process::Role;

use super::Findings;

const UNIT: &str = "/lib/systemd/system/peregrine.service";
const DROP_INS: &str = "/etc/systemd/system/peregrine.service.d";
/// Where the package keeps a drop-in for each further capability.
const SPARE_DROP_INS: &str = "/usr/share/peregrine";

pub fn examine(config: &Config, host: &Host, findings: &mut Findings) {
    findings.about("BGP");
    let port = config.router.port;
    match Role::Controlplane.pid(&config.router.run_dir) {
        Some(pid) => findings.ok(format!("the control plane is running, as pid {pid}")),
        None if is_listened_on(port) => {
            findings
                .warning(format!("another program listens on port {port}; to see which:"))
                .fix(format!("ss -ltnp sport = {port}"));
        }
        None => findings.ok(format!("port {port} is free")),
    }
    for warning in config.warnings() {
        findings.warning(warning);
    }
    for neighbor in &config.neighbors {
        if let Some(obstacle) = obstacle(config, neighbor, host) {
            findings.warning(format!("neighbor {} {obstacle}", neighbor.endpoint));
        }
    }

    let unnumbered = config.neighbors.iter().any(|neighbor| matches!(neighbor.endpoint, Endpoint::Interface(_)));
    if unnumbered && Path::new(UNIT).exists() && !is_granted("CAP_NET_RAW") {
        findings
            .problem("the systemd unit lacks CAP_NET_RAW, for unnumbered neighbors; grant it, and restart")
            .fix(format!("install -Dm 644 -t {DROP_INS} {SPARE_DROP_INS}/unnumbered.conf && systemctl daemon-reload"));
    }
}

fn obstacle(config: &Config, neighbor: &Neighbor, host: &Host) -> Option<String> {
    if let Some(name) = neighbor.interface.as_ref().filter(|name| host.link_named(name).is_none()) {
        return Some(format!("is on {name}, which does not exist"));
    }
    if let Some(address) = neighbor.local_address.filter(|address| !host.is_local(*address)) {
        return Some(format!("has the local address {address}, which the host does not hold"));
    }
    let Endpoint::Address(address) = neighbor.endpoint else { return None };
    if host.link_towards(address).is_some() {
        return None;
    }
    if neighbor.kind(&config.router) == PeerKind::External && neighbor.multihop.is_none() {
        return Some("is not on the network of a link that is up, and has no `multihop`".into());
    }
    let routed = config.kernel.export_table.is_some() || host.routes_to(address).next().is_some();
    (!routed).then(|| "cannot be reached by the kernel's routes, which sessions use".into())
}

fn is_listened_on(port: u16) -> bool {
    const LISTEN: &str = "0A";
    let sockets = ["tcp", "tcp6"].map(|name| fs::read_to_string(format!("/proc/self/net/{name}")).unwrap_or_default());
    sockets.iter().flat_map(|table| table.lines()).any(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        matches!(fields[..], [_, local, _, LISTEN, ..] if local.ends_with(&format!(":{port:04X}")))
    })
}

fn is_granted(capability: &str) -> bool {
    let drop_ins = fs::read_dir(DROP_INS).into_iter().flatten().flatten();
    drop_ins
        .filter_map(|entry| fs::read_to_string(entry.path()).ok())
        .any(|text| text.lines().any(|line| line.starts_with("AmbientCapabilities") && line.contains(capability)))
}
