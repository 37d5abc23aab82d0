//! OpenBGPD in a lab, asked with `bgpctl`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use serde_json::Value;

use super::learned::{Daemon, Learned, items, text, words};
use super::{Node, Process, output, wait_until};

const SOCKET: &str = "/run/openbgpd/lab.sock";

/// A running OpenBGPD. Dropping it kills it.
#[must_use = "dropping OpenBGPD kills it"]
pub struct Openbgpd {
    pub process: Process,
    node: Node,
}

impl Node {
    /// Starts OpenBGPD and waits until it answers. Its control socket is added to `config`.
    pub fn openbgpd(&self, config: &str) -> Result<Openbgpd> {
        // OpenBGPD's children chroot into this directory. The mount is private to the node.
        self.sh("mount -t tmpfs none /run; mkdir /run/openbgpd")?;
        let file = self.write("bgpd.conf", format!("socket \"{SOCKET}\"\n{config}\n"))?;
        fs::set_permissions(&file, Permissions::from_mode(0o600))?;
        let mut command = self.command("bgpd");
        command.args(["-d", "-f"]).arg(file);
        let openbgpd = Openbgpd { process: self.start("openbgpd", command)?, node: self.clone() };
        wait_until("OpenBGPD to start", || openbgpd.ctl("show summary").map(|_| true))?;
        Ok(openbgpd)
    }
}

impl Openbgpd {
    /// Runs `bgpctl WORDS`.
    pub fn ctl(&self, words: &str) -> Result<String> {
        self.process.ensure_running()?;
        output(self.node.command("bgpctl").args(["-s", SOCKET]).args(words.split_whitespace()))
    }
}

impl Daemon for Openbgpd {
    fn learned(&self, prefix: &str) -> Result<Vec<Learned>> {
        let table: Value = serde_json::from_str(&self.ctl(&format!("-j show rib detail {prefix}"))?)?;
        let learned = |path: &Value| Learned {
            as_path: text(&path["aspath"]),
            next_hop: text(&path["exit_nexthop"]),
            communities: words(items(&path["communities"]).chain(items(&path["large_communities"])).map(text)),
            med: path["metric"].as_u64(),
        };
        Ok(items(&table["rib"]).filter(|path| path["prefix"] == prefix).map(learned).collect())
    }
}
