//! The system's `ping`, as an independent witness of forwarding.

use anyhow::{Context, Result};

use super::{Node, wait_until};

/// The result of one run of `ping`.
#[derive(Debug)]
pub struct Ping {
    /// The TTL or hop limit of each reply.
    pub ttls: Vec<u8>,
    /// All that `ping` printed.
    pub text: String,
}

impl Ping {
    pub fn received(&self) -> usize {
        self.ttls.len()
    }
}

impl Node {
    /// Sends exactly `count` echo requests, 20 ms apart. `target` may begin with more options: `"-I eth0 10.0.0.1"`.
    ///
    /// Without any reply this takes five seconds; `"-W 0.3 10.0.0.1"` shortens that where none is expected.
    pub fn ping(&self, target: &str, count: usize) -> Result<Ping> {
        // After a first reply `ping` waits only two round trips for the last one, which a busy machine can miss. So
        // each request is a run of its own.
        let mut command = self.command("sh");
        command.env("LC_ALL", "C").arg("-c");
        command.arg(format!("for _ in $(seq {count}); do ping -n -c 1 -W 5 {target} 2>&1 & sleep 0.02; done; wait"));
        let text = super::output(&mut command).context("cannot run ping")?;
        let ttl = |line: &str| line.split_once(" ttl=")?.1.split(' ').next()?.parse().ok();
        Ok(Ping { ttls: text.lines().filter_map(ttl).collect(), text })
    }

    /// Waits until `target` answers a ping.
    pub fn wait_ping(&self, target: &str) -> Result<()> {
        wait_until(&format!("{target} to answer {}", self.name()), || {
            let ping = self.ping(&format!("-W 0.5 {target}"), 1)?;
            anyhow::ensure!(ping.received() > 0, "{}", ping.text);
            Ok(true)
        })
    }
}
