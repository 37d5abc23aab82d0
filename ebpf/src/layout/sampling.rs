//! What packet sampling shares with the dataplane.

use std::sync::atomic::AtomicU64;

use super::{MAX_PORTS, SNAP_BYTES};
use crate::declare::{constants, structures};

constants! {
    /// Samples come from each port, and from FlowSpec rules, which are this source.
    RULE_SOURCE: usize = MAX_PORTS;
    SAMPLE_SOURCES: usize = MAX_PORTS + 1;
}

structures! {
    /// A sampled packet.
    #[derive(Clone)]
    #[non_exhaustive]
    Sample {
        /// The number of the port that sampled it, or [`RULE_SOURCE`].
        source: u32,
        /// The sampling rate at that time.
        one_in: u32,
        /// How many packets the sampler has seen since its last sample, this one included.
        pool: u32,
        length: u32,
        /// Where it came in.
        interface: u32,
        /// The counter that the packet ended in, or 0 if that is not known.
        outcome: u32,
        /// The adjacency that the packet was sent to, or 0.
        adjacency: u32,
        /// If it was sent on without an adjacency: one more than the number of its egress.
        egress: u32,
        frame: [u8; SNAP_BYTES],
    }

    /// The samples of one source that found no room on their way to the exporter.
    #[non_exhaustive]
    LostSamples {
        samples: AtomicU64,
        /// The sum of their [`Sample::pool`]s.
        pool: AtomicU64,
    }

    /// The value of the map `sampling`.
    #[non_exhaustive]
    Sampling {
        lost: [LostSamples; SAMPLE_SOURCES],
        /// The nanoseconds between the samples that rules may take, or 0 if they may take none.
        rule_interval: AtomicU64,
        /// The time up to which rules have used their allowance.
        rule_used_until: AtomicU64,
    }
}

impl Default for Sample {
    fn default() -> Sample {
        let [source, one_in, pool, length, interface, outcome, adjacency, egress] = [0; _];
        Sample { source, one_in, pool, length, interface, outcome, adjacency, egress, frame: [0; _] }
    }
}
