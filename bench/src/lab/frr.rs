//! FRR in a lab: zebra, bgpd and, if the configuration needs it, bfdd and vrrpd.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;

use anyhow::{Context, Result, ensure};
use nix::unistd::Group;
use serde_json::Value;

use super::learned::{Daemon, Learned, items, text, words};
use super::{Node, PATIENCE, Process, output, wait_until};

/// FRR's daemons insist on being in this group.
const GROUP: &str = "frrvty";

/// A running FRR. Dropping it kills it.
#[must_use = "dropping FRR kills it"]
pub struct Frr {
    pub bgpd: Process,
    _others: Vec<Process>,
    node: Node,
}

impl Node {
    /// Starts FRR and gives it `config`, written as for `vtysh`. Zebra writes its routes to the node's kernel.
    pub fn frr(&self, config: &str) -> Result<Frr> {
        // The daemons make some files in fixed places. These mounts are the node's own.
        self.sh("mount -t tmpfs none /run; mount -t tmpfs none /var/tmp; mkdir /run/frr")?;
        let mut others = vec![self.frr_daemon("zebra")?];
        for protocol in ["bfd", "vrrp"].into_iter().filter(|protocol| config.contains(protocol)) {
            others.push(self.frr_daemon(&format!("{protocol}d"))?);
        }
        let frr = Frr { bgpd: self.frr_daemon("bgpd")?, _others: others, node: self.clone() };
        frr.configure(config)?;
        Ok(frr)
    }

    fn frr_daemon(&self, name: &str) -> Result<Process> {
        let group =
            Group::from_name(GROUP)?.with_context(|| format!("there is no group {GROUP} (is FRR installed?)"))?;
        let mut command = self.command(format!("/usr/lib/frr/{name}"));
        // A process that changed its own user or group would no longer end with its parent.
        command.gid(group.gid.as_raw()).args(["-u", "root", "-g", GROUP]);
        command.args(["-f", "/dev/null", "-P", "0", "--log", "stdout", "--limit-fds", "4096"]);
        command.arg("--vty_socket").arg(self.dir());
        let process = self.start(name, command)?;
        wait_until(&format!("FRR's {name} to start"), || {
            process.ensure_running()?;
            vty(self, name, "show version").map(|_| true)
        })?;
        Ok(process)
    }
}

/// Runs one command on a daemon's vty socket. Each answer ends in three zero bytes and a status.
fn vty(node: &Node, daemon: &str, command: &str) -> Result<String> {
    let mut stream = UnixStream::connect(node.dir().join(format!("{daemon}.vty")))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut answer = Vec::new();
    for line in ["enable", command] {
        stream.write_all(format!("{line}\0").as_bytes())?;
        answer.clear();
        while !matches!(answer[..], [.., 0, 0, 0, _]) {
            let mut buffer = [0; 16_384];
            let count = stream.read(&mut buffer)?;
            ensure!(count > 0, "FRR hung up during {command:?}");
            answer.extend(&buffer[..count]);
        }
    }
    let said = String::from_utf8_lossy(&answer[..answer.len() - 4]).into_owned();
    ensure!(answer.last() == Some(&0), "FRR refused {command:?}: {said}");
    Ok(said)
}

impl Frr {
    /// Applies more lines of configuration.
    pub fn configure(&self, config: &str) -> Result<()> {
        let file = self.node.write("frr.conf", format!("{config}\n"))?;
        output(self.node.command("vtysh").arg("--vty_socket").arg(self.node.dir()).arg("-f").arg(file)).map(drop)
    }

    /// Runs a command of bgpd, or of bfdd if it is about BFD.
    pub fn ctl(&self, command: &str) -> Result<String> {
        self.bgpd.ensure_running()?;
        vty(&self.node, if command.starts_with("show bfd") { "bfdd" } else { "bgpd" }, command)
    }

    pub fn json(&self, command: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.ctl(&format!("{command} json"))?)?)
    }

    /// Every path to `prefix`, as FRR describes them.
    pub fn paths(&self, prefix: &str) -> Result<Vec<Value>> {
        let family = if prefix.contains(':') { "ipv6" } else { "ipv4" };
        Ok(items(&self.json(&format!("show bgp {family} unicast {prefix}"))?["paths"]).cloned().collect())
    }
}

impl Daemon for Frr {
    fn learned(&self, prefix: &str) -> Result<Vec<Learned>> {
        let learned = |path: &Value| Learned {
            as_path: text(&path["aspath"]["string"]).replace("Local", ""),
            next_hop: text(&path["nexthops"][0]["ip"]),
            communities: words(["community", "largeCommunity"].map(|kind| text(&path[kind]["string"]))),
            med: path["metric"].as_u64(),
        };
        Ok(self.paths(prefix)?.iter().map(learned).collect())
    }
}
