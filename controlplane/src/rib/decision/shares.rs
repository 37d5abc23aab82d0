//! Shares the FIB's room for next hops among the peers, so that none can starve another.
//!
//! When there are more next hops than the FIB has groups for, the peers with the most give way (max-min fairness).
//! A next hop past its peer's share is unusable, so its routes are neither chosen nor advertised until there is room.

use std::collections::{BTreeMap, BTreeSet};

use crate::rib::fib::MAX_FIB_NEXT_HOPS;
use crate::rib::table::{NextHopId, PeerId, Routes, Task};

#[derive(Default)]
pub(super) struct Shares {
    /// The peers that are past their share, each with how many of its next hops are.
    over: BTreeMap<PeerId, usize>,
    /// The next hops' count of changes when the shares were last worked out, and whether a FIB was written then.
    seen: (u64, bool),
}

impl Shares {
    pub fn over(&self) -> &BTreeMap<PeerId, usize> {
        &self.over
    }

    pub fn is_due(&self, routes: &Routes) -> bool {
        let scarce = routes.forwards() && routes.next_hops().len() > MAX_FIB_NEXT_HOPS;
        (scarce || !self.over.is_empty()) && self.seen != (routes.next_hops().changes(), routes.forwards())
    }

    /// Works the shares out again, and queues the routes of the peers that gain or lose by that.
    pub fn update(&mut self, routes: &mut Routes) {
        self.seen = (routes.next_hops().changes(), routes.forwards());
        let mut wanted = BTreeMap::<PeerId, Vec<(bool, NextHopId)>>::new();
        let mut changes = Vec::new();
        for (id, hop) in routes.next_hops().iter() {
            match hop.key.filter(|_| hop.alive && !hop.gateways().is_empty() && routes.forwards()) {
                Some(key) => wanted.entry(key.peer).or_default().push((hop.over_share, id)),
                None => changes.extend(hop.over_share.then_some((id, false))),
            }
        }
        let share = fair_share(wanted.values().map(Vec::len).collect(), MAX_FIB_NEXT_HOPS);
        self.over.clear();
        let mut undecided = BTreeSet::new();
        for (peer, mut hops) in wanted {
            if hops.len() > share {
                self.over.insert(peer, hops.len() - share);
                // Those that have room keep it.
                hops.sort_by_key(|&(over_share, _)| over_share);
            }
            for (place, (was_over, id)) in hops.into_iter().enumerate() {
                if was_over != (place >= share) {
                    changes.push((id, !was_over));
                    undecided.insert(peer);
                }
            }
        }
        changes.into_iter().for_each(|(id, over_share)| routes.next_hops_mut().set_over_share(id, over_share));
        undecided.into_iter().for_each(|peer| routes.schedule_for_peer(Task::Redecide, peer));
    }
}

/// The most that each may have, so that all of `wanted` together get no more than `room`.
fn fair_share(mut wanted: Vec<usize>, mut room: usize) -> usize {
    wanted.sort_unstable();
    for (served, &count) in wanted.iter().enumerate() {
        let even = room / (wanted.len() - served);
        if count > even {
            return even;
        }
        room -= count;
    }
    usize::MAX
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_those_who_want_the_most_give_way() {
        assert_eq!(fair_share(vec![50, 50], 100), usize::MAX);
        assert_eq!(fair_share(vec![500, 10, 20], 100), 70);
        assert_eq!(fair_share(vec![500, 10, 60], 100), 45);
    }
}
