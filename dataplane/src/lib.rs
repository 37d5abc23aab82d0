//! Peregrine's FIB, neighbour cache, packet pipeline and AF_XDP workers.

pub mod classifier;
mod compat;
mod counters;
mod daemon;
pub mod device;
pub mod fib;
mod filter;
mod flowspec;
mod neighbor;
mod packet;
pub mod pipeline;
mod protection;
mod rate;
mod sflow;
mod sys;
mod trace;
mod worker;

pub use compat::select;
pub use daemon::{CAPABILITIES, detach, is_pinned, run, select_ports};
pub use filter::check_filters;
