//! RPKI: origin validation (RFC 6811) and ASPA path verification, from RTR caches (RFC 8210) and files.
//!
//! ```text
//! cache task ─┐ whole data set        union, difference
//! cache task ─┼────────────────▶ merger ── Change ──▶ Tables, on the RIB's thread
//! file task  ─┘
//! ```
//!
//! A source only ever publishes a complete data set, and the RIB only hears how the union changed. So a cache that
//! restarts, or one of two that fails, touches no route.

mod aspa;
mod clients;
mod data;
mod file;
mod json;
mod json_text;
mod pdu;
mod rtr;
mod tables;
#[cfg(test)]
mod tests;
mod vrp_table;

pub use peregrine_common::configuration::{AspaState, Validity};

pub use self::clients::Clients;
pub use self::data::{Change, Vrp};
pub use self::tables::{Tables, Touched};
