//! The host as Linux has it: links, addresses, neighbours, routes, rules, IPsec policies and IP settings.
//!
//! All of it comes through netlink, since sysfs and /proc/sys may show another namespace. [`snapshot`] reads it once,
//! and [`watch()`] keeps it current.

mod announcements;
pub mod checks;
pub mod export;
mod handover;
mod host;
mod ipsec;
mod link;
mod listing;
mod netlink;
mod next_hops;
mod route;
mod rule;
mod settings;
#[cfg(test)]
mod tests;
mod unannounced;
mod watch;
mod wire;

pub use handover::Obstacle;
pub use host::Host;
pub use ipsec::{Direction, Ipsec, IpsecAction, IpsecPolicy};
pub use link::{Address, Bond, BondHash, BondMode, LOOPBACK_INDEX, Link, MacvlanMode};
pub use route::{
    DEFAULT_TABLE, EXPORT_METRIC, Gateway, LOCAL_TABLE, MAIN_TABLE, ROUTE_PROTOCOL, Route, Routes, Target,
};
pub use rule::{Rule, RuleAction};
pub use settings::IpSettings;
pub use unannounced::Unannounced;
pub use watch::{snapshot, watch};
