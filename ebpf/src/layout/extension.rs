//! The part of the FIB that format 2 added. It follows the notes region, so no offset of format 1 has moved.

use std::sync::atomic::AtomicU32;

use super::MAX_INTERFACES;
use crate::declare::{constants, structures};

constants! {
    /// The room for the [`Extension`]. What that does not use is zero, so a field for which zero means "not in use"
    /// can be added at its end, or in place of a spare word, without a new format.
    EXTENSION_BYTES: usize = 1 << 20;

    /// An [`InterfaceExtension::kind`]: a device that the XDP program is attached to.
    KIND_PORT: u32 = 0;
    /// An [`InterfaceExtension::kind`]: an 802.1Q sub-interface.
    KIND_VLAN: u32 = 1;
}

structures! {
    /// What an [`Interface`](super::Interface) record has no room for. Reading it costs another cache line, so a
    /// field that forwarding needs is read only where one of the interface's flags says that it is in use.
    #[non_exhaustive]
    InterfaceExtension {
        /// One of the `KIND_` constants.
        kind: AtomicU32,
        /// The number of the interface that this one is stacked on. A port has its own number.
        lower: AtomicU32,
        /// With [`INTERFACE_FEW_QUEUES`](super::INTERFACE_FEW_QUEUES): how many CPUs have a queue to send by.
        redirect_cpus: AtomicU32,
        spare: [AtomicU32; 13],
    }

    /// The end of the FIB.
    #[non_exhaustive]
    Extension {
        /// By the same numbers as [`State::interfaces`](super::State::interfaces).
        interfaces: [InterfaceExtension; MAX_INTERFACES],
    }
}

const _: () = assert!(size_of::<InterfaceExtension>() == 64 && size_of::<Extension>() <= EXTENSION_BYTES);
