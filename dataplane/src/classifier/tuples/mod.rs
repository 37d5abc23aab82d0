//! A classifier's tuple space, which [`peregrine_ebpf::layout::TupleSpace`] describes.
//!
//! It suits rules that mostly name narrow prefixes or single ports, as firewalls' and FlowSpec's do. Rules that overlap
//! much would give it long buckets, so it is written only if trial lookups say that it is quicker than the bit vectors.

mod candidates;
mod choice;
mod plan;
mod shape;
mod write;

use peregrine_common::Family;
use peregrine_common::packet_match::Match;

use self::candidates::{Candidate, Candidates, Otherwise};
use self::plan::Plan;
use self::shape::{Shape, Words};
use super::{Image, SetIndex};

const BUCKETS_PER_CANDIDATE: usize = 2;
const MIN_BUCKETS: usize = 64;
const MAX_BUCKETS: usize = 1 << 15;
/// How many candidates stand for all in an estimate.
const SAMPLE: usize = 256;

/// A candidate, with what it takes to find its buckets.
struct Entry {
    candidate: Candidate,
    shape: Shape,
    least: Words,
}

/// What a tuple space is to be planned for.
struct Problem {
    family: Family,
    /// In the order of the rules.
    entries: Vec<Entry>,
    otherwise: Otherwise,
    buckets: usize,
    /// How many candidates can be compared in the time of one search of the bit vectors.
    bit_vector_cost: usize,
}

impl Problem {
    fn new(family: Family, rules: &[&Match], index: Option<&SetIndex>) -> Problem {
        let Candidates { list, otherwise } = Candidates::of(family, rules, index);
        let buckets = (BUCKETS_PER_CANDIDATE * list.len()).next_power_of_two().clamp(MIN_BUCKETS, MAX_BUCKETS);
        let entry =
            |candidate| Entry { shape: Shape::of(&candidate), least: Words::least(family, &candidate), candidate };
        // The bit vectors of many rules miss the cache more often.
        let bit_vector_cost = (12 + rules.len() / 500).min(28);
        Problem { family, entries: list.into_iter().map(entry).collect(), otherwise, buckets, bit_vector_cost }
    }

    fn bucket(&self, masks: &Words, packet: &Words) -> usize {
        packet.hash(self.family, masks) & (self.buckets - 1)
    }

    /// It is unsure from the first rule that has a candidate which none of these tuples takes.
    fn otherwise_with(&self, tuples: &[Shape]) -> Otherwise {
        let left_out = self.entries.iter().find(|entry| !tuples.iter().any(|tuple| tuple.takes(entry.shape)));
        left_out.map_or(self.otherwise, |entry| Otherwise { rule: entry.candidate.rule, is_sure: false })
    }
}

fn sample<T>(all: &[T]) -> impl Iterator<Item = &T> {
    all.iter().step_by(all.len() / SAMPLE + 1)
}

/// Writes a tuple space straight after the classifier's head, if it pays. Gives its number of tuples, or 0.
pub fn write_tuple_space(image: &mut Image, family: Family, rules: &[&Match], index: Option<&SetIndex>) -> u32 {
    let problem = Problem::new(family, rules, index);
    let mut plan = Plan::new(&problem, choice::choose_tuples(&problem));
    // A tuple whose candidates the others take too may cost more than the shorter buckets save.
    for number in (0..plan.tuples.len()).rev() {
        let fewer = [&plan.tuples[..number], &plan.tuples[number + 1..]].concat();
        if !fewer.is_empty() && problem.otherwise_with(&fewer) == plan.otherwise {
            plan = std::cmp::min_by(plan, Plan::new(&problem, fewer), |a, b| a.cost.total_cmp(&b.cost));
        }
    }
    if plan.cost < 1.0 && write::write(image, family, &plan) { plan.tuples.len() as u32 } else { 0 }
}
