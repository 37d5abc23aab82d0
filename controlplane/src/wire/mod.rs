//! BGP's wire format.

mod as4;
pub mod as_path;
pub mod attrs;
pub mod batch;
pub mod blocking;
pub(crate) mod capabilities;
mod check;
pub mod decode;
pub mod encode;
pub mod flowspec;
pub mod frame;
pub(crate) mod negotiation;
pub mod nlri;
pub mod notification;
mod notification_data;
pub mod open;
