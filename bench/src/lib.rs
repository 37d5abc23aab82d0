//! Peregrine's namespace labs, traffic tester, route feeds and benchmarks.

mod args;
mod bgp;
mod command;
pub mod demo;
mod failover;
pub mod feed;
mod flood;
mod forward;
pub mod lab;
mod lookup;
pub mod replay;
pub mod report;
pub mod table;
pub mod traffic;

pub use command::BenchCommand;
