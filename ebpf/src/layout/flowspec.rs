//! FlowSpec's part of the rule memory: a [`FlowHead`] in its slot, and for each family a classifier and a table of
//! [`FlowRule`]s in the same order.

use crate::declare::{constants, structures};

constants! {
    /// In [`FlowRule::does`].
    FLOW_DISCARDS: u32 = 1;
    FLOW_SAMPLES: u32 = 2;
    /// Later rules apply too.
    FLOW_CONTINUES: u32 = 4;
    /// The rule's second meter has a limit too.
    FLOW_HAS_TWO_LIMITS: u32 = 8;
    FLOW_REDIRECTS: u32 = 16;
    /// The next hop is an IPv6 address, whatever the packet's family.
    FLOW_VIA_IPV6: u32 = 32;

    /// Set in [`FlowRule::mark`], above the DSCP, if the rule marks.
    FLOW_MARKS: u32 = 64;
    /// The most rules that can apply to one packet. The dataplane leaves out those that would make it more.
    MAX_FLOW_MATCHES: usize = 32;
}

structures! {
    /// Offsets into the rule memory, for IPv4 and then IPv6. They are 0 for a family that has no rules.
    #[non_exhaustive]
    FlowHead {
        classifiers: [u32; 2],
        tables: [u32; 2],
        /// The rules as the control plane sent them, for the next process: their length, and then their bytes.
        sources: [u32; 2],
    }

    /// What a rule does.
    #[non_exhaustive]
    FlowRule {
        does: u32,
        mark: u32,
        /// The first counts every packet that matches.
        meters: [u32; 2],
        /// As it lies in a packet. IPv4 is padded with zeros.
        next_hop: [u64; 2],
    }
}
