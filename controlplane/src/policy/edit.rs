//! What a rule sets.

use std::iter::repeat_n;

use peregrine_common::Asn;
use peregrine_common::configuration::{Action, Edits, NewNextHop};

use super::{Context, Route, communities};
use crate::wire::as_path::{AsPath, SegmentKind};
use crate::wire::attrs::{AttrsBuf, code};

pub(super) fn apply(set: &Edits, route: &mut Route<'_>, context: &mut Context<'_>) {
    context.blackhole = set.blackhole.unwrap_or(context.blackhole);
    if let Some(preference) = set.local_pref {
        context.local_pref = preference;
        route.edit().set_number(code::LOCAL_PREF, preference);
    }
    if let Some(med) = set.med {
        route.edit().set_number(code::MED, med);
        route.changes.med = true;
    }
    match set.next_hop.iter().find(|hop| hop.serves(route.prefix.family())) {
        Some(NewNextHop::Own) => (route.changes.next_hop, route.changes.next_hop_self) = (false, true),
        Some(&NewNextHop::Address(address)) => {
            route.next_hop = address.into();
            (route.changes.next_hop, route.changes.next_hop_self) = (true, false);
        }
        None => {}
    }
    if set.prepend > 0 || set.prepend_first > 0 || !set.prepend_as.is_empty() {
        let first = route.current().as_path().first();
        let own = repeat_n(route.own_asn, set.prepend.into());
        let repeats = repeat_n(first, set.prepend_first.into()).flatten();
        let asns: Vec<Asn> = own.chain(set.prepend_as.iter().copied()).chain(repeats).collect();
        prepend(&asns, route.edit());
    }
    if !set.remove_community.is_empty() && communities::has_any(&set.remove_community, route.current()) {
        communities::remove(&set.remove_community, route.edit());
    }
    // No other pattern names these, and FlowSpec's redirect to an IPv6 address is one.
    if set.remove_community.iter().any(|pattern| pattern.is_any())
        && route.current().get(code::IPV6_EXTENDED_COMMUNITIES).is_some()
    {
        route.edit().remove(code::IPV6_EXTENDED_COMMUNITIES);
    }
    for community in set.add_community.iter() {
        communities::add_community(community, route.edit());
    }
}

/// Confederation segments must stay in front (RFC 5065 section 4.1), so the new ASes go after them.
fn prepend(asns: &[Asn], attrs: &mut AttrsBuf) {
    let path = attrs.view().as_path();
    let inner = path.segments().take_while(|segment| segment.kind.is_confederation());
    let (inner, public) = path.0.split_at(inner.map(|segment| 2 + segment.members.len() * 4).sum());
    let mut longer = inner.to_vec();
    AsPath(public).write_prepended(SegmentKind::Sequence, asns, &mut longer);
    attrs.set(code::AS_PATH, &longer);
}

/// A rule's effect in words, for `explain`.
pub(super) fn describe(set: Option<&Edits>, action: Option<Action>) -> String {
    let mut words = Vec::new();
    if let Some(set) = set {
        words.extend(set.local_pref.map(|preference| format!("set local-pref {preference}")));
        words.extend(set.med.map(|med| format!("set med {med}")));
        words.extend(set.next_hop.iter().map(|hop| match hop {
            NewNextHop::Own => "set next-hop self".into(),
            NewNextHop::Address(address) => format!("set next-hop {address}"),
        }));
        let prepends = usize::from(set.prepend + set.prepend_first) + set.prepend_as.len();
        words.extend((prepends > 0).then(|| format!("prepend {prepends}")));
        words.extend((!set.remove_community.is_empty()).then(|| "remove communities".into()));
        words.extend(set.add_community.iter().map(|community| format!("add community {community}")));
        words.extend(set.blackhole.map(|on| if on { "set blackhole" } else { "clear blackhole" }.into()));
    }
    words.extend(action.map(|action| format!("{action:?}").to_lowercase()));
    words.join(", ")
}
