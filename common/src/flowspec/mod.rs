//! FlowSpec rules (RFC 8955, RFC 8956), as both processes and the command line know them.
//!
//! A rule is a [`Flow`], which says what packets it matches, and the [`Actions`] that its extended communities ask for.

mod actions;
pub mod channel;
mod flow;
mod terms;
#[cfg(test)]
mod tests;
mod text;

pub use self::actions::{Actions, redirect_community};
pub use self::flow::{AddressPattern, Field, Flow, Malformed};
pub use self::terms::{Terms, fragment};
