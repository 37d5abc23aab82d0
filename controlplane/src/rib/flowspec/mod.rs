//! The FlowSpec table (RFC 8955): every source's rules, the best version of each, and who has been told of it.
//!
//! ```text
//! UPDATEs, `flowspec announce` ─▶ inbound ─▶ decision ─┬─▶ feed ─────▶ dataplane
//!                                               ▲      └─▶ outbound ─▶ neighbours
//!               unicast best paths ─▶ validation
//! ```
//!
//! Rules share the unicast table's peers, attribute sets, import and export rules, stale timers and decision process.
//! They are few, so they are kept in one map, in the order in which they apply.

mod decision;
mod feed;
mod inbound;
mod local;
mod outbound;
mod query;
mod validation;

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use foldhash::{HashMap, HashSet};
use peregrine_common::flowspec::Flow;
use peregrine_common::problems::{self, Problem};
use peregrine_common::{Family, Prefix};

use self::feed::Feed;
use self::inbound::Source;
use self::outbound::AdjRibOut;
pub use self::query::RuleStats;
use self::validation::{Invalid, Validator};
use crate::rib::restart::GracefulRestart;
use crate::rib::table::{AttrId, Bitmap, Path, PeerId, Routes};

/// The kind of problem for rules that are best and cannot be carried out.
const UNENFORCEABLE: &str = "flowspec-unenforceable";

/// One source's version of a rule.
struct RulePath {
    path: Path,
    since: Instant,
    /// Why validation keeps it out of the decision, if it does.
    invalid: Option<Invalid>,
}

/// The version of a rule that won the decision.
#[derive(Clone, Copy, PartialEq)]
struct Best {
    peer: PeerId,
    attrs: AttrId,
    /// Why its actions cannot be carried out, if they cannot. It is passed on all the same (RFC 8955 section 7.7).
    obstacle: Option<&'static str>,
}

#[derive(Default)]
struct Rule {
    paths: Vec<RulePath>,
    best: Option<Best>,
    /// The prefixes whose unicast routes its validity depends on.
    watched: Vec<Prefix>,
    /// Whether one of those is a redirect's target.
    watches_redirect: bool,
}

type Rules = BTreeMap<Flow, Rule>;

pub struct Flowspec {
    rules: Rules,
    sources: HashMap<PeerId, Source>,
    /// The rules to decide again.
    touched: HashSet<Flow>,
    validator: Validator,
    neighbors: Vec<AdjRibOut>,
    feed: Option<Feed>,
    /// Our own rules that have ended while the dataplane may still hold them from an earlier connection.
    ended: HashSet<Flow>,
    /// How many versions of rules are stored, from neighbours.
    received: usize,
    /// How many rules were not stored, because of a limit.
    refused: u64,
    /// How many best rules have an obstacle.
    unenforceable: usize,
    /// The time since the Unix epoch at which the RIB started. Expiry counts from it, so setting the clock moves nothing.
    started: Duration,
}

/// The prefix that policies see for a rule: its destination, or else the default route.
fn policy_prefix(flow: &Flow) -> Prefix {
    flow.destination().unwrap_or(Prefix::default_route(flow.family()))
}

impl Flowspec {
    pub fn new() -> Flowspec {
        Flowspec {
            rules: Rules::new(),
            sources: HashMap::default(),
            touched: HashSet::default(),
            validator: Validator::default(),
            neighbors: Vec::new(),
            feed: None,
            ended: HashSet::default(),
            received: 0,
            refused: 0,
            unenforceable: 0,
            started: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        }
    }

    /// Revalidates the rules that depend on the unicast entries whose best path has `changed`.
    pub fn unicast_changed(&mut self, routes: &Routes, changed: &Bitmap) {
        self.validator.follow(routes, changed, &mut self.touched);
    }

    /// Does one round, and says whether another could do more at once.
    pub fn work(&mut self, routes: &mut Routes, restart: &GracefulRestart) -> bool {
        self.decide(routes);
        self.wake_feed(routes, restart);
        let sending = restart.may_advertise() && self.send(routes);
        sending || self.validator.is_busy()
    }

    /// Whether every rule has been decided, and every change handed on.
    pub fn is_idle(&self) -> bool {
        self.is_decided() && self.neighbors.iter().all(AdjRibOut::is_idle) && self.feed_is_settled()
    }

    fn is_decided(&self) -> bool {
        self.touched.is_empty() && !self.validator.is_busy()
    }

    /// Follows the neighbours' stale timers and limits, and reports lasting faults.
    pub fn tick(&mut self, routes: &mut Routes) {
        for family in Family::ALL {
            self.follow_long_lived(routes, family);
        }
        self.review_limits(routes);
        let count = if routes.settings().config.dataplane.is_some() { self.unenforceable } else { 0 };
        let problem = (count > 0).then(|| {
            let message =
                format!("{count} of the rules ask for actions that cannot be carried out, and are not in force");
            Problem::warning(UNENFORCEABLE, "FlowSpec", message).with_fix("`peregrine show flowspec` says why")
        });
        problems::replace(UNENFORCEABLE, problem);
    }
}

/// What one consumer of the table has been told, and what it has yet to hear. Neither set outgrows the table by more
/// than the rules that the consumer holds, however slow it is.
#[derive(Default)]
struct Subscription {
    dirty: std::collections::BTreeSet<Flow>,
    holds: HashSet<Flow>,
}

impl Subscription {
    /// Notes that a rule has changed. `present` says whether it has a best version now.
    fn note(&mut self, flow: &Flow, present: bool) {
        if present || self.holds.contains(flow) {
            self.dirty.insert(flow.clone());
        } else {
            self.dirty.remove(flow);
        }
    }

    /// Queues every rule that is `wanted`, beside what is queued already.
    fn resend(&mut self, rules: &Rules, wanted: impl Fn(&Flow) -> bool) {
        let present = rules.iter().filter(|(flow, rule)| rule.best.is_some() && wanted(flow));
        self.dirty.extend(present.map(|(flow, _)| flow.clone()));
    }
}
