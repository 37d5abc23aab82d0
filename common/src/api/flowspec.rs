//! The requests and replies about FlowSpec rules, for both control sockets.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::flowspec::{Actions, Flow};
use crate::{Family, is_link_local};

/// A rule for this router to originate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Announcement {
    /// The packets that it matches, as on the command line.
    #[serde(rename = "match")]
    pub flow: String,
    /// Forward the packets as usual. It says that a rule with no other action is meant so.
    pub accept: bool,
    pub discard: bool,
    pub limit_pps: Option<f64>,
    pub limit_mbps: Option<f64>,
    /// The new DSCP.
    pub mark: Option<u8>,
    /// The next hop to send the packets to.
    pub redirect: Option<IpAddr>,
    pub sample: bool,
    /// Later rules apply too.
    #[serde(rename = "continue")]
    pub continues: bool,
    /// Of any of the three kinds, spelt as in policies.
    pub communities: Vec<String>,
    /// The rule is withdrawn after this long.
    pub expire_seconds: Option<u32>,
}

impl Announcement {
    /// The rule that is asked for.
    ///
    /// # Errors
    /// What is wrong with it, in a sentence.
    pub fn rule(&self) -> Result<(Flow, Actions), String> {
        let flow: Flow = self.flow.parse()?;
        let rate = |limit: Option<f64>, unit: f64| match limit.map(|limit| (limit * unit) as f32) {
            Some(rate) if !(rate.is_finite() && rate > 0.0) => Err("a limit must be above 0: to drop all, use discard"),
            rate => Ok(rate),
        };
        let mut actions = Actions {
            bytes_per_second: rate(self.limit_mbps, 125_000.0)?,
            packets_per_second: rate(self.limit_pps, 1.0)?,
            mark: self.mark,
            redirect: self.redirect,
            sample: false,
            continues: self.continues,
        };
        let forwards = self.accept || actions != Actions::default();
        let is_unusable = |it: IpAddr| is_link_local(it) || it.is_unspecified() || it.is_multicast();
        let faults = [
            (self.discard && forwards, "a rule that discards can also sample, and do nothing else"),
            (
                !(self.discard || forwards || self.sample),
                "a rule needs an action: discard, limit-pps, limit-mbps, mark, redirect, sample or accept",
            ),
            (self.mark.is_some_and(|dscp| dscp > 63), "a DSCP is from 0 to 63"),
            (self.redirect.is_some_and(is_unusable), "a redirect's next hop must be a global unicast address"),
            (self.expire_seconds == Some(0), "a rule cannot expire in less than a second"),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(found, _)| *found) {
            return Err(fault.into());
        } else if let Some(defect) = flow.defect() {
            return Err(format!("the rule can match nothing: {defect}"));
        }
        actions.bytes_per_second = actions.bytes_per_second.or(self.discard.then_some(0.0));
        Ok((flow, Actions { sample: self.sample, ..actions }))
    }
}

/// What both processes say of a rule, and by whose `family` and `nlri` their answers are paired.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    pub family: Family,
    /// The packets that it matches, as on the command line.
    #[serde(rename = "match")]
    pub flow: String,
    /// The same as it goes on the wire, in hexadecimal.
    pub nlri: String,
    pub actions: String,
    /// It is kept from before a restart, and has not been renewed.
    pub stale: bool,
    /// Why it is not in force, as far as the answering process knows.
    pub reason: Option<String>,
}

impl Rule {
    /// A rule that is not stale, and that nothing keeps from being in force.
    pub fn new(flow: &Flow, actions: &Actions) -> Rule {
        let (family, nlri, actions) = (flow.family(), flow.hex(), actions.to_string());
        Rule { family, flow: flow.to_string(), nlri, actions, stale: false, reason: None }
    }
}

/// One source's version of a rule, in the control plane.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Path {
    #[serde(flatten)]
    pub rule: Rule,
    #[serde(flatten)]
    pub origin: Origin,
}

impl Path {
    pub fn new(rule: Rule, origin: Origin) -> Path {
        Path { rule, origin }
    }
}

/// Where a [`Path`] came from, and where it went.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Origin {
    /// A neighbour's name, or `announced`.
    pub from: String,
    /// Of all the versions of the rule, this one is enforced and passed on.
    pub best: bool,
    pub as_path: String,
    /// Of all three kinds, after import.
    pub communities: Vec<String>,
    pub age_seconds: u64,
    /// The time that is left to a rule of our own.
    pub expire_seconds: Option<u64>,
    pub advertised_to: Vec<String>,
}

/// A rule in the dataplane. It is in force unless it has a reason.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Enforcement {
    #[serde(flatten)]
    pub rule: Rule,
    #[serde(flatten)]
    pub counters: Counters,
}

impl Enforcement {
    pub fn new(rule: Rule, counters: Counters) -> Enforcement {
        Enforcement { rule, counters }
    }
}

/// The traffic of one rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counters {
    /// The packets that matched.
    pub packets: u64,
    /// The length of those packets, from the IP header on.
    pub bytes: u64,
    /// Those of `packets` that were discarded, or were over the limit.
    pub dropped: u64,
}
