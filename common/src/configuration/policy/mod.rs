//! Policies, prefix sets and AS sets, as written.
//!
//! Every prefix, pattern and community is parsed here, and every neighbour's policies are expanded, while the file is
//! read. An error then points at its line.

mod as_set;
pub(super) mod check;
mod community;
mod expand;
mod hygiene;
mod list;
mod path_pattern;
mod prefix_file;
mod prefix_set;
pub(super) mod read;
mod rule;
mod set_file;
mod values;
mod variables;
pub(super) mod warnings;

use std::convert::Infallible;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, de};

pub use self::as_set::{AsNumbers, AsSet};
pub use self::community::{Community, CommunityPattern};
pub use self::expand::{Direction, ExpandError, Expander, RulePlace, Scope, Step};
pub use self::list::List;
pub use self::path_pattern::AsPathPattern;
pub use self::prefix_set::{BOGONS, PrefixRange, PrefixSet};
pub use self::rule::{Action, Conditions, Edits, Rule};
pub use self::values::{InterfacePattern, NeighborPattern, NumberRange, SourceKinds};
pub use self::variables::Variables;
use crate::{Family, Prefix};

/// A policy of the file, or one of the two plain ones.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(from = "String")]
pub enum PolicyName {
    All,
    None,
    Named(String),
}

impl From<String> for PolicyName {
    fn from(name: String) -> Self {
        match name.to_ascii_lowercase().as_str() {
            "all" => PolicyName::All,
            "none" => PolicyName::None,
            _ => PolicyName::Named(name),
        }
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            PolicyName::All => "all",
            PolicyName::None => "none",
            PolicyName::Named(name) => name,
        })
    }
}

impl FromStr for PolicyName {
    type Err = Infallible;

    fn from_str(name: &str) -> Result<PolicyName, Infallible> {
        Ok(name.to_owned().into())
    }
}

/// What `import`, `export` and `[redistribute]` name: one policy, or several whose rules run as one list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PolicyList(Arc<[PolicyName]>);

impl PolicyList {
    /// Whether it is just `name`.
    pub fn is(&self, name: &PolicyName) -> bool {
        *self.0 == *std::slice::from_ref(name)
    }
}

impl std::ops::Deref for PolicyList {
    type Target = [PolicyName];

    fn deref(&self) -> &[PolicyName] {
        &self.0
    }
}

impl From<&PolicyName> for PolicyList {
    fn from(name: &PolicyName) -> Self {
        PolicyList([name.clone()].into())
    }
}

impl fmt::Display for PolicyList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&Vec::from_iter(self.iter().map(PolicyName::to_string)).join(", "))
    }
}

impl<'de> Deserialize<'de> for PolicyList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<PolicyList, D::Error> {
        let List(names) = List::deserialize(deserializer)?;
        if !(1..=MAX_POLICIES_IN_LIST).contains(&names.len()) {
            let message = format!("a list has 1 to {MAX_POLICIES_IN_LIST} policies: \"none\" lets no route pass");
            return Err(de::Error::custom(message));
        }
        Ok(PolicyList(names.into()))
    }
}

const MAX_POLICIES_IN_LIST: usize = 256;

/// A prefix, or an address that stands for itself alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub Prefix);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Network, String> {
        if text.contains('/') {
            return text.parse().map(Network);
        }
        let address = text.trim().parse().map_err(|_| format!("{text:?} is not an IP address or a prefix"))?;
        Ok(Network(Prefix::host(address)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewNextHop {
    Own,
    Address(IpAddr),
}

impl NewNextHop {
    /// Whether it applies to routes of `family`.
    pub fn serves(self, family: Family) -> bool {
        match self {
            NewNextHop::Own => true,
            NewNextHop::Address(address) => Family::of(address) == family,
        }
    }
}

impl FromStr for NewNextHop {
    type Err = String;

    fn from_str(text: &str) -> Result<NewNextHop, String> {
        match text.trim().parse::<IpAddr>() {
            Ok(address) if address.is_unspecified() || address.is_multicast() => {
                Err(format!("{address} cannot be a next hop"))
            }
            Ok(address) => Ok(NewNextHop::Address(address)),
            Err(_) if text.trim().eq_ignore_ascii_case("self") => Ok(NewNextHop::Own),
            Err(_) => Err(format!("{text:?} is not a next hop: write \"self\" or an address")),
        }
    }
}

/// The outcome of origin validation (RFC 6811 section 2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Validity {
    #[default]
    NotFound,
    Valid,
    Invalid,
}

impl Validity {
    pub fn name(self) -> &'static str {
        match self {
            Validity::NotFound => "not-found",
            Validity::Valid => "valid",
            Validity::Invalid => "invalid",
        }
    }
}

impl FromStr for Validity {
    type Err = String;

    fn from_str(text: &str) -> Result<Validity, String> {
        by_name(text, [Validity::Valid, Validity::Invalid, Validity::NotFound], Validity::name)
    }
}

/// The outcome of ASPA path verification.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum AspaState {
    #[default]
    Unknown,
    Valid,
    Invalid,
}

impl AspaState {
    pub fn name(self) -> &'static str {
        match self {
            AspaState::Unknown => "unknown",
            AspaState::Valid => "valid",
            AspaState::Invalid => "invalid",
        }
    }
}

impl FromStr for AspaState {
    type Err = String;

    fn from_str(text: &str) -> Result<AspaState, String> {
        by_name(text, [AspaState::Valid, AspaState::Invalid, AspaState::Unknown], AspaState::name)
    }
}

fn by_name<T: Copy>(text: &str, states: [T; 3], name: fn(T) -> &'static str) -> Result<T, String> {
    let found = states.into_iter().find(|&state| name(state).eq_ignore_ascii_case(text.trim()));
    found.ok_or_else(|| format!("{text:?} is not one of {}", states.map(name).join(", ")))
}
