//! Where a route with the BLACKHOLE community may go (RFC 7999 section 3.2).

use peregrine_common::configuration::PeerKind;

use super::export::Withheld;
use crate::rib::table::{AttrSet, mark};
use crate::wire::attrs::{Attrs, AttrsBuf, code, community};

pub(super) fn is_request(attrs: Attrs<'_>) -> bool {
    attrs.communities().any(|c| c == community::BLACKHOLE)
}

/// The rules that follow the export policy, which has made `out` of `route`. `named` says that a rule asked for the
/// community by name, and `obeys_any` that this router obeys some neighbour's requests.
#[inline]
pub(super) fn after_policy(
    to: PeerKind,
    route: &AttrSet,
    out: &mut AttrsBuf,
    named: bool,
    obeys_any: bool,
) -> Result<(), Withheld> {
    let has_no_export = |attrs: Attrs<'_>| attrs.communities().any(|c| c == community::NO_EXPORT);
    let external = to == PeerKind::External;
    if route.tags.has(mark::BLACKHOLE) {
        if external && has_no_export(route.attrs()) {
            if !named {
                return Err("it is a blackhole, and no export rule names that community");
            } else if !route.tags.has(mark::OWN_NO_EXPORT) && has_no_export(out.view()) {
                return Err("NO_EXPORT");
            }
        }
    } else if obeys_any && !route.began_here() && (external || route.tags.is_external()) && is_request(route.attrs()) {
        // Whoever gets it from us would take it that we had checked the sender's right.
        if named {
            return Err("it asks for a blackhole that we have not obeyed");
        }
        out.retain_items(code::COMMUNITIES, |item| *item != community::BLACKHOLE.to_be_bytes());
    }
    Ok(())
}
