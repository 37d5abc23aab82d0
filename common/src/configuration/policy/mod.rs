//! Policies and prefix sets, as written.
//!
//! Every prefix, pattern and community is parsed here, while the file is read. An error then points at its line, and
//! compiling a policy cannot fail.

mod community;
mod list;
mod path_pattern;
mod prefix_file;
mod prefix_set;

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

pub use self::community::{Community, CommunityPattern};
pub use self::list::List;
pub use self::path_pattern::AsPathPattern;
pub use self::prefix_set::{BOGONS, PrefixRange, PrefixSet};
use crate::{Asn, Family, Prefix};

/// What `import`, `export` and `[redistribute]` name.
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

/// One `[[policy.NAME]]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Rule {
    #[serde(default, rename = "match")]
    pub when: Conditions,
    /// The rule passes over a route that meets all of these.
    pub unless: Option<Conditions>,
    #[serde(default)]
    pub set: Edits,
    /// Without one, the next rule sees the route.
    pub action: Option<Action>,
}

impl Rule {
    /// The names of the prefix sets that it uses, each after the key that it is under.
    pub(super) fn prefix_sets(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let conditions =
            std::iter::once(("match", &self.when)).chain(self.unless.iter().map(|unless| ("unless", unless)));
        conditions.flat_map(|(key, conditions)| {
            conditions.prefix_set.iter().flat_map(|names| names.iter()).map(move |name| (key, name.as_str()))
        })
    }

    /// Why the rule cannot be what was meant.
    pub(super) fn problem(&self) -> Option<&'static str> {
        let next_hops = |family| self.set.next_hop.iter().filter(|hop| hop.serves(family)).count();
        if self.action.is_none() && self.set == Edits::default() {
            Some("this rule does nothing: it needs an `action` or a `set`")
        } else if self.unless == Some(Conditions::default()) {
            Some("`unless` is empty, so this rule would never apply")
        } else if Family::ALL.into_iter().any(|family| next_hops(family) > 1) {
            Some("`next-hop` takes \"self\", or one address for each family")
        } else if self.set.prepend_as.len() > MAX_PREPENDS.into() {
            Some("`prepend-as` takes at most 32 AS numbers")
        } else if self.set.prepend_as.contains(&Asn(0)) {
            Some("AS 0 may not stand in a path (RFC 7607)")
        } else {
            None
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Action {
    Accept,
    Reject,
}

/// A route must meet every key that is present, each by any one of its values.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Conditions {
    pub prefix: Option<List<PrefixRange>>,
    pub prefix_set: Option<List<String>>,
    pub as_path: Option<List<AsPathPattern>>,
    pub origin_as: Option<List<Asn>>,
    pub community: Option<List<CommunityPattern>>,
    pub next_hop: Option<List<Network>>,
    pub rpki: Option<List<Validity>>,
    pub aspa: Option<List<AspaState>>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Edits {
    pub local_pref: Option<u32>,
    pub med: Option<u32>,
    pub next_hop: List<NewNextHop>,
    /// How often to put our own AS in front.
    #[serde(deserialize_with = "prepend_count")]
    pub prepend: u8,
    /// How often to repeat the first AS of the path.
    #[serde(deserialize_with = "prepend_count")]
    pub prepend_first: u8,
    pub prepend_as: List<Asn>,
    /// Removal comes before addition.
    pub remove_community: List<CommunityPattern>,
    pub add_community: List<Community>,
}

const MAX_PREPENDS: u8 = 32;

fn prepend_count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    let count = i64::deserialize(deserializer)?;
    u8::try_from(count).ok().filter(|&count| count <= MAX_PREPENDS).ok_or_else(|| {
        de::Error::custom(format!("this is how often to prepend, 0 to {MAX_PREPENDS}: `prepend-as` takes AS numbers"))
    })
}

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
