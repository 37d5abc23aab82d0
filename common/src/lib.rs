//! What Peregrine's two processes share.

mod afi_safi;
pub mod api;
mod asn;
mod capability;
pub mod channel;
mod compat;
pub mod configuration;
pub mod control;
pub mod cpu;
pub mod flowspec;
pub mod linux;
pub mod log;
pub mod metrics;
pub mod packet_match;
mod prefix;
pub mod problems;
pub mod process;
pub mod run_dir;
#[cfg(test)]
mod testing;
pub mod text;

pub use afi_safi::{AfiSafi, PerAfiSafi};
pub use asn::Asn;
pub use capability::Capability;
pub use compat::{config, host};
pub use prefix::{Family, PerFamily, Prefix, is_link_local};
