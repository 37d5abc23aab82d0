//! The contenders, each with its own defaults and the least configuration that relays routes.
//!
//! Only Peregrine keeps an Adj-RIB-In apart from its accepted routes by default. The others are not made to.

use std::fs;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use nix::unistd::Pid;
use peregrine_common::{Asn, Family};

use super::rig::{Configs, Plan, ROUTER, ROUTER_ASN, ROUTER_V6};
use crate::lab::{Bird, Node, Peregrine, Plane, Process};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Daemon {
    Peregrine,
    Bird,
    Frr,
    Openbgpd,
    Gobgp,
}

impl Daemon {
    pub const fn name(self) -> &'static str {
        match self {
            Daemon::Peregrine => "Peregrine",
            Daemon::Bird => "BIRD",
            Daemon::Frr => "FRR",
            Daemon::Openbgpd => "OpenBGPD",
            Daemon::Gobgp => "GoBGP",
        }
    }

    pub fn program(self) -> &'static str {
        match self {
            Daemon::Peregrine => "peregrine",
            Daemon::Bird => "bird",
            Daemon::Frr => "/usr/lib/frr/bgpd",
            Daemon::Openbgpd => "bgpd",
            Daemon::Gobgp => "gobgpd",
        }
    }

    pub fn start(self, node: &Node, plan: &Plan) -> Result<Running> {
        let configs = plan.configs.clone().unwrap_or_else(|| Configs { peregrine: peregrine(plan), bird: bird(plan) });
        Ok(match self {
            Daemon::Peregrine => Running::Peregrine(Box::new(node.peregrine(&configs.peregrine)?)),
            Daemon::Bird => Running::Bird(node.bird(&configs.bird)?),
            Daemon::Openbgpd => Running::Other(node.openbgpd(&openbgpd(plan))?.process),
            Daemon::Gobgp => Running::Other(node.gobgp(&gobgp(plan))?.process),
            // bgpd alone, since zebra would hold the table a second time.
            Daemon::Frr => {
                node.sh("mount -t tmpfs run /run; mkdir /run/frr")?;
                let mut command = node.command(self.program());
                command
                    .args(["--no_zebra", "--skip_runas", "--vty_port", "0", "-f"])
                    .arg(node.write("frr.conf", frr(plan))?);
                Running::Other(node.start("bgpd", command)?)
            }
        })
    }
}

/// Concatenates the configuration that `write` produces for each neighbour. `write` gets the neighbour's address, its
/// AS, and whether it is sent routes.
fn each(plan: &Plan, write: impl Fn(std::net::IpAddr, Asn, bool) -> String) -> String {
    plan.neighbors().map(|(neighbor, export)| write(neighbor.address(Family::Ipv4), neighbor.asn(), export)).collect()
}

fn all_or_none(all: bool) -> &'static str {
    if all { "all" } else { "none" }
}

/// The plan's configurations with an import policy named `inbound` on every neighbour. `policy` defines it: as one
/// policy for Peregrine, and for BIRD as the filters `inbound4` and `inbound6`.
pub(super) fn with_import(plan: &Plan, policy: Configs) -> Configs {
    let bird = bird(plan)
        .replace("ipv4 { import all;", "ipv4 { import filter inbound4;")
        .replace("ipv6 { import all;", "ipv6 { import filter inbound6;");
    Configs {
        peregrine: peregrine(plan).replace("import = 'all'", "import = 'inbound'") + &policy.peregrine,
        bird: policy.bird + &bird,
    }
}

fn peregrine(plan: &Plan) -> String {
    let flowspec = if plan.flowspec { ", 'ipv4-flowspec', 'ipv6-flowspec'" } else { "" };
    let add_path = if plan.add_path { "receive" } else { "off" };
    let neighbors = each(plan, |address, asn, export| {
        format!(
            "[[neighbor]]\naddress = '{address}'\nasn = {asn}\npassive = true\nfamilies = ['ipv4', 'ipv6'{flowspec}]\n\
             add-path = '{add_path}'\nimport = 'all'\nexport = '{}'\n",
            all_or_none(export)
        )
    });
    let kernel = match (plan.kernel, plan.export_redundant) {
        (true, redundant) => format!("[kernel]\nexport-table = 254\nexport-redundant = {redundant}\n"),
        (false, _) => String::new(),
    };
    let dataplane = if plan.forwarding { "[dataplane]\ninterfaces = ['eth0']\n" } else { "" };
    format!("[router]\nasn = {ROUTER_ASN}\nid = '{ROUTER}'\n{dataplane}{kernel}{neighbors}{}", plan.extra)
}

fn bird(plan: &Plan) -> String {
    let neighbors = each(plan, |address, asn, export| {
        let channel = format!("{{ import all; export {}; }}", all_or_none(export));
        format!(
            "protocol bgp {{ local as {ROUTER_ASN}; neighbor {address} as {asn}; passive; ipv4 {channel}; ipv6 {channel}; }}\n"
        )
    });
    // A scan of the kernel's table in the middle of a case would only slow BIRD down.
    let kernel = "protocol kernel { scan time 3600; ipv4 { export all; }; }\n\
                  protocol kernel { scan time 3600; ipv6 { export all; }; }\n";
    format!("router id {ROUTER};\n{}{neighbors}", if plan.forwarding || plan.kernel { kernel } else { "" })
}

/// FRR's configuration. It passes next hops on unchanged, because without zebra it does not know its own IPv6 address.
fn frr(plan: &Plan) -> String {
    let neighbors =
        each(plan, |address, asn, _| format!(" neighbor {address} remote-as {asn}\n neighbor {address} passive\n"));
    let family = each(plan, |address, _, export| {
        let out = if export { "attribute-unchanged next-hop" } else { "route-map nothing out" };
        format!("  neighbor {address} activate\n  neighbor {address} {out}\n")
    });
    format!(
        "bgp route-map delay-timer 0\nroute-map nothing deny 1\nexit\nrouter bgp {ROUTER_ASN}\n bgp router-id {ROUTER}\n \
         no bgp ebgp-requires-policy\n coalesce-time 0\n{neighbors} address-family ipv4 unicast\n{family} exit-address-family\n \
         address-family ipv6 unicast\n{family} exit-address-family\n"
    )
}

fn openbgpd(plan: &Plan) -> String {
    let neighbors = each(plan, |address, asn, export| {
        format!(
            "neighbor {address} {{\nremote-as {asn}\npassive\nannounce IPv4 unicast\nannounce IPv6 unicast\n\
             local-address {ROUTER}\nlocal-address {ROUTER_V6}\n{}}}\n",
            if export { "" } else { "export none\n" }
        )
    });
    format!("AS {ROUTER_ASN}\nrouter-id {ROUTER}\nfib-update no\n{neighbors}allow from any\nallow to any\n")
}

fn gobgp(plan: &Plan) -> String {
    let neighbors = each(plan, |address, asn, _| {
        format!(
            "[[neighbors]]\nconfig = {{ neighbor-address = '{address}', peer-as = {asn} }}\n\
             transport.config.passive-mode = true\n\
             afi-safis = [{{ config.afi-safi-name = 'ipv4-unicast' }}, {{ config.afi-safi-name = 'ipv6-unicast' }}]\n"
        )
    });
    let listeners = each(plan, |address, _, export| if export { format!("'{address}',") } else { String::new() });
    format!(
        "[global]\nconfig = {{ as = {ROUTER_ASN}, router-id = '{ROUTER}' }}\n\
         apply-policy.config = {{ export-policy-list = ['out'], default-export-policy = 'reject-route' }}\n\
         [[defined-sets.neighbor-sets]]\nneighbor-set-name = 'listeners'\nneighbor-info-list = [{listeners}]\n\
         [[policy-definitions]]\nname = 'out'\n[[policy-definitions.statements]]\n\
         conditions.match-neighbor-set.neighbor-set = 'listeners'\nactions.route-disposition = 'accept-route'\n\
         {neighbors}"
    )
}

pub(super) enum Running {
    Peregrine(Box<Peregrine>),
    Bird(Bird),
    Other(Process),
}

impl Running {
    pub fn peregrine(&self) -> Result<&Peregrine> {
        let Running::Peregrine(router) = self else { bail!("this case is for Peregrine alone") };
        Ok(router)
    }

    fn processes(&self) -> Vec<&Process> {
        match self {
            Running::Peregrine(router) => {
                [Plane::Control, Plane::Data].iter().flat_map(|&p| router.process(p)).collect()
            }
            Running::Bird(Bird { process, .. }) | Running::Other(process) => vec![process],
        }
    }

    pub fn ensure_running(&self) -> Result<()> {
        self.processes().into_iter().try_for_each(Process::ensure_running)
    }

    /// The ids of the daemon's processes and their children. OpenBGPD has three processes.
    fn pids(&self) -> Result<Vec<i32>> {
        self.ensure_running()?;
        let mut pids = Vec::new();
        for pid in self.processes().into_iter().map(Process::pid) {
            let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
            pids.extend(children.split_whitespace().filter_map(|child| child.parse().ok()).chain([pid as i32]));
        }
        Ok(pids)
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        let seconds = |pid| {
            let used = nix::time::clock_getcpuclockid(Pid::from_raw(pid))?.now()?;
            Ok(std::time::Duration::from(used).as_secs_f64())
        };
        self.pids()?.into_iter().map(seconds).sum()
    }

    /// A size from `/proc/PID/status`, in bytes, summed over the daemon's processes.
    pub fn memory(&self, field: &str) -> Result<u64> {
        let bytes = |pid| {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            let kilobytes = status.split_once(field).and_then(|(_, rest)| rest.split_whitespace().nth(1));
            Ok(kilobytes.context("a process has ended")?.parse::<u64>()? * 1024)
        };
        self.pids()?.into_iter().map(bytes).sum()
    }
}
