//! Writing a tuple space.

use std::mem::offset_of;

use foldhash::{HashMap, HashSet};
use peregrine_common::Family;
use peregrine_ebpf::layout::*;

use super::candidates::{Candidate, any_service};
use super::plan::Plan;
use super::shape::{Shape, Words, address_words};
use crate::classifier::Image;

/// The masks must be within the 64 KiB that a candidate can name.
const MAX_MASKS: usize = 1024;

fn head(rule: u16, is_sure: bool) -> u64 {
    u64::from(rule) << CANDIDATE_RULE_SHIFT | if is_sure { 0 } else { CANDIDATE_UNSURE << CANDIDATE_ACTION_SHIFT }
}

/// Appends words, and gives their offset.
fn append(image: &mut Image, words: impl IntoIterator<Item = u64>) -> u32 {
    let start = image.reserve(0, 8);
    for word in words {
        let at = image.reserve(8, 8);
        image.set_u64(at, 0, word);
    }
    start
}

/// Appends a tuple space, unless it has too many masks. Gives whether it did.
pub fn write(image: &mut Image, family: Family, plan: &Plan) -> bool {
    let lengths = HashSet::from_iter(plan.candidates.iter().map(|it| Shape::of(it).lengths));
    let (mut lengths, words) = (Vec::from_iter(lengths), address_words(family));
    if lengths.len() > MAX_MASKS {
        return false;
    }
    lengths.sort_unstable();
    let space = image.reserve(offset_of!(TupleSpace, tuples), 8);
    let tuples = plan.tuples.iter().map(|tuple| tuple.masks(family));
    append(image, tuples.flat_map(|masks| [masks.service].into_iter().chain(masks.addresses)));
    let masks_of = |&lengths| Shape { lengths, ..Shape::default() }.masks(family).addresses.into_iter().take(words);
    let masks = append(image, lengths.iter().flat_map(masks_of));

    // Past the limit on services, a candidate gets the first, which admits anything.
    let (mut services, mut numbers) = (vec![any_service()], HashMap::default());
    let mut head_of = |candidate: &Candidate| {
        let number = *numbers.entry(candidate.service).or_insert_with(|| {
            services.push(candidate.service);
            (services.len() <= MAX_SERVICES).then_some(services.len() as u64 - 1)
        });
        let mask = masks as usize + 8 * words * lengths.partition_point(|it| *it < Shape::of(candidate).lengths);
        head(candidate.rule, candidate.is_sure && number.is_some())
            | number.unwrap_or(0) << CANDIDATE_SERVICE_SHIFT
            | mask as u64
    };
    let heads: Vec<_> = plan.candidates.iter().map(&mut head_of).collect();
    let services = append(image, services.iter().take(MAX_SERVICES).flat_map(|it| [it.least, it.most, it.refused]));
    let four_firsts = |firsts: &[u16]| firsts.iter().rev().fold(0, |word, &first| word << 16 | u64::from(first));
    let buckets = append(image, plan.firsts.chunks(4).map(four_firsts));
    let candidates = image.reserve(0, 64);
    for (candidate, head) in plan.candidates.iter().zip(heads) {
        let at = image.reserve(8, 8);
        image.set_head(at, head);
        append(image, Words::least(family, candidate).addresses.into_iter().take(words));
    }

    let otherwise = head(plan.otherwise.rule, plan.otherwise.is_sure);
    image.set_head(space + offset_of!(TupleSpace, otherwise) as u32, otherwise);
    image.set(space, offset_of!(TupleSpace, bucket_mask), 2 * (plan.firsts.len() as u32 - 2));
    image.point(space, offset_of!(TupleSpace, buckets), buckets);
    image.point(space, offset_of!(TupleSpace, candidates), candidates);
    image.point(space, offset_of!(TupleSpace, services), services);
    true
}
