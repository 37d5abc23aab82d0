//! Answers to the operator's questions. All of them are worked out from a [`RibView`], which can change nothing.

mod best_paths;
mod conflicts;
pub mod describe;
mod explain;
mod listing;
mod stats;

pub use self::conflicts::CONFLICTS;
pub use self::listing::Listing;
pub use self::stats::Stats;
use crate::rib::activity::Activity;
use crate::rib::decision::Decision;
use crate::rib::fib::Fib;
use crate::rib::flowspec::Flowspec;
use crate::rib::inbound::Inbound;
use crate::rib::outbound::Outbound;
use crate::rib::overrides::Overrides;
use crate::rib::restart::GracefulRestart;
use crate::rib::table::Routes;

/// The whole RIB, for reading.
#[derive(Clone, Copy)]
pub struct RibView<'a> {
    pub routes: &'a Routes,
    pub inbound: &'a Inbound,
    pub decision: &'a Decision,
    pub fib: &'a Fib,
    pub outbound: &'a Outbound,
    pub flowspec: &'a Flowspec,
    pub restart: &'a GracefulRestart,
    pub overrides: &'a Overrides,
    pub activity: &'a Activity,
    /// Whether UPDATEs or RPKI changes are waiting to be taken in.
    pub has_backlog: bool,
}
