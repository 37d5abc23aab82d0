//! Giving each candidate a bucket, and estimating what a lookup then costs.

use peregrine_ebpf::layout::*;

use super::candidates::{Candidate, Otherwise};
use super::shape::{Shape, Words};
use super::{Entry, Problem, sample};

/// The bits that a stranger's service may have: any ports, and a length below 1,024.
const STRANGERS_SERVICE: u64 = (0xffff << SERVICE_LANE_BITS | 0xffff) << SERVICE_LANE_BITS | 1023;

/// A tuple space that has not been written yet.
pub struct Plan {
    pub tuples: Vec<Shape>,
    /// For each bucket, and then for the end, its place in `candidates`.
    pub firsts: Vec<u16>,
    pub candidates: Vec<Candidate>,
    pub otherwise: Otherwise,
    /// What a lookup costs on average, as a share of what it costs in the bit vectors.
    pub cost: f64,
}

impl Plan {
    pub fn new(problem: &Problem, tuples: Vec<Shape>) -> Plan {
        let (mut firsts, mut candidates) = (vec![0; problem.buckets + 1], Vec::with_capacity(problem.entries.len()));
        for bucket in place(problem, &tuples).chunk_by(|a, b| a.0 == b.0) {
            candidates.extend(bucket.iter().take(MAX_BUCKET).map(|it| problem.entries[usize::from(it.1)].candidate));
            if let Some(last) = candidates.last_mut().filter(|_| bucket.len() > MAX_BUCKET) {
                *last = Candidate::stand_in(last.rule);
            }
            firsts[usize::from(bucket[0].0) + 1] = candidates.len() as u16;
        }
        (0..problem.buckets).for_each(|bucket| firsts[bucket + 1] = firsts[bucket + 1].max(firsts[bucket]));
        let plan = Plan { otherwise: problem.otherwise_with(&tuples), tuples, firsts, candidates, cost: 0.0 };
        Plan { cost: plan.estimate(problem), ..plan }
    }

    /// Tries traffic that is spread over the candidates, but of which a quarter is between strangers.
    fn estimate(&self, problem: &Problem) -> f64 {
        let mut packets: Vec<_> = sample(&problem.entries).map(|entry| entry.least).collect();
        let mut random = fastrand::Rng::with_seed(1);
        let stranger =
            |_| Words { addresses: [0; 4].map(|_| random.u64(..)), service: random.u64(..) & STRANGERS_SERVICE };
        packets.extend((0..=packets.len() / 3).map(stranger));
        let masks: Vec<_> = self.tuples.iter().map(|tuple| tuple.masks(problem.family)).collect();
        let cost = |packet: &Words| {
            let buckets = masks.iter().map(|masks| problem.bucket(masks, packet));
            let compared = buckets.flat_map(|at| &self.candidates[self.firsts[at].into()..self.firsts[at + 1].into()]);
            let matching = compared.clone().filter(|it| packet.is_within(problem.family, it));
            let winner =
                matching.map(|it| (it.rule, it.is_sure)).fold((self.otherwise.rule, self.otherwise.is_sure), Ord::min);
            // Hashing a tuple takes about as long as comparing a candidate.
            masks.len() + compared.count() + if winner.1 { 0 } else { problem.bit_vector_cost }
        };
        packets.iter().map(cost).sum::<usize>() as f64 / (packets.len() * problem.bit_vector_cost) as f64
    }
}

/// Puts each entry in the emptiest of its buckets, beginning with the entries that have the fewest to choose from.
/// Gives pairs of a bucket and the number of an entry, sorted. An entry that no tuple takes is in none.
fn place(problem: &Problem, tuples: &[Shape]) -> Vec<(u16, u16)> {
    let masks: Vec<_> = tuples.iter().map(|tuple| (*tuple, tuple.masks(problem.family))).collect();
    let choices = |shape: Shape| masks.iter().filter(move |it| it.0.takes(shape)).map(|it| &it.1);
    let mut order: Vec<_> = problem.entries.iter().map(|it| choices(it.shape).count()).zip(0..=u16::MAX).collect();
    order.sort_by_key(|it| it.0);
    let mut loads = vec![0u16; problem.buckets];
    let place = |(_, number): (usize, u16)| {
        let Entry { shape, least, .. } = &problem.entries[usize::from(number)];
        let bucket = choices(*shape).map(|masks| problem.bucket(masks, least)).min_by_key(|&bucket| loads[bucket])?;
        loads[bucket] += 1;
        Some((bucket as u16, number))
    };
    let mut places: Vec<_> = order.into_iter().filter_map(place).collect();
    places.sort_unstable();
    places
}
