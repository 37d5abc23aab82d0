//! Choosing the rules of one family that can be in force together, and compiling them. It runs off the router's task.
//!
//! A rule is enforced exactly or left out, and one that is left out takes no other with it.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use peregrine_common::Family;
use peregrine_common::flowspec::{AddressPattern, Field, Flow};
use peregrine_common::packet_match::Match;
use peregrine_ebpf::layout::{FlowRule, MAX_FLOW_MATCHES};

use super::rule::Rule;
use crate::classifier::{self, Image, MAX_PATTERN_OFFSETS, SetIndex};

/// The meters that one family's rules may have. The rest are for filters, and for rules that are being replaced.
pub const MAX_METERS: usize = 24_000;
/// The most comparisons of TCP flags in a rule, each of which may have to be made for 4096 values.
const MAX_FLAG_COMPARISONS: usize = 32;
/// How many sets of rules are compiled in search of those that do not fit.
const ATTEMPTS: usize = 48;

type Compiler = fn(Family, &[&Match], Option<&SetIndex>) -> Result<Image, classifier::Error>;

/// Why a rule is not in force.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Reason {
    #[error("{0}")]
    Defect(&'static str),
    #[error("its next hop {0} has no route by one of the dataplane's interfaces")]
    Unresolved(IpAddr),
    #[error("it compares TCP flags more than {MAX_FLAG_COMPARISONS} times")]
    TooManyComparisons,
    #[error("other rules use {MAX_PATTERN_OFFSETS} different offsets into addresses, which is the limit")]
    TooManyOffsets,
    #[error("{} other rules for its destination continue, which is the limit", MAX_FLOW_MATCHES - 1)]
    TooManyContinue,
    #[error("the dataplane has no counter left for it")]
    NoMeter,
    #[error("it does not fit in the classifier beside the rules that are in force")]
    Misfit,
}

/// A family's rules. Those that are in force are in the order in which they apply.
#[derive(Default)]
pub struct Selection {
    pub in_force: Vec<Arc<Rule>>,
    pub left_out: Vec<(Arc<Rule>, Reason)>,
}

/// All that is needed to choose among one family's rules.
pub struct Job {
    pub family: Family,
    pub rules: Vec<Arc<Rule>>,
    /// What is in force now. It goes before new rules when there is no room for all.
    pub before: Arc<Selection>,
    /// Whether the rules that did not fit before are tried again.
    pub retries: bool,
    pub unresolved: Arc<HashSet<IpAddr>>,
    pub free_meters: usize,
    /// The most rule memory that the family may take.
    pub max_bytes: usize,
}

pub struct Compiled {
    pub family: Family,
    pub selection: Selection,
    pub classifier: Image,
    /// Whether a rule that was in force is no longer, so that there may be room for another.
    pub made_room: bool,
}

/// A rule of a [`Job`].
struct Candidate<'a> {
    rule: &'a Arc<Rule>,
    /// Whether its flow was in force, with these actions or others.
    was_in_force: bool,
    /// Whether that was with these actions, so that it has its meters.
    is_unchanged: bool,
    reason: Option<Reason>,
}

/// The candidates that have no reason as yet: those that stay as they were, then those with new actions, then the rest.
fn by_seniority<'a, 'b>(candidates: &'a mut [Candidate<'b>]) -> impl Iterator<Item = &'a mut Candidate<'b>> {
    let mut admitted = Vec::from_iter(candidates.iter_mut().filter(|it| it.reason.is_none()));
    admitted.sort_by_key(|it| (!it.is_unchanged, !it.was_in_force));
    admitted.into_iter()
}

impl Job {
    pub fn run(self) -> Compiled {
        let mut earlier: HashMap<_, _> = self.before.in_force.iter().map(|rule| (rule.key, None)).collect();
        let misfits = self.before.left_out.iter().filter(|(_, reason)| *reason == Reason::Misfit && !self.retries);
        earlier.extend(misfits.map(|(rule, reason)| (rule.key, Some(*reason))));
        let mut candidates = Vec::from_iter(self.rules.iter().map(|rule| {
            let standing = earlier.get(&rule.key).copied();
            let is_unchanged = standing == Some(None);
            let was_in_force =
                is_unchanged || self.before.in_force.binary_search_by(|it| it.flow.cmp(&rule.flow)).is_ok();
            Candidate { rule, was_in_force, is_unchanged, reason: standing.flatten().or(self.fault(rule)) }
        }));
        limit_offsets(&mut candidates);
        limit_continuing(&mut candidates);
        self.limit_meters(&mut candidates);
        // A tuple space only makes lookups quicker, so no rule gives way to it.
        let classifier = (self.compile(&candidates, classifier::compile_with_sets))
            .or_else(|| self.compile(&candidates, classifier::compile_bit_vectors))
            .unwrap_or_else(|| self.leave_out_misfits(&mut candidates));

        let kept = candidates.iter().filter(|it| it.is_unchanged && it.reason.is_none()).count();
        let mut selection = Selection::default();
        for Candidate { rule, reason, .. } in candidates {
            match reason {
                None => selection.in_force.push(rule.clone()),
                Some(reason) => selection.left_out.push((rule.clone(), reason)),
            }
        }
        Compiled { family: self.family, selection, classifier, made_room: kept < self.before.in_force.len() }
    }

    /// What keeps a rule out whatever the others are.
    fn fault(&self, rule: &Rule) -> Option<Reason> {
        rule.fault.or(rule.next_hop().filter(|address| self.unresolved.contains(address)).map(Reason::Unresolved))
    }

    fn limit_meters(&self, candidates: &mut [Candidate<'_>]) {
        let (mut room, mut free) = (MAX_METERS, self.free_meters);
        for candidate in by_seniority(candidates) {
            let needed = candidate.rule.meters().count();
            match (room.checked_sub(needed), free.checked_sub(if candidate.is_unchanged { 0 } else { needed })) {
                (Some(less_room), Some(less_free)) => (room, free) = (less_room, less_free),
                _ => candidate.reason = Some(Reason::NoMeter),
            }
        }
    }

    /// The classifier of the candidates that have no reason, if they fit.
    fn compile(&self, candidates: &[Candidate<'_>], compile: Compiler) -> Option<Image> {
        let rules = || candidates.iter().filter(|it| it.reason.is_none()).map(|it| it.rule);
        let beside: usize = rules().map(|rule| rule.source.len() + size_of::<FlowRule>()).sum();
        let room = self.max_bytes.checked_sub(beside)?;
        let conditions = Vec::from_iter(rules().map(|rule| rule.conditions()));
        compile(self.family, &conditions, None).ok().filter(|image| image.bytes() <= room)
    }

    /// Adds the candidates in batches, and halves each batch that does not fit. The rules that were in force are the
    /// first batch, and of the others the shortest go first, since long ones are the likeliest cause.
    fn leave_out_misfits(&self, candidates: &mut [Candidate<'_>]) -> Image {
        let mut order = Vec::from_iter((0..candidates.len()).filter(|&at| candidates[at].reason.is_none()));
        order.sort_by_key(|&at| (!candidates[at].was_in_force, candidates[at].rule.source.len()));
        let (old, new) = order.split_at(order.partition_point(|&at| candidates[at].was_in_force));
        let set = |candidates: &mut [Candidate<'_>], batch: &[usize], reason| {
            batch.iter().for_each(|&at| candidates[at].reason = reason);
        };
        set(candidates, &order, Some(Reason::Misfit));
        let (mut batches, mut classifier) = (vec![new, old], Image::default());
        for _ in 0..ATTEMPTS {
            let Some(batch) = batches.pop() else { break };
            set(candidates, batch, None);
            match self.compile(candidates, classifier::compile_bit_vectors) {
                Some(image) => classifier = image,
                None => {
                    set(candidates, batch, Some(Reason::Misfit));
                    let (first, second) = batch.split_at(batch.len() / 2);
                    batches.extend([second, first].into_iter().filter(|_| batch.len() > 1));
                }
            }
        }
        classifier
    }
}

/// What is wrong with a rule in itself.
pub fn fault(flow: &Flow) -> Option<Reason> {
    let is_long = flow.terms(Field::TcpFlags).is_some_and(|terms| terms.count() > MAX_FLAG_COMPARISONS);
    flow.defect().map(Reason::Defect).or(is_long.then_some(Reason::TooManyComparisons))
}

fn limit_offsets(candidates: &mut [Candidate<'_>]) {
    let mut used = Vec::new();
    for candidate in by_seniority(candidates).filter(|it| it.rule.flow.family() == Family::Ipv6) {
        let offset = |field| Some((field, candidate.rule.flow.address(field)?.offset));
        let offsets = [Field::Destination, Field::Source].into_iter().filter_map(offset);
        let new = Vec::from_iter(offsets.filter(|it| it.1 != 0 && !used.contains(it)));
        match used.len() + new.len() <= MAX_PATTERN_OFFSETS {
            true => used.extend(new),
            false => candidate.reason = Some(Reason::TooManyOffsets),
        }
    }
}

/// A destination of rules that continue, in the tree of such destinations.
#[derive(Clone, Copy, Default)]
struct Nest {
    /// The longest destination that covers it.
    outer: Option<usize>,
    /// How many rules have been admitted for it, and the most that a packet can match of those within it.
    own: usize,
    within: usize,
}

/// Bounds the work for one packet, which can match only rules whose destinations are nested.
fn limit_continuing(candidates: &mut [Candidate<'_>]) {
    let destination =
        |rule: &Rule| rule.flow.address(Field::Destination).filter(|it| it.offset == 0).unwrap_or_default();
    let continuing = Vec::from_iter(by_seniority(candidates).filter(|it| it.rule.continues()));
    let order = |prefix: &AddressPattern| (prefix.bits, prefix.length);
    let mut prefixes = Vec::from_iter(continuing.iter().map(|it| destination(it.rule)));
    prefixes.sort_unstable_by_key(order);
    prefixes.dedup();
    let mut nests: Vec<Nest> = Vec::new();
    for (at, prefix) in prefixes.iter().enumerate() {
        let mut around = std::iter::successors(at.checked_sub(1), |&inner| nests[inner].outer);
        let outer = around.find(|&outer| prefix.bits & prefixes[outer].mask() == prefixes[outer].bits);
        nests.push(Nest { outer, ..Nest::default() });
    }
    for candidate in continuing {
        let mut at = prefixes.partition_point(|it| order(it) < order(&destination(candidate.rule)));
        let covering: usize =
            std::iter::successors(Some(at), |&inner| nests[inner].outer).map(|it| nests[it].own).sum();
        if covering + nests[at].within >= MAX_FLOW_MATCHES - 1 {
            candidate.reason = Some(Reason::TooManyContinue);
            continue;
        }
        nests[at].own += 1;
        while let Some(outer) = nests[at].outer {
            nests[outer].within = nests[outer].within.max(nests[at].own + nests[at].within);
            at = outer;
        }
    }
}
