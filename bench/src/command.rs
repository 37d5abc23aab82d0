//! The subcommands of `peregrine bench`.

use crate::{bgp, failover, filter, flood, forward, lookup};

#[derive(Debug, clap::Subcommand)]
#[non_exhaustive]
pub enum Benchmark {
    #[command(flatten)]
    Basic(BenchCommand),
    /// What filters cost, beside nftables and DPDK's rte_acl (the loop needs root)
    Filter(filter::Args),
    /// Whether sessions, ARP and path-MTU discovery outlast each kind of flood (needs root)
    Flood(flood::Args),
}

impl Benchmark {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Benchmark::Basic(command) => command.run(),
            Benchmark::Filter(args) => filter::run(args),
            Benchmark::Flood(args) => flood::run(args),
        }
    }
}

// This enum is released as exhaustive, so a new benchmark belongs in `Benchmark`.
#[derive(Debug, clap::Subcommand)]
pub enum BenchCommand {
    /// Packets a second through one core, beside the kernel and other forwarders (needs root)
    Forward(forward::Args),
    /// Lookups and the packet pipeline in memory, beside DPDK's tables
    Lookup(lookup::Args),
    /// Time and memory for full BGP tables, beside BIRD, FRR, OpenBGPD and GoBGP (needs root)
    Bgp(bgp::Args),
    /// How long traffic stops when the preferred upstream fails, beside BIRD (needs root)
    Failover(failover::Args),
}

impl BenchCommand {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            BenchCommand::Forward(args) => forward::run(args),
            BenchCommand::Lookup(args) => lookup::run(args),
            BenchCommand::Bgp(args) => bgp::run(args),
            BenchCommand::Failover(args) => failover::run(args),
        }
    }
}
