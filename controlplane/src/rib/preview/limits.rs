//! The neighbours that a new `max-prefixes` or `max-accepted-prefixes` would stop.

use std::collections::BTreeMap;

use peregrine_common::api::reload::{Reset, ResetKind};
use peregrine_common::configuration::Neighbor;
use peregrine_common::{Family, PerFamily};

use super::Preview;
use super::trial::Trial;
use crate::peering::Forecast;
use crate::rib::table::{PeerId, PrefixId, Presence};

/// The routes that would be accepted from each neighbour that has sent more than its `max-accepted-prefixes`.
pub(super) type AcceptedCounts = BTreeMap<PeerId, PerFamily<u64>>;

impl Trial<'_> {
    /// Applies `max-prefixes`, and notes whose accepted routes must be counted.
    pub(super) fn check_received(&self, preview: &mut Preview) {
        for (peer, neighbor) in self.neighbors() {
            let adj_rib_in = &self.rib.routes.peers()[peer].adj_rib_in;
            let counts = PerFamily::from_fn(|family| adj_rib_in[family].against_limit());
            self.check(preview, (peer, neighbor), ("max-prefixes", neighbor.max_prefixes), counts);
            let most = neighbor.max_accepted_prefixes.map_or(u64::MAX, u64::from);
            if adj_rib_in.values().any(|each| each.received() > most) {
                preview.accepted.insert(peer, PerFamily::default());
            }
        }
    }

    /// Counts an entry's paths into [`Preview::accepted`], and returns how many it has.
    pub(super) fn count_accepted(&mut self, preview: &mut Preview, id: PrefixId) -> usize {
        let entry = &self.rib.routes.table()[id];
        let (prefix, paths) = (entry.prefix, entry.paths.to_vec());
        for path in &paths {
            if let Some(counts) = preview.accepted.get_mut(&path.peer) {
                let accepted = self.import(&prefix, *path).and_then(|path| path.verdict.accepted());
                counts[prefix.family()] += u64::from(accepted.is_some());
            }
        }
        paths.len()
    }

    /// Applies `max-accepted-prefixes` to what was counted.
    pub(super) fn check_accepted(&self, preview: &mut Preview) {
        for (peer, neighbor) in self.neighbors() {
            let Some(accepted) = preview.accepted.remove(&peer) else { continue };
            let adj_rib_in = &self.rib.routes.peers()[peer].adj_rib_in;
            let counts = PerFamily::from_fn(|family| adj_rib_in[family].allowing_for_stale(accepted[family]));
            self.check(preview, (peer, neighbor), ("max-accepted-prefixes", neighbor.max_accepted_prefixes), counts);
        }
    }

    fn check(
        &self,
        preview: &mut Preview,
        (peer, neighbor): (PeerId, &Neighbor),
        (key, limit): (&str, Option<u32>),
        counts: PerFamily<u64>,
    ) {
        let (source, Some(limit)) = (&self.rib.routes.peers()[peer], limit) else { return };
        let over = |&family: &Family| counts[family] > limit.into();
        let Some(family) = neighbor.family_set().iter().find(over) else { return };
        preview.past_limit.insert(source.name.clone());
        if source.presence == Presence::Up {
            let until = match neighbor.max_prefixes_restart_seconds {
                Some(seconds) => format!("for {seconds} s"),
                None => "until it is started".into(),
            };
            let reason =
                format!("it has {} {family} routes and {key} is {limit}, so it stays down {until}", counts[family]);
            let reset = Reset::new(&source.name, ResetKind::PrefixLimit, reason);
            preview.forecasts.insert(source.name.clone(), Forecast { reset, successor: None });
        }
    }
}
