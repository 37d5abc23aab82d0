//! AS-path verification, as in draft-ietf-sidrops-aspa-verification.
//!
//! A path without a leak climbs from its origin through providers, crosses at most one peering, and descends through
//! customers. Only a provider may send us one that has begun to descend.

use foldhash::HashMap;
use peregrine_common::Asn;
use peregrine_common::configuration::Relationship;

use super::AspaState;
use crate::wire::as_path::{AsPath, SegmentKind};

/// Each customer's sorted providers.
pub(super) type Providers = HashMap<Asn, Vec<Asn>>;

pub(super) fn verify(providers: &Providers, path: AsPath<'_>, from: Relationship) -> AspaState {
    // Caches that serve no ASPAs must not make paths with a set invalid.
    if providers.is_empty() {
        return AspaState::Unknown;
    }
    if path.public_segments().any(|segment| segment.kind == SegmentKind::Set) {
        return AspaState::Invalid;
    }
    let mut hops: smallvec::SmallVec<[Asn; 16]> = path.public_segments().flat_map(|segment| segment.asns()).collect();
    hops.dedup();
    let up = ramp(providers, hops.iter().rev());
    let down = if from == Relationship::Provider { ramp(providers, hops.iter()) } else { Ramp::default() };
    if hops.is_empty() || up.possible + down.possible < hops.len() {
        AspaState::Invalid
    } else if up.proven + down.proven < hops.len() {
        AspaState::Unknown
    } else {
        AspaState::Valid
    }
}

/// How many ASes from one end of a path are each a customer of the next.
#[derive(Default)]
struct Ramp {
    proven: usize,
    possible: usize,
}

fn ramp<'a>(providers: &Providers, hops: impl Iterator<Item = &'a Asn> + Clone) -> Ramp {
    let mut ramp = Ramp { proven: 1, possible: 1 };
    for (customer, provider) in hops.clone().zip(hops.skip(1)) {
        match providers.get(customer).map(|listed| listed.binary_search(provider).is_ok()) {
            Some(false) => break,
            Some(true) if ramp.proven == ramp.possible => ramp.proven += 1,
            _ => {}
        }
        ramp.possible += 1;
    }
    ramp
}

#[cfg(test)]
mod tests {
    use super::AspaState::{Invalid, Unknown, Valid};
    use super::*;
    use crate::wire::as_path::write_segments;

    /// 1 buys from 2, which buys from 3. 5 buys from 4. 3 and 4 have no providers, and 8 and 9 say nothing.
    fn providers() -> Providers {
        [(1, 2), (2, 3), (3, 0), (4, 0), (5, 4)]
            .map(|(customer, to)| (Asn(customer), vec![Asn(to)]))
            .into_iter()
            .collect()
    }

    #[test]
    fn upstream_and_downstream_paths_get_each_outcome() {
        let cases: [(&[u32], _, _); 10] = [
            (&[9], Valid, Valid),
            (&[3, 2, 2, 2, 1], Valid, Valid),
            (&[4, 3, 2, 1], Invalid, Valid),
            (&[5, 4, 3, 2, 1], Invalid, Valid),
            (&[8, 9], Unknown, Valid),
            (&[3, 2, 9], Unknown, Unknown),
            (&[9, 8, 3, 2, 1], Invalid, Unknown),
            (&[3, 5, 4], Invalid, Invalid),
            (&[3, 1, 4], Invalid, Invalid),
            (&[], Invalid, Invalid),
        ];
        for (asns, upstream, downstream) in cases {
            let mut path = Vec::new();
            write_segments(SegmentKind::Sequence, asns.iter().copied().map(Asn), &mut path);
            for from in [Relationship::Customer, Relationship::Peer, Relationship::Rs, Relationship::RsClient] {
                assert_eq!(verify(&providers(), AsPath(&path), from), upstream, "{asns:?} from a {from:?}");
            }
            assert_eq!(verify(&providers(), AsPath(&path), Relationship::Provider), downstream, "{asns:?}");
        }
    }

    #[test]
    fn a_set_is_invalid_once_there_are_aspas() {
        let mut path = Vec::new();
        write_segments(SegmentKind::Set, [Asn(1)], &mut path);
        assert_eq!(verify(&providers(), AsPath(&path), Relationship::Provider), Invalid);
        assert_eq!(verify(&Providers::default(), AsPath(&path), Relationship::Provider), Unknown);
    }
}
