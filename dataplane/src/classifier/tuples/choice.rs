//! Choosing tuples.
//!
//! As in TupleMerge (Daly and others, 2019), a tuple also takes the candidates that fix more bits than it hashes, so a
//! few tuples serve any number of prefix lengths. The tuple that spreads the most candidates is chosen first, and then
//! the next for those that are left.

use foldhash::HashMap;
use peregrine_ebpf::layout::{MAX_BUCKET, MAX_TUPLES};

use super::shape::Shape;
use super::{Entry, Problem, sample};

/// How full a tuple makes a bucket by itself. The rest is for the other tuples, which share the buckets.
const FULL: u8 = MAX_BUCKET as u8 - 1;
/// How much of a tuple's score a candidate is worth at the top of a bucket. It is worth one less for each above it.
const WORTH: usize = 40;
/// How many entries are hashed at most in the search for one tuple, so that no neighbour's rules can hold it up.
const MAX_WORK: usize = 1 << 20;

/// At least one tuple, with the most useful first.
pub fn choose_tuples(problem: &Problem) -> Vec<Shape> {
    let (mut left, mut tuples) = (Vec::from_iter(&problem.entries), Vec::new());
    while tuples.len() < MAX_TUPLES
        && let Some(tuple) = best_tuple(problem, &left, &tuples)
    {
        left = fill(problem, tuple, &left).zip(&left).filter(|it| it.0.is_none()).map(|it| *it.1).collect();
        tuples.push(tuple);
    }
    if tuples.is_empty() { vec![Shape::default()] } else { tuples }
}

/// For each entry, how many are above it in its bucket of a tuple. `None` if the tuple does not take it, or is full.
fn fill(problem: &Problem, tuple: Shape, entries: &[&Entry]) -> impl Iterator<Item = Option<u8>> {
    let (masks, mut loads) = (tuple.masks(problem.family), vec![0; problem.buckets]);
    entries.iter().map(move |entry| {
        let load = tuple.takes(entry.shape).then(|| &mut loads[problem.bucket(&masks, &entry.least)])?;
        (*load < FULL).then(|| std::mem::replace(load, *load + 1))
    })
}

/// The tuple with the highest score for these entries, if any but the `chosen` takes one.
fn best_tuple(problem: &Problem, entries: &[&Entry], chosen: &[Shape]) -> Option<Shape> {
    let mut shapes = HashMap::<Shape, usize>::default();
    entries.iter().for_each(|entry| *shapes.entry(entry.shape).or_default() += 1);
    let [sources, destinations] = [0, 1].map(|side| lengths_to_try(entries, side));
    let pairs = sources.iter().flat_map(|&source| destinations.iter().map(move |&to| [source, to]));
    let all_ports = [[false, false], [false, true], [true, false], [true, true]];
    let tuples = pairs.flat_map(|lengths| all_ports.map(|ports| Shape { lengths, ports }));
    let taken = |tuple: Shape| shapes.iter().filter(|it| tuple.takes(*it.0)).map(|it| it.1).sum::<usize>();
    let mut offers: Vec<_> = tuples.filter(|it| !chosen.contains(it)).map(|it| (taken(it), it)).collect();
    offers.sort_unstable();
    let mut best = (0, None);
    // Scores take a while to work out, and none can be above the worth of all that its tuple takes.
    for (taken, tuple) in offers.into_iter().rev().take(MAX_WORK / entries.len().max(1)) {
        if WORTH * taken <= best.0 {
            break;
        }
        let score = fill(problem, tuple, entries).flatten().map(|above| WORTH - usize::from(above)).sum();
        best = if score > best.0 { (score, Some(tuple)) } else { best };
    }
    best.1
}

/// No prefix at all, and a few of the lengths that the entries have on one side, most of them among the shortest.
fn lengths_to_try(entries: &[&Entry], side: usize) -> Vec<u8> {
    let mut lengths: Vec<_> =
        sample(entries).map(|entry| entry.shape.lengths[side]).filter(|&length| length > 0).collect();
    lengths.sort_unstable();
    let mut tried = vec![0];
    tried.extend([0, 3, 10, 25, 60].into_iter().filter_map(|percent| lengths.get(lengths.len() * percent / 100)));
    tried.dedup();
    tried
}
