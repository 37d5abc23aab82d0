//! The rules that we originate, which are kept among the operator's overrides until they expire.

use std::time::Duration;

use peregrine_common::api::flowspec::Announcement;
use peregrine_common::configuration::Community;
use peregrine_common::flowspec::Flow;
use tracing::info;

use super::Flowspec;
use crate::policy;
use crate::rib::inbound::Import;
use crate::rib::overrides::{OriginatedRule, Overrides};
use crate::rib::table::{Local, Routes};
use crate::wire::attrs::{AttrsBuf, Origin};
use crate::wire::flowspec::{actions, add_actions};

/// The most rules that we originate.
const MAX_RULES: usize = 65_536;
const MAX_COMMUNITIES: usize = 256;

/// The rule that an operator or a controller asks for, if it is a valid one.
fn announced(announcement: &Announcement) -> Result<(Flow, AttrsBuf), String> {
    let ((flow, wanted), mut attrs) = (announcement.rule()?, AttrsBuf::new(Origin::Igp, &[]));
    if announcement.communities.len() > MAX_COMMUNITIES {
        return Err(format!("a rule may have {MAX_COMMUNITIES} communities at most"));
    }
    add_actions(&mut attrs, &wanted);
    for text in &announcement.communities {
        policy::add_community(&text.parse::<Community>()?, &mut attrs);
    }
    Ok((flow, attrs))
}

impl Flowspec {
    /// The time since the Unix epoch.
    pub(super) fn clock(&self, routes: &Routes) -> Duration {
        self.started + routes.uptime()
    }

    /// Follows a change of the settings. The first call originates the rules that an earlier process left.
    pub fn configure_local(&mut self, routes: &mut Routes, overrides: &mut Overrides) {
        let (peer, import) = (Local::Announced.peer(), Import::for_local(routes.settings(), Local::Announced));
        let is_first = !self.sources.contains_key(&peer);
        self.set_source(routes, peer, &import, false, u64::MAX);
        if is_first {
            self.expire(routes, overrides);
            for (flow, attrs) in overrides.flowspec.values().filter_map(|kept| announced(&kept.announcement).ok()) {
                self.announce(routes, peer, attrs.view(), &[flow]);
            }
        }
    }

    /// Originates a rule, or replaces its actions and its expiry.
    pub fn originate(
        &mut self,
        routes: &mut Routes,
        overrides: &mut Overrides,
        mut asked: Announcement,
    ) -> Result<(), String> {
        let (flow, attrs) = announced(&asked)?;
        asked.flow = flow.to_string();
        if overrides.flowspec.len() >= MAX_RULES && !overrides.flowspec.contains_key(&asked.flow) {
            return Err(format!("{MAX_RULES} FlowSpec rules are announced already, which is the limit"));
        }
        info!("announcing the FlowSpec rule {flow}: {}", actions(attrs.view()).0);
        let lifetime = asked.expire_seconds.take().map(|seconds| Duration::from_secs(seconds.into()));
        let expires_at_ms = lifetime.map(|lifetime| (self.clock(routes) + lifetime).as_millis() as u64);
        overrides.flowspec.insert(asked.flow.clone(), OriginatedRule { announcement: asked, expires_at_ms });
        self.announce(routes, Local::Announced.peer(), attrs.view(), &[flow]);
        Ok(())
    }

    /// Withdraws a rule that we originate.
    pub fn retract(&mut self, routes: &mut Routes, overrides: &mut Overrides, text: &str) -> Result<(), String> {
        let flow: Flow = text.parse()?;
        let known = overrides.flowspec.remove(&flow.to_string());
        known.ok_or_else(|| format!("this router does not announce the rule {flow}"))?;
        info!("withdrawing the FlowSpec rule {flow}");
        self.end(routes, &[flow]);
        Ok(())
    }

    /// Withdraws the rules of ours whose time is up, and says whether there were any.
    pub fn expire(&mut self, routes: &mut Routes, overrides: &mut Overrides) -> bool {
        let now = self.clock(routes);
        let expired = overrides.flowspec.extract_if(.., |_, rule| rule.seconds_left(now) == Some(0));
        let flows: Vec<Flow> = expired.filter_map(|(text, _)| text.parse().ok()).collect();
        flows.iter().for_each(|flow| info!("the FlowSpec rule {flow} has expired"));
        self.end(routes, &flows);
        !flows.is_empty()
    }

    fn end(&mut self, routes: &mut Routes, flows: &[Flow]) {
        self.withdraw(routes, Local::Announced.peer(), flows);
        // The sweep removes any that find no room here.
        if !self.has_swept() && self.ended.len() < MAX_RULES {
            self.ended.extend(flows.iter().cloned());
        }
    }
}
