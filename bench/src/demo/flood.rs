//! A flood and its defence: FastNetMon reads the edge router's sFlow, and has it ask its upstream to drop the flood.
//!
//! The server has two addresses. A flood at the first is filtered by FlowSpec, which leaves the rest of its traffic
//! alone. One at the second is blackholed, for an upstream that takes no FlowSpec.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Result, ensure};
use peregrine_common::configuration::Engine;

use super::Network;
use super::tour::indented;
use crate::lab::{Lab, Node, Peregrine, Process, installed, wait_for, wait_until};
use crate::traffic::Stream;

const PICTURE: &str = "\
sender ------- upstream --eBGP-- edge ------ server
198.51.100.2   AS 64500          AS 65000    203.0.113.2, 203.0.113.3
                                  |
                                  +-- sFlow -- monitor, which runs FastNetMon";

const FILTERED: &str = "203.0.113.2";
const BLACKHOLED: &str = "203.0.113.3";
/// The flood is small enough for any machine, and FastNetMon's threshold is set below it.
const FLOOD_PPS: u32 = 2000;
const THRESHOLD_PPS: u32 = 400;

/// What the network has besides its routers.
pub(super) struct Defense {
    server: Node,
    detector: Process,
}

fn router_config(is_edge: bool, engine: Engine) -> String {
    let (asn, id, announce, ports) = match is_edge {
        true => (65000, "192.0.2.2", "203.0.113.0/24", r#"["upstream", "lan"]"#),
        false => (64500, "192.0.2.1", "198.51.100.0/24", r#"["edge", "lan"]"#),
    };
    let rest = match is_edge {
        true => {
            "address = \"192.0.2.1\"\nasn = 64500\nrelationship = \"provider\"\n\n\
             [sflow]\ncollectors = [\"10.0.0.2\"]\nsample-one-in = 10"
        }
        false => "address = \"192.0.2.2\"\nasn = 65000\nrelationship = \"customer\"\nblackhole = true",
    };
    format!(
        "[router]\nasn = {asn}\nid = \"{id}\"\nannounce = [\"{announce}\"]\n\n\
         [dataplane]\ninterfaces = {ports}\nengine = \"{engine}\"\nfib-memory-mib = 16\n\n\
         [[neighbor]]\nfamilies = [\"ipv4\", \"ipv4-flowspec\"]\nconnect-retry-seconds = 2\n{rest}\n"
    )
}

/// Starts FastNetMon. It reports no usage, listens only for sFlow, and writes only to its node's directory.
fn start_detector(monitor: &Node, edge: &Peregrine) -> Result<Process> {
    let peregrine = format!("'{}' \"$@\" -c '{}'", edge.program.display(), edge.config_path().display());
    let script = monitor.write(
        "notify",
        format!(
            r#"#!/bin/sh
# FastNetMon runs this with an address, a direction, packets a second, and ban, unban or attack_details.
peregrine() {{ echo "peregrine $*"; {peregrine}; }}
[ "$4" = unban ] || cat >/dev/null
case "$2 $4 $1" in
"incoming ban {FILTERED}") peregrine flowspec announce destination "$1" protocol udp --discard ;;
"incoming unban {FILTERED}") peregrine flowspec withdraw destination "$1" protocol udp ;;
"incoming ban "*) peregrine announce "$1/32" --community blackhole ;;
"incoming unban "*) peregrine withdraw "$1/32" ;;
esac
"#
        ),
    )?;
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755))?;
    let (networks, whitelist) = (monitor.write("networks", "203.0.113.0/24\n")?, monitor.write("whitelist", "")?);
    let (directory, script) = (monitor.dir().display(), script.display());
    let settings = format!(
        "disable_usage_report = on\nenable_api = off\nprometheus = off\nmonitor_local_ip_addresses = off\n\
         cli_stats_file_path = {directory}/ipv4.dat\ncli_stats_ipv6_file_path = {directory}/ipv6.dat\n\
         networks_list_path = {}\nwhite_list_path = {}\n\
         sflow = on\nsflow_host = 10.0.0.2\nsflow_port = 6343\n\
         process_incoming_traffic = on\nprocess_outgoing_traffic = off\naverage_calculation_time = 2\n\
         enable_ban = on\nban_for_pps = on\nthreshold_pps = {THRESHOLD_PPS}\nban_time = 120\n\
         notify_script_path = {script}\n",
        networks.display(),
        whitelist.display()
    );
    let settings = monitor.write("fastnetmon.conf", settings)?;
    // Its reports of attacks always go to /var/log.
    let mut command = monitor.command("unshare");
    command.args(["--mount", "sh", "-ec", r#"mount --bind "$0" /var/log; exec fastnetmon "$@""#]).arg(monitor.dir());
    command.args(["--log_to_console", "--disable_pid_logic", "--configuration_file"]).arg(settings);
    let detector = monitor.start("fastnetmon", command)?;
    wait_until("FastNetMon to listen", || {
        detector.ensure_running()?;
        Ok(!monitor.sh("ss -Hlun sport = 6343")?.is_empty())
    })?;
    Ok(detector)
}

/// Starts the network. Its first router is the edge, and its second the upstream.
pub(super) fn start(lab: &Lab, engine: Engine) -> Result<(Network, Defense)> {
    ensure!(installed("fastnetmon"), "this lab needs FastNetMon: install the package fastnetmon");
    let [sender, upstream, edge, server, monitor] = lab.nodes(["sender", "upstream", "edge", "server", "monitor"])?;
    lab.link(&sender, "eth0 198.51.100.2/24", &upstream, "lan 198.51.100.1/24")?;
    lab.link(&upstream, "edge 192.0.2.1/24", &edge, "upstream 192.0.2.2/24")?;
    lab.link(&server, &format!("eth0 {FILTERED}/24 {BLACKHOLED}/24"), &edge, "lan 203.0.113.1/24")?;
    lab.link(&monitor, "eth0 10.0.0.2/24", &edge, "monitor 10.0.0.1/24")?;
    sender.default_via("198.51.100.1")?;
    server.default_via("203.0.113.1")?;
    let routers =
        vec![edge.peregrine(&router_config(true, engine))?, upstream.peregrine(&router_config(false, engine))?];
    let detector = start_detector(&monitor, &routers[0])?;
    let hosts = vec![sender.clone(), server.clone(), monitor];
    let network = Network { picture: PICTURE, routers, hosts, source: sender, destinations: vec![FILTERED.into()] };
    Ok((network, Defense { server, detector }))
}

impl Defense {
    /// Floods each of the server's addresses until the upstream drops the flood.
    pub fn show(&self, network: &Network, out: &mut impl Write) -> Result<()> {
        let (sender, upstream) = (&network.source, &network.routers[1]);
        sender.wait_ping(BLACKHOLED)?;

        self.flood(network, FILTERED, out)?;
        writeln!(out, "\nThe upstream's rules\n{}", indented(&upstream.cli("show flowspec")?))?;
        sender.wait_ping(FILTERED)?;
        writeln!(out, "  {FILTERED} still answers pings.")?;

        self.flood(network, BLACKHOLED, out)?;
        writeln!(out, "\nThe upstream's route\n{}", indented(&upstream.cli(&format!("show fib {BLACKHOLED}"))?))?;
        ensure!(sender.ping(&format!("-W 0.3 {BLACKHOLED}"), 1)?.received() == 0, "{BLACKHOLED} still answers");
        Ok(writeln!(out, "  {BLACKHOLED} answers nothing now. FastNetMon lifts each ban after two minutes.")?)
    }

    fn flood(&self, network: &Network, victim: &str, out: &mut impl Write) -> Result<()> {
        let (edge, upstream) = (&network.routers[0], &network.routers[1]);
        writeln!(out, "\nThe sender floods {victim} with {FLOOD_PPS} UDP packets a second")?;
        let drops = || anyhow::Ok(upstream.port("lan")?.counters.drops.values().sum::<u64>());
        let dropped_before = drops()?;
        let stream = Stream::start(&network.source, &[&self.server], &[victim.parse()?], FLOOD_PPS)?;
        stream.wait_flowing(100)?;
        let command = wait_for("FastNetMon to notice the flood", || {
            self.detector.ensure_running()?;
            let is_ban = |line: &&str| line.starts_with("peregrine ") && line.contains(victim);
            Ok(self.detector.log().lines().find(is_ban).map(String::from))
        })?;
        let flows = edge.cli("show flows --seconds 1 -n 1")?;
        writeln!(out, "{}", indented(&flows.lines().take(4).collect::<Vec<_>>().join("\n")))?;
        writeln!(out, "\nFastNetMon runs on the edge\n  {command}")?;

        // The flood goes on for a moment, to show that none of it gets through any more.
        const LAST: usize = FLOOD_PPS as usize / 4;
        wait_until("the upstream to drop the flood", || Ok(drops()? > dropped_before + 2 * LAST as u64))?;
        let outcome = stream.finish()?;
        let got_through = outcome.packets.iter().rev().take(LAST).filter(|(_, sink)| sink.is_some()).count();
        ensure!(got_through == 0, "{got_through} of the flood's last {LAST} packets reached the server");
        let (sent, reached, dropped) = (outcome.sent, outcome.received[0], drops()? - dropped_before);
        Ok(writeln!(out, "  Of {sent} packets, {reached} reached the server. The upstream dropped {dropped}.")?)
    }
}
