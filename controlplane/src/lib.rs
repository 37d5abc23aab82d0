//! Peregrine's BGP speaker.

mod bfd;
mod compat;
mod daemon;
pub mod damping;
pub mod link;
mod monitor;
mod peering;
pub mod policy;
mod rib;
pub mod rpki;
pub mod session;
mod task;
pub mod trie;
pub mod wire;

pub use daemon::run;
pub use rib::simulation;
