//! A classifier's tuple space: a hash table that finds the first match of a whole TCP or UDP packet in fewer
//! instructions and cache lines than its bit vectors do. Only the XDP program's fast path reads it.
//!
//! A *tuple* says which bits of a packet are hashed: a prefix of each address, and perhaps a port. Each rule is one or
//! more *candidates*, which lie in the bucket of a tuple whose bits they fix. A lookup compares the packet with the
//! candidates of one bucket for each tuple, and the lowest rule wins.
//!
//! A packet's addresses take one word in IPv4, with the source in its high half, and four in IPv6. Its *service* is a
//! word with its length, its destination port and its source port, in lanes from the lowest up.
//!
//! A candidate is a *head* word and then its address words. From the lowest bit up, the head has:
//!
//! | Bits | Meaning |
//! |---|---|
//! | 16 | Where the masks of its address words are, in bytes from the classifier's start |
//! | 12 | The number of its [`Service`] |
//! | 3 | [`CANDIDATE_UNSURE`], or else a filter's `VERDICT_` action, or 0 in FlowSpec |
//! | 16 | In a filter, the number of its rule's meter |
//! | 16 | The number of its rule, so that the lowest head wins |

use crate::declare::{constants, structures};

constants! {
    /// The search has a loop for each tuple. If the verifier fails to merge their paths, its work grows as
    /// [`MAX_BUCKET`] to the power of this, so both are small.
    MAX_TUPLES: usize = 4;
    /// The most candidates in a bucket. It is one less than a power of two.
    MAX_BUCKET: usize = 7;

    /// The width of a service's lanes, and their top bits, which show whether a subtraction has borrowed.
    SERVICE_LANE_BITS: u32 = 20;
    SERVICE_BORROWS: u64 = 1 << 19 | 1 << 39 | 1 << 59;
    /// The TCP flags that a [`Service`] can tell apart: FIN, SYN, RST, PSH and ACK.
    SERVICE_TCP_FLAGS: u32 = 31;
    /// UDP's bit in [`Service::refused`].
    SERVICE_UDP: u64 = 1 << 32;
    MAX_SERVICES: usize = 1 << 12;

    /// Where the parts of a candidate's head start.
    CANDIDATE_SERVICE_SHIFT: u32 = 16;
    CANDIDATE_ACTION_SHIFT: u32 = 28;
    CANDIDATE_METER_SHIFT: u32 = 31;
    CANDIDATE_RULE_SHIFT: u32 = 47;
    /// In place of an action: the rule may or may not match, so the bit vectors must be asked. It is also a mask.
    CANDIDATE_UNSURE: u64 = 7;
}

structures! {
    /// Which bits of a packet are hashed.
    #[non_exhaustive]
    Tuple {
        /// The masks of a packet's service and of its address words.
        service: u64,
        addresses: [u64; 4],
    }

    /// The start of a tuple space, which follows its [`ClassifierHead`](super::ClassifierHead).
    #[non_exhaustive]
    TupleSpace {
        /// The head for a packet that matches no candidate.
        otherwise: u64,
        /// The offset of the number of each bucket's first candidate, in 16 bits. All tuples share the buckets.
        buckets: u32,
        /// Twice the highest bucket's number, which is a mask.
        bucket_mask: u32,
        /// The offset of the candidates.
        candidates: u32,
        /// The offset of the [`Service`]s.
        services: u32,
        tuples: [Tuple; MAX_TUPLES],
    }

    /// What a candidate asks of a packet besides its addresses. Candidates share those that are equal.
    #[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
    #[non_exhaustive]
    Service {
        /// The least and the most in each lane.
        least: u64,
        most: u64,
        /// A bit for each combination of [`SERVICE_TCP_FLAGS`] that does not match, and [`SERVICE_UDP`].
        refused: u64,
    }
}
