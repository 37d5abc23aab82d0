//! End-to-end scenarios, one file a feature. They share one binary, so that it is linked once, and they need root.

mod api;
mod benchmarks;
mod best_path;
mod bgp;
mod bgp_benchmark;
mod buffers;
mod chaos;
mod commands;
mod compat;
mod dataplane_changes;
mod demo;
mod devices;
mod differential;
mod doctor;
mod edge;
mod examples;
mod exchange;
mod failover;
mod filters;
mod flowspec;
mod full_table;
mod hijacks;
mod host;
mod icmp;
mod instructions;
mod irr;
mod kernel_rules;
mod lab_itself;
mod monitoring;
mod multipath;
mod neighbors;
mod networks;
mod next_hops;
mod offloads;
mod one_router;
mod package;
mod policy;
mod policy_test;
mod ports;
mod privilege;
mod prometheus;
mod protection;
mod relationships;
mod replay;
mod restart;
mod rpki;
mod sflow;
mod sources;
mod supervisor;
mod traffic_engineering;
mod vlans;
mod vrrp;
mod workers;

use peregrine_bench::lab::Lab;

/// A lab that runs the binary under test, and shows its logs if the test fails.
fn lab() -> anyhow::Result<Lab> {
    Lab::for_test(env!("CARGO_BIN_EXE_peregrine"))
}

/// A number from the environment, by which a seeded test is made longer or different.
fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}
