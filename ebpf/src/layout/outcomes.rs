//! What can become of a packet, and the counters that say how often it did.

use crate::declare::{constants, reasons};

constants! {
    /// The first of a port's counters. Those from `COUNTER_FORWARDED` up are a packet's possible outcomes.
    COUNTER_RX_PACKETS: usize = 0;
    COUNTER_RX_BYTES: usize = 1;
    COUNTER_TX_PACKETS: usize = 2;
    COUNTER_TX_BYTES: usize = 3;
    /// Packets that a trace wanted and had no room for.
    COUNTER_UNTRACED: usize = 4;
    COUNTER_FORWARDED: usize = 5;
    COUNTER_TO_HOST: usize = 6;
    /// The first of one counter for each [`DropReason`].
    COUNTER_DROPS: usize = 7;
    /// Those of the packets that the XDP program forwarded which its fast path declined. In the program's map they
    /// are counted here alone, which saves it an addition.
    COUNTER_GENERAL_PATH: usize = COUNTER_SLOTS - 1;
    /// Not counts, but each CPU's state of sampling: the count of received packets at which its next sample is due,
    /// and how many packets that sample stands at the end of.
    COUNTER_NEXT_SAMPLE: usize = COUNTER_SLOTS - 2;
    COUNTER_SAMPLE_POOL: usize = COUNTER_SLOTS - 3;
    /// How many counters a port has. With more, those of all ports would not fit in one per-CPU value.
    COUNTER_SLOTS: usize = 64;

    /// A port's counts of failures that the kernel reports. This one is of packets that came in on the port, were
    /// counted as forwarded, and never left.
    FAILED_FORWARDS: usize = 0;
    /// Packets that came in on the port and could not be handed to a worker's socket, which has not counted them.
    FAILED_PUNTS: usize = 1;
    /// The packets of [`FAILED_FORWARDS`] again, by the port that they were to leave by.
    FAILED_AT_EGRESS: usize = 2;
    /// Packets that the port refused to send for the program in generic mode, where their ingress is not known.
    FAILED_GENERIC_SENDS: usize = 3;
    FAILURE_KINDS: usize = 4;
}

/// One port's counters, by the `COUNTER_` constants and [`DropReason::counter`].
pub type CounterValues = [u64; COUNTER_SLOTS];

// A new reason goes at the end, since the released ones keep their numbers.
reasons! {
    /// The IP header is cut short, or contradicts itself or the frame.
    Malformed = "malformed",
    BadChecksum = "bad-checksum",
    BadOption = "bad-option",
    SourceRoute = "source-route",
    MartianSource = "martian-source",
    MartianDestination = "martian-destination",
    /// An IPv6 link-local source.
    BeyondScope = "beyond-scope",
    ReversePath = "reverse-path",
    TtlExpired = "ttl-expired",
    TooBig = "too-big",
    NoRoute = "no-route",
    Blackhole = "blackhole",
    Unreachable = "unreachable",
    LinkDown = "link-down",
    /// The neighbour did not answer.
    NeighborFailed = "neighbor-failed",
    /// There was no room to wait for the neighbour.
    HoldFull = "hold-full",
    /// The packet needed a worker, and none was running.
    NoWorker = "no-worker",
    /// A worker's receive ring was full, or it had no free buffer.
    WorkerOverrun = "worker-overrun",
    /// The egress could not take the packet.
    TxFull = "tx-full",
    /// The packet became the kernel's packet while it waited for a worker.
    RouteChanged = "route-changed",
    /// The egress device refused a packet that had been counted as forwarded. It is counted at the egress port.
    TxFailed = "tx-failed",
    /// The kernel or a driver discarded the packet after the XDP program had redirected it.
    RedirectFailed = "redirect-failed",
    /// The port's device received the packet, and the XDP program never saw it.
    Unseen = "unseen",
    /// The packet's class was over its limit in `[protection]`, and a worker or the kernel might have delivered it.
    ProtectionLimit = "protection-limit",
    /// A filter's `drop` rule.
    Filter = "filter",
    /// A filter's `reject` rule.
    FilterReject = "filter-reject",
    /// The packet was over the rate of a filter's `limit` rule.
    FilterLimit = "filter-limit",
    /// The packet hides the headers that a filter tests.
    FilterUnreadable = "filter-unreadable",
    /// A FlowSpec rule discards it.
    Flowspec = "flowspec",
    /// It is over a FlowSpec rule's rate limit.
    FlowspecLimit = "flowspec-limit",
}

const _: () = assert!(COUNTER_DROPS + DropReason::ALL.len() <= COUNTER_SAMPLE_POOL);

impl DropReason {
    /// The place of this reason's count among a port's counters.
    #[inline(always)]
    pub const fn counter(self) -> usize {
        COUNTER_DROPS + self as usize
    }

    /// The reason whose count is at `counter`, if any.
    pub fn of_counter(counter: usize) -> Option<DropReason> {
        DropReason::ALL.get(counter.checked_sub(COUNTER_DROPS)?).copied()
    }
}
