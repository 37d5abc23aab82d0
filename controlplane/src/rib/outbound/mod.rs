//! A route's way out: export, update groups and each neighbour's Adj-RIB-Out.
//!
//! Each neighbour has its own set of prefixes to hear about, so a slow one holds back nobody and costs no more
//! than that set. When one is served, the others of its group that are due the same prefixes get the same bytes.

mod adj_rib_out;
mod blackhole;
mod conditional;
mod encode;
mod export;
mod individual;
mod next_hop;

use std::time::{Duration, Instant};

use peregrine_common::AfiSafi;

pub use self::adj_rib_out::AdjRibOut;
use self::adj_rib_out::Withdrawals;
use self::encode::Shared;
pub use self::export::{BY_POLICY, Export};
use crate::peering::Session;
use crate::rib::table::{Bitmap, PeerId, PrefixId, Routes, Table, Word};

/// Prefixes encoded at a time. More pack better, and fewer keep a round short.
const SLICE: usize = 8192;
/// A neighbour this far behind no longer takes the UPDATEs made for others, and is served later by itself.
const MAX_LAG_BYTES: usize = 4 << 20;
/// How long one call may spend on starting slices.
const TURN: Duration = Duration::from_millis(5);

/// Neighbours with equal export rules, which share their UPDATEs.
struct UpdateGroup {
    export: Export,
    members: Vec<AdjRibOut>,
}

#[derive(Default)]
pub struct Outbound {
    groups: Vec<UpdateGroup>,
    /// Entries whose best path has changed since the last turn.
    best_changed: Bitmap,
    /// Entries where any path has changed. Kept only while someone [`Outbound::wants_every_path`].
    any_changed: Bitmap,
    too_long: u64,
    next_group: usize,
}

impl Outbound {
    pub fn members(&self) -> impl Iterator<Item = (&Export, &AdjRibOut)> {
        self.groups.iter().flat_map(|group| group.members.iter().map(move |member| (&group.export, member)))
    }

    /// How many routes no UPDATE could hold.
    pub fn too_long(&self) -> u64 {
        self.too_long
    }

    /// The entries whose best path has changed since the last [`Outbound::distribute`].
    pub fn best_changed(&self) -> &Bitmap {
        &self.best_changed
    }

    #[inline]
    pub fn note_best_changed(&mut self, id: PrefixId) {
        self.best_changed.insert(id);
    }

    #[inline]
    pub fn note_path_changed(&mut self, id: PrefixId) {
        self.any_changed.insert(id);
    }

    /// Whether some neighbour can be sent a path that is not the best, so that [`Outbound::note_path_changed`] matters.
    pub fn wants_every_path(&self) -> bool {
        self.groups.iter().any(|group| group.export.route_server_client || group.export.format.add_path.any())
    }

    /// Puts a member in the group for `export`, and queues the whole table for it.
    pub fn join(&mut self, mut member: AdjRibOut, export: Export, table: &Table) {
        member.resend(table, &export);
        match self.groups.iter_mut().find(|group| group.export == export) {
            Some(group) => group.members.push(member),
            None => self.groups.push(UpdateGroup { export, members: vec![member] }),
        }
    }

    pub fn leave(&mut self, peer: PeerId) -> Option<AdjRibOut> {
        let place =
            |(group, found): (usize, &UpdateGroup)| Some((group, found.members.iter().position(|m| m.peer == peer)?));
        let (group, at) = self.groups.iter().enumerate().find_map(place)?;
        let member = self.groups[group].members.swap_remove(at);
        if self.groups[group].members.is_empty() {
            self.groups.swap_remove(group);
        }
        Some(member)
    }

    /// Gives each member the rules and advertisement interval that `rules` has for it.
    pub fn revise(&mut self, table: &Table, rules: impl Fn(&Session) -> Option<(Export, Duration)>) {
        let mut moves = Vec::new();
        for group in &mut self.groups {
            for member in &mut group.members {
                let Some((export, interval)) = rules(&member.session) else { continue };
                member.interval = interval;
                if export != group.export {
                    moves.push((member.peer, export));
                }
            }
        }
        for (peer, export) in moves {
            if let Some(member) = self.leave(peer) {
                self.join(member, export, table);
            }
        }
    }

    pub fn refresh(&mut self, peer: PeerId, family: AfiSafi) {
        let mut members = self.groups.iter_mut().flat_map(|group| &mut group.members);
        if let Some(member) = members.find(|member| member.peer == peer && !member.refreshes.contains(&family)) {
            member.refreshes.push(family);
        }
    }

    /// Queues entries for the neighbours whose export policy reads validation states.
    pub fn revalidate(&mut self, entries: &Bitmap) {
        let groups = self.groups.iter_mut().filter(|group| group.export.reads_validation());
        groups.flat_map(|group| &mut group.members).for_each(|member| member.subscription.dirty.set.union(entries));
    }

    /// Queues entries whose ROAs have changed for the neighbours that validate another origin than import did.
    pub fn revalidate_origins(&mut self, entries: &[Word]) {
        let groups = self.groups.iter_mut().filter(|group| group.export.validates_another_origin());
        for member in groups.flat_map(|group| &mut group.members) {
            entries.iter().for_each(|&word| member.subscription.dirty.set.add(word));
        }
    }

    /// Hands the changes of a round to the members' own queues.
    pub fn distribute(&mut self) {
        if self.best_changed.is_empty() && self.any_changed.is_empty() {
            return;
        }
        let (best, any): (Vec<Word>, Vec<Word>) =
            (self.best_changed.words_from(0).collect(), self.any_changed.words_from(0).collect());
        for UpdateGroup { export, members } in self.groups.iter_mut().filter(|group| group.export.is_open()) {
            for member in members {
                let dirty = &mut member.subscription.dirty.set;
                best.iter().for_each(|&word| dirty.add(word));
                if export.format.add_path.any() {
                    any.iter().for_each(|&word| dirty.add(word));
                } else if export.route_server_client {
                    any.iter().for_each(|&(at, bits)| dirty.add((at, bits & member.individual.entries.word(at))));
                }
            }
        }
        self.best_changed.clear();
        self.any_changed.clear();
    }

    /// Whether every change has been handed to its session.
    pub fn is_idle(&self) -> bool {
        self.best_changed.is_empty() && self.members().all(|(_, member)| !member.has_work())
    }

    /// Encodes for a few milliseconds, and says whether there is more that could be sent now.
    pub fn send(&mut self, routes: &Routes) -> bool {
        let (start, now, count) = (Instant::now(), routes.now(), self.groups.len());
        for _ in 0..count {
            self.next_group = (self.next_group + 1) % count;
            let group = &mut self.groups[self.next_group];
            if group.export.observe(routes) {
                group.members.iter_mut().for_each(|member| member.resend(routes.table(), &group.export));
            }
            while let Some(leader) = group.members.iter().position(|member| member.is_ready(now)) {
                // The served go to the back, so that all take turns to lead.
                group.members.rotate_left(leader + 1);
                self.too_long += group.serve_last(routes, now);
                if start.elapsed() > TURN {
                    return true;
                }
            }
        }
        false
    }
}

impl UpdateGroup {
    /// Sends the last member its next slice, and the same to the others that are due it. Returns how many routes
    /// were too long to send.
    fn serve_last(&mut self, routes: &Routes, now: Instant) -> u64 {
        let export = &self.export;
        let Some((leader, others)) = self.members.split_last_mut() else { return 0 };
        leader.begin_refreshes(routes.table(), export);
        let slice = if export.format.add_path.any() { SLICE / 16 } else { SLICE };
        let (words, lap_ended) = leader.subscription.dirty.take(slice);
        let due = |member: &&mut AdjRibOut| {
            !words.is_empty()
                && member.session.outbox.queued_bytes() < MAX_LAG_BYTES
                && member.may_send(now)
                && words.iter().all(|&(at, bits)| member.subscription.dirty.set.word(at) & bits == bits)
        };
        let mut cohort: Vec<&mut AdjRibOut> = others.iter_mut().filter(due).collect();
        let shared = Shared::new(routes, export, &words, cohort.is_empty().then_some(leader.peer));

        let mut too_long = shared.too_long;
        let mut withdrawals = Withdrawals::default();
        for member in &mut cohort {
            words.iter().for_each(|&word| member.subscription.dirty.set.subtract(word));
            too_long += member.deliver(routes, export, &words, &shared, &mut withdrawals);
            if member.subscription.dirty.set.is_empty() {
                member.end_lap(now);
            }
        }
        too_long += leader.deliver(routes, export, &words, &shared, &mut withdrawals);
        if lap_ended {
            leader.end_lap(now);
        }
        too_long
    }
}
