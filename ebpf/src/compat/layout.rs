//! The released items of `layout` that could not grow.

use crate::layout::DropReason;

/// How many counters a port had in format 1. It now has [`COUNTER_SLOTS`](crate::layout::COUNTER_SLOTS).
pub const COUNTERS: usize = 32;

/// The first twenty [`DropReason`]s, with the same numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Reason {
    Malformed,
    BadChecksum,
    BadOption,
    SourceRoute,
    MartianSource,
    MartianDestination,
    BeyondScope,
    ReversePath,
    TtlExpired,
    TooBig,
    NoRoute,
    Blackhole,
    Unreachable,
    LinkDown,
    NeighborFailed,
    HoldFull,
    NoWorker,
    WorkerOverrun,
    TxFull,
    RouteChanged,
}

impl Reason {
    /// Every reason, in the order of their numbers.
    pub const ALL: &[Reason] = &[
        Reason::Malformed,
        Reason::BadChecksum,
        Reason::BadOption,
        Reason::SourceRoute,
        Reason::MartianSource,
        Reason::MartianDestination,
        Reason::BeyondScope,
        Reason::ReversePath,
        Reason::TtlExpired,
        Reason::TooBig,
        Reason::NoRoute,
        Reason::Blackhole,
        Reason::Unreachable,
        Reason::LinkDown,
        Reason::NeighborFailed,
        Reason::HoldFull,
        Reason::NoWorker,
        Reason::WorkerOverrun,
        Reason::TxFull,
        Reason::RouteChanged,
    ];

    /// The name in metrics, traces and the manual.
    pub const fn name(self) -> &'static str {
        DropReason::ALL[self as usize].name()
    }
}

impl From<DropReason> for Reason {
    /// A reason that was added later becomes [`Reason::Blackhole`], the drop that sends no error.
    fn from(reason: DropReason) -> Reason {
        Reason::ALL.get(reason as usize).copied().unwrap_or(Reason::Blackhole)
    }
}
