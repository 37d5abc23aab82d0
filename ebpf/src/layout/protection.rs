//! What self-protection shares with the dataplane.

use std::sync::atomic::{AtomicU32, AtomicU64};

use super::MAX_PORTS;
use crate::declare::{constants, structures};

constants! {
    /// The classes, in the order of the configuration's. Those up to `CLASS_INVALID` are of packets for a worker.
    CLASS_TTL_EXPIRED: usize = 0;
    CLASS_NO_ROUTE: usize = 1;
    CLASS_TOO_BIG: usize = 2;
    CLASS_UNRESOLVED: usize = 3;
    CLASS_OPTIONS: usize = 4;
    CLASS_INVALID: usize = 5;
    CLASS_ARP: usize = 6;
    CLASS_KNOWN_ARP: usize = 7;
    CLASS_STRANGER: usize = 8;
    CLASS_BGP_CONNECT: usize = 9;
    CLASS_HOST: usize = 10;
    CLASSES: usize = 11;

    /// A class has so many shares on each port for each of a packet's two keys.
    SHARES: usize = 256;
    /// How many packets a share admits at once.
    SHARE_BURST: u64 = 8;
    /// How many of the resolver's questions are remembered.
    QUESTIONS: usize = 1 << 14;
    /// The most prefixes that count as neighbours.
    MAX_PEERS: u32 = 1 << 20;

    /// Set in [`State::divert`](super::State::divert) while the program classifies what it diverts.
    DIVERT_SCREENED: u32 = 2;
}

structures! {
    /// One class's limit.
    #[non_exhaustive]
    ClassLimit {
        /// The nanoseconds between the packets that a share admits, or 0 if the class has no limit.
        share_interval: AtomicU32,
        /// The meter that holds the class to its limit.
        meter: AtomicU32,
    }

    /// The value of the map `protection`.
    #[non_exhaustive]
    Protection {
        seed: AtomicU64,
        /// The port that the control plane listens on. Nothing is classified while it is 0.
        bgp_port: AtomicU32,
        limits: [ClassLimit; CLASSES],
        /// By the low half of the hash of an address that the resolver has asked for: the high half, made odd.
        questions: [AtomicU32; QUESTIONS],
        /// By port, class, key and the key's hash: the time up to which the share has been used.
        shares: [[[[AtomicU64; SHARES]; 2]; CLASSES]; MAX_PORTS],
    }
}

/// By port and class: how many packets have passed, and how many were over the limit.
pub type ClassCounts = [[[u64; 2]; CLASSES]; MAX_PORTS];
