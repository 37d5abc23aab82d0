//! `peregrine flowspec`: originates and withdraws rules.

use std::net::IpAddr;

use anyhow::{Result, anyhow};
use peregrine_common::api::controlplane::ExtraRequest;
use peregrine_common::api::flowspec::Announcement;

use crate::router::File;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Enforce a rule and send it to the neighbors, until it is withdrawn or expires
    Announce(Announce),
    /// Withdraw a rule that `flowspec announce` originated
    Withdraw {
        #[command(flatten)]
        flow: Match,
        #[command(flatten)]
        file: File,
    },
}

#[derive(clap::Args)]
pub struct Match {
    /// The packets to match, as in: destination 192.0.2.1 protocol udp source-port 53,123 length 512-1500. The other
    /// fields are source, port, destination-port, icmp-type, icmp-code, tcp-flags, dscp, fragment and flow-label
    #[arg(value_name = "MATCH", required = true)]
    words: Vec<String>,
}

#[derive(clap::Args)]
pub struct Announce {
    #[command(flatten)]
    flow: Match,
    /// Drop the packets
    #[arg(long)]
    discard: bool,
    /// Drop what is over this many packets a second
    #[arg(long, value_name = "N")]
    limit_pps: Option<f64>,
    /// Drop what is over this many megabits a second
    #[arg(long, value_name = "N")]
    limit_mbps: Option<f64>,
    /// Set the packets' DSCP
    #[arg(long, value_name = "DSCP")]
    mark: Option<u8>,
    /// Send the packets to this next hop
    #[arg(long, value_name = "ADDRESS")]
    redirect: Option<IpAddr>,
    /// Send samples of the packets by sFlow
    #[arg(long)]
    sample: bool,
    /// Forward the packets as usual, whatever later rules say
    #[arg(long)]
    accept: bool,
    /// Apply later rules too
    #[arg(long = "continue")]
    continues: bool,
    /// A community, as in policies; may be repeated
    #[arg(long = "community", value_name = "COMMUNITY")]
    communities: Vec<String>,
    /// Withdraw the rule after this long
    #[arg(long, value_name = "N")]
    expire_seconds: Option<u32>,
    #[command(flatten)]
    file: File,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Command::Announce(announce) => announce.run(),
            Command::Withdraw { flow, file } => {
                file.router()?.tell(&ExtraRequest::WithdrawFlowspec { flow: flow.words.join(" ") })
            }
        }
    }
}

impl Announce {
    fn run(self) -> Result<()> {
        let mut rule = Announcement::default();
        (rule.flow, rule.communities) = (self.flow.words.join(" "), self.communities);
        (rule.accept, rule.discard, rule.sample, rule.continues) =
            (self.accept, self.discard, self.sample, self.continues);
        (rule.limit_pps, rule.limit_mbps) = (self.limit_pps, self.limit_mbps);
        (rule.mark, rule.redirect, rule.expire_seconds) = (self.mark, self.redirect, self.expire_seconds);
        // JSON would turn a limit that is not a number into no limit.
        rule.rule().map_err(|error| anyhow!(error))?;
        self.file.router()?.tell(&ExtraRequest::AnnounceFlowspec(rule))
    }
}

/// The arguments that would originate a rule again.
pub fn command_for(rule: &Announcement) -> String {
    let mut command = format!("flowspec announce '{}'", rule.flow);
    let switches =
        [(rule.accept, "accept"), (rule.discard, "discard"), (rule.sample, "sample"), (rule.continues, "continue")];
    command.extend(switches.iter().filter(|(on, _)| *on).map(|(_, name)| format!(" --{name}")));
    command.extend(rule.limit_pps.map(|rate| format!(" --limit-pps {rate}")));
    command.extend(rule.limit_mbps.map(|rate| format!(" --limit-mbps {rate}")));
    command.extend(rule.mark.map(|dscp| format!(" --mark {dscp}")));
    command.extend(rule.redirect.map(|address| format!(" --redirect {address}")));
    command.extend(rule.communities.iter().map(|community| format!(" --community {community}")));
    command.extend(rule.expire_seconds.map(|seconds| format!(" --expire-seconds {seconds}")));
    command
}
