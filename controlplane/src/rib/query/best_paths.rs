//! The BGP attributes that the dataplane adds to its packet samples.

use peregrine_common::Prefix;
use peregrine_common::api::flows::BestPath;

use super::RibView;
use crate::rib::table::{AttrSet, PrefixId};
use crate::wire::as_path::SegmentKind;

impl RibView<'_> {
    /// The best path of each of these routes of the FIB.
    ///
    /// A connected, static or IGP route has none of its own. It takes that of the prefix around it if our AS originates
    /// that, and never another AS's: a provider's default route does not make our networks the provider's.
    pub fn best_paths(&self, prefixes: &[Prefix]) -> Vec<Option<BestPath>> {
        let table = self.routes.table();
        let best = |id: PrefixId| table[id].best_attrs().map(|attrs| &self.routes.attr_sets()[attrs]);
        let ours_around = |prefix: &Prefix| {
            let around = table.covering(prefix).into_iter().find_map(best);
            around.filter(|attr_set| attr_set.attrs().as_path().hops() == 0)
        };
        let of = |prefix| table.find(prefix).and_then(best).or_else(|| ours_around(prefix));
        prefixes.iter().map(|prefix| of(prefix).map(|attr_set| self.abridged(attr_set))).collect()
    }

    fn abridged(&self, attr_set: &AttrSet) -> BestPath {
        let (attrs, mut path) = (attr_set.attrs(), BestPath::default());
        let next_hop = self.routes.next_hops()[attr_set.next_hop].next_hop().address;
        path.next_hop = Some(next_hop).filter(|address| !address.is_unspecified());
        for segment in attrs.as_path().public_segments() {
            path.as_path.extend(segment.asns().map(|asn| (asn, segment.kind == SegmentKind::Set)));
        }
        // Collectors read the neighbour from one end and the origin from the other.
        let (half, excess) = (BestPath::MAX_ITEMS / 2, path.as_path.len().saturating_sub(BestPath::MAX_ITEMS));
        if excess > 0 {
            path.as_path.drain(half..half + excess);
        }
        path.communities = attrs.communities().take(BestPath::MAX_ITEMS).collect();
        path.local_pref = attr_set.tags.local_pref;
        path
    }
}
