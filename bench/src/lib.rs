//! Peregrine's namespace labs, traffic tester, route feeds and benchmarks.

mod args;
mod bgp;
mod command;
pub mod demo;
mod dpdk;
mod failover;
pub mod feed;
mod filter;
mod flood;
mod forward;
pub mod lab;
mod lookup;
pub mod replay;
pub mod report;
pub mod table;
pub mod traffic;

pub use command::{BenchCommand, Benchmark};
