//! Dividing a field's values into classes: two values are of one class if the same sets have them.

use std::ops::Range;

use foldhash::HashMap;

/// The first and last value of each run in a set, sorted, with gaps between them.
pub type Ranges = Vec<(u128, u128)>;

/// Classes are numbered in the order of their lowest values, so a range of values covers a range of classes.
pub struct Classes {
    pub count: u32,
    /// Each value at which the class changes, with the new class. The first is 0.
    pub points: Vec<(u128, u32)>,
    /// For each set, the classes that it has.
    pub spans: Vec<Vec<Range<u32>>>,
}

impl Classes {
    pub fn of(sets: &[&[(u128, u128)]]) -> Classes {
        let mut edges = Vec::with_capacity(sets.iter().map(|set| 2 * set.len()).sum::<usize>());
        for (set, ranges) in sets.iter().enumerate() {
            for &(first, last) in *ranges {
                edges.push((first, set as u32, true));
                edges.extend(last.checked_add(1).map(|end| (end, set as u32, false)));
            }
        }
        // Each set's edges are a sorted run, which this sort merges.
        edges.sort_by_key(|edge| edge.0);

        // A combination of sets is known by the XOR of a random number for each. A peer cannot guess these numbers,
        // so two combinations share one with a chance of one in 2^128.
        let mut random = fastrand::Rng::new();
        let tokens: Vec<u128> = sets.iter().map(|_| random.u128(..)).collect();
        let (mut numbers, mut combination) = (HashMap::<u128, u32>::default(), 0);
        let mut classes = Classes { count: 0, points: Vec::new(), spans: vec![Vec::new(); sets.len()] };
        if edges.first().is_none_or(|edge| edge.0 != 0) {
            numbers.insert(combination, 0);
            classes.points.push((0, 0));
        }
        let mut opened = vec![None; sets.len()];
        for together in edges.chunk_by(|a, b| a.0 == b.0) {
            let next = numbers.len() as u32;
            for &(_, set, opens) in together {
                combination ^= tokens[set as usize];
                if let Some(first) = std::mem::replace(&mut opened[set as usize], opens.then_some(next)) {
                    extend(&mut classes.spans[set as usize], first..next);
                }
            }
            classes.points.push((together[0].0, *numbers.entry(combination).or_insert(next)));
        }
        classes.count = numbers.len() as u32;
        for (spans, first) in classes.spans.iter_mut().zip(opened) {
            extend(spans, first.unwrap_or(classes.count)..classes.count);
        }
        classes
    }
}

fn extend(spans: &mut Vec<Range<u32>>, span: Range<u32>) {
    match spans.last_mut() {
        _ if span.is_empty() => {}
        Some(last) if last.end == span.start => last.end = span.end,
        _ => spans.push(span),
    }
}
