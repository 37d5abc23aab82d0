//! The subcommands of `peregrine bench`.

use crate::{bgp, failover, filter, flood, forward, lookup};

#[derive(Debug, clap::Subcommand)]
pub enum BenchCommand {
    /// Packets a second through one core, beside the kernel and other forwarders (needs root)
    Forward(forward::Args),
    /// Lookups and the packet pipeline in memory, beside DPDK's tables
    Lookup(lookup::Args),
    /// What filters cost, beside nftables and DPDK's rte_acl (the loop needs root)
    Filter(filter::Args),
    /// Time and memory for full BGP tables, beside BIRD, FRR, OpenBGPD and GoBGP (needs root)
    Bgp(bgp::Args),
    /// How long traffic stops when the preferred upstream fails, beside BIRD (needs root)
    Failover(failover::Args),
    /// Whether sessions, ARP and path-MTU discovery outlast each kind of flood (needs root)
    Flood(flood::Args),
}

impl BenchCommand {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            BenchCommand::Forward(args) => forward::run(args),
            BenchCommand::Lookup(args) => lookup::run(args),
            BenchCommand::Filter(args) => filter::run(args),
            BenchCommand::Bgp(args) => bgp::run(args),
            BenchCommand::Failover(args) => failover::run(args),
            BenchCommand::Flood(args) => flood::run(args),
        }
    }
}
