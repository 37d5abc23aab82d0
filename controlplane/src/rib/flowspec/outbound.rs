//! A rule's way out: each neighbour's Adj-RIB-Out, with its End-of-RIB and route refresh.

use std::sync::Arc;

use foldhash::HashMap;
use peregrine_common::flowspec::Flow;
use peregrine_common::{AfiSafi, Family};
use tracing::warn;

use super::inbound::Source;
use super::{Flowspec, Rules, Subscription, policy_prefix};
use crate::peering::Session;
use crate::rib::log_limit::LogLimit;
use crate::rib::outbound::Export;
use crate::rib::table::{PeerId, Routes};
use crate::wire::attrs::AttrsBuf;
use crate::wire::batch::Refresh;
use crate::wire::{encode, flowspec};

/// The rules that all neighbours together are sent in one round, and that one is sent at a time.
const ROUND: usize = 4096;
const SLICE: usize = 512;

pub(super) struct AdjRibOut {
    peer: PeerId,
    session: Arc<Session>,
    export: Export,
    subscription: Subscription,
    /// The families whose End-of-RIB follows the rules that are queued.
    end_of_rib: Vec<AfiSafi>,
    /// The families whose refresh ends after the rules that are queued.
    refreshing: Vec<AfiSafi>,
    /// The refreshes that were asked for, which begin when those markers have gone.
    requested: Vec<AfiSafi>,
    too_long_log: LogLimit,
}

impl AdjRibOut {
    pub fn name(&self) -> &str {
        &self.session.name
    }

    pub fn holds(&self, flow: &Flow) -> bool {
        self.subscription.holds.contains(flow)
    }

    pub fn note(&mut self, flow: &Flow, present: bool) {
        if self.session.families[AfiSafi::flowspec(flow.family())] {
            self.subscription.note(flow, present);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.subscription.dirty.is_empty() && !self.owes_markers() && self.requested.is_empty()
    }

    fn owes_markers(&self) -> bool {
        !self.end_of_rib.is_empty() || !self.refreshing.is_empty()
    }

    fn resend(&mut self, rules: &Rules) {
        self.subscription.resend(rules, |flow| self.session.families[AfiSafi::flowspec(flow.family())]);
    }

    fn push(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut message = Vec::new();
        write(&mut message);
        self.session.outbox.push([message.into()], 1);
    }

    fn mark_refresh(&self, family: AfiSafi, marker: Refresh) {
        if self.session.enhanced_refresh {
            self.push(|out| encode::route_refresh(out, family, marker));
        }
    }

    /// Begins the refreshes that were asked for, unless a marker is still owed (RFC 7313 section 4).
    fn begin_refreshes(&mut self, rules: &Rules) {
        if !self.owes_markers() && !self.requested.is_empty() {
            self.refreshing = std::mem::take(&mut self.requested);
            self.refreshing.iter().for_each(|&family| self.mark_refresh(family, Refresh::Begin));
            self.subscription.resend(rules, |flow| self.refreshing.contains(&AfiSafi::flowspec(flow.family())));
        }
    }

    fn send_markers(&mut self) {
        for family in std::mem::take(&mut self.end_of_rib) {
            self.push(|out| encode::end_of_rib_marker(out, family));
        }
        std::mem::take(&mut self.refreshing).into_iter().for_each(|family| self.mark_refresh(family, Refresh::End));
    }

    /// The attributes that the neighbour is to have for a rule, if it is to have the rule.
    fn offer(
        &self,
        routes: &Routes,
        rules: &Rules,
        sources: &HashMap<PeerId, Source>,
        flow: &Flow,
    ) -> Option<AttrsBuf> {
        let rule = rules.get(flow)?;
        let peer = rule.best?.peer;
        let path = &rule.paths.iter().find(|known| known.path.peer == peer && peer != self.peer)?.path;
        self.export.rule(policy_prefix(flow), &sources.get(&peer)?.import.source, &routes.accepted(path)?).ok()
    }

    /// Sends the next of the queued rules, and returns how many that was.
    fn send_slice(&mut self, routes: &Routes, rules: &Rules, sources: &HashMap<PeerId, Source>) -> usize {
        let flows = Vec::from_iter(std::iter::from_fn(|| self.subscription.dirty.pop_first()).take(SLICE));
        let offers = Vec::from_iter(flows.iter().map(|flow| (self.offer(routes, rules, sources, flow), flow)));
        let (format, mut bytes, mut messages, mut withheld) = (self.session.send, Vec::new(), 0, Vec::new());
        for run in offers.chunk_by(|one, next| one.0 == next.0 && one.1.family() == next.1.family()) {
            let flows = Vec::from_iter(run.iter().map(|(_, flow)| (*flow).clone()));
            let Some(attrs) = &run[0].0 else {
                withheld.extend(flows);
                continue;
            };
            let (count, too_long) = flowspec::announce(&mut bytes, &format, attrs.view(), &flows);
            if !too_long.is_empty() && self.too_long_log.allows(routes.now()) {
                warn!("neighbor {}: withholding a FlowSpec rule that no UPDATE can hold", self.session.name);
            }
            self.subscription.holds.extend(flows.into_iter().filter(|flow| !too_long.contains(flow)));
            withheld.extend(too_long);
            messages += count;
        }
        withheld.retain(|flow| self.subscription.holds.remove(flow));
        for family in Family::ALL {
            let gone = Vec::from_iter(withheld.iter().filter(|flow| flow.family() == family).cloned());
            messages += flowspec::withdraw(&mut bytes, &format, &gone);
        }
        if messages > 0 {
            self.session.outbox.push([bytes.into()], messages);
        }
        flows.len()
    }
}

impl Flowspec {
    /// Queues the whole table for a neighbour whose session has come up, if it carries FlowSpec.
    pub fn join(&mut self, peer: PeerId, session: &Arc<Session>, export: &Export) {
        let families = Vec::from_iter(session.families.flowspec());
        if families.is_empty() {
            return;
        }
        let mut neighbor = AdjRibOut {
            peer,
            session: session.clone(),
            export: export.clone(),
            subscription: Subscription::default(),
            end_of_rib: families,
            refreshing: Vec::new(),
            requested: Vec::new(),
            too_long_log: LogLimit::default(),
        };
        neighbor.resend(&self.rules);
        self.neighbors.push(neighbor);
        self.forget_overflow(peer);
    }

    pub fn leave(&mut self, peer: PeerId) {
        self.neighbors.retain(|neighbor| neighbor.peer != peer);
    }

    /// Gives each neighbour the export rules that `export_for` has for it.
    pub fn revise_exports(&mut self, routes: &Routes, export_for: impl Fn(&Session) -> Option<Export>) {
        for neighbor in &mut self.neighbors {
            let Some(mut export) = export_for(&neighbor.session) else { continue };
            export.observe(routes);
            if export != neighbor.export {
                neighbor.export = export;
                neighbor.resend(&self.rules);
            }
        }
    }

    /// Queues a neighbour's rules of one family again.
    pub fn refresh(&mut self, peer: PeerId, family: AfiSafi) {
        let mut neighbors = self.neighbors.iter_mut();
        if let Some(neighbor) = neighbors.find(|it| it.peer == peer && !it.requested.contains(&family)) {
            neighbor.requested.push(family);
        }
    }

    /// How many rules a neighbour has been sent.
    pub fn advertised(&self, peer: PeerId) -> usize {
        self.neighbors.iter().find(|it| it.peer == peer).map_or(0, |it| it.subscription.holds.len())
    }

    /// Encodes for one round, and says whether there is more that could be sent now.
    pub(super) fn send(&mut self, routes: &Routes) -> bool {
        let (mut sent, mut more) = (0, false);
        for at in 0..self.neighbors.len() {
            if sent >= ROUND {
                // Those who have had no turn go first in the next round.
                self.neighbors.rotate_left(at);
                return true;
            }
            let neighbor = &mut self.neighbors[at];
            if neighbor.export.observe(routes) {
                neighbor.resend(&self.rules);
            }
            if neighbor.is_idle() || !neighbor.session.outbox.has_room() {
                continue;
            }
            neighbor.begin_refreshes(&self.rules);
            sent += neighbor.send_slice(routes, &self.rules, &self.sources);
            // A rule whose validation is under way may yet turn out to belong before the marker.
            if neighbor.subscription.dirty.is_empty() && !self.validator.is_busy() {
                neighbor.send_markers();
            }
            more |= !neighbor.is_idle();
        }
        more
    }
}
