//! FlowSpec in the dataplane: the rules that the control plane has sent, and putting them in force.
//!
//! A change marks its family, whose rules are then chosen and compiled by a [`Job`] and swapped in with one store. The
//! rules in force are also kept in the rule memory as they came, so that the next process adopts them.

mod listing;
mod rule;
mod selection;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::BTreeMap;
use std::mem::offset_of;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use peregrine_common::flowspec::channel::{GREETING, Message};
use peregrine_common::flowspec::{Actions, Flow};
use peregrine_common::{Family, PerFamily};
use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::*;

pub use self::listing::Listing;
use self::rule::Rule;
pub use self::selection::{Compiled, Job};
use self::selection::{Reason, Selection};
use crate::classifier::{Block, Error, Image, MeterId, Store};
use crate::fib::{Fib, Generation};

/// About the most memory that the rules may take here, in force or not, and what a rule takes beside its message.
const MAX_HELD_BYTES: usize = 512 << 20;
const RULE_BYTES: usize = 640;
/// When the rules that found no room are tried again: after others have gone, and otherwise.
const RETRY: Duration = Duration::from_secs(1);
const LATE_RETRY: Duration = Duration::from_secs(60);

/// One family's rules as they were last chosen.
#[derive(Clone, Default)]
struct Standing {
    selection: Arc<Selection>,
    /// For each rule in force. One that has a single meter has it twice.
    meters: Arc<[[MeterId; 2]]>,
}

#[derive(Clone, Default)]
struct Installed {
    standing: Standing,
    /// The classifier, the table and the source, unless no rule is in force.
    blocks: Vec<Block>,
}

#[derive(Default)]
pub struct Enforcer {
    wanted: PerFamily<BTreeMap<Flow, Arc<Rule>>>,
    held_bytes: usize,
    /// How many rules have found no room to be held.
    refused: usize,
    installed: PerFamily<Installed>,
    /// The families whose rules must be chosen again, and when those that found no room are tried again.
    changed: PerFamily<bool>,
    retry_at: PerFamily<Option<Instant>>,
    /// How many rules redirect to each next hop, and those that did not resolve in the generation `resolved_in`.
    next_hops: HashMap<IpAddr, usize>,
    unresolved: Arc<HashSet<IpAddr>>,
    resolved_in: Option<u64>,
    seed: u64,
}

/// The action for the packets that are redirected to `next_hop`, if it resolves.
pub fn resolve(generation: &Generation, next_hop: IpAddr) -> Option<Action> {
    Some(generation.route(next_hop)).filter(|&action| action.forwards() || action == Action::BLACKHOLE)
}

/// A word of the [`FlowHead`] at `head`: that of `family`, in the array that is `field` bytes into it.
#[inline]
pub fn head_word(memory: &RuleMemory, head: u32, field: usize, family: Family) -> u32 {
    if head == 0 { 0 } else { memory.word(head + (field + 4 * family as usize) as u32) }
}

/// The rules of one family that an earlier process put in force.
fn pinned_rules(memory: &RuleMemory, family: Family) -> Option<Vec<(Flow, Actions)>> {
    let at = head_word(memory, memory.published(SLOT_FLOWSPEC), offset_of!(FlowHead, sources), family);
    let (length, words) = memory.words().get(at as usize / 4..).filter(|_| at != 0)?.split_first()?;
    let length = length.load(Relaxed) as usize;
    let bytes = Vec::from_iter(words.iter().flat_map(|word| word.load(Relaxed).to_ne_bytes()).take(length));
    let (mut rest, mut rules) = (bytes.strip_prefix(&GREETING)?, Vec::new());
    while let Ok(Some((Message::Set(flow, actions), after))) = Message::split(rest) {
        rules.push((flow, actions));
        rest = after;
    }
    Some(rules)
}

impl Enforcer {
    /// Takes over the rules that are in force, as stale ones.
    pub fn adopt(store: &Store, fib: &Fib) -> Enforcer {
        let mut enforcer = Enforcer { seed: fib.memory().state().neighbor_seed.load(Relaxed), ..Default::default() };
        for family in Family::ALL {
            for (flow, actions) in pinned_rules(store.memory(), family).unwrap_or_default() {
                enforcer.set(flow, actions);
            }
            let in_force = Vec::from_iter(enforcer.wanted[family].values().cloned());
            enforcer.installed[family].standing.selection = Arc::new(Selection { in_force, left_out: Vec::new() });
            // The first swap must replace both families, since only the store knows their blocks.
            enforcer.changed[family] = store.memory().published(SLOT_FLOWSPEC) != 0;
        }
        enforcer.make_stale();
        enforcer
    }

    /// Adds a rule or replaces its actions. It is refused if there is no room to hold it.
    pub fn set(&mut self, flow: Flow, actions: Actions) {
        if let Some(known) = self.wanted[flow.family()].get(&flow).filter(|known| known.actions == actions) {
            return known.stale.store(false, Relaxed);
        }
        self.remove(&flow);
        let (family, rule) = (flow.family(), Rule::new(flow.clone(), actions, self.seed));
        if self.held_bytes > MAX_HELD_BYTES {
            self.refused += 1;
            return;
        }
        self.held_bytes += RULE_BYTES + 2 * rule.source.len();
        if let Some(next_hop) = rule.next_hop() {
            *self.next_hops.entry(next_hop).or_default() += 1;
            self.resolved_in = None;
        }
        self.wanted[family].insert(flow, Arc::new(rule));
        self.changed[family] = true;
    }

    pub fn refused(&self) -> usize {
        self.refused
    }

    /// Forgets the refused rules and gives true, once so much room has come free that they should be asked for again.
    pub fn forget_refused(&mut self) -> bool {
        self.held_bytes < MAX_HELD_BYTES / 4 * 3 && std::mem::take(&mut self.refused) > 0
    }

    pub fn remove(&mut self, flow: &Flow) {
        let Some(rule) = self.wanted[flow.family()].remove(flow) else { return };
        self.held_bytes -= RULE_BYTES + 2 * rule.source.len();
        if let Some(next_hop) = rule.next_hop()
            && *self.next_hops.entry(next_hop).and_modify(|count| *count -= 1).or_default() == 0
        {
            self.next_hops.remove(&next_hop);
        }
        self.changed[flow.family()] = true;
    }

    fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        Family::ALL.into_iter().flat_map(|family| self.wanted[family].values())
    }

    pub fn is_empty(&self) -> bool {
        self.held_bytes == 0
    }

    /// Makes every rule one that goes at the next [`Enforcer::sweep`], unless it is set again.
    pub fn make_stale(&mut self) {
        self.rules().for_each(|rule| rule.stale.store(true, Relaxed));
    }

    /// Removes the stale rules, and gives how many they were.
    pub fn sweep(&mut self) -> usize {
        let stale = Vec::from_iter(self.rules().filter(|rule| rule.stale.load(Relaxed)).map(|rule| rule.flow.clone()));
        stale.iter().for_each(|flow| self.remove(flow));
        stale.len()
    }

    /// The jobs that are due. Their results must go to [`Enforcer::install`] before this is called again.
    pub fn take_jobs(&mut self, store: &Store, fib: &Fib, now: Instant) -> Vec<Job> {
        self.resolve_next_hops(fib);
        let (mut jobs, mut free_meters) = (Vec::new(), store.free_meters());
        for family in Family::ALL {
            let retries = self.retry_at[family].take_if(|at| *at <= now).is_some();
            if std::mem::take(&mut self.changed[family]) || retries {
                let rules = Vec::from_iter(self.wanted[family].values().cloned());
                let (before, unresolved) = (self.installed[family].standing.selection.clone(), self.unresolved.clone());
                // Both families, and what replaces them, leave a fifth of the memory to filters.
                let max_bytes = store.memory().size() as usize / 5;
                let most_meters = selection::MAX_METERS.min(2 * rules.len());
                jobs.push(Job { family, rules, before, retries, unresolved, free_meters, max_bytes });
                free_meters = free_meters.saturating_sub(most_meters);
            }
        }
        jobs
    }

    /// Makes a job due for each family.
    pub fn mark_changed(&mut self) {
        self.changed = PerFamily::from_fn(|_| true);
    }

    fn resolve_next_hops(&mut self, fib: &Fib) {
        if self.resolved_in.replace(fib.fence()) == self.resolved_in {
            return;
        }
        let generation = fib.generation();
        let unresolved = self.next_hops.keys().copied().filter(|&next_hop| resolve(&generation, next_hop).is_none());
        let unresolved = HashSet::from_iter(unresolved);
        if unresolved != *self.unresolved {
            self.unresolved = Arc::new(unresolved);
            self.mark_changed();
        }
    }

    /// Puts what the jobs have compiled in force.
    ///
    /// # Errors
    ///
    /// If filters have taken the memory or the meters. Nothing has then changed.
    pub fn install(&mut self, compiled: Vec<Compiled>, store: &mut Store, fib: &mut Fib) -> Result<(), Error> {
        let mut installed = self.installed.clone();
        for Compiled { family, selection, classifier, made_room } in compiled {
            if selection.left_out.iter().any(|(_, reason)| matches!(reason, Reason::NoMeter | Reason::Misfit)) {
                let at = Instant::now() + if made_room { RETRY } else { LATE_RETRY };
                self.retry_at[family] = Some(self.retry_at[family].map_or(at, |earlier| earlier.min(at)));
            }
            installed[family] = write(selection, &classifier, store, fib)?;
        }
        publish(&installed, store, fib)?;
        self.installed = installed;
        let meters = Family::ALL.map(|family| self.installed[family].standing.meters.as_flattened()).concat();
        store.keep_meters(SLOT_FLOWSPEC, &meters, fib);
        Ok(())
    }

    fn in_force(&self) -> impl Iterator<Item = &Arc<Rule>> {
        Family::ALL.into_iter().flat_map(|family| &self.installed[family].standing.selection.in_force)
    }

    /// What every routed interface must do for the rules that are in force.
    pub fn duty(&self) -> Duty {
        let of = |rule: &Arc<Rule>| {
            if rule.mark().is_some() || rule.next_hop().is_some() { Duty::Edit } else { Duty::Match }
        };
        self.in_force().map(of).max().unwrap_or_default()
    }

    /// A view of the rules, which can be read on another thread.
    pub fn listing(&self, store: &Store) -> Listing {
        let families = PerFamily::from_fn(|family| self.installed[family].standing.clone());
        Listing { memory: store.memory().clone(), families }
    }
}

/// What FlowSpec asks of an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Duty {
    #[default]
    None,
    /// The XDP program matches its transit against the rules.
    Match,
    /// Some rules mark or redirect, so the workers match it too.
    Edit,
}

/// Copies one family's rules into free memory.
fn write(selection: Selection, classifier: &Image, store: &mut Store, fib: &mut Fib) -> Result<Installed, Error> {
    let (mut meters, mut table, mut source) = (Vec::new(), Vec::new(), GREETING.to_vec());
    for rule in &selection.in_force {
        let mut ids = [MeterId::new(0); 2];
        for (at, (key, limit)) in rule.meters().enumerate() {
            ids[at..].fill(store.claim_meter(SLOT_FLOWSPEC, key, limit)?);
        }
        meters.push(ids);
        table.extend(rule.words(ids));
        source.extend(&rule.source);
    }
    let length = source.len() as u32;
    source.resize(source.len().next_multiple_of(4), 0);
    let source = [length].into_iter().chain(source.as_chunks().0.iter().map(|&bytes| u32::from_ne_bytes(bytes)));
    let images = [classifier, &Image::from_words(table), &Image::from_words(source.collect())];
    let blocks = images.into_iter().filter(|_| !meters.is_empty()).map(|image| store.write(image, fib));
    Ok(Installed {
        blocks: blocks.collect::<Result<_, _>>()?,
        standing: Standing { selection: Arc::new(selection), meters: meters.into() },
    })
}

fn publish(installed: &PerFamily<Installed>, store: &mut Store, fib: &mut Fib) -> Result<(), Error> {
    let blocks = Family::ALL.map(|family| &installed[family].blocks[..]);
    let head = [0, 1, 2].map(|part| blocks.map(|blocks| blocks.get(part).map_or(0, Block::offset)));
    match blocks.concat() {
        all if all.is_empty() => store.withdraw(SLOT_FLOWSPEC, fib),
        all => store.publish(SLOT_FLOWSPEC, head.as_flattened(), all, fib)?,
    }
    Ok(())
}
