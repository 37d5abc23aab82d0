//! A policy's rules, as written.

use serde::{Deserialize, Deserializer, de};

use super::variables::Template;
use super::{
    AsPathPattern, AspaState, Community, CommunityPattern, InterfacePattern, List, NeighborPattern, Network,
    NewNextHop, NumberRange, PolicyName, PrefixRange, SourceKinds, Validity,
};
use crate::Asn;
use crate::configuration::Relationship;

pub(super) const MAX_PREPENDS: u8 = 32;

/// One `[[policy.NAME]]` table. Keys that have variables are missing until an [`Expander`](super::Expander) binds it.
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
    /// Policies whose rules run here, after `set` and before `action`.
    #[serde(default)]
    pub call: List<PolicyName>,
    /// Without one, the next rule sees the route.
    pub action: Option<Action>,
    #[serde(skip)]
    pub(super) template: Option<Template>,
}

impl Rule {
    /// Its `match` and `unless`, each after its key.
    pub(in crate::configuration) fn conditions(&self) -> impl Iterator<Item = (&'static str, &Conditions)> {
        std::iter::once(("match", &self.when)).chain(self.unless.iter().map(|unless| ("unless", unless)))
    }

    /// The same, and the conditions of each `route-exists` in them.
    pub(in crate::configuration) fn nested_conditions(&self) -> impl Iterator<Item = (&'static str, &Conditions)> {
        self.conditions().flat_map(|(key, outer)| {
            std::iter::successors(Some(outer), |outer| outer.route_exists.as_deref()).map(move |inner| (key, inner))
        })
    }

    /// Whether it applies to every route.
    pub(in crate::configuration) fn is_unconditional(&self) -> bool {
        self.when == Conditions::default() && self.unless.is_none() && self.template.is_none()
    }

    pub fn has_edits(&self) -> bool {
        self.set != Edits::default()
    }

    /// What its AS-path patterns count for against the limit on text. `.{100}` is short, and compiles to a hundred terms.
    pub(super) fn pattern_weight(&self) -> usize {
        let patterns =
            self.nested_conditions().flat_map(|(_, conditions)| conditions.as_path.iter().flat_map(|it| &it.0));
        patterns.map(|pattern| 8 * pattern.weight()).sum()
    }
}

/// What a rule that applies to a route does with it at last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Action {
    Accept,
    Reject,
    /// Leave this policy, for the next in the list or for the rest of the one that called it.
    Next,
}

/// A route must meet every key that is present, each by any one of its values.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Conditions {
    pub prefix: Option<List<PrefixRange>>,
    pub prefix_set: Option<List<String>>,
    pub as_path: Option<List<AsPathPattern>>,
    pub as_path_length: Option<List<NumberRange>>,
    pub origin_as: Option<List<Asn>>,
    pub origin_as_set: Option<List<String>>,
    /// Some AS of the path is in one of these sets.
    pub path_as_set: Option<List<String>>,
    pub community: Option<List<CommunityPattern>>,
    /// Unlike the other keys, every value must fit.
    pub all_communities: Option<List<CommunityPattern>>,
    pub community_count: Option<List<NumberRange>>,
    pub med: Option<List<NumberRange>>,
    pub local_pref: Option<List<NumberRange>>,
    pub next_hop: Option<List<Network>>,
    pub rpki: Option<List<Validity>>,
    pub aspa: Option<List<AspaState>>,
    /// This key and the next four are about where the route came from, on export too.
    pub neighbor: Option<List<NeighborPattern>>,
    pub neighbor_as: Option<List<Asn>>,
    pub relationship: Option<List<Relationship>>,
    pub source: Option<List<SourceKinds>>,
    pub interface: Option<List<InterfacePattern>>,
    /// The RIB has a usable path that meets these conditions: conditional advertisement.
    pub route_exists: Option<Box<Conditions>>,
}

impl Conditions {
    /// The names of the sets that it uses, each after its key.
    pub(super) fn sets(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let keys = [
            ("prefix-set", &self.prefix_set),
            ("origin-as-set", &self.origin_as_set),
            ("path-as-set", &self.path_as_set),
        ];
        keys.into_iter()
            .flat_map(|(key, names)| names.iter().flat_map(|it| &it.0).map(move |name| (key, name.as_str())))
    }
}

/// A rule's `set`.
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
    /// Have the FIB drop the route's traffic. For import.
    pub blackhole: Option<bool>,
}

fn prepend_count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u8, D::Error> {
    let count = i64::deserialize(deserializer)?;
    u8::try_from(count).ok().filter(|&count| count <= MAX_PREPENDS).ok_or_else(|| {
        de::Error::custom(format!("this is how often to prepend, 0 to {MAX_PREPENDS}: `prepend-as` takes AS numbers"))
    })
}
