//! A source's validated payloads, and the steps from one set of them to another.

use std::collections::BTreeMap;

use peregrine_common::{Asn, Prefix};
use tokio::sync::OwnedSemaphorePermit;

/// The most VRPs of one source, and the most provider entries in all its ASPAs. The RPKI has under a million VRPs.
pub(super) const MAX_RECORDS: usize = 8_000_000;

/// A [`Change`] ends at the first safe place after this many VRPs.
const VRPS_IN_A_CHANGE: usize = 16_384;
/// Each [`Change`] rewrites the RIB's table, so those of a very large set are made longer to keep them this few.
const MAX_CHANGES: usize = 64;

/// A validated ROA payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vrp {
    pub prefix: Prefix,
    pub max_length: u8,
    pub asn: Asn,
}

impl Vrp {
    pub(super) fn new(prefix: Prefix, max_length: u8, asn: Asn) -> Result<Vrp, String> {
        if (prefix.length()..=prefix.family().bits()).contains(&max_length) {
            Ok(Vrp { prefix, max_length, asn })
        } else {
            Err(format!("the maximum length {max_length} does not fit {prefix}"))
        }
    }
}

/// A set of VRPs and ASPAs. All its lists are sorted and without repeats.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Payloads {
    pub vrps: Vec<Vrp>,
    /// Each customer's providers.
    pub aspas: BTreeMap<Asn, Vec<Asn>>,
}

/// A step that the RIB applies at once.
#[derive(Debug, Default)]
pub struct Change {
    /// Each VRP at most once, with whether it comes or goes.
    pub vrps: Vec<(Vrp, bool)>,
    /// Customers with their sorted providers, or `None` if they no longer have an ASPA.
    pub aspas: Vec<(Asn, Option<Vec<Asn>>)>,
    /// A permit that returns when the RIB drops the change, which bounds how many changes wait for it.
    pub credit: Option<OwnedSemaphorePermit>,
}

impl Payloads {
    /// Sorts the payloads. Several ASPAs of one customer are merged into one.
    pub fn new<'a>(mut vrps: Vec<Vrp>, aspas: impl IntoIterator<Item = (Asn, &'a [Asn])>) -> Payloads {
        vrps.sort();
        vrps.dedup();
        vrps.shrink_to_fit();
        let mut joined: BTreeMap<Asn, Vec<Asn>> = BTreeMap::new();
        for (customer, providers) in aspas {
            joined.entry(customer).or_default().extend(providers);
        }
        for providers in joined.values_mut() {
            providers.sort_unstable();
            providers.dedup();
        }
        Payloads { vrps, aspas: joined }
    }

    pub fn union(sets: &[&Payloads]) -> Payloads {
        let aspas = sets.iter().flat_map(|set| &set.aspas).map(|(&customer, providers)| (customer, &providers[..]));
        Payloads::new(sets.iter().flat_map(|set| &set.vrps).copied().collect(), aspas)
    }

    /// The steps from this set to `new`.
    ///
    /// VRPs that cover one another change in the same step, and so do all ASPAs. Otherwise a route could be invalid
    /// between two steps, though it is not before the first or after the last.
    pub fn changes_to(&self, new: &Payloads) -> Vec<Change> {
        let mut changes = Vec::new();
        let mut change = Change::default();
        let mut outermost: Option<Prefix> = None;
        let step = VRPS_IN_A_CHANGE.max(self.vrps.len().max(new.vrps.len()) / MAX_CHANGES);
        for (vrp, comes) in difference(&self.vrps, &new.vrps) {
            if !outermost.is_some_and(|outermost| outermost.covers(&vrp.prefix)) {
                outermost = Some(vrp.prefix);
                if change.vrps.len() >= step {
                    changes.push(std::mem::take(&mut change));
                }
            }
            change.vrps.push((vrp, comes));
        }
        let gone = self.aspas.keys().filter(|customer| !new.aspas.contains_key(customer));
        let differing = new.aspas.iter().filter(|&(customer, providers)| self.aspas.get(customer) != Some(providers));
        change.aspas.extend(gone.map(|&customer| (customer, None)));
        change.aspas.extend(differing.map(|(&customer, providers)| (customer, Some(providers.clone()))));
        if !change.vrps.is_empty() || !change.aspas.is_empty() {
            changes.push(change);
        }
        changes
    }
}

/// What is in only one of two sorted lists, in order, with whether that is `new`.
fn difference<'a>(old: &'a [Vrp], new: &'a [Vrp]) -> impl Iterator<Item = (Vrp, bool)> + 'a {
    let (mut old, mut new) = (old.iter().copied().peekable(), new.iter().copied().peekable());
    std::iter::from_fn(move || {
        while old.next_if(|vrp| new.peek() == Some(vrp)).is_some() {
            new.next();
        }
        let goes = old.next_if(|vrp| new.peek().is_none_or(|next| vrp < next));
        goes.map(|vrp| (vrp, false)).or_else(|| Some((new.next()?, true)))
    })
}
