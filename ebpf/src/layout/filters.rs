//! What filters keep in the rule memory.

use super::MAX_INTERFACES;
use crate::declare::{constants, structures};

constants! {
    /// The places of an interface's two filters.
    FILTER_IN: usize = 0;
    FILTER_OUT: usize = 1;
    /// In place of a filter's offset: the interface has none. 0 is for an interface that the directory does not know
    /// yet, whose packets are dropped.
    UNFILTERED: u32 = 1;

    /// A verdict is one of the actions below, with the number of its rule's meter shifted by so much. 0 is no verdict.
    VERDICT_METER_SHIFT: u32 = 8;
    VERDICT_ACCEPT: u32 = 1;
    VERDICT_DROP: u32 = 2;
    VERDICT_LIMIT: u32 = 3;
    VERDICT_REJECT: u32 = 4;
    VERDICT_KERNEL: u32 = 5;
    /// No rule can be said to decide, so the packet is dropped. It has no meter.
    VERDICT_UNREADABLE: u32 = 6;
}

structures! {
    /// What [`SLOT_FILTERS`](super::SLOT_FILTERS) names.
    #[non_exhaustive]
    FilterDirectory {
        /// The meter that limits how many rejected packets are given to workers.
        reject_meter: u32,
        /// Whether any interface has a filter on the way out.
        any_out: u32,
        /// By interface and direction: the offset of a [`Filter`].
        filters: [[u32; 2]; MAX_INTERFACES],
    }

    /// A list of rules.
    #[non_exhaustive]
    Filter {
        /// The offsets of its classifiers, IPv4's first.
        classifiers: [u32; 2],
        rules: u32,
        /// The number of the first rule that tests more than the IP header shows, or one that no rule has.
        first_deep_rule: u32,
        /// With `kernel` rules, two more lists, or else 0. They select the other packets that the kernel must see:
        /// fragments that go the same way, and replies that pass the interface the other way.
        fragments: u32,
        replies: u32,
        /// One for each rule, and then one for a packet that matches none.
        verdicts: [u32; 1],
    }
}
