//! The three community attributes, handled as one list.

use peregrine_common::configuration::{Community, CommunityPattern};

use crate::wire::attrs::{Attrs, AttrsBuf, code};

#[inline]
fn communities(attrs: Attrs<'_>) -> impl Iterator<Item = Community> {
    let [mut standard, mut extended, mut large] = [&[][..]; 3];
    for attribute in attrs.iter() {
        match attribute.code {
            code::COMMUNITIES => standard = attribute.value,
            code::EXTENDED_COMMUNITIES => extended = attribute.value,
            code::LARGE_COMMUNITIES => large = attribute.value,
            _ => {}
        }
    }
    let standard = standard.as_chunks().0.iter().copied().map(Community::Standard);
    let extended = extended.as_chunks().0.iter().copied().map(Community::Extended);
    let large = large.as_chunks().0.iter().copied().map(Community::Large);
    standard.chain(extended).chain(large)
}

/// How many there are of all three kinds.
pub(super) fn count(attrs: Attrs<'_>) -> usize {
    communities(attrs).count()
}

pub fn has_community(pattern: &CommunityPattern, attrs: Attrs<'_>) -> bool {
    has_any(std::slice::from_ref(pattern), attrs)
}

pub(super) fn has_any(patterns: &[CommunityPattern], attrs: Attrs<'_>) -> bool {
    communities(attrs).any(|community| patterns.iter().any(|pattern| pattern.matches(community)))
}

pub fn add_community(community: &Community, attrs: &mut AttrsBuf) {
    match *community {
        Community::Standard(bytes) => attrs.add_item(code::COMMUNITIES, bytes),
        Community::Extended(bytes) => attrs.add_item(code::EXTENDED_COMMUNITIES, bytes),
        Community::Large(bytes) => attrs.add_item(code::LARGE_COMMUNITIES, bytes),
    }
}

pub(super) fn remove(patterns: &[CommunityPattern], attrs: &mut AttrsBuf) {
    let keep = |community| !patterns.iter().any(|pattern| pattern.matches(community));
    attrs.retain_items(code::COMMUNITIES, |&bytes| keep(Community::Standard(bytes)));
    attrs.retain_items(code::EXTENDED_COMMUNITIES, |&bytes| keep(Community::Extended(bytes)));
    attrs.retain_items(code::LARGE_COMMUNITIES, |&bytes| keep(Community::Large(bytes)));
}

/// The standard, extended and large communities, spelt as in policies.
pub fn community_texts(attrs: Attrs<'_>) -> [Vec<String>; 3] {
    let mut texts = [const { Vec::new() }; 3];
    for community in communities(attrs) {
        let kind = match community {
            Community::Standard(_) => 0,
            Community::Extended(_) => 1,
            Community::Large(_) => 2,
        };
        texts[kind].push(community.to_string());
    }
    texts
}
